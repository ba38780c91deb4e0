"""Compiled sweeps over the components of a factor.

Each component is a block whose Lipschitz constant is its entry of the Gram diagonal.
Its proximal gradient step is then ``gain[j] * B[j] - M[j] @ x``, shrunk by
``gain[j] * l1``.
"""

import numpy as np

from .._compute.jit import kernel
from .._compute.vectors import BROAD, load, maximum, minimum, splat, store
from .._typing import Array
from ..prox._top import keep_largest


@kernel
def extrapolate(
    x: Array, previous: Array, inertia: Array, floor: float, out: Array
) -> None:
    """Write the extrapolated point, clipped at ``floor``.

    ``inertia`` has one entry, or one for each column. ``out`` may be ``previous``.
    """
    shared = inertia.size == 1
    for j in range(x.shape[0]):
        for i in range(x.shape[1]):
            weight = inertia[0] if shared else inertia[i]
            value = x[j, i] + weight * (x[j, i] - previous[j, i])
            out[j, i] = value if value > floor else floor


@kernel
def sweep(
    x: Array,
    M: Array,
    gain: Array,
    B: Array,
    l1: float,
    floor: float,
    order: Array,
    n_sweeps: int,
    tile: Array,
    start: int,
    stop: int,
) -> None:
    """Sweep columns ``start:stop`` of ``x``, a tile at a time.

    ``tile`` is scratch space with two rows for each component.
    """
    k = x.shape[0]
    zero = splat(0, x, BROAD)
    for first in range(start, stop, tile.shape[1]):
        n = min(tile.shape[1], stop - first)
        for j in range(k):
            for i in range(n):
                at = np.uintp(first + i)
                tile[j, i], tile[k + j, i] = x[j, at], gain[j] * B[j, at]
        for _ in range(n_sweeps):
            for position in range(order.size):
                m = np.uintp(order[position])
                even = odd = zero
                for pair in range(k // 2):
                    even += load(tile, (2 * pair, 0), BROAD) * M[m, 2 * pair]
                    odd += load(tile, (2 * pair + 1, 0), BROAD) * M[m, 2 * pair + 1]
                if k % 2:
                    even += load(tile, (k - 1, 0), BROAD) * M[m, k - 1]
                value = load(tile, (k + order[position], 0), BROAD) - (even + odd)
                cut = gain[m] * l1
                shrunk = value - minimum(maximum(value, -cut), cut)
                store(tile, (m, 0), maximum(shrunk, floor))
        for j in range(k):
            for i in range(n):
                x[j, np.uintp(first + i)] = tile[j, i]


@kernel
def sweep_with_row_limit(
    x: Array, M: Array, gain: Array, B: Array, l1: float, order: Array, limit: int
) -> None:
    """Sweep once, keeping at most ``limit`` entries of each row."""
    k, n = x.shape
    width = BROAD // x.itemsize
    tail = n - n % width
    for position in range(order.size):
        j = order[position]
        for first in range(0, tail, width):
            value = (load(B, (j, first), BROAD) - l1) * gain[j]
            for m in range(k):
                value -= load(x, (m, first), BROAD) * M[j, m]
            store(x, (j, first), value)
        for i in range(tail, n):
            entry = (B[j, i] - l1) * gain[j]
            for m in range(k):
                entry -= x[m, i] * M[j, m]
            x[j, i] = entry
        keep_largest(x[j], limit)
