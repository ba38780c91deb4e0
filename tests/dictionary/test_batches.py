"""Fits of full atoms that take a batch at a time."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import MiniBatchDictionaryLearning
from sklearn.exceptions import ConvergenceWarning

from skipalm import ConvolutionalDictionaryLearning


def planted(n, seed=0, share=0.15):
    rng = np.random.default_rng(seed)
    atoms = rng.normal(size=(12, 20))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    codes = 3 * rng.normal(size=(n, 12)) * (rng.random((n, 12)) < share)
    return codes @ atoms + 0.05 * rng.normal(size=(n, 20)), atoms


TALL, ATOMS = planted(6000)
X = TALL[:500]


def learner(**options):
    options = {"n_components": 16, "alpha": 0.4, "random_state": 0, **options}
    return ConvolutionalDictionaryLearning(**options)


def match(model, atoms=ATOMS):
    return abs(model.components_ @ atoms.T).max(axis=0).min()


def test_a_tall_table_takes_batches_and_ends_as_low_as_whole_steps():
    model = learner().fit(TALL)
    assert model.converged_ and model.n_steps_ > 3 * model.n_iter_
    assert len(model.error_) == len(model.history_.time) == model.n_iter_
    assert model.error_[-1] == pytest.approx(-model.score(TALL) * len(TALL))
    assert match(model) > 0.98
    whole = learner(solver="classic", dict_init=model.components_, max_iter=60)
    assert model.error_[-1] < 1.01 * whole.fit(TALL).error_[-1]


def test_a_short_table_takes_whole_steps():
    model = learner(max_iter=7, tol=0).fit(X)
    assert model.n_steps_ == model.n_iter_ == 7


def test_the_order_of_the_rows_does_not_matter():
    other, atoms = planted(3000, seed=1)
    model = learner(n_components=32).fit(np.vstack([TALL[:3000], other]))
    assert match(model, np.vstack([ATOMS, atoms])) > 0.95


@pytest.mark.parametrize("scale", [1.0, 2.0**-60, 2.0**100])
def test_large_batches_in_float32_learn_the_same_atoms(scale):
    options = {"batch_size": 3000, "max_iter": 2, "tol": 0, "dict_init": TALL[:16]}
    expected = learner(**options).fit(TALL).components_
    model = learner(alpha=0.4 * scale, **options).fit(np.float32(scale * TALL))
    assert_allclose(model.components_, expected, atol=1e-4)


@pytest.mark.parametrize("batch_size", [3, 130, 10_000])
def test_max_iter_counts_passes_as_in_scikit_learn(batch_size):
    table = X[np.linalg.norm(X, axis=1) > 1][:300]
    options = {"batch_size": batch_size, "max_iter": 3, "tol": 0, "alpha": 0.4}
    ours = learner(**options).fit(table)
    theirs = MiniBatchDictionaryLearning(
        16, fit_algorithm="cd", max_no_improvement=None, random_state=0, **options
    ).fit(table)
    assert ours.n_iter_ == theirs.n_iter_
    assert ours.n_steps_ == theirs.n_steps_ if batch_size > 3 else ours.n_steps_ < 20
    objective = ours.error_[-1]
    ours.components_ = theirs.components_
    assert objective < -1.03 * ours.score(table) * len(table)


@pytest.mark.parametrize(
    "name", ["positive_dict", "positive_code", "zero_mean", "rank_one"]
)
def test_the_mean_atoms_keep_the_constraints(name):
    options = {"kernel_size": "full", "channel_axis": -1, name: True}
    model = learner(batch_size=50, max_iter=4, **options)
    codes = model.fit_transform(X.reshape(-1, 5, 4).astype(np.float32))
    atoms = model.components_
    assert atoms.dtype == codes.dtype == np.float32
    assert np.linalg.norm(atoms, axis=(1, 2)).max() <= 1 + 1e-6
    assert model.error_[-1] < model.error_[0]
    assert {
        "positive_dict": atoms.min() >= 0,
        "positive_code": codes.min() >= 0,
        "zero_mean": abs(atoms.sum(axis=1)).max() < 1e-5,
        "rank_one": np.linalg.svd(atoms, compute_uv=False)[:, 1].max() < 1e-5,
    }[name]


def test_batches_serve_gaps():
    holed = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    whole, batched = (learner(batch_size=size).fit(holed) for size in (None, 100))
    assert batched.error_[-1] < 1.05 * whole.error_[-1]


def test_unused_atoms_are_replaced():
    start = np.zeros((16, 20))
    start[0] = ATOMS[0]
    assert match(learner(dict_init=start).fit(TALL)) > 0.95


def test_samples_without_codes_count_in_the_objective_alone():
    table = np.vstack([X, np.full((3000, 20), 0.05)])
    options = {"batch_size": 100, "max_iter": 3, "dict_init": TALL[-16:]}
    padded, plain = (learner(**options).fit(rows) for rows in (table, X))
    assert_allclose(padded.components_, plain.components_)
    assert_allclose(padded.error_, plain.error_ + 3000 * 20 * 0.05**2 / 2)


def test_a_table_smaller_than_a_batch_ends_soon():
    assert learner(batch_size=5, max_iter=200).fit(X[:2] + 1).converged_


def test_blank_codes_are_reported():
    with pytest.warns(UserWarning, match="All codes are zero"):
        learner(alpha=1e3).fit(TALL)


def test_the_result_is_seeded_and_free_of_units():
    first, second = (learner(batch_size=50, max_iter=2).fit(X) for _ in range(2))
    assert_array_equal(first.components_, second.components_)
    scaled = learner(batch_size=50, max_iter=2, alpha=0.4 * 4.0**-90).fit(X * 4.0**-90)
    assert_allclose(scaled.components_, first.components_, atol=1e-6)


def test_the_callback_gets_codes_and_the_limit_warns():
    calls = []
    with pytest.warns(ConvergenceWarning, match="iterations 1 reached"):
        learner(batch_size=50, max_iter=1, callback=calls.append).fit(X)
    assert [call["code"].shape for call in calls] == [(500, 16)]


@pytest.mark.parametrize(
    "change",
    [{"inertia": 0.2}, {"gradient_inertia": 0.0}, {"step_scale": 0.5}],
    ids=str,
)
def test_the_engines_parameters_move_the_atoms(change):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain, changed = (
            learner(batch_size=100, max_iter=2, tol=0, **options).fit(X).components_
            for options in ({}, change)
        )
    assert abs(plain - changed).max() > 1e-3


def test_inertia_for_exact_codes_is_named():
    with pytest.warns(UserWarning, match="inertia=.* has no effect"):
        learner(batch_size=100, max_iter=1, inertia={"codes": 0.3}).fit(X)


@pytest.mark.parametrize(
    ("options", "table", "cause"),
    [
        ({"kernel_size": (5,)}, X, "sliding atoms"),
        ({"solver": "classic"}, X, "classic"),
        ({"code_init": np.ones((500, 16))}, X, "code_init"),
        ({}, da.from_array(X, (250, -1)), "Dask"),
        ({"batch_size": 0}, X, "parameter"),
    ],
)
def test_what_batches_cannot_serve_is_refused(options, table, cause):
    with pytest.raises(ValueError, match=f"batch_size.*{cause}"):
        learner(**{"batch_size": 10, **options}).fit(table)


def test_partial_fit_goes_on_counting_steps_after_a_pickle():
    model = pickle.loads(pickle.dumps(learner(batch_size=100, max_iter=2).fit(X)))
    before = model.n_steps_
    assert model.partial_fit(X).n_steps_ == before + 1
