"""Products of a few rows with a large dense matrix.

BLAS is not used here for three reasons. It cannot multiply float64 data in float32
without a copy; its threads spin between calls, and starve those of the kernels that
run in between; and its sums depend on the number of threads.
"""

from typing import Any

import numpy as np

from .._typing import Array
from .jit import kernel
from .threads import parallel_for
from .vectors import (
    LINE,
    NATIVE,
    SQUARE,
    WIDE,
    load,
    load_scaled,
    prefetch,
    splat,
    store,
    total,
    transpose_square,
)

_DEPTH = 64 if WIDE > LINE else 128  # Rows of a tile, which stays in the first cache.
_RUN, _MOST_FOR_TILE = 256, 128  # The columns and rows of the tile for a Gram matrix.


@kernel
def copy_transposed(
    source: Array, i0: int, i1: int, j0: int, j1: int, target: Array, scale: Any
) -> None:
    """Write ``scale * source[i0:i1, j0:j1].T`` to the top left of ``target``."""
    i_end = i1 - (i1 - i0) % SQUARE
    j_end = j1 - (j1 - j0) % SQUARE
    for i in range(i0, i_end, SQUARE):
        for j in range(j0, j_end, SQUARE):
            transpose_square(source, (i, j), target, (j - j0, i - i0), scale)
    for j in range(j_end, j1):
        for i in range(i0, i_end):
            target[j - j0, i - i0] = scale * source[i, j]
    for i in range(i_end, i1):
        for j in range(j0, j1):
            target[j - j0, i - i0] = scale * source[i, j]


@kernel
def scratch(n_rows: int, like: Array, size: int = WIDE) -> Array:
    """Return zeros in rows of ``size`` bytes each, aligned to that size."""
    width = size // like.itemsize
    raw = np.empty((n_rows + 1) * width, like.dtype)
    for i in range(raw.size):
        raw[i] = 0
    start = width - np.intp(raw.ctypes.data) % size // like.itemsize
    return raw[start : start + n_rows * width].reshape(n_rows, width)


