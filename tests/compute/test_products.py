"""The compiled products against NumPy, and the pool that they run on."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_limits

from skipalm._compute.dense import gram, product
from skipalm._compute.sparse import SparseProducts
from skipalm._compute.threads import n_threads, parallel_for

SIZES = st.sampled_from([1, 3, 8, 33, 64, 130, 1500])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(k=st.integers(1, 19), depth=SIZES, n=SIZES, order=st.sampled_from("CF"))
def test_products_match_numpy(dtype, k, depth, n, order):
    rng = np.random.default_rng(0)
    A = rng.random((k, depth)).astype(dtype)
    X = np.asarray(rng.random((depth, n)) * (rng.random((depth, n)) < 0.3), order=order)
    results = [
        product(A, X, 0.5),
        SparseProducts(sparse.csr_array(X)).product(A, 0.5, transposed=False),
        SparseProducts(sparse.csr_array(X.T)).product(A, 0.5, transposed=True),
    ]
    for result in results:
        assert result.dtype == dtype
        assert_allclose(result, 0.5 * A @ X, rtol=50 * np.finfo(dtype).eps)


def test_threads_follow_threadpoolctl():
    with threadpool_limits(1):
        assert n_threads() == 1


def test_parallel_for_covers_the_range_once():
    visits = np.zeros(1000, int)

    def visit(start, stop):
        assert start % 64 == 0
        visits[start:stop] += 1

    parallel_for(visit, 1000, work=1e11, align=64)
    assert_array_equal(visits, 1)


def test_parallel_for_passes_errors_on():
    def fail_late(start, stop):
        if start:
            raise KeyError("late")

    with pytest.raises(KeyError, match="late"):
        parallel_for(fail_late, 100, work=1e11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("k", [1, 2, 5, 16, 31, 130])
@pytest.mark.parametrize("n", [0, 1, 255, 257, 30_001])
def test_gram_matrices(dtype, k, n):
    A = np.random.default_rng(0).normal(size=(k, n if k < 99 else 99)).astype(dtype)
    exact = A.astype(float)
    assert_allclose(gram(A), exact @ exact.T, atol=1e-9)
