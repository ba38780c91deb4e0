"""Other losses, missing values, known components, restarts and the choice of rank."""

import inspect

import numpy as np
import pytest
import sklearn.decomposition
from helpers import beta_divergence
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

from skipalm import SparseNMF, non_negative_factorization, select_rank

rng = np.random.default_rng(0)
W0, H0 = rng.gamma(0.7, size=(90, 3)), rng.gamma(0.7, size=(3, 70))
CLEAN = W0 @ H0
X = CLEAN * rng.gamma(100, 0.01, size=CLEAN.shape)
COUNTS = rng.poisson(CLEAN).astype(float)
HOLES = rng.random(X.shape) < 0.3


@pytest.mark.parametrize("beta", [-0.5, 0, 0.5, 1, 1.5, 3])
@pytest.mark.parametrize("alpha", [0, 0.002])
def test_each_loss_ends_as_low_as_scikit_learns(beta, alpha):
    options = {"beta_loss": beta, "alpha_W": alpha, "l1_ratio": 1, "random_state": 0}

    def objective(model):
        W, H = model.fit_transform(X), model.components_
        return beta_divergence(X, W @ H, beta) + alpha * (70 * W.sum() + 90 * H.sum())

    ours = SparseNMF(3, **options)
    reached = objective(ours)
    assert reached <= 1.001 * objective(
        sklearn.decomposition.NMF(3, solver="mu", **options)
    )
    assert ours.history_.objective[-1] == pytest.approx(reached)
    assert ours.score(X) == pytest.approx(-reached / 90, rel=1e-4)


def test_without_inertia_a_step_is_the_multiplicative_update():
    W1, H1 = W0 + 1, H0 + 1
    W = W1 * (X / (W1 @ H1) @ H1.T) / H1.sum(axis=1)
    H = H1 * (W.T @ (X / (W @ H1))) / W.sum(axis=0)[:, None]
    model = SparseNMF(init="custom", beta_loss=1, inertia=0, max_iter=1)
    assert_allclose(model.fit(X, W=W1, H=H1).components_, H)


@pytest.mark.parametrize("beta", [0.5, 1, 2])
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("container", [sparse.csr_array, sparse.csc_matrix])
def test_implicit_zeros_are_observed_zeros(beta, missing, container):
    data = np.where(HOLES & missing, np.nan, COUNTS)
    model = SparseNMF(3, beta_loss=beta, max_iter=15, init="random", random_state=0)
    W = model.fit_transform(container(data))
    loss = beta_divergence(data, W @ model.components_, beta)
    assert model.reconstruction_err_ == pytest.approx(np.sqrt(2 * loss))
    assert_allclose(W, model.fit_transform(data), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"beta_loss": 1},
        {"beta_loss": 0},
        {"solver": "classic"},
        {"n_nonzero_H": 60},
    ],
)
def test_missing_values_are_filled_in(options):
    data = np.where(HOLES, np.nan, X)
    data[0] = np.nan
    model = SparseNMF(3, random_state=0, **options)
    W = model.fit_transform(data)
    assert_array_equal(W[0], 0)
    assert_allclose(W, model.transform(data), atol=0.01 * W.max())
    error = (model.inverse_transform(W) - CLEAN)[1:][HOLES[1:]]
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(CLEAN[HOLES])


def test_codes_with_missing_values_are_least_squares_on_the_rest():
    model = SparseNMF(3, random_state=0).fit(X)
    codes = model.transform(np.ma.array(X, mask=HOLES))
    for code, x, hole in zip(codes, X, HOLES, strict=True):
        best = optimize.nnls(model.components_.T[~hole], x[~hole])[0]
        assert_allclose(code, best, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"beta_loss": 1},
        {"solver": "classic", "max_iter": 900},
        {"alpha_W": 1e-4, "n_nonzero_H": 69},
    ],
)
def test_fixed_components_come_back_bit_for_bit(dtype, options):
    model = SparseNMF(3, fixed_components=H0[1:], random_state=0, **options)
    H = model.fit(CLEAN.astype(dtype)).components_
    assert_array_equal(H[:2], H0[1:])
    assert np.corrcoef(H[2], H0[0])[0, 1] > 0.95


