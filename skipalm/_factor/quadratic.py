"""Quadratics with a Gram matrix for each column of a factor, and sweeps on them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._compute.jit import kernel
from .._compute.threads import parallel_for
from .._compute.vectors import (
    WIDE,
    load,
    load_some,
    maximum,
    minimum,
    own_scratch,
    splat,
    store,
    store_some,
)
from .._typing import Array
from .penalty import Penalty
from .sweeps import visits


class Quadratic(NamedTuple):
    """The gradient at some point, and the Hessians' lower triangles, row by row.

    ``hessians`` has a column for each column of ``gradient``, or one that all share.
    """

    gradient: Array
    hessians: Array


@cache
def _triangle(k: int) -> tuple[Array, ...]:
    return np.tril_indices(k)


@cache
def pair_index(k: int) -> Array:
    """Return the row of ``hessians`` for each entry of a Hessian."""
    row, column = _triangle(k)
    index = np.empty((k, k), np.uintp)
    index[row, column] = index[column, row] = np.arange(len(row))
    return index


def independence_of(G: Array) -> float:
    """Return the least eigenvalue of a Gram matrix's cosines: the rate of sweeps."""
    lengths = np.sqrt(G.diagonal())
    if not (np.isfinite(G).all() and lengths.all()):
        return 0.0
    return float(np.linalg.eigvalsh(G / lengths / lengths[:, None]).min(initial=1))


def packed(G: Array) -> Array:
    """Return a symmetric matrix as one column of ``hessians``."""
    return G[_triangle(len(G))][:, None]


def pairs_of(A: Array) -> Array:
    """Return the products of the rows of ``A``, in the order of ``hessians``."""
    row, column = _triangle(len(A))
    pairs = A[row]
    pairs *= A[column]
    return pairs


@kernel
def _sweep(
    x: Array,
    model: Quadratic,
    lower: Array,
    index: Array,
    l1: float,
    locks: bool,
    order: Array,
    tile: Array,
    start: int,
    stop: int,
) -> None:
    k, width = x.shape[0], tile.shape[1]
    point, gradient, least, gain = tile[:k], tile[k:], tile[2 * k :], tile[3 * k :]
    hessians, real = tile[4 * k :], x.dtype.type
    tiny, shared = (
        real(1e-150 if x.itemsize == 8 else 1e-25),
        model.hessians.shape[1] == 1,
    )
    for first in range(start, stop, width):
        n = stop - first
        for r in range(len(hessians)):
            if shared:
                store(hessians, (r, 0), splat(model.hessians[r, 0], x, WIDE))
            else:
                store(hessians, (r, 0), load_some(model.hessians, (r, first), n, WIDE))
        for j in range(k):
            store(point, (j, 0), load_some(x, (j, first), n, WIDE))
            store(gradient, (j, 0), load_some(model.gradient, (j, first), n, WIDE))
            store(least, (j, 0), load_some(lower, (j, first), n, WIDE))
            for i in range(width):
                inverse = real(1) / max(hessians[index[j, j], i], tiny)
                gain[j, i] = real(0) if locks and point[j, i] == 0 else inverse
        for j in order:
            old, step = load(point, (j, 0), WIDE), load(gain, (j, 0), WIDE)
            value, cut = old - load(gradient, (j, 0), WIDE) * step, step * l1
            value -= minimum(maximum(value, cut * -1.0), cut)
            value = maximum(value, load(least, (j, 0), WIDE))
            store(point, (j, 0), value)
            for m in range(k):
                change = load(hessians, (index[j, m], 0), WIDE) * (value - old)
                store(gradient, (m, 0), load(gradient, (m, 0), WIDE) + change)
        for j in range(k):
            store_some(x, (j, first), n, load(point, (j, 0), WIDE))
            store_some(model.gradient, (j, first), n, load(gradient, (j, 0), WIDE))


def sweep_columns(
    x: Array,
    model: Quadratic,
    lower: Array,
    penalty: Penalty,
    *,
    locks: bool,
    order: Array,
    n_sweeps: int,
) -> None:
    """Lower ``model`` plus the L1 term of ``penalty``, moving ``x`` and the gradient.

    Entries stay at or above ``lower``. With ``locks``, those that are 0 stay so.
    """
    k, index, l1 = len(x), pair_index(len(x)), float(penalty.l1)
    order = order[visits(len(order), n_sweeps, scrambled=penalty.positive)]

    def task(start: int, stop: int) -> None:
        tile = own_scratch(4 * k + len(model.hessians), x.dtype)
        _sweep(x, model, lower, index, l1, locks, order, tile, start, stop)

    work = x.size * (k + 8) * (n_sweeps + 4) * x.itemsize
    parallel_for(task, x.shape[1], work, align=WIDE // x.itemsize)