@kernel
def _product(
    A: Array,
    X: Array,
    transposed: bool,
    scale: float,
    out: Array,
    inner: tuple[int, int],
    columns: tuple[int, int],
) -> None:
    k = A.shape[0]
    tile, sums = scratch(_DEPTH, out), scratch(4, out)
    width = tile.shape[1]
    zero = splat(0, out, WIDE)
    n_deep = -((inner[0] - inner[1]) // _DEPTH)
    n_across = -((columns[0] - columns[1]) // width)
    for step in range(n_deep * n_across):  # In the order in which X is stored.
        i0 = inner[0] + _DEPTH * (step % n_deep if transposed else step // n_across)
        j0 = columns[0] + width * (step // n_deep if transposed else step % n_across)
        depth, n = min(_DEPTH, inner[1] - i0), min(width, columns[1] - j0)
        if transposed:
            copy_transposed(X, j0, j0 + n, i0, i0 + depth, tile, scale)
        elif n == width:
            for i in range(depth):
                store(tile, (i, 0), load_scaled(X, (i0 + i, j0), scale, zero))
        else:
            for i in range(depth):
                for j in range(n):
                    tile[i, j] = scale * X[np.uintp(i0 + i), np.uintp(j0 + j)]
        # The arithmetic on this tile hides the wait for the next one along X's rows.
        row, column = (j0, i0 + depth) if transposed else (i0, j0 + n)
        ahead = np.intp(X.ctypes.data) + row * X.strides[0] + column * X.itemsize
        # A tile of few, long rows is fetched in time without hints, which cost 20%.
        end = 0 if transposed and WIDE == LINE else ahead + width * X.itemsize
        for r in range(0, k, 4):
            r1, r2, r3 = min(r + 1, k - 1), min(r + 2, k - 1), min(r + 3, k - 1)
            s0 = s1 = s2 = s3 = zero
            for i in range(depth):
                x, at = load(tile, (i, 0), WIDE), np.uintp(i0 + i)
                if ahead < end:
                    for line in range(4):
                        prefetch(ahead + i * X.strides[0] + line * LINE)
                s0 += x * A[r, at]
                s1 += x * A[r1, at]
                s2 += x * A[r2, at]
                s3 += x * A[r3, at]
            ahead += 4 * LINE
            store(sums, (0, 0), s0)
            store(sums, (1, 0), s1)
            store(sums, (2, 0), s2)
            store(sums, (3, 0), s3)
            for q in range(min(4, k - r)):
                if n == width:
                    old = zero if i0 == inner[0] else load(out, (r + q, j0), WIDE)
                    store(out, (r + q, j0), old + load(sums, (q, 0), WIDE))
                else:
                    for j in range(n):
                        to = np.uintp(j0 + j)
                        before = 0 if i0 == inner[0] else out[r + q, to]
                        out[r + q, to] = before + sums[q, j]


def product(A: Array, X: Array, scale: float = 1.0, dtype: Any = None) -> Array:
    """Return ``scale * A @ X``, computed in ``dtype``, by default that of ``A``.

    ``X`` is read in place if it is contiguous in either order.
    """
    A = np.ascontiguousarray(A)
    dtype = np.dtype(dtype or A.dtype)
    (k, depth), n = A.shape, X.shape[1]
    transposed = not X.flags.c_contiguous
    stored = np.ascontiguousarray(X.T) if transposed else X
    width = WIDE // dtype.itemsize
    work = (k + 8) * depth * (n + width / 2) * dtype.itemsize / 4
    # Long, narrow products are split along the sum, by a rule of the shape alone.
    n_parts = 1 << max(0, min(depth // max(2 * n, 512), 64).bit_length() - 1)
    out = np.empty((n_parts, k, n), dtype)

    def by_columns(start: int, stop: int) -> None:
        _product(A, stored, transposed, scale, out[0], (0, depth), (start, stop))

    def by_parts(start: int, stop: int) -> None:
        for part in range(start, stop):
            inner = depth * part // n_parts, depth * (part + 1) // n_parts
            _product(A, stored, transposed, scale, out[part], inner, (0, n))

    if n_parts == 1:
        parallel_for(by_columns, n, work, width)
        return out[0]
    parallel_for(by_parts, n_parts, work)
    return out.sum(axis=0)


@kernel
def _gram(A: Array, out: Array, start: int, stop: int) -> None:
    """Fill some of ``out`` with the Gram matrices of equal parts of the columns."""
    (k, depth), size = A.shape, out.shape[1]
    tile = scratch(size, out, 8 * _RUN)
    zero = splat(0, out, NATIVE)
    for part in range(start, stop):
        sums, end = out[part], depth * (part + 1) // len(out)
        for first in range(depth * part // len(out), end, _RUN):
            n = min(_RUN, end - first)
            for r in range(k):
                source, target = A[r, first:], tile[r]
                for i in range(n):
                    target[i] = source[i]
                for i in range(n, _RUN):
                    target[i] = 0
            for r in range(0, k, 4):
                for q in range(0, min(r + 4, k), 2):
                    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
                    for i in range(0, n, NATIVE // 8):
                        s, t = (
                            load(tile, (q, i), NATIVE),
                            load(tile, (q + 1, i), NATIVE),
                        )
                        a, b = (
                            load(tile, (r, i), NATIVE),
                            load(tile, (r + 1, i), NATIVE),
                        )
                        c = load(tile, (r + 2, i), NATIVE)
                        d = load(tile, (r + 3, i), NATIVE)
                        s0, s1, s2, s3 = s0 + s * a, s1 + s * b, s2 + s * c, s3 + s * d
                        t0, t1, t2, t3 = t0 + t * a, t1 + t * b, t2 + t * c, t3 + t * d
                    for j, lanes in enumerate((s0, s1, s2, s3, t0, t1, t2, t3)):
                        sums[r + j % 4, q + j // 4] += total(lanes)
        for r in range(k):
            for q in range(r):
                sums[q, r] = sums[r, q]


def gram(A: Array) -> Array:
    """Return ``A @ A.T`` in float64."""
    A, k = np.ascontiguousarray(A), len(A)
    if k > _MOST_FOR_TILE:
        return product(A, A.T, dtype=np.float64)
    work, size = (k + 16) * A.size, -(-k // 4) * 4
    # The parts depend on the shape alone, so that threads cannot change the sum.
    n_parts = 1 << min(int(work / 1e7).bit_length(), 6)
    out = np.zeros((n_parts, size, size))
    parallel_for(lambda *parts: _gram(A, out, *parts), n_parts, work)
    return out[:, :k, :k].sum(axis=0)


@kernel
def _inner(a: Array, b: Array) -> float:
    result = 0.0
    for i in range(a.size):
        result += np.float64(a[i]) * b[i]
    return result


def inner(a: Array, b: Array) -> float:
    """Return the sum of ``a * b``, accumulated in float64."""
    return _inner(a.ravel(), b.ravel())
