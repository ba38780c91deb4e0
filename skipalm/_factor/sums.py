"""Compiled sums of an entry-wise loss down the columns of a table.

The model is ``A.T @ x``, and is formed only a few entries at a time. An entry that is
NaN has weight 0.
"""

from typing import NamedTuple

import numpy as np

from .._compute.jit import helper, kernel, subroutine
from .._compute.tiles import copy_transposed
from .._compute.vectors import (
    LINE,
    WIDE,
    load,
    load_scaled,
    load_some,
    splat,
    store,
    store_some,
    total,
)
from .._typing import Array
from .divergence import derivatives, divergence

DEPTH = 64  # Entries of a column that are handled at a time.


class Request(NamedTuple):
    """What to sum. Each output of ``Sums`` is computed unless it is empty."""

    beta: float
    split: bool  # Numerator and denominator, or else gradient and curvature.
    scale: float  # Multiplies the table.
    along: Array  # A weight for each place in a column; empty means 1.
    has_entries: bool  # Whether each entry has a weight of its own too.
    has_gaps: bool


class Sums(NamedTuple):
    """The outputs, to which the kernels add. Their last axis is that of x."""

    losses: Array
    first: Array  # The gradient or the numerator, times A.
    second: (
        Array  # The denominator times A, or the curvature times each pair of A's rows.
    )


@helper
def _clear(tile: Array) -> None:
    for r in range(len(tile)):
        store(tile, (r, 0), splat(0, tile, WIDE))


@subroutine
def _close_gaps(seen: Array, weights: Array) -> None:
    for i in range(seen.size):
        present = seen[i] == seen[i]
        weights[i] = weights[i] if present else seen.dtype.type(0)
        seen[i] = seen[i] if present else seen.dtype.type(1)


@subroutine
def _accumulate(A: Array, tile: Array, out: Array) -> None:
    """Add ``A @ tile`` to ``out``, whose rows are a multiple of four."""
    last = A.shape[0] - 1
    for r in range(0, last + 1, 4):
        r1, r2, r3 = min(r + 1, last), min(r + 2, last), min(r + 3, last)
        s0, s1 = load(out, (r, 0), WIDE), load(out, (r + 1, 0), WIDE)
        s2, s3 = load(out, (r + 2, 0), WIDE), load(out, (r + 3, 0), WIDE)
        for i in range(A.shape[1]):
            x = load(tile, (i, 0), WIDE)
            s0 += x * A[r, i]
            s1 += x * A[r1, i]
            s2 += x * A[r2, i]
            s3 += x * A[r3, i]
        store(out, (r, 0), s0)
        store(out, (r + 1, 0), s1)
        store(out, (r + 2, 0), s2)
        store(out, (r + 3, 0), s3)


@subroutine
def _read(
    X: Array,
    transposed: bool,
    corner: tuple[int, int],
    size: tuple[int, int],
    scale: float,
    tile: Array,
) -> None:
    (top, left), (rows, n) = corner, size
    if transposed:
        copy_transposed(X, left, left + n, top, top + rows, tile, scale)
        return
    zero = splat(0, tile, WIDE)
    for r in range(rows):
        if n == tile.shape[1]:
            store(tile, (r, 0), load_scaled(X, (top + r, left), scale, zero))
            continue
        for i in range(n):
            tile[r, i] = scale * X[np.uintp(top + r), np.uintp(left + i)]


def dense_rows(k: int, n_second: int) -> int:
    """Return the rows of scratch that ``dense_sums`` needs."""
    return 5 * DEPTH + 2 * k + n_second + 7


