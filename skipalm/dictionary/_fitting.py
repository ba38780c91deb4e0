"""One call of ``ConvolutionalDictionaryLearning.fit``, from X to the fitted state."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from .._checks.arrays import is_dask
from .._checks.columns import code_labels, fitted_columns
from .._checks.samples import Samples
from .._checks.warnings import warn
from .._factor.table import unit_for
from .._typing import Array, Input, Matrix
from ..engine._driver import Callback, solve
from ..engine._progress import Progress
from ..engine._settings import Settings
from . import _outputs
from ._coder import Coder, Learning, LocalCoder, Settled
from ._dictionary import Dictionary, count_gaps
from ._full.coder import FullCoder
from ._full.online import OnlineProblem, automatic_batch_size
from ._inputs import read_first_samples, start
from ._learned import LearnedAtoms, shares, state_of
from ._objective import Objective
from ._parameters import DictionaryParameters
from ._planning import blank_dictionary, leaves_baseline_to_us, slow_part
from ._recordings.baseline import holds_trains
from ._recordings.survey import (
    Survey,
    is_patchy,
    is_recording,
    is_sensor_array,
    is_short,
    survey,
)
from ._recordings.whitening import WhitenedCoder
from ._sliding.coder import SlidingCoder

if TYPE_CHECKING:
    from ._dask import Chunks

# The fewer pixels are left, the more closely they must be fitted. A higher power fills
# in slightly better, but the codes grow dense and the fit takes twice as long.
_CLOSER_WITH_GAPS = 1.5
_ROUNDING = 1e-12  # Of the data's size.
_CALLBACK_EVERY = 5  # As in scikit-learn.


class Opened(NamedTuple):
    """X, read for a fit."""

    samples: Samples  # Of a Dask array, only some.
    blank: Dictionary
    model: Objective
    coder: Coder
    survey: Survey | None
    observed_share: float | None = None  # Of all entries, if samples holds only some.


def work_dtype(
    params: DictionaryParameters, samples: Samples, blank: Dictionary, n_samples: int
) -> type:
    """Return the dtype for a fit to this many samples like these."""
    if params.solver == "classic":
        return samples.dtype
    n_positions = n_samples * samples.shapes.prod(axis=1).mean()
    return blank.work_dtype(samples, n_positions, params.tol or np.inf)


def _keeps_slow_part(
    params: DictionaryParameters, samples: Samples, blank: Dictionary
) -> bool:
    """Tell whether signals have a slow part that is left to the codes."""
    taken = blank.n_fixed or (blank.baseline and blank.baseline.width)
    sought = leaves_baseline_to_us(params) and is_sensor_array(samples.n_channels)
    if taken or samples.form == "single":
        return False
    length = blank.atoms.shape[3]
    if samples.shapes[:, 1].max() < 2 * length:
        return True
    found = None if sought else slow_part(params, samples, length)
    if found is None or not found.dominant:
        return False
    unsure = leaves_baseline_to_us(params) and not is_short(samples.shapes[:, 1].max())
    trials = samples.channel_axis is not None  # Their events may be too faint to count.
    if unsure and (trials or holds_trains(samples.items, found)):
        warn(
            "The signals in X vary slowly. That is kept in the codes, and may take the "
            f"atoms from events. If it is drift, set baseline={found.width}. If it "
            "belongs to the signals, set baseline=None."
        )
    return True


def _sliding_coder(
    params: DictionaryParameters, samples: Samples, blank: Dictionary
) -> tuple[SlidingCoder, Survey | None]:
    """Return the coder, and the survey that guides it if X is a recording."""
    coder = blank.sliding_coder(
        samples, work_dtype(params, samples, blank, len(samples))
    )
    if not is_recording(samples.shapes, blank.atoms.shape[1:]):
        return coder, None
    found, weighted = survey(
        coder.target, bool(params.robust), filtered=blank.whitening is not None
    )
    found = replace(found, keeps_slow_part=_keeps_slow_part(params, samples, blank))
    if is_patchy(coder.target):
        warn(
            "X has a gap after most of its short runs of values, so the atoms may take "
            "the gaps' pattern and fill them in badly. Resample X to the rate at which "
            "it is observed, or interpolate its short gaps first."
        )
    if found.noisy_channels:
        warn(
            f"Channels {list(found.noisy_channels)} of X seem to hold only noise, far "
            "above that of the others, and were all but left out. If they are broken, "
            "set them to NaN. If they are in other units, scale them down, or set "
            "robust=False."
        )
    return coder.guided_by(found, weighted), found


def local_coder(
    params: DictionaryParameters, samples: Samples, blank: Dictionary
) -> tuple[LocalCoder, Survey | None]:
    """Return the coder for a fit, and the survey that guides it if X is a recording."""
    if blank.full:
        return blank.coder(
            samples, work_dtype(params, samples, blank, len(samples))
        ), None
    coder, found = _sliding_coder(params, samples, blank)
    if blank.whitener is None:
        return coder, found
    return WhitenedCoder(coder, blank.whitener, found.noise if found else 0.0), found


def require_values(data: "Samples | Chunks") -> None:
    """Raise if nothing at all is observed."""
    if not data.has_values:
        raise ValueError(
            "Every entry of X is NaN or masked, which leaves nothing to fit."
        )


def _within_directions(
    params: DictionaryParameters, model: Objective, found: Survey | None, unit: float
) -> Objective:
    """Keep the atoms out of the directions that hold nothing but white noise.

    An atom of rank one has too few values to gather noise there, and a non-negative
    one could not stay out. The classic solver could not add directions later.
    """
    if (
        found is None
        or not found.channels.others_are_white
        or model.rank_one
        or model.positive_dict
        or params.solver == "classic"
    ):
        return model
    return replace(
        model, directions=found.channels.directions, noise=found.noise * unit
    )


def _open(estimator: LearnedAtoms, X: Input) -> Opened:
    params = estimator._parameters()
    if not is_dask(X):
        samples = read_first_samples(estimator, X)
        require_values(samples)
        estimator.n_samples_seen_ = len(samples)
        estimator._unit = unit_for(samples.peak)
        blank, model = blank_dictionary(params, samples)
        coder, found = local_coder(params, samples, blank)
        return Opened(
            samples,
            blank,
            _within_directions(params, model, found, estimator._unit),
            coder,
            found,
        )
    from ._dask import ChunkedSliding, ChunkedTable, Chunks

    estimator._refuse(
        "A Dask fit",
        solver=estimator.solver == "classic",
        code_init=estimator.code_init is not None,
    )
    chunks = Chunks(estimator, X)
    require_values(chunks)
    samples, estimator._unit = chunks.excerpt, chunks.unit
    estimator.n_samples_seen_ = len(chunks.X)
    blank, model = blank_dictionary(params, samples)
    if blank.full:
        return Opened(samples, blank, model, ChunkedTable(chunks), None)
    excerpt, found = _sliding_coder(params, samples, blank)
    found = found and found.scaled(unit_for(samples.peak) / chunks.unit)
    if len(samples) == len(chunks.X):  # Other samples might hold other directions.
        model = _within_directions(params, model, found, estimator._unit)
    dtype = work_dtype(params, samples, blank, len(chunks.X))
    remote: Coder = ChunkedSliding(chunks, blank, dtype, excerpt, found)
    if blank.whitener is not None:
        remote = WhitenedCoder(remote, blank.whitener, found.noise if found else 0.0)
    return Opened(samples, blank, model, remote, found, chunks.observed_share)


def begin(
    estimator: LearnedAtoms, opened: Opened, rng: np.random.RandomState
) -> tuple[Array, Matrix | None, Objective]:
    """Return the first atoms and codes, and the model with its alpha; note all that."""
    samples, blank, model, coder, _, share = opened
    atoms, codes = start(
        estimator._parameters(),
        samples,
        blank,
        coder,
        model,
        rng,
        columns=fitted_columns(estimator),
        code_names=code_labels(estimator, estimator.code_init),
    )
    estimator.alpha_max_, automatic, estimator.noise_ = coder.alphas(atoms, model)
    if samples.ndim == 2 and not blank.full:
        if share is None:
            share = 1 - count_gaps(samples) / sum(a.size for a in samples.arrays)
        automatic *= share**_CLOSER_WITH_GAPS
    estimator.alpha_ = (
        automatic if estimator.alpha == "auto" else float(estimator.alpha)
    )
    estimator._zero_mean = model.zero_mean
    return atoms, codes, replace(model, alpha=estimator.alpha_)


def _with_callback(
    estimator: LearnedAtoms,
    X: Input,
    opened: Opened,
    solution: Callable[[], tuple[Array, Matrix | None]],
    progress: Progress,
) -> Callback:
    """Add ``DictionaryLearning``'s kind of callback to ``progress``."""
    samples, blank, errors = opened.samples, opened.blank, []

    def report(k: int, objective: float) -> object:
        errors.append(objective)
        if estimator.callback is not None and k % _CALLBACK_EVERY == 1:
            atoms, codes = solution()
            estimator.__dict__.update(state_of(samples, blank.with_learned(atoms)))
            if codes is None and isinstance(coder := opened.coder, FullCoder):
                model = replace(opened.model, alpha=estimator.alpha_)
                codes = coder.encode(atoms, model, estimator._transform_settings())[0]
            if codes is not None:
                codes = (
                    codes.toarray() if blank.full else blank.with_fixed(samples, codes)
                )
            estimator.callback(
                {
                    "ii": k - 1,
                    "dictionary": estimator.components_,
                    "code": codes,
                    "errors": list(errors),
                    "current_cost": objective,
                    "X": X,
                    "alpha": estimator.alpha_,
                    "n_components": len(blank.atoms),
                }
            )
        return progress(k, objective)

    return report


