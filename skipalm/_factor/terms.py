"""Losses and gradients that need W H entry by entry, without ever holding it.

Each is taken for one factor x, with a column to a sample or a feature, while the
other factor A stays fixed.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from .._compute.dense import gram, product
from .._compute.jit import helper, kernel
from .._compute.threads import parallel_for
from .._compute.tiles import copy_transposed
from .._compute.vectors import (
    LINE,
    WIDE,
    aligned_zeros,
    load,
    scratch,
    splat,
    store,
    total,
)
from .._typing import Array
from .data import Data
from .divergence import divergence, split_gradient

_DEPTH = 64
LOSS, PULL, PULL_AND_PUSH = range(3)  # What the kernels compute.


@helper
def _clear(tile: Array) -> None:
    for r in range(len(tile)):
        store(tile, (r, 0), splat(0, tile, WIDE))


@kernel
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


@kernel
def _dense_terms(
    X: Array,
    transposed: bool,
    scale: float,
    A: Array,
    x: Array,
    beta: float,
    what: int,
    out: tuple[Array, Array],
    space: tuple[Array, Array],
    firsts: Array,
) -> None:
    """Handle the tiles of columns that start at ``firsts``."""
    (k, depth), (sums, losses) = A.shape, out
    tiles, values = space
    seen, model = tiles[:_DEPTH], tiles[_DEPTH : 2 * _DEPTH]
    push, rest = tiles[2 * _DEPTH : 3 * _DEPTH], tiles[3 * _DEPTH :]
    own, pulls, pushes = rest[:k], rest[k : 2 * k + 3], rest[2 * k + 3 :]
    width = own.shape[1]
    for first in firsts:
        n = min(width, x.shape[1] - first)
        for j in range(k):
            for i in range(n):
                own[j, i] = x[j, np.uintp(first + i)]
        _clear(rest[k:])
        for top in range(0, depth, _DEPTH):
            rows = min(_DEPTH, depth - top)
            if transposed:
                copy_transposed(X, first, first + n, top, top + rows, seen, scale)
            else:
                for r in range(rows):
                    for i in range(n):
                        seen[r, i] = scale * X[np.uintp(top + r), np.uintp(first + i)]
            part = A[:, top : top + rows]
            _clear(model)
            _accumulate(part.T, own, model)
            flat = seen.reshape(-1)[: rows * width]
            if what == LOSS:
                divergence(flat, model.reshape(-1), beta, values.reshape(-1))
                for r in range(rows):
                    for i in range(n):
                        losses[np.uintp(first + i)] += values[r, i]
                continue
            split_gradient(flat, model.reshape(-1), beta, push.reshape(-1))
            _accumulate(part, model, pulls)
            if what == PULL_AND_PUSH:
                _accumulate(part, push, pushes)
        for j in range(k if what != LOSS else 0):
            for i in range(n):
                sums[0, j, np.uintp(first + i)] = pulls[j, i]
                sums[1, j, np.uintp(first + i)] = pushes[j, i]


@kernel
def _sparse_terms(
    csr: Any,
    scale: float,
    table: Array,
    x: Array,
    beta: float,
    what: int,
    out: tuple[Array, Array],
    space: tuple[Array, Array, Array],
    columns: Array,
) -> None:
    """Add what the stored entries change, against zeros in their places."""
    (indptr, indices, data), (sums, losses) = csr, out
    k, lanes = x.shape[0], LINE // x.itemsize
    by_component, by_entry, values = space
    own, result = by_component[0], by_component[1]
    seen, model, weights = by_entry[0], by_entry[1], by_entry[1:]
    for c in columns:
        where, stored = indices[indptr[c] : indptr[c + 1]], data[indptr[c] :]
        for j in range(k):
            own[j] = x[j, c]
        for p in range(where.size):
            dots = load(table, (where[p], 0), LINE) * load(own, (0,), LINE)
            for b in range(lanes, own.size, lanes):
                dots += load(table, (where[p], b), LINE) * load(own, (b,), LINE)
            seen[p], model[p] = scale * stored[p], total(dots)
        if what == LOSS:
            divergence(seen[: where.size], model, beta, values)
            change = 0.0
            for p in range(where.size):
                y = np.float64(model[p])
                change += values[p] - (y if beta == 1 else y * y / 2)
            losses[c] = change
            continue
        split_gradient(seen[: where.size], model, beta, weights[1])
        for term in range(what):
            for b in range(0, own.size, lanes):
                even = odd = splat(0, x, LINE)
                for p in range(where.size):
                    weight = weights[term, p] - term  # A zero pushes with weight 1.
                    even, odd = odd + load(table, (where[p], b), LINE) * weight, even
                store(result, (b,), even + odd)
            for j in range(k):
                sums[term, j, c] = result[j]


class Terms:
    """The beta divergence of ``data`` from a product of two factors."""

    def __init__(self, data: Data, beta: float) -> None:
        self.data, self.beta = data, float(beta)

    @cached_property
    def _by_sample(self) -> Any:
        return self.data.X.tocsr()

    @cached_property
    def _by_feature(self) -> Any:
        return self.data.X.T.tocsr()

    def _run(
        self, A: Array, x: Array, axis: int, what: int, live: Array | None
    ) -> tuple[Array, Array]:
        data, (k, n) = self.data, x.shape
        A, scale = np.ascontiguousarray(A, x.dtype), 1 / data.unit
        sums = np.zeros((2, k, n if what != LOSS else 0), x.dtype)
        out, width = (sums, np.zeros(n)), WIDE // x.itemsize
        columns = np.arange(n) if live is None else np.flatnonzero(live)
        if data.is_sparse:
            X = self._by_feature if axis else self._by_sample
        if data.is_sparse and self.beta in (1, 2):
            lanes = LINE // x.itemsize
            table = aligned_zeros((A.shape[1], -(-k // lanes) * lanes), x.dtype)
            copy_transposed(A, 0, k, 0, A.shape[1], table, 1.0)
            lengths = np.diff(X.indptr)[columns]
            ends, longest = np.cumsum(lengths + 8), lengths.max(initial=1)

            def by_entries(start: int, stop: int) -> None:
                first, last = np.searchsorted(ends, (start, stop), "right")
                _sparse_terms(
                    csr=(X.indptr, X.indices, X.data),
                    scale=scale,
                    table=table,
                    x=x,
                    beta=self.beta,
                    what=what,
                    out=out,
                    space=(
                        np.zeros((2, table.shape[1]), x.dtype),
                        np.empty((3, longest), x.dtype),
                        np.empty(longest),
                    ),
                    columns=columns[first:last],
                )

            size = int(ends[-1]) if len(ends) else 0
            parallel_for(by_entries, size, size * 8 * (k + 8))
            return out
        firsts = np.unique(columns // width) * width

        def by_tiles(start: int, stop: int) -> None:
            space = scratch(3 * (_DEPTH + k + 2), x.dtype), np.empty((_DEPTH, width))
            terms = partial(
                _dense_terms, scale=scale, A=A, beta=self.beta, what=what, space=space
            )
            if not data.is_sparse:
                X = data.X if axis else data.X.T
                flip = not X.flags.c_contiguous
                terms(X.T if flip else X, flip, x=x, out=out, firsts=firsts[start:stop])
                return
            for first in firsts[start:stop]:  # Zeros matter too, so fill a tile in.
                part = slice(first, first + width)
                block = (self._by_feature if axis else self._by_sample)[part].toarray()
                own, result = x[:, part].copy(), (sums[..., part].copy(), out[1][part])
                terms(block, True, x=own, out=result, firsts=np.zeros(1, np.intp))
                sums[..., part] = result[0]

        parallel_for(
            by_tiles, len(firsts), len(firsts) * width * A.shape[1] * (3 * k + 60)
        )
        return out

    def losses(self, H: Array, codes: Array, live: Array | None = None) -> Array:
        """Return the loss of each sample, or at least of those that are ``live``."""
        losses = self._run(H, codes, 0, LOSS, live)[1]
        if self.data.is_sparse and self.beta == 1:
            losses += np.einsum("j,ji", H.sum(axis=1, dtype=float), codes)
        elif self.data.is_sparse and self.beta == 2:
            losses += np.einsum("ji,ji->i", product(gram(H), codes), codes) / 2
        return np.maximum(losses, 0)

    def flat_losses(self) -> Array:
        """Return each sample's loss under a constant model, as a scale for others."""
        (n, m), level = self.data.shape, self.data.mean
        return self.losses(np.ones((1, m)), np.full((1, n), level / 2))

    def completed(
        self, A: Array, x: Array, axis: int, live: Array | None = None
    ) -> Array:
        """Return ``A`` times the data, with missing entries taken from the model."""
        return self._run(A, x, axis, PULL, live)[0][0]

    def split_gradient(
        self, A: Array, x: Array, axis: int, live: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the non-negative pull and push whose difference is the gradient."""
        plain = self.beta == 1 and not self.data.n_missing
        pull, push = self._run(A, x, axis, PULL if plain else PULL_AND_PUSH, live)[0]
        if plain or (self.beta == 1 and self.data.is_sparse):
            everywhere = A.sum(axis=1, keepdims=True)
            push = (
                everywhere
                if plain
                else np.maximum(push + everywhere, 1e-7 * everywhere)
            )
        return pull, push