def test_n_init_keeps_the_best_start():
    noise = np.random.default_rng(0).random((30, 30)) ** 8
    one, many = (
        SparseNMF(6, init="random", n_init=n, random_state=0).fit(noise)
        for n in (1, 10)
    )
    assert many.reconstruction_err_ < one.reconstruction_err_


@pytest.mark.parametrize("beta", [1, 2])
def test_warm_start_continues(beta):
    model = SparseNMF(3, beta_loss=beta, max_iter=3, warm_start=True, random_state=0)
    errors = [model.fit(X).reconstruction_err_ for _ in range(4)]
    assert (np.diff(errors) < 0).all()
    with pytest.raises(ValueError, match="warm_start=False"):
        model.set_params(n_components=4).fit(X)


def test_h_alone_is_a_start_and_dtypes_mix():
    model = SparseNMF(init="custom", max_iter=2).fit(CLEAN.astype(np.float32), H=H0)
    assert model.components_.dtype == np.float32
    assert_allclose(model.transform(CLEAN), W0, atol=1e-3)


@pytest.mark.parametrize("beta", [1, 2])
def test_dead_components_are_revived(beta):
    alive = np.array([1, 1, 0])
    model = SparseNMF(init="custom", beta_loss=beta, max_iter=1000)
    W = model.fit_transform(CLEAN, W=W0 * alive, H=H0 * alive[:, None])
    assert_allclose(model.inverse_transform(W), CLEAN, atol=0.05)
    parts = [np.outer(w, h).sum() for w, h in zip(W.T, model.components_, strict=True)]
    assert_allclose(model.component_shares_, parts / np.sum(parts))


def test_components_that_stay_dead_are_reported():
    with pytest.warns(UserWarning, match="components add nothing.*component_shares_"):
        model = SparseNMF(6, alpha_W=0.3, l1_ratio=1, random_state=0).fit(X)
    assert model.component_shares_.min() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta_loss": 1, "n_nonzero_H": 3}, "neither with n_nonzero"),
        ({"beta_loss": 0}, "When beta_loss <= 0 and X contains zeros"),
        ({"fixed_components": H0[:, :5]}, "must have 70 columns"),
        ({"fixed_components": H0, "n_components": 2}, "Raise it"),
    ],
)
def test_impossible_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SparseNMF(**options).fit(COUNTS)


def test_the_function_has_scikit_learns_signature():
    def defaults(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.kind, p.default) for p in parameters][4:]

    theirs = sklearn.decomposition.non_negative_factorization
    assert defaults(non_negative_factorization) == defaults(theirs)
    assert_allclose(
        non_negative_factorization(CLEAN, H=H0, update_H=False)[0], W0, atol=1e-6
    )


@pytest.mark.parametrize(
    ("container", "beta"),
    [(np.asarray, 2), (sparse.csr_array, 1), (sparse.csc_matrix, 2)],
)
def test_select_rank_finds_the_planted_rank(container, beta):
    model = SparseNMF(beta_loss=beta)
    rank, curve = select_rank(
        container(COUNTS), range(1, 6), model, n_jobs=2, random_state=0
    )
    assert rank == curve.ranks[np.argmin(curve.error)] == 3


def test_select_rank_finds_nothing_in_noise():
    noise = np.random.default_rng(0).random((60, 50))
    assert select_rank(noise, [1, 3, 6], random_state=0)[0] == 1


@pytest.mark.parametrize("beta_loss", [2, 1])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_column_that_was_never_observed_is_filled_with_zeros(form, beta_loss):
    X = np.random.default_rng(0).random((30, 8))
    X[:, 2] = np.nan
    model = SparseNMF(3, beta_loss=beta_loss, random_state=0)
    filled = model.inverse_transform(model.fit_transform(form(X)))
    assert filled.any(axis=0).tolist() == [j != 2 for j in range(8)]
