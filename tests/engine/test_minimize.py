"""The public engine, on models whose answers are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from skipalm.engine import Block, minimize
from skipalm.prox import L1, Box, NonNegativeTopS

rng = np.random.default_rng(0)
A = rng.normal(size=(40, 12)) * np.linspace(1, 8, 12)
b = rng.normal(size=40)
L = np.linalg.norm(A, 2) ** 2


def smooth(x):
    return np.sum((A @ x - b) ** 2) / 2


def gradient(x):
    return A.T @ (A @ x - b)


def lasso(prox=None, lipschitz_value=L, **options):
    known = None if lipschitz_value is None else lambda x: lipschitz_value
    block = Block("x", np.zeros(12), gradient, prox=prox or L1(4), lipschitz=known)
    return minimize(smooth, [block], **options)


@pytest.mark.parametrize("lipschitz", ["exact", "backtracking"])
@pytest.mark.parametrize("step_rule", ["auto", "theory", "inverse_lipschitz"])
@pytest.mark.parametrize("inertia", ["adaptive", 0.0, 0.6, lambda k: 0.5 - 0.5 / k])
def test_every_setting_solves_the_lasso(inertia, step_rule, lipschitz):
    options = {"inertia": inertia, "step_rule": step_rule, "lipschitz": lipschitz}
    result = lasso(**options, step_scale=0.9, tol=1e-12, max_iter=5000)
    expected = Lasso(4 / 40, fit_intercept=False, tol=1e-12).fit(A, b).coef_
    assert result.converged
    assert_allclose(result.x["x"], expected, atol=1e-5)
    assert result.objective == pytest.approx(smooth(expected) + 4 * abs(expected).sum())


def test_adaptive_inertia_restarts_and_beats_palm():
    adaptive = lasso(tol=1e-10)
    palm = lasso(inertia=0, step_rule="inverse_lipschitz", tol=1e-10)
    rises = np.flatnonzero(np.diff(adaptive.history.objective[:-1]) > 0)
    assert rises.size
    assert_array_equal(adaptive.history.inertia[rises + 2], 0)
    assert adaptive.n_iter < palm.n_iter / 2


def test_one_block_without_gradient_inertia_is_ipiano():
    x = previous = np.zeros(12)
    step = 2 * (1 - 0.7) / L
    for _ in range(20):
        v = x - step * gradient(x) + 0.7 * (x - previous)
        previous, x = x, np.sign(v) * np.maximum(abs(v) - 4 * step, 0)
    result = lasso(inertia=0.7, gradient_inertia=0, max_iter=20, tol=0)
    assert_allclose(result.x["x"], x)


def test_three_blocks_recover_a_rank_one_tensor():
    factors = [np.linspace(1, 2, n) for n in (3, 4, 5)]
    T = np.einsum("i,j,k", *factors)

    def error(u, v, w):
        return np.einsum("i,j,k", u, v, w) - T

    starts = [np.ones(n, np.float32) for n in (3, 4, 5)]
    blocks = [
        Block(
            "u", starts[0], lambda u, v, w: np.einsum("ijk,j,k", error(u, v, w), v, w)
        ),
        Block(
            "v", starts[1], lambda u, v, w: np.einsum("ijk,i,k", error(u, v, w), u, w)
        ),
        Block(
            "w", starts[2], lambda u, v, w: np.einsum("ijk,i,j", error(u, v, w), u, v)
        ),
    ]
    result = minimize(
        lambda **x: np.sum(error(**x) ** 2) / 2, blocks, inertia={"v": 0.3}
    )
    assert result.n_iter < 200
    assert_allclose(error(**result.x), 0, atol=1e-3)
    assert all(x.dtype == np.float32 for x in result.x.values())
    assert all((start == 1).all() for start in starts)


def test_backtracking_lengthens_a_timid_step():
    options = {"lipschitz_value": 1e6 * L, "max_iter": 150, "tol": 0}
    best = lasso().objective
    assert lasso(lipschitz="exact", **options).objective > 1.01 * best
    assert lasso(lipschitz="backtracking", **options).objective == pytest.approx(best)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_backtracking_needs_no_hint_of_the_scale(scale):
    block = Block("x", np.zeros(12), lambda x: scale * gradient(x))
    result = minimize(lambda x: scale * smooth(x), [block], tol=1e-12)
    assert_allclose(result.x["x"], np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-5)


def test_backtracking_ends_when_no_step_exists():
    with pytest.raises(ValueError, match="Backtracking found no step for block 'x'"):
        minimize(smooth, [Block("x", np.zeros(12), lambda x: x * np.nan)])


def test_divergence_names_the_parameter():
    with pytest.raises(ValueError, match=r"diverged.*step_scale"):
        lasso(step_scale=5)


def test_callback_sees_each_iterate_and_can_stop():
    seen = []

    def callback(state):
        seen.append(smooth(state.x["x"]) + 4 * abs(state.x["x"]).sum())
        return state.n_iter == 4

    result = lasso(callback=callback)
    assert (result.n_iter, result.converged) == (4, False)
    assert_allclose(result.history.objective, seen)
    assert np.all(np.diff(result.history.time) > 0)


def test_the_limit_warns_unless_tol_is_zero(recwarn):
    assert lasso(max_iter=300, tol=0).n_iter == 300
    assert not recwarn
    with pytest.warns(ConvergenceWarning, match="3 reached.*objective is") as caught:
        lasso(max_iter=3)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inertia": 1.0}, r"block 'x'.*\[0, 1\)"),
        ({"inertia": 0.5, "prox": NonNegativeTopS(2)}, r"block 'x'.*\[0, 0.5\)"),
        (
            {"inertia": "dynamic", "step_rule": "theory", "prox": NonNegativeTopS(2)},
            r"block 'x'.*\[0, 0.5\)",
        ),
        ({"inertia": lambda k: k}, r"inertia=2 .*\[0, 1\]"),
        ({"gradient_inertia": -0.1}, r"gradient_inertia=-0.1 .*\[0, 1\]"),
        ({"inertia": {"y": 0.1}}, "unknown block 'y'"),
        ({"step_scale": 0}, "'step_scale' parameter"),
        ({"lipschitz": "exact", "lipschitz_value": None}, "needs a lipschitz function"),
    ],
)
def test_bad_settings_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        lasso(**options)


def test_bad_blocks_name_their_cause():
    block = Block("x", np.zeros(12), lambda x: x[:3])
    with pytest.raises(ValueError, match="gradient of block 'x' has shape"):
        minimize(smooth, [block])
    with pytest.raises(ValueError, match="distinct names"):
        minimize(smooth, [block, block])
    with pytest.raises(TypeError, match=r"skipalm\.prox\.Prox"):
        minimize(smooth, [Block("x", np.zeros(12), gradient, prox=abs)])
    with pytest.raises(TypeError, match="must be functions"):
        minimize(smooth, [Block("x", np.zeros(12), gradient, lipschitz=2)])


def test_palm_does_not_bounce_where_the_curvature_is_exactly_l():
    target = np.array([3, 0.5])
    block = Block(
        "x", np.zeros(2), lambda x: x - target, prox=L1(1), lipschitz=lambda x: 1
    )
    result = minimize(lambda x: np.sum((x - target) ** 2) / 2, [block], inertia=0)
    assert_allclose(result.x["x"], [2, 0])


def test_inertia_does_not_carry_a_block_out_of_the_domain_of_a_logarithm():
    block = Block("x", np.ones(2), lambda x: 1 - 0.01 / x, prox=Box(1e-9, np.inf))
    with np.errstate(invalid="ignore"):
        result = minimize(lambda x: np.sum(x - 0.01 * np.log(x)), [block])
    assert_allclose(result.x["x"], 0.01, rtol=0.01)
