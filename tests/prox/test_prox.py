"""Each proximal map against brute force."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

from skipalm import prox

VECTORS = arrays(np.float64, 5, elements=st.integers(-12, 12).map(lambda i: i / 4))
ALL = [
    prox.NonNegative(),
    prox.Box(-0.5, 1),
    prox.L1(0.7),
    prox.ElasticNet(0.3, 2, positive=True),
    prox.Simplex(axis=0),
    prox.NonNegativeTopS(2, axis=0),
    prox.UnitBall(axis=1, zero_mean=True),
]


@pytest.mark.parametrize(
    ("operator", "f"),
    [
        (prox.NonNegative(), lambda x: np.where(x >= 0, 0, np.inf)),
        (prox.Box(-0.5, 1), lambda x: np.where((x >= -0.5) & (x <= 1), 0, np.inf)),
        (prox.L1(0.7), lambda x: 0.7 * abs(x)),
        (prox.L1(0.7, positive=True), lambda x: np.where(x >= 0, 0.7 * x, np.inf)),
        (prox.ElasticNet(0.3, 2), lambda x: 0.3 * abs(x) + x**2),
    ],
)
@given(v=VECTORS, step=st.sampled_from([0.1, 1.0, 3.0]))
def test_separable_maps_match_a_grid_search(operator, f, v, step):
    grid = np.arange(-4000, 4001)[:, None] / 1000
    best = grid[np.argmin(f(grid) + (grid - v) ** 2 / (2 * step), axis=0), 0]
    assert_allclose(operator(v, step), best, atol=1e-3)
    assert operator.value(v) == pytest.approx(f(v).sum())


IN_BALL = {"type": "ineq", "fun": lambda x: 1 - x @ x}
POSITIVE = {"type": "ineq", "fun": lambda x: x}


@pytest.mark.parametrize(
    ("operator", "constraints"),
    [
        (prox.Simplex(), [POSITIVE, {"type": "eq", "fun": lambda x: x.sum() - 1}]),
        (prox.UnitBall(), [IN_BALL]),
        (prox.UnitBall(zero_mean=True), [IN_BALL, {"type": "eq", "fun": np.sum}]),
        (prox.UnitBall(positive=True), [IN_BALL, POSITIVE]),
    ],
)
@given(v=VECTORS)
def test_projections_match_a_general_solver(operator, constraints, v):
    best = minimize(
        lambda x: (x - v) @ (x - v), np.zeros(5), constraints=constraints, tol=1e-12
    ).x
    assert_allclose(operator(v), best, atol=1e-4)
    assert operator.value(operator(v)) == 0
    assert operator.value(v) == (0 if np.allclose(v, best, atol=1e-3) else np.inf)


@given(v=VECTORS, s=st.integers(1, 6), scale=st.sampled_from([1e-150, 1, 1e150]))
def test_top_s_matches_every_support_even_under_ties(v, s, scale):
    x = prox.NonNegativeTopS(s)(v * scale) / scale
    best = min(
        np.sum((v - np.maximum(v, 0) * np.isin(range(5), support)) ** 2)
        for support in combinations(range(5), min(s, 5))
    )
    assert np.sum((v - x) ** 2) == pytest.approx(best)
    assert np.count_nonzero(x) <= s


@pytest.mark.parametrize("operator", ALL)
def test_maps_keep_the_dtype_and_the_input(operator):
    v = np.random.default_rng(0).normal(size=(6, 4)).astype(np.float32)
    before = v.copy()
    x = operator(v, 0.5)
    assert (x.dtype, x.shape) == (v.dtype, v.shape)
    assert np.isfinite(operator.value(x))
    assert_array_equal(v, before)


def test_axis_maps_each_slice_alone():
    v = np.random.default_rng(0).normal(size=(6, 4))
    assert_allclose(prox.Simplex(axis=0)(v).T, [prox.Simplex()(c) for c in v.T])


def test_simplex_survives_huge_entries():
    assert_allclose(prox.Simplex()(np.array([1e18, 0, 1e18])), [0.5, 0, 0.5])


@pytest.mark.parametrize(
    "make",
    [
        lambda: prox.Box(1, 0),
        lambda: prox.L1(-1),
        lambda: prox.NonNegativeTopS(0),
        lambda: prox.UnitBall(zero_mean=True, positive=True),
    ],
)
def test_impossible_settings_are_refused(make):
    with pytest.raises(ValueError, match=r"got|Choose"):
        make()


def test_an_array_of_weights_is_refused_clearly():
    with pytest.raises(ValueError, match="one weight for all entries"):
        prox.L1(np.array([1.0, 2.0]))
