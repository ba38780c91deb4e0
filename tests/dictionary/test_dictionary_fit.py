"""What ConvolutionalDictionaryLearning finds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from skimage import data
from sklearn.datasets import load_digits
from sklearn.decomposition import DictionaryLearning, sparse_encode

from skipalm import ConvolutionalDictionaryLearning as Learner

IMAGES = np.array([data.camera()[i : i + 24, 250:280] for i in (100, 150, 300)]) / 255
TABLE = load_digits().data[:150] / 16
SOLVERS = pytest.mark.parametrize("solver", ["auto", "classic"])


def objective(model, X):
    error = X - model.reconstruct(X)
    return np.sum(error**2) / 2 + model.alpha_ * abs(model.code_maps(X)[:, 1:]).sum()


@pytest.mark.parametrize("boundary", ["free", "circular"])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("alpha", [0.1, 0.005])
def test_codes_are_optimal_at_all_positions(boundary, positive, alpha):
    options = {"boundary": boundary, "positive_code": positive, "alpha": alpha}
    model = Learner(
        6, kernel_size=(5, 4), max_iter=10, tol=1e-8, random_state=0, **options
    )
    maps = model.fit(IMAGES).code_maps(IMAGES)[:, 1:]
    mode = "wrap" if boundary == "circular" else "constant"
    for residual, codes in zip(IMAGES - model.reconstruct(IMAGES), maps, strict=True):
        padded = np.pad(residual, [(2, 2), (1, 2)], mode)
        pull = np.array(
            [signal.correlate(padded, d, "valid") for d in model.components_[1:]]
        )
        assert (pull if positive else abs(pull)).max() <= alpha * 1.001
        assert_allclose(pull[codes != 0], alpha * np.sign(codes[codes != 0]), rtol=1e-3)
    assert maps.any()
    assert not positive or maps.min() == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("shape", "kernel"), [((600,), (12,)), ((48, 48), (5, 5))])
def test_planted_atoms_are_recovered(shape, kernel, seed):
    rng = np.random.default_rng(seed)
    atoms = rng.normal(size=(3, *kernel))
    atoms /= np.linalg.norm(atoms.reshape(3, -1), axis=1).reshape(3, *[1] * len(kernel))
    maps = rng.normal(size=(6, 3, *shape)) * (rng.random((6, 3, *shape)) < 0.004)
    X = [sum(map(signal.convolve, m, atoms, ["same"] * 3)) for m in maps]
    X = np.array(X) + 0.003 * rng.normal(size=(6, *shape))
    model = Learner(
        4, kernel_size=kernel, lowpass_sigma=None, zero_mean=False, random_state=0
    )
    found = model.fit(X).components_
    for atom in atoms:
        assert max(abs(signal.correlate(atom, d)).max() for d in found) > 0.98


@SOLVERS
@pytest.mark.parametrize("lipschitz", ["auto", "exact"])
def test_objective_and_constraints_with_a_low_pass(solver, lipschitz):
    model = Learner(7, kernel_size=5, solver=solver, lipschitz=lipschitz, max_iter=60)
    model.set_params(lowpass_sigma=1.5, random_state=0).fit(IMAGES)
    bell = signal.windows.gaussian(5, 1.5)
    assert_allclose(model.components_[0], np.outer(bell, bell) / bell.sum() ** 2)
    assert_allclose(model.components_[1:].sum(axis=(1, 2)), 0, atol=1e-12)
    assert np.linalg.norm(model.components_, axis=(1, 2)).max() <= 1 + 1e-12
    assert_array_equal(model.code_maps(IMAGES)[:, 0], IMAGES)
    assert model.alpha_ == pytest.approx(model.alpha_max_ / 10)
    assert model.error_[-1] == pytest.approx(objective(model, IMAGES), rel=1e-4)
    assert model.score(IMAGES) == pytest.approx(-objective(model, IMAGES) / 3)
    assert model.error_[-1] < 0.9 * model.error_[0]
    assert abs(model.inverse_transform(model.transform(IMAGES)) - IMAGES).mean() < 0.03


def test_classic_solver_matches_the_boxed_algorithm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1, 16))
    D = rng.normal(size=(2, 5)) / 4
    V = rng.normal(size=(2, 16))
    options = {"dict_init": D, "code_init": V.reshape(1, -1), "alpha": 0.3, "tol": 0}
    model = Learner(kernel_size=5, solver="classic", boundary="circular", **options)
    model.set_params(inertia=0.4, gradient_inertia=0.2, lipschitz="exact", max_iter=12)
    shifts = np.array([np.roll(np.eye(16), a - 2, axis=0) for a in range(5)])
    D_old, V_old, ratio = D, V, 1.4 / 1.2
    for _ in range(12):
        A = np.einsum("aip,jp->ija", shifts, V).reshape(16, -1)
        tau = ratio * np.linalg.norm(A, 1) * np.linalg.norm(A, np.inf)
        slope = A.T @ (A @ (D + 0.2 * (D - D_old)).ravel() - x[0])
        D_old, D = D, D + 0.4 * (D - D_old) - slope.reshape(D.shape) / tau
        D = D / np.maximum(np.linalg.norm(D, axis=1, keepdims=True), 1)
        A = np.einsum("aip,ja->ijp", shifts, D).reshape(16, -1)
        tau = ratio * 1.05 * np.sum(abs(np.fft.rfft(D, 80)) ** 2, axis=0).max()
        slope = A.T @ (A @ (V + 0.2 * (V - V_old)).ravel() - x[0])
        V_old, V = V, V + 0.4 * (V - V_old) - slope.reshape(V.shape) / tau
        V = np.sign(V) * np.maximum(abs(V) - 0.3 / tau, 0)
    assert_allclose(model.fit_transform(x)[0], V.ravel(), atol=1e-12)
    assert_allclose(model.components_, D, atol=1e-12)


@pytest.mark.parametrize("positive", [False, True])
def test_a_table_reaches_scikit_learns_objective(positive):
    options = {
        "n_components": 12,
        "alpha": 0.3,
        "fit_algorithm": "cd",
        "random_state": 0,
    }
    options.update(positive_code=positive, positive_dict=positive)
    ours = Learner(**options)
    codes = ours.fit_transform(TABLE)
    reached = (
        np.sum((TABLE - codes @ ours.components_) ** 2) / 2 + 0.3 * abs(codes).sum()
    )
    assert ours.error_[-1] == pytest.approx(reached)
    assert (
        reached
        <= 1.01 * DictionaryLearning(max_iter=100, **options).fit(TABLE).error_[-1]
    )
    lasso = sparse_encode(
        TABLE, ours.components_, alpha=0.3, algorithm="lasso_cd", positive=positive
    )
    error = np.sum((TABLE - lasso @ ours.components_) ** 2) / 2
    assert reached <= (error + 0.3 * abs(lasso).sum()) * (1 + 1e-8)


@pytest.mark.parametrize("algorithm", ["auto", "omp", "lars", "threshold"])
def test_other_transform_algorithms_match_sparse_encode(algorithm):
    model = Learner(8, transform_algorithm=algorithm, transform_n_nonzero_coefs=2)
    codes = model.fit_transform(TABLE)
    name = algorithm.replace("auto", "omp")
    assert_allclose(
        codes,
        sparse_encode(TABLE, model.components_, algorithm=name, n_nonzero_coefs=2),
    )


@pytest.mark.parametrize(("X", "size"), [(TABLE, "full"), (IMAGES, 5)])
def test_each_start_is_honoured_alone(X, size):
    def model(**options):
        return Learner(6, kernel_size=size, alpha=0.1, **options)

    first = model(random_state=0).fit(X)
    from_atoms = model(dict_init=first.components_, max_iter=0).fit(X)
    assert_allclose(from_atoms.components_, first.components_, atol=1e-6)
    from_codes = model(code_init=first.transform(X), max_iter=0, random_state=1).fit(X)
    assert_allclose(from_codes.components_, first.components_, atol=0.05)


@pytest.mark.parametrize(("X", "shape"), [(TABLE, (64,)), (IMAGES, (5, 5))])
def test_unused_atoms_are_replaced(X, shape):
    size = "full" if len(shape) == 1 else shape
    model = Learner(kernel_size=size, alpha=0.1, dict_init=np.zeros((5, *shape)))
    assert (
        model.set_params(pooling="max", random_state=0)
        .fit_transform(X)
        .max(axis=0)
        .all()
    )


def test_alpha_max_is_the_least_weight_that_zeroes_the_codes():
    model = Learner(4, kernel_size=5, max_iter=0, random_state=0).fit(IMAGES)
    model.set_params(transform_alpha=0.999 * model.alpha_max_)
    assert model.code_maps(IMAGES)[:, 1:].any()
    model.set_params(transform_alpha=1.001 * model.alpha_max_)
    with pytest.warns(UserWarning, match="All codes are zero.*alpha_max_"):
        assert not model.code_maps(IMAGES)[:, 1:].any()
    with pytest.warns(UserWarning, match="All codes are zero with alpha=.*alpha_max_"):
        Learner(4, alpha=1e3).fit(TABLE)


@SOLVERS
@pytest.mark.parametrize(("X", "size"), [(TABLE, "full"), (IMAGES, 5)])
@pytest.mark.parametrize(
    "option",
    [
        {"inertia": 0.5},
        {"inertia": "dynamic", "gradient_inertia": 0.5},
        {"step_rule": "theory"},
        {"step_scale": {"components": 0.5}},
    ],
)
def test_each_engine_parameter_acts(solver, X, size, option):
    model = Learner(5, kernel_size=size, solver=solver, max_iter=40, random_state=0)
    default = model.fit(X).error_
    changed = model.set_params(**option).fit(X).error_
    assert not np.allclose(changed[:8], default[:8], rtol=1e-9)
    assert changed[-1] == pytest.approx(default[-1], rel=0.1)


def test_callback_gets_scikit_learns_names_every_fifth_iteration():
    seen = []
    model = Learner(4, callback=seen.append, max_iter=12, tol=0).fit(TABLE)
    assert [state["ii"] for state in seen] == [0, 5, 10]
    last = seen[-1]
    loss = np.sum((TABLE - last["code"] @ last["dictionary"]) ** 2) / 2
    assert last["current_cost"] == pytest.approx(loss + abs(last["code"]).sum())
    assert_array_equal(last["errors"], model.error_[:11])
