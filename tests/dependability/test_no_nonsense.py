"""Results are finite, feasible and true to the objective, or there is an error."""

import numpy as np
import pytest
from helpers import beta_divergence, each_estimator, table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import signal
from sklearn.base import clone

from skipalm import (
    BlindDeconvolver,
    ConvolutionalDictionaryLearning,
    SparseNMF,
)
from skipalm._checks import memory

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SCALES = st.sampled_from([1e-9, 1e-2, 1.0, 1e7])
ENGINE = st.fixed_dictionaries(
    {
        "inertia": st.sampled_from(["adaptive", "dynamic", 0.0, 0.4]),
        "lipschitz": st.sampled_from(["auto", "exact", "backtracking"]),
        "step_scale": st.sampled_from([1.0, 0.3]),
        "max_iter": st.integers(1, 25),
        "random_state": st.integers(0, 9),
    }
)
SOLVERS = st.sampled_from(["auto", "classic"])


def frozen(shape, scale, options):
    """Return read-only data, so that any write to them is an error."""
    rng = np.random.default_rng(options["random_state"])
    X = scale * rng.random(shape) * (rng.random(shape) < 0.8)
    X.flags.writeable = False
    return X


@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    k=st.integers(1, 9),
    kind=st.sampled_from(
        [
            {},
            {"solver": "classic"},
            {"n_nonzero_H": 2, "n_nonzero_W": 2},
            {"beta_loss": 1},
            {"beta_loss": 1.5},
        ]
    ),
    alpha=st.sampled_from([0, 1e-3]),
    scale=SCALES,
    options=ENGINE,
)
def test_nmf(shape, k, kind, alpha, scale, options):
    X, beta = frozen(shape, scale, options), kind.get("beta_loss", 2)
    model = SparseNMF(k, alpha_W=alpha, l1_ratio=1, **kind, **options)
    W, H = model.fit_transform(X), model.components_
    assert min(W.min(), H.min()) >= 0
    assert np.count_nonzero(H, axis=1).max() <= kind.get("n_nonzero_H", np.inf)
    assert np.count_nonzero(W, axis=1).max() <= kind.get("n_nonzero_W", np.inf)
    penalty = alpha * (shape[1] * W.sum() + shape[0] * H.sum())
    objective = beta_divergence(X, W @ H, beta) + penalty
    assert model.history_.objective[-1] == pytest.approx(
        objective, abs=1e-10 * scale**beta
    )


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(4, 20), st.integers(5, 40)),
    size=st.tuples(st.integers(2, 4), st.integers(1, 5)),
    flags=st.fixed_dictionaries(
        dict.fromkeys(["positive_code", "positive_dict"], st.booleans())
    ),
    circular=st.booleans(),
    solver=SOLVERS,
    scale=SCALES,
    options=ENGINE,
)
def test_dictionary(shape, size, flags, circular, solver, scale, options):
    X = frozen(shape, scale, options)
    model = ConvolutionalDictionaryLearning(
        3, kernel_size=size, lowpass_sigma=None, **flags
    )
    model.set_params(
        solver=solver, boundary="circular" if circular else "free", **options
    )
    maps, atoms = model.fit(X).code_maps(X), model.components_
    assert np.linalg.norm(atoms, axis=(1, 2)).max() <= 1 + 1e-9
    assert (
        atoms.min() >= 0
        if flags["positive_dict"]
        else abs(atoms.sum((1, 2))).max() < 1e-9
    )
    assert maps.min() >= 0 or not flags["positive_code"]
    how = "same", "wrap" if circular else "fill"
    drawn = [
        sum(signal.convolve2d(v, d, *how) for v, d in zip(m, atoms, strict=True))
        for m in maps
    ]
    objective = np.sum((X - drawn) ** 2) / 2 + model.alpha_ * abs(maps).sum()
    assert model.history_.objective[-1] == pytest.approx(objective, rel=1e-4, abs=0)


@given(
    shape=st.tuples(st.integers(1, 2), st.integers(7, 40), st.integers(7, 40)),
    size=st.tuples(*[st.sampled_from([1, 3, 7])] * 2),
    boundary=st.sampled_from(["free", "circular"]),
    solver=SOLVERS,
    scale=SCALES,
    options=ENGINE,
)
def test_deconvolution(shape, size, boundary, solver, scale, options):
    X = frozen(shape, scale, options)
    model = BlindDeconvolver(
        size, data_weight=1e3, boundary=boundary, solver=solver, **options
    )
    sharp = model.set_params(transform_max_iter=10).fit_transform(X)
    assert (sharp.shape, model.kernel_.shape) == (shape, size)
    white = model.data_range_ if model.data_range_ in (1, 255, 65535) else 1e300
    assert 0 <= sharp.min() <= sharp.max() <= max(white, X.max())
    assert model.kernel_.min() >= 0
    assert model.kernel_.sum() == pytest.approx(1)
    assert np.isfinite([*model.history_.objective, model.score(X)]).all()


@each_estimator
@pytest.mark.parametrize("step_scale", [6.0, 1e3])
def test_divergence_names_step_scale_and_keeps_the_earlier_model(model, step_scale):
    model = clone(model).fit(table())
    codes = model.transform(table())
    with pytest.raises(ValueError, match="step_scale"):
        model.set_params(step_scale=step_scale, max_iter=60).fit(table(1)[:, :25])
    assert_array_equal(model.set_params(step_scale=1.0).transform(table()), codes)


@pytest.mark.parametrize(
    ("model", "way_out"),
    [
        (SparseNMF(), "Lower n_components"),
        (
            ConvolutionalDictionaryLearning(kernel_size=(9, 9), solver="classic"),
            "fewer",
        ),
        (BlindDeconvolver((9, 9), solver="classic"), "works in tiles"),
    ],
)
def test_a_fit_beyond_memory_is_refused(model, way_out, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 5e6)
    with pytest.raises(MemoryError, match=rf"needs [\d.]+ GB.*{way_out}"):
        model.fit(np.ones((300, 400)))
