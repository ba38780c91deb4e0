"""Compiled sweeps over the components of a factor: HALS, with inertia.

Hierarchical alternating least squares is due to Cichocki and Phan (2009), and its
repeated sweeps on one product with X to Gillis and Glineur (2012).

Each component is a block whose Lipschitz constant is its entry of the Gram diagonal.
Its proximal gradient step is then ``kept[j] * x[j] + gain[j] * (B[j] - G[j] @ x)``,
shrunk by ``gain[j] * l1``.
"""

from functools import lru_cache

import numpy as np

from .._compute.jit import kernel
from .._compute.vectors import (
    WIDE,
    load,
    load_some,
    maximum,
    minimum,
    splat,
    store,
    store_some,
)
from .._typing import Array
from ..prox._top import keep_largest


@lru_cache(maxsize=64)
def visits(n: int, n_sweeps: int, scrambled: bool) -> Array:
    """Return the order of some sweeps over ``n`` components, which is always the same.

    Non-negative components are all alike, which is the worst case for sweeps in one
    order: scrambled ones need a third as many iterations from rank 25 up.
    """
    rng, sweeps = np.random.RandomState(0), [np.arange(n)]
    while len(sweeps) < n_sweeps:
        order = rng.permutation(n) if scrambled else sweeps[0]
        repeats = n and order[0] == sweeps[-1][-1]
        sweeps.append(order[::-1] if repeats else order)
    return np.concatenate(sweeps)[: n * n_sweeps]


@kernel
def sweep(
    x: Array,
    previous: Array,
    inertia: Array,
    G: Array,
    mixing: Array,
    B: Array,
    terms: tuple[float, float, float, float],
    order: Array,
    out: Array,
    tile: Array,
    columns: tuple[int, int],
) -> None:
    """Extrapolate some columns, sweep them a tile at a time, and write them to ``out``.

    The linear term is ``mixing @ B``, or B itself if ``mixing`` is empty. ``terms`` are
    tau per Lipschitz constant, l1, l2, and the floor of the entries. ``inertia`` has
    one entry, or one for each column, and ``order`` the visits of all the sweeps.
    ``tile`` is scratch space of ``3 * len(x) + len(B) + 3`` rows.
    """
    k, last, (tau, l1, l2, floor) = x.shape[0], order.size - 1, terms
    tiny = 1e-19 if x.itemsize == 4 else 1e-154
    for j in range(k):  # A dead component stays, unless a penalty acts on it.
        weight = tau * G[j, j] + l2
        gain = 1 / weight if weight >= tiny else 0.0
        kept = 1 - l2 * gain if gain or not (l1 or l2) else 0.0
        tile[k + j, 0], tile[k + j, 1] = gain, kept
        tile[k + j, 2], tile[k + j, 3] = -gain * l1, gain * l1
    ahead, top = splat(inertia[0], x, WIDE), 3 * k + 3 if mixing.size else 2 * k
    for first in range(columns[0], columns[1], tile.shape[1]):
        n = columns[1] - first
        if inertia.size > 1:
            ahead = load_some(inertia, (first,), n, WIDE)
        for j in range(k):
            value = load_some(x, (j, first), n, WIDE)
            value += ahead * (value - load_some(previous, (j, first), n, WIDE))
            store(tile, (j, 0), maximum(value, floor))
        for j in range(B.shape[0]):
            store(tile, (top + j, 0), load_some(B, (j, first), n, WIDE))
        # Four rows of a product share each load of the tile: first those of
        # ``mixing @ B``, at negative places, and then those of ``G @ x``.
        for p in range(-len(mixing) // 4 * 4, last + 1, 4):
            A, base, m0 = mixing, top, -4 - p
            m1, m2, m3 = min(m0 + 1, k - 1), min(m0 + 2, k - 1), min(m0 + 3, k - 1)
            if p >= 0:
                A, base, m0, m1 = G, 0, order[p], order[min(p + 1, last)]
                m2, m3 = order[min(p + 2, last)], order[min(p + 3, last)]
            g0 = g1 = g2 = g3 = splat(0, x, WIDE)
            for i in range(A.shape[1]):
                value = load(tile, (base + i, 0), WIDE)
                g0 += value * A[np.uintp(m0), i]
                g1 += value * A[np.uintp(m1), i]
                g2 += value * A[np.uintp(m2), i]
                g3 += value * A[np.uintp(m3), i]
            for a in range(min(4, last + 1 - p)):  # Each step corrects the later ones.
                if p < 0:
                    store(tile, (2 * k + m0 + a, 0), g0)
                    g0, g1, g2 = g1, g2, g3
                    continue
                m, own = np.uintp(m0), np.uintp(k + m0)
                old = load(tile, (m, 0), WIDE)
                value = (load(tile, (2 * k + m0, 0), WIDE) - g0) * tile[own, 0]
                value += old * tile[own, 1]
                value -= minimum(maximum(value, tile[own, 2]), tile[own, 3])
                value = maximum(value, floor)
                store(tile, (m, 0), value)
                value -= old
                g0 = g1 + value * G[np.uintp(m1), m]
                g1 = g2 + value * G[np.uintp(m2), m]
                g2 = g3 + value * G[np.uintp(m3), m]
                m0, m1, m2 = m1, m2, m3
        for j in range(k):
            store_some(out, (j, first), n, load(tile, (j, 0), WIDE))


@kernel
def sweep_with_row_limit(
    x: Array, M: Array, gain: Array, B: Array, l1: float, order: Array, limit: int
) -> None:
    """Sweep once, keeping at most ``limit`` entries of each row.

    ``M`` is ``gain[:, None] * G``, less ``kept`` on its diagonal.
    """
    k, n = x.shape
    width = WIDE // x.itemsize
    tail = n - n % width
    for position in range(order.size):
        j = order[position]
        for first in range(0, tail, width):
            value = (load(B, (j, first), WIDE) - l1) * gain[j]
            for m in range(k):
                value -= load(x, (m, first), WIDE) * M[j, m]
            store(x, (j, first), value)
        for i in range(tail, n):
            entry = (B[j, i] - l1) * gain[j]
            for m in range(k):
                entry -= x[m, i] * M[j, m]
            x[j, i] = entry
        keep_largest(x[j], limit)
