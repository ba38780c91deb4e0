"""partial_fit, and input that is mapped from disk."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from skimage import data
from sklearn.base import clone
from sklearn.datasets import load_digits

from skipalm import ConvolutionalDictionaryLearning, SparseNMF

DIGITS = load_digits().data[:1500] / 16
TILES = data.camera().reshape(32, 16, 32, 16).swapaxes(1, 2).reshape(-1, 16, 16) / 255
TILES = np.random.default_rng(0).permutation(TILES)[:150]
HOLED = np.where(np.random.default_rng(0).random(DIGITS.shape) < 0.2, np.nan, DIGITS)
CASES = pytest.mark.parametrize(
    ("model", "X"),
    [
        (SparseNMF(6), DIGITS),
        (SparseNMF(6, alpha_W=1e-3, l1_ratio=0.5), sparse.csr_array(DIGITS)),
        (SparseNMF(6, n_nonzero_H=20, n_nonzero_W=3), DIGITS),
        (SparseNMF(6, beta_loss=1), DIGITS),
        (SparseNMF(6), HOLED),
        (ConvolutionalDictionaryLearning(12, alpha=0.2), DIGITS),
        (ConvolutionalDictionaryLearning(7, kernel_size=5, alpha=0.1), TILES),
    ],
    ids=["plain", "penalised", "limits", "kl", "missing", "table", "images"],
)


def batches(X):
    size = X.shape[0] // 15
    return [X[i : i + size] for i in range(0, X.shape[0], size)]


@CASES
def test_a_stream_comes_close_to_the_full_fit_in_fixed_memory(model, X):
    model = clone(model).set_params(random_state=0)
    whole, sizes = clone(model).fit(X), []
    for batch in batches(X) * 3:
        sizes.append(len(pickle.dumps(model.partial_fit(batch))))
    assert model.score(X) > 1.1 * whole.score(X)
    assert model.n_samples_seen_ == 3 * X.shape[0]
    assert max(sizes) < 1.1 * min(sizes)
    limit = getattr(model, "n_nonzero_H", None)
    assert not limit or np.count_nonzero(model.components_, axis=1).max() == limit
    # One more batch must not undo a full fit.
    before = whole.score(X)
    assert whole.partial_fit(batches(X)[0]).score(X) > 1.01 * before


@CASES
def test_a_pickled_model_continues_alike(model, X):
    first, second = batches(X)[:2]
    model = clone(model).set_params(random_state=0).partial_fit(first)
    loaded = pickle.loads(pickle.dumps(model))
    assert_array_equal(
        loaded.partial_fit(second).components_, model.partial_fit(second).components_
    )


def test_forgetting_follows_a_change():
    def final_score(forget_factor):
        model = SparseNMF(6, forget_factor=forget_factor, random_state=0)
        for batch in batches(DIGITS) * 4 + batches(DIGITS[:, ::-1])[:4]:
            model.partial_fit(batch)
        return model.score(DIGITS[:, ::-1])

    assert final_score(0.3) > final_score(1.0)


@pytest.mark.parametrize("make", [SparseNMF, ConvolutionalDictionaryLearning])
def test_the_classic_solver_is_refused(make):
    with pytest.raises(AttributeError, match="partial_fit") as caught:
        make(solver="classic").partial_fit(DIGITS)
    assert "cannot serve solver='classic'" in str(caught.value.__cause__)


@pytest.mark.parametrize("make", [SparseNMF, ConvolutionalDictionaryLearning])
def test_a_memory_map_is_used_in_place(make, tmp_path):
    np.save(tmp_path / "X.npy", np.random.default_rng(0).random((2000, 1000)))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = make(2, max_iter=2, random_state=0)
    expected = model.fit_transform(X)
    tracemalloc.start()
    codes = model.fit(X).transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 3
    assert_allclose(codes, expected, atol=1e-9)


@pytest.mark.parametrize("level", [0, 0.7])
def test_a_blank_first_batch_does_not_set_alpha(level):
    model = ConvolutionalDictionaryLearning(4, kernel_size=5, random_state=0)
    expected = clone(model).partial_fit(TILES[:20])
    model.partial_fit(np.full((2, 16, 16), level)).partial_fit(TILES[:20])
    assert model.alpha_ == expected.alpha_ > 0
    assert_array_equal(model.components_, expected.components_)


@pytest.mark.parametrize(
    "change", [{"n_components": 5}, {"kernel_size": 3}, {"kernel_size": "full"}]
)
def test_a_stream_cannot_change_the_size_of_its_dictionary(change):
    model = ConvolutionalDictionaryLearning(4, kernel_size=5).partial_fit(TILES[:9])
    with pytest.raises(ValueError, match=r"4 atoms of size \(5, 5\).*call fit"):
        model.set_params(**change).partial_fit(TILES[:9])