def _warn_if_empty(estimator: LearnedAtoms, settled: Settled) -> None:
    has_baseline = estimator.baseline_width_ is not None
    if has_baseline and estimator.alpha_max_ < _ROUNDING * estimator._unit:
        warn(
            "X holds nothing but its baseline, so the atoms mean nothing. To learn the "
            "baseline too, set baseline=None."
        )
    elif settled.blank:
        estimator._warn_of_blank_codes("alpha", estimator.alpha_)
    elif not settled.beats_noise:
        fewer = "" if estimator.rank_one else "set rank_one=True for many channels, "
        warn(
            "The atoms explain no more than they would of noise alone, whose standard "
            f"deviation seems to be {estimator.noise_:.3g}. If X holds recurring "
            f"events, {fewer}fit kernel_size to their length, or give more data."
        )


def _may_turn(params: DictionaryParameters) -> bool:
    """Tell whether an atom's sign is ours to choose."""
    given = params.dict_init is not None or params.code_init is not None
    return not (given or params.positive_dict or params.solver == "classic")


def _batch_source(estimator: LearnedAtoms, opened: Opened) -> FullCoder | None:
    """Return the coder if it can serve batches. If not, none may be asked for."""
    coder, given = opened.coder, estimator.batch_size
    if not opened.blank.full:
        obstacle = "sliding atoms. Call partial_fit on each batch"
    elif not isinstance(coder, FullCoder):
        obstacle = "a Dask array. Call partial_fit on each chunk"
    elif estimator.solver == "classic":
        obstacle = "solver='classic'. Set solver='auto'"
    elif estimator.code_init is not None:
        obstacle = "code_init. Give dict_init alone"
    else:
        return coder
    if given is not None:
        raise ValueError(
            f"batch_size={given} cannot serve {obstacle}, or set batch_size=None."
        )
    return None


