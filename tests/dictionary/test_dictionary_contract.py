"""What programs written for scikit-learn's DictionaryLearning rely on."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from skimage import data
from sklearn.datasets import load_digits
from sklearn.decomposition import DictionaryLearning

from skipalm import ConvolutionalDictionaryLearning

TABLE = load_digits().data[:60] / 16
IMAGES = data.camera()[100:196, 200:220].reshape(6, 16, 20) / 255
each_kind = pytest.mark.parametrize(
    ("X", "size"), [(TABLE, "auto"), (IMAGES, 5)], ids=["full", "sliding"]
)


def learner(size, **options):
    defaults = {"alpha": 0.1, "max_iter": 5, "random_state": 0}
    return ConvolutionalDictionaryLearning(4, kernel_size=size, **defaults | options)


@pytest.mark.parametrize("algorithm", ["omp", "lasso_cd"])
@pytest.mark.parametrize("fitted", [False, True])
def test_assigned_atoms_give_scikit_learns_codes(algorithm, fitted):
    ours = learner("auto", transform_algorithm=algorithm, max_iter=1000, tol=1e-8)
    exact = algorithm.replace(
        "cd", "lars"
    )  # Its descent may stop short of the minimum.
    theirs = DictionaryLearning(alpha=0.1, transform_algorithm=exact)
    if fitted:
        ours.fit(TABLE[:5])
    ours.components_ = theirs.components_ = 2 * TABLE[-7:]
    assert_allclose(ours.transform(TABLE), theirs.transform(TABLE), atol=1e-4)
    assert len(ours.get_feature_names_out()) == 7


def test_assigned_sliding_atoms_keep_their_low_pass():
    fitted, fresh = learner(5).fit(IMAGES), learner(5)
    fresh.components_ = fitted.components_
    assert_array_equal(fresh.transform(IMAGES), fitted.transform(IMAGES))


@each_kind
def test_alpha_set_after_the_fit_reaches_transform(X, size):
    expected = learner(size, transform_alpha=0.01).fit(X).transform(X)
    model = learner(size).fit(X)
    assert np.count_nonzero(model.transform(X)) < np.count_nonzero(expected)
    assert_array_equal(model.set_params(alpha=0.01).transform(X), expected)


@each_kind
@pytest.mark.parametrize(
    "change",
    [
        {"inertia": 0.0},
        {"inertia": lambda k: 0.9},
        {"gradient_inertia": 0.9},
        {"step_rule": "theory"},
        {"step_scale": 0.5},
    ],
    ids=lambda change: next(iter(change)),
)
def test_partial_fit_follows_changed_engine_parameters(X, size, change):
    first, second = np.split(X, 2)
    plain = learner(size).partial_fit(first).partial_fit(second)
    changed = learner(size).partial_fit(first).set_params(**change).partial_fit(second)
    assert abs(changed.components_ - plain.components_).max() > 1e-7
    assert changed.score(X) == pytest.approx(plain.score(X), rel=0.1)


@pytest.mark.parametrize(
    "change", [{"lipschitz": "backtracking"}, {"gradient_inertia": {"codes": 0.2}}]
)
def test_partial_fit_names_what_it_cannot_follow(change):
    model = learner("auto").partial_fit(TABLE).set_params(**change)
    with pytest.warns(UserWarning, match=f"{next(iter(change))}=.*has no effect"):
        model.partial_fit(TABLE)


@each_kind
def test_a_scoring_monitor_scores_each_iterate(X, size):
    callback = pytest.importorskip("sklearn.callback")
    scores = []

    def scoring(estimator, X, y=None):
        scores.append(estimator.score(X))
        return scores[-1]

    model = learner(size, max_iter=3)
    model.set_callbacks(callback.ScoringMonitor(scoring={"own": scoring}))
    model.fit(X, np.zeros(len(X)))  # It scores nothing without a y.
    shorter = [learner(size, max_iter=n).fit(X).score(X) for n in (1, 2, 3, 3)]
    assert_allclose(scores, shorter, rtol=1e-6)


def test_sparse_output_follows_the_configured_interface():
    if "sparse_interface" not in sklearn.get_config():
        pytest.skip("This scikit-learn has only sparse matrices.")
    model = learner("auto", sparse_output=True).fit(TABLE)
    assert isinstance(model.transform(TABLE), sparse.spmatrix)
    with sklearn.config_context(sparse_interface="sparray"):
        assert isinstance(model.transform(TABLE), sparse.sparray)


def test_a_list_of_rows_is_a_table():
    model, expected = learner("auto").fit(list(TABLE)), learner("auto").fit(TABLE)
    assert model.n_features_in_ == 64
    codes = model.transform(list(TABLE))
    assert_array_equal(codes, expected.transform(TABLE))
    assert_array_equal(
        model.inverse_transform(codes), expected.inverse_transform(codes)
    )


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_an_old_model_keeps_its_codes_where_many_are_nearly_as_good():
    path = Path(__file__).with_name("smooth-atoms-format-1.pickle")
    model, X, expected = pickle.loads(path.read_bytes())
    for loaded in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(loaded.transform(X), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "kernel_size", "channel_axis", "advice"),
    [
        ((40, 40, 10), (3, 3), None, r"np\.moveaxis\(X, -1, 0\)"),
        ((4, 6, 100), "auto", None, "channel_axis=1"),
        ((4, 6, 100), (3,), -1, r"\(epochs, channels, times\), set channel_axis=1"),
        ((4, 100, 6), (3,), 1, r"\(epochs, times, channels\), set channel_axis=2"),
        ((6, 100), (3,), -1, r"\(channels, times\), set channel_axis=0"),
        ((100, 6), (3,), 0, r"\(times, channels\), set channel_axis=1"),
    ],
)
def test_a_likely_other_order_of_axes_is_named(
    shape, kernel_size, channel_axis, advice
):
    X = np.random.default_rng(0).normal(size=shape)
    model = ConvolutionalDictionaryLearning(
        2, kernel_size=kernel_size, channel_axis=channel_axis, max_iter=0
    )
    with pytest.warns(UserWarning, match=advice):
        model.fit(X)
    if X.ndim == 3:
        with pytest.warns(UserWarning, match=advice):
            model.fit(pytest.importorskip("dask.array").from_array(X))


@pytest.mark.parametrize(("value", "message"), [(np.nan, "Every"), (np.inf, "infin")])
def test_chunks_are_refused_as_arrays_are(value, message):
    X = np.full((4, 30), np.nan)
    X[3, 3] = value
    for given in (X, pytest.importorskip("dask.array").from_array(X, (2, -1))):
        with pytest.raises(ValueError, match=message):
            ConvolutionalDictionaryLearning(2, kernel_size=(3,)).fit(given)
