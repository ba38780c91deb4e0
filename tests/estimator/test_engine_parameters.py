"""On every path, each parameter of the engine changes the iterates, or is named."""

import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from helpers import table
from scipy import ndimage
from sklearn.base import clone

from skipalm import BlindDeconvolver, ConvolutionalDictionaryLearning, SparseNMF

rng = np.random.default_rng(0)
X = rng.gamma(1, size=(40, 4)) @ rng.gamma(1, size=(4, 36)) + rng.random((40, 36))
HOLED = np.where(rng.random(X.shape) < 0.2, np.nan, X)
LARGE = rng.gamma(1, size=(400, 8)) @ rng.gamma(1, size=(8, 300))
BLURRED = ndimage.uniform_filter(np.kron(rng.random((1, 8, 8)), np.ones((6, 6))), 3)


def fit(data, **arguments):
    return lambda model, _: model.fit(data, **arguments)


def stream(data):
    def later_batches(model, options):
        """The first call is the same for all, so only later ones can differ."""
        model.set_params(**DEFAULTS).partial_fit(data[:6]).set_params(**options)
        for batch in np.array_split(data[6:], 2):
            model.partial_fit(batch)
        return model

    return later_batches


DEFAULTS = {
    "inertia": "adaptive",
    "gradient_inertia": "same",
    "step_rule": "auto",
    "lipschitz": "auto",
    "step_scale": 1.0,
}
NMF, FULL = SparseNMF(4), ConvolutionalDictionaryLearning(4, alpha=0.5)
SLIDING = ConvolutionalDictionaryLearning(3, kernel_size=(5,))
BLIND = BlindDeconvolver(5, data_weight=1e4, gamma=1.0)


def but(model, **options):
    return clone(model).set_params(**options)


PATHS = {
    "frobenius": (NMF, fit(X)),
    "large": (NMF, fit(LARGE)),
    "limits": (but(NMF, n_nonzero_H=20, n_nonzero_W=3), fit(X)),
    "sum-to-one": (but(NMF, sum_to_one="codes"), fit(X)),
    "nan": (NMF, fit(HOLED)),
    "weights": (NMF, fit(X, weights=rng.random(X.shape))),
    "kl": (but(NMF, beta_loss=1), fit(X)),
    "kl-high-rank": (but(NMF, beta_loss=1, n_components=33), fit(X)),
    "is": (but(NMF, beta_loss=0), fit(X)),
    "classic": (but(NMF, solver="classic"), fit(X)),
    "classic-nan": (but(NMF, solver="classic"), fit(HOLED)),
    "dask": (NMF, fit(da.from_array(X, (20, -1)))),
    "stream": (NMF, stream(X)),
    "stream-kl": (but(NMF, beta_loss=1), stream(X)),
    "full": (FULL, fit(X)),
    "full-nan": (FULL, fit(HOLED)),
    "full-classic": (but(FULL, solver="classic"), fit(X)),
    "full-stream": (FULL, stream(X)),
    "full-dask": (FULL, fit(da.from_array(X, (20, -1)))),
    "sliding": (SLIDING, fit(table())),
    "sliding-classic": (but(SLIDING, solver="classic"), fit(table())),
    "sliding-stream": (SLIDING, stream(table())),
    "sliding-dask": (SLIDING, fit(da.from_array(table(), (6, -1)))),
    "blind": (BLIND, fit(BLURRED)),
    "blind-classic": (but(BLIND, solver="classic"), fit(BLURRED)),
}
LONG = {"step_rule": "inverse_lipschitz"}
# The parameter, the settings to start from, and its new value.
CHANGES = {
    "inertia": ("inertia", LONG, 0.0),
    "alpha-alone": ("inertia", {**LONG, "inertia": 0.0, "gradient_inertia": 0.0}, 0.4),
    "beta-alone": ("gradient_inertia", {**LONG, "inertia": 0.4}, 0.0),
    "schedule": ("inertia", LONG, lambda k: 0.1),
    "theory": ("step_rule", {**LONG, "inertia": 0.4}, "theory"),
    "backtracking": ("lipschitz", {"lipschitz": "exact"}, "backtracking"),
    "scale": ("step_scale", {}, 0.5),
}


def outcome(path, options, max_iter=6):
    """Return what the fit learned, and what it said."""
    model, learn = PATHS[path]
    model = but(model, max_iter=max_iter, tol=0, random_state=0, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with dask.config.set(scheduler="synchronous"):
            learn(model, options)
    learned = model.kernel_ if hasattr(model, "kernel_") else model.components_
    return model, learned, " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("path", PATHS)
def test_a_parameter_acts_or_is_named(path, change):
    name, options, value = CHANGES[change]
    first, before, said_before = outcome(path, options)
    second, after, said = outcome(path, {**options, name: value})
    if "blind" in path:  # The kernel is only the smaller part of these iterates.
        before, after = first.history_.objective, second.history_.objective
    moved = np.linalg.norm(after - before) / np.linalg.norm(before)
    if moved < 1e-4:
        assert name == "lipschitz", "only a way to find L can be without meaning"
        assert "has no effect" in said_before + said
        assert name in said_before + said
    elif name != "lipschitz":
        assert "has no effect" not in said


@pytest.mark.parametrize("path", [p for p in PATHS if "stream" not in p])
def test_the_history_shows_the_inertia_that_was_asked_for(path):
    model = outcome(path, {**LONG, "inertia": 0.3})[0]
    assert set(model.history_.inertia.round(12)) <= {0.3}


@pytest.mark.parametrize("path", ["frobenius", "kl", "nan", "classic", "full"])
def test_shorter_steps_and_no_inertia_both_end_higher(path):
    def objective(**options):
        return outcome(path, options, max_iter=12)[0].history_.objective[-2]

    palm = objective(inertia=0.0, **LONG)
    assert objective() < palm < objective(inertia=0.0, step_scale=0.1, **LONG)


@pytest.mark.parametrize("seed", range(120))
def test_no_combination_ends_on_absurd_factors_in_silence(seed):
    draw = np.random.default_rng(seed)
    inertias = ["adaptive", "dynamic", 0.0, 0.3, 0.9, 1.0]
    values = {
        "inertia": inertias,
        "gradient_inertia": [*inertias, "same", "same"],
        "step_rule": ["auto", "theory", "inverse_lipschitz", "inverse_lipschitz"],
        "lipschitz": ["auto", "exact", "backtracking"],
        "step_scale": [1.0, 1.0, 0.3, 1.9, 4.0],
    }
    options = {name: some[draw.integers(len(some))] for name, some in values.items()}
    paths = [path for path in PATHS if "dask" not in path and path != "large"]
    path = paths[seed % len(paths)]
    try:
        model, learned, said = outcome(path, options, max_iter=60)
    except ValueError as error:
        assert any(name in str(error) for name in options)
        return
    assert np.isfinite(learned).all()
    if "did not settle" not in said:
        assert abs(learned).max() < 1e5
        objective = model.history_.objective
        assert objective[-1] <= 2 * objective[0] or "blind" in path