@kernel
def dense_sums(
    X: Array,
    entries: Array,
    transposed: bool,
    corner: tuple[int, int],
    A: Array,
    second: Array,
    x: Array,
    task: Request,
    out: Sums,
    tiles: Array,
    firsts: Array,
) -> None:
    """Handle the tiles of columns of ``x`` that start at ``firsts``.

    The model's first entry is at ``corner`` in X, and in its weights ``entries``.
    ``second`` multiplies the denominator or the curvature.
    """
    (k, depth), width = A.shape, tiles.shape[1]
    seen, weights = tiles[:DEPTH], tiles[DEPTH : 2 * DEPTH]
    model, curvature = tiles[2 * DEPTH : 3 * DEPTH], tiles[3 * DEPTH : 4 * DEPTH]
    values, sums_space = tiles[4 * DEPTH : 5 * DEPTH], tiles[5 * DEPTH :]
    own, sum_of_first, sum_of_second = (
        sums_space[:k],
        sums_space[k:],
        sums_space[2 * k + 3 :],
    )
    for r in range(DEPTH):
        store(weights, (r, 0), splat(1, tiles, WIDE))
    for first in firsts:
        n = min(width, x.shape[1] - first)
        for j in range(k):
            store(own, (j, 0), load_some(x, (j, first), n, WIDE))
        _clear(sums_space[k:])
        for top in range(0, depth, DEPTH):
            rows = min(DEPTH, depth - top)
            at = corner[0] + top, corner[1] + first
            _read(X, transposed, at, (rows, n), task.scale, seen)
            if task.has_entries:
                _read(entries, transposed, at, (rows, n), 1.0, weights)
            elif task.has_gaps or task.along.size:
                for r in range(rows):
                    weight = task.along[at[0] + r] if task.along.size else 1.0
                    store(weights, (r, 0), splat(weight, tiles, WIDE))
            flat, flat_weights = seen.reshape(-1)[: rows * width], weights.reshape(-1)
            if task.has_gaps:
                _close_gaps(flat, flat_weights)
            part = A[:, top : top + rows]
            _clear(model)
            _accumulate(part.T, own, model)
            if out.losses.size:
                divergence(flat, model.reshape(-1), task.beta, values.reshape(-1))
                loss = splat(0, tiles, WIDE)
                for r in range(rows):
                    loss += load(values, (r, 0), WIDE) * load(weights, (r, 0), WIDE)
                store(values, (0, 0), loss)
                for i in range(n):
                    out.losses[np.uintp(first + i)] += values[0, i]
            if out.first.size:
                derivatives(
                    flat,
                    flat_weights,
                    task.beta,
                    task.split,
                    model.reshape(-1),
                    curvature.reshape(-1),
                )
                _accumulate(part, model, sum_of_first)
                _accumulate(second[:, top : top + rows], curvature, sum_of_second)
        for sums, to in ((sum_of_first, out.first), (sum_of_second, out.second)):
            for j in range(len(to)):
                before = load_some(to, (j, first), n, WIDE)
                store_some(to, (j, first), n, before + load(sums, (j, 0), WIDE))


