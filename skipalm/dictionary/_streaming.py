"""One call of ``ConvolutionalDictionaryLearning.partial_fit``.

Online dictionary learning (Mairal, Bach, Ponce and Sapiro 2010): code the batch, and
minimise its loss plus a quadratic surrogate of the earlier ones, which fades.
"""

from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter

import numpy as np
from sklearn.utils import check_random_state

from .._checks.samples import Samples
from .._factor.stream import forgetting
from .._factor.table import unit_for
from .._typing import Input
from ..engine._settings import Settings
from ._coder import Past
from ._dictionary import Dictionary
from ._fitting import Opened, begin, local_coder, require_values
from ._inputs import read_first_samples
from ._learned import LearnedAtoms, state_of
from ._parameters import DictionaryParameters
from ._planning import baseline_for, blank_dictionary, objective_for

_BLANK = 1e-6  # Of the data's size. A lower alpha_max_ comes from rounding alone.


def _check_same_atoms(
    params: DictionaryParameters, dictionary: Dictionary, ndim: int
) -> None:
    k, size = params.n_components, params.kernel_size
    shape = dictionary.atoms.shape[-ndim:]
    if isinstance(size, str):
        same = size == "auto" or dictionary.full
    else:
        fits = np.size(size) in (1, ndim) and bool(np.equal(size, shape).all())
        same = fits and not dictionary.full
    if not same or k not in (None, len(dictionary.atoms)):
        raise ValueError(
            f"The fit so far has {len(dictionary.atoms)} atoms of size {shape}, but "
            f"n_components={k} and kernel_size={size!r}. To start afresh, call fit."
        )


def _following_drift(
    params: DictionaryParameters, samples: Samples, dictionary: Dictionary
) -> Dictionary:
    """Return the dictionary with the finest baseline that any batch has needed."""
    if dictionary.full or dictionary.n_fixed:
        return dictionary
    old = dictionary.baseline
    new = baseline_for(params, samples, dictionary.atoms.shape[1:])
    finer = new is not None and (old is None or 0 < new.width < (old.width or np.inf))
    return replace(dictionary, baseline=new) if finer else dictionary


def _for_a_batch(settings: Settings) -> tuple[Settings, frozenset[str]]:
    """Keep ``gradient_inertia`` from the codes; name it if it was meant for them.

    They start from zero, and a beta far above alpha swings them ever wider. A fit would
    show that, but a batch ends too soon, and its statistics would be spoilt for good.
    """
    name = "gradient_inertia"
    by_block = isinstance(settings.gradient_inertia, Mapping)
    ignored = {name} if by_block and not settings.is_default(name, "codes") else set()
    beta = {"components": settings.for_block(name, "components")}
    return replace(settings, gradient_inertia=beta), frozenset(ignored)


def partial_fit(estimator: LearnedAtoms, X: Input) -> None:
    """Improve the atoms on one batch."""
    settings, began = estimator._settings(), perf_counter()
    estimator._refuse("partial_fit", code_init=estimator.code_init is not None)
    params, rng = estimator._parameters(), check_random_state(estimator.random_state)
    # Blank batches teach nothing, and would make an automatic alpha zero.
    if hasattr(estimator, "alpha_") and estimator.alpha_max_ > _BLANK * estimator._unit:
        samples, dictionary = estimator._read(X), estimator._geometry()[0]
        _check_same_atoms(params, dictionary, samples.ndim)
        dictionary = _following_drift(params, samples, dictionary)
        dictionary = replace(dictionary, of_noise=False)  # A batch cannot tell.
        if params.robust and dictionary.whitening is not None:
            dictionary = dictionary.noting_glitches(samples)
        n_seen, statistics = estimator.n_samples_seen_, estimator._past
        rng = np.random.RandomState((rng.randint(2**31) + n_seen) % 2**32)
        coder, survey = local_coder(params, samples, dictionary)
        atoms = dictionary.learned
        if statistics is not None and len(statistics[0]) != len(atoms):
            statistics = None  # Other atoms have been assigned.
        if estimator.alpha != "auto":
            estimator.alpha_ = float(estimator.alpha)
        model = objective_for(params, estimator.alpha_, estimator._zero_mean)
    else:
        samples, n_seen, statistics = read_first_samples(estimator, X), 0, None
        require_values(samples)
        estimator._unit = unit_for(samples.peak)
        dictionary, model = blank_dictionary(params, samples)
        coder, survey = local_coder(params, samples, dictionary)
        opened = Opened(samples, dictionary, model, coder, survey)
        atoms, _, model = begin(estimator, opened, rng)
    estimator._algorithm(dictionary.full)
    dictionary = dictionary.noting(survey, unit_for(samples.peak))
    fade = forgetting(n_seen, len(samples), estimator.forget_factor)
    past = Past(statistics, n_batches=n_seen / len(samples), fade=fade)
    served, ignored = _for_a_batch(settings)
    batch = coder.learn_batch(atoms, model, served, past, rng)
    run = replace(batch.run, settings=settings, ignored=batch.run.ignored | ignored)
    estimator.__dict__.update(state_of(samples, dictionary.with_learned(batch.atoms)))
    estimator._past, estimator.artefacts_ = batch.statistics, coder.artefacts()
    estimator.n_steps_ = 1 + (estimator.n_steps_ if n_seen else 0)
    estimator.error_ = np.array([batch.objective])
    seconds = perf_counter() - began
    estimator._record_batch(run, batch.objective, seconds, n_seen + len(samples))
