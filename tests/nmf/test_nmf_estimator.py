"""SparseNMF as its users meet it."""

import tracemalloc
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skipalm import SparseNMF

DIGITS, LABELS = load_digits(return_X_y=True)
X = DIGITS[:200]
SOLVERS = pytest.mark.parametrize("solver", ["auto", "classic"])


def objective(X, W, H, alpha_W=0, alpha_H=0, l1_ratio=0):
    def penalty(A):
        return l1_ratio * A.sum() + (1 - l1_ratio) * np.sum(A**2) / 2

    on_W, on_H = X.shape[1] * alpha_W * penalty(W), X.shape[0] * alpha_H * penalty(H)
    return np.sum((X - W @ H) ** 2) / 2 + on_W + on_H


@pytest.mark.parametrize("init", [None, "nndsvd", "nndsvdar", "random"])
@pytest.mark.parametrize(
    "penalties",
    [{}, *({"alpha_W": 0.02, "alpha_H": 0.01, "l1_ratio": r} for r in (0, 0.5, 1))],
)
def test_objective_is_as_low_as_scikit_learns(init, penalties):
    ours, peer = (
        make(4, init=init, random_state=0, **penalties) for make in (SparseNMF, NMF)
    )
    W = ours.fit_transform(X)
    reached = objective(X, W, ours.components_, **penalties)
    assert reached <= 1.001 * objective(
        X, peer.fit_transform(X), peer.components_, **penalties
    )
    assert ours.history_.objective[-1] == pytest.approx(reached)
    assert ours.score(X) == pytest.approx(-reached / len(X))
    error = np.linalg.norm(X - ours.inverse_transform(W))
    assert ours.reconstruction_err_ == pytest.approx(error)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_exact_product_is_fitted_beyond_single_precision(dtype):
    rng = np.random.default_rng(0)
    W, H = (rng.random(s) * (rng.random(s) < 0.4) for s in [(900, 5), (5, 700)])
    data = (W @ H).astype(dtype)
    model = SparseNMF(5, tol=1e-7, max_iter=500, random_state=0)
    codes = model.fit_transform(data)
    assert codes.dtype == model.components_.dtype == dtype
    assert model.converged_
    assert_allclose(model.inverse_transform(codes), data, atol=1e-5)


def test_transform_solves_each_sample_alone():
    model = SparseNMF(12, random_state=0)
    assert_allclose(model.fit_transform(X), model.transform(X), atol=1e-9)
    new = DIGITS[200:300] * np.logspace(-6, 6, 100)[:, None]
    codes = model.transform(new)
    for code, x in zip(codes, new, strict=True):
        best = nnls(model.components_.T, x)[0]
        assert_allclose(code, best, atol=1e-4 * best.max())
    assert_allclose(model.transform(new[7:8]), codes[7:8], rtol=1e-9)


@SOLVERS
@pytest.mark.parametrize("container", [sparse.csr_array, sparse.csc_matrix])
def test_sparse_input_gives_the_dense_result(solver, container):
    model = SparseNMF(5, solver=solver, max_iter=20, random_state=0)
    assert_allclose(
        model.fit_transform(container(X)), model.fit_transform(X), atol=1e-6
    )


