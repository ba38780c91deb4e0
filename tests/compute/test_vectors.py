"""The vector operations and the elementary functions, against NumPy."""

import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal

from skipalm._compute.elementary import exp, log, log32
from skipalm._compute.vectors import WIDE, load_some, store, store_some


@njit
def double_some(source, padded, target, count):
    values = load_some(source, (0, 1), count, WIDE)
    store(padded, (0, 0), values)
    store_some(target, (0, 1), count, values + values)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_partial_vectors_touch_only_their_count(dtype):
    lanes = WIDE // np.dtype(dtype).itemsize
    source = np.arange(1, lanes + 9, dtype=dtype)[None]
    for count in (1, 3, lanes - 1, lanes, lanes + 5):
        padded, target = -np.ones((2, *source.shape), dtype)
        double_some(source, padded, target, count)
        inside = np.isin(np.arange(lanes + 8), 1 + np.arange(min(count, lanes)))
        assert_array_equal(target, np.where(inside, 2 * source, -1))
        assert_array_equal(padded[:, :lanes], (inside * source)[:, 1 : lanes + 1])


@njit
def elementary(x, out):
    for i in range(len(x)):
        out[0, i], out[1, i], out[2, i] = log(x[i]), log32(x[i]), exp(np.log(x[i]))


def test_logarithms_and_the_exponential():
    x = np.append(np.geomspace(1e-30, 1e30, 999), np.linspace(0.5, 2, 999))
    out = np.empty((3, len(x)))
    elementary(x, out)
    assert_allclose(out[0], np.log(x), rtol=1e-14, atol=1e-16)
    assert_allclose(out[1], np.log(x), rtol=4e-7, atol=1e-7)
    assert_allclose(out[2], x, rtol=1e-13)