@subroutine
def _add_rows(table: Array, where: Array, weights: Array, out: Array) -> None:
    """Add the rows ``where`` of ``table`` to ``out``, each times its weight."""
    for b in range(0, out.size, LINE // out.itemsize):
        even, odd = load(out, (b,), LINE), splat(0, out, LINE)
        for p in range(where.size):
            even, odd = odd + load(table, (where[p], b), LINE) * weights[p], even
        store(out, (b,), even + odd)


@subroutine
def _add_squares(
    table: Array, where: Array, weights: Array, k: int, out: Array
) -> None:
    """Add the lower triangle of the Gram matrix of those rows, with their weights."""
    for j in range(0, k, 4):
        for b in range(0, j + 4, LINE // out.itemsize):
            s0, s1 = load(out, (j, b), LINE), load(out, (j + 1, b), LINE)
            s2, s3 = load(out, (j + 2, b), LINE), load(out, (j + 3, b), LINE)
            for p in range(where.size):
                r = np.uintp(where[p])
                row = load(table, (r, b), LINE) * weights[p]
                s0 += row * table[r, np.uintp(j)]
                s1 += row * table[r, np.uintp(j + 1)]
                s2 += row * table[r, np.uintp(j + 2)]
                s3 += row * table[r, np.uintp(j + 3)]
            store(out, (j, b), s0)
            store(out, (j + 1, b), s1)
            store(out, (j + 2, b), s2)
            store(out, (j + 3, b), s3)


@kernel
def sparse_sums(
    csr: tuple[Array, Array, Array],
    entries: Array,
    zeros_count: bool,
    table: Array,
    x: Array,
    task: Request,
    out: Sums,
    space: tuple[Array, Array],
    columns: Array,
) -> None:
    """Sum over the stored entries of some columns, which are rows of ``csr``.

    If ``zeros_count``, beta is 1 or 2, and what a zero would give is taken off; for
    beta 1, only where X is observed.
    ``table`` is ``A.T``, padded to whole cache lines. ``space`` has k + 6 rows as long
    as those, and 7 rows of any one length.
    """
    (indptr, indices, data), (by_component, by_entry) = csr, space
    k, lanes, run = x.shape[0], LINE // x.itemsize, by_entry.shape[1]
    own, sum_of_first, sum_of_second = (
        by_component[0],
        by_component[1],
        by_component[2:],
    )
    seen, model, curvature, weights = by_entry[0], by_entry[1], by_entry[2], by_entry[3]
    values, base, linear = by_entry[4], by_entry[5], by_entry[6]
    real, squared = x.dtype.type, task.beta == 2
    pairs = len(out.second) > 0 and not task.split
    for c in columns:
        for j in range(k):
            own[j] = x[j, c]
        for j in range(1, k + 5 if pairs else 3):
            for b in range(0, own.size, lanes):
                store(by_component, (j, b), splat(0, x, LINE))
        for start in range(indptr[c], indptr[c + 1], run):
            where = indices[start : min(start + run, indptr[c + 1])]
            n = where.size
            for p in range(n):
                dots = load(table, (where[p], 0), LINE) * load(own, (0,), LINE)
                for b in range(lanes, own.size, lanes):
                    dots += load(table, (where[p], b), LINE) * load(own, (b,), LINE)
                model[p] = total(dots)
            for p in range(n):
                seen[p] = task.scale * data[np.uintp(start + p)]
                weights[p] = 1
            for p in range(n if task.along.size else 0):
                weights[p] = task.along[np.uintp(where[p])]
            for p in range(n):  # A zero's weight, and its gradient.
                counted = zeros_count and (squared or seen[p] == seen[p])
                base[p] = weights[p] if counted else real(0)
                linear[p] = base[p] * model[p] if squared else base[p]
            for p in range(n if task.has_entries else 0):
                weights[p] *= entries[np.uintp(start + p)]
            if task.has_gaps:
                _close_gaps(seen[:n], weights)
            if out.losses.size:
                divergence(seen[:n], model, task.beta, values)
                loss, share = 0.0, 0.5 if squared else 1.0
                for p in range(n):
                    loss += weights[p] * values[p] - share * linear[p] * model[p]
                out.losses[c] += loss
            if out.first.size:
                derivatives(seen[:n], weights, task.beta, task.split, model, curvature)
                for p in range(n):
                    model[p] -= real(0) if task.split else linear[p]
                    curvature[p] -= base[p] if task.split or squared else real(0)
                _add_rows(table, where, model, sum_of_first)
                if pairs:
                    _add_squares(table, where, curvature, k, sum_of_second)
                elif len(out.second):
                    _add_rows(table, where, curvature, sum_of_second[0])
        for j in range(len(out.first)):
            out.first[j, c] += sum_of_first[j]
        for j in range(min(k, len(out.second))):
            if not pairs:
                out.second[j, c] += sum_of_second[0, j]
            for m in range(j + 1 if pairs else 0):
                out.second[j * (j + 1) // 2 + m, c] += sum_of_second[j, m]