@SOLVERS
def test_sparse_input_is_never_densified(solver):
    wide = sparse.eye_array(20_000, format="csr")
    model = SparseNMF(2, solver=solver, max_iter=3, random_state=0).fit(wide)
    tracemalloc.start()
    model.fit(wide).score(wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 10


@SOLVERS
@pytest.mark.parametrize("max_iter", [1, 5, 60])
@pytest.mark.parametrize("data", [X, np.ones((30, 64))], ids=["digits", "ties"])
def test_nonzero_limits_hold_exactly(solver, max_iter, data):
    model = SparseNMF(
        6,
        solver=solver,
        n_nonzero_H=0.2,
        n_nonzero_W=2,
        max_iter=max_iter,
        random_state=0,
    )
    for W in (model.fit_transform(data), model.transform(data)):
        assert 0 < np.count_nonzero(W, axis=1).max() <= 2
    assert np.count_nonzero(model.components_, axis=1).max() == 12


def test_fractions_round_down_and_large_counts_are_inactive():
    data = np.random.default_rng(0).random((9, 100))

    def components(limit):
        return SparseNMF(1, n_nonzero_H=limit, random_state=0).fit(data).components_

    limits = [0.29, np.float32(0.29), 0.001, 1, 1.0]
    assert [np.count_nonzero(components(s)) for s in limits] == [29, 29, 1, 1, 100]
    assert_array_equal(components(101), components(None))


def test_limited_codes_are_nearly_the_best_of_all_supports():
    model = SparseNMF(6, n_nonzero_W=2, random_state=0)
    model.fit(X)
    H = model.components_
    best = sum(
        min(nnls(H[list(pair)].T, x)[1] ** 2 for pair in combinations(range(6), 2))
        for x in X
    )
    assert model.reconstruction_err_**2 <= 1.005 * best


@SOLVERS
@pytest.mark.parametrize("init", [None, "random"])
def test_units_do_not_change_the_relative_error(solver, init):
    model = SparseNMF(5, solver=solver, init=init, random_state=0)
    errors = [model.fit(X * c).reconstruction_err_ / c for c in np.logspace(-6, 6, 7)]
    assert_allclose(errors, errors[0], rtol=1e-6)


@SOLVERS
@pytest.mark.parametrize(
    "option",
    [
        {"inertia": 0.3},
        {"inertia": lambda k: 0.9},
        {"gradient_inertia": 0.2},
        {"step_rule": "theory"},
        {"lipschitz": "backtracking"},
        {"step_scale": {"codes": 0.5}},
    ],
)
def test_each_engine_parameter_acts_and_still_converges(solver, option):
    base = SparseNMF(3, solver=solver, max_iter=3000, tol=1e-6, random_state=0)
    default = base.fit(X).history_.objective
    if solver == "auto" and option == {"lipschitz": "backtracking"}:
        with pytest.warns(UserWarning, match="'backtracking' has no effect"):
            assert_array_equal(
                base.set_params(**option).fit(X).history_.objective, default
            )
        return
    changed = base.set_params(**option).fit(X).history_.objective
    assert not np.allclose(changed[:8], default[:8], rtol=1e-9)
    assert changed[-1] == pytest.approx(default[-1], rel=1e-2)


def test_one_component_without_inertia_is_the_leading_singular_pair():
    model = SparseNMF(1, inertia=0, init="random", random_state=0).fit(X)
    rest = np.linalg.svd(X, compute_uv=False)[1:]
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm(rest))


def test_grid_search_over_inertia_in_a_pipeline():
    pipeline = make_pipeline(
        SparseNMF(12, max_iter=40, random_state=0), RidgeClassifier()
    )
    grid = {
        "sparsenmf__inertia": [0.0, 0.4, "dynamic", "adaptive"],
        "sparsenmf__step_rule": ["theory", "inverse_lipschitz"],
    }
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise")
    assert search.fit(X, LABELS[:200]).cv_results_["mean_test_score"].min() > 0.7


@SOLVERS
@pytest.mark.parametrize("init", [None, "nndsvd", "random"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_zeros_give_finite_results(solver, init, container):
    holes = X[:30] * (np.arange(30) % 3 > 0)[:, None]
    for data in (holes, 0 * holes):
        model = SparseNMF(3, solver=solver, init=init, random_state=0)
        W = model.fit_transform(container(data))
        assert np.isfinite([W.sum(), model.components_.sum(), model.score(data)]).all()
        assert_array_equal(W[::3], 0)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (-X, {}, "Negative values in data.*allow_negative=True"),
        (sparse.csr_array(-X), {}, "Negative values in data"),
        (X + np.inf, {}, "contains infinity"),
        (X[0], {}, "Expected 2D array"),
        (X, {"n_components": 0}, "'n_components' parameter"),
        (X, {"n_nonzero_H": 1.5}, "'n_nonzero_H' parameter.*fraction"),
        (X, {"inertia": "fast"}, "'inertia' parameter.*'adaptive'"),
        (X, {"inertia": 0.6, "n_nonzero_H": 3}, r"'components'.*\[0, 0.5\)"),
        (X, {"step_scale": {"W": 1}}, "unknown block 'W'"),
        (X, {"n_components": 65, "init": "nndsvd"}, "can only be used when"),
        (X, {"init": "custom"}, "need H"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        SparseNMF(**{"n_components": 3, **options}).fit(data)


def test_wrong_shapes_after_fit_name_their_cause():
    model = SparseNMF(3).fit(X)
    with pytest.raises(ValueError, match="expecting 64 features"):
        model.transform(X[:, :5])
    with pytest.raises(ValueError, match="has 3 components"):
        model.inverse_transform(X)


def test_custom_starts_are_left_unchanged():
    W, H = np.ones((200, 1)), np.ones((1, 64))
    SparseNMF(init="custom").fit(X, W=W, H=H)
    assert (W == 1).all()
    assert (H == 1).all()


def test_the_warning_says_how_far_the_fit_got():
    with pytest.warns(
        ConvergenceWarning, match=r"3 reached.*objective is \d.*moved by"
    ):
        model = SparseNMF(5, max_iter=3).fit(X)
    assert (model.n_iter_, model.converged_) == (3, False)