def fit(
    estimator: LearnedAtoms,
    X: Input,
    settings: Settings,
    progress: Progress,
    *,
    transform: bool,
) -> Matrix | None:
    """Fit ``estimator``, and return the codes of X if ``transform``."""
    opened, classic = _open(estimator, X), estimator.solver == "classic"
    samples, coder = opened.samples, opened.coder
    blank = opened.blank.noting(opened.survey, estimator._unit)
    algorithm = estimator._algorithm(blank.full)
    table, online = _batch_source(estimator, opened), None
    if transform:
        estimator._check_output(samples, blank)
    rng = check_random_state(estimator.random_state)
    atoms, codes, model = begin(estimator, opened, rng)
    estimator.artefacts_ = coder.artefacts()
    if table is not None:
        size = estimator.batch_size or automatic_batch_size(table, atoms, model)
        online = OnlineProblem(table, atoms, model, int(size), rng) if size else None
    problem, solution = (
        Learning(online, online.solution)
        if online
        else coder.learning(atoms, codes, model, classic=classic, rng=rng)
    )
    progress.snapshot = lambda: state_of(samples, blank.with_learned(solution()[0]))
    last_iterate = classic and estimator.tol == 0
    callback = _with_callback(estimator, X, opened, solution, progress)
    if online:
        run = online.solve(settings, callback)
    else:
        run = solve(problem, settings, callback, last_iterate=last_iterate)
    estimator.n_steps_ = online.n_steps if online else run.n_iter
    atoms, codes = solution()
    estimator.__dict__.update(state_of(samples, blank.with_learned(atoms)))
    energies = None
    if run.n_iter:
        if last_iterate and codes is not None:
            settled = Settled(codes, run.objective, blank=not codes.count_nonzero())
        else:
            atoms = estimator._geometry()[0].learned  # As rounded for components_.
            settled = coder.settle(atoms, codes, model, estimator._transform_settings())
        codes, run.history.objective[-1] = settled.codes, settled.objective
        _warn_if_empty(estimator, settled)
        energies = settled.energies
        estimator._of_noise = not settled.beats_noise
        blank = replace(blank, of_noise=estimator._of_noise)
        if settled.signs is not None and _may_turn(estimator._parameters()):
            signs = np.where(settled.signs < 0, -1.0, 1.0)
            turned = blank.with_learned(atoms * signs[:, None, None, None])
            estimator.__dict__.update(state_of(samples, turned))
    if energies is None:
        energies = _outputs.energies(codes, len(atoms))
    estimator.component_shares_ = shares(energies, blank.n_fixed)
    estimator.error_ = run.history.objective.copy()
    estimator._record(run)
    blank.warn_of_offset(samples, run)
    if not transform or is_dask(X):
        return estimator.transform(X) if transform else None
    same = algorithm == "lasso" and estimator.transform_alpha is None and run.n_iter
    known = same and (last_iterate or blank.full)
    return estimator._transform(
        samples, blank.with_fixed(samples, codes) if known else None
    )
