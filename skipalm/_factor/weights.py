"""How far each entry of a table counts in the loss."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._checks.arrays import standardise
from .._typing import Array, Input, Matrix

_MOSTLY_MISSING = 0.85  # From this share on, it is quicker to visit only the others.
_MEDIAN_OF = 100_000


@dataclass(frozen=True)
class Weights:
    """Weights of at most 1, which ``unit`` multiplies. At most one kind is given.

    ``entries`` is stored as the table is: in its order, or on its pattern.
    """

    rows: Array | None = None
    columns: Array | None = None
    entries: Matrix | None = None
    unit: float = 1.0

    @property
    def even(self) -> bool:
        return self.rows is None and self.columns is None and self.entries is None

    def of(self, axis: int) -> Array | None:
        """Return those of the samples for axis 0, or of the features."""
        return self.columns if axis else self.rows

    def usual(self) -> float:
        """Return about their median, in the caller's units."""
        if self.even:
            return self.unit
        given = self.rows, self.columns, self.entries
        values: Matrix = next(kind for kind in given if kind is not None)
        values = values.data if sparse.issparse(values) else values.ravel(order="K")
        step = 2 * (values.size // _MEDIAN_OF) + 1
        return self.unit * float(np.median(values[::step]))

    def at(self, rows: Array, columns: Array) -> Array:
        """Return the weights of some entries."""
        if self.entries is not None:
            return np.asarray(self.entries[rows, columns]).ravel()
        if self.rows is not None:
            return self.rows[rows]
        return np.ones(len(rows)) if self.columns is None else self.columns[columns]


class Weighted(NamedTuple):
    """A table whose entries of weight 0 are NaN, or with ``stored_only`` unstored."""

    X: Matrix
    weights: Weights = Weights()
    stored_only: bool = False


def _checked(weights: Input, shape: tuple[int, int]) -> Matrix:
    """Return weights with two axes, each of which is 1 or as in ``shape``."""
    weights = standardise(weights)
    weights = check_array(
        weights if np.ndim(weights) or sparse.issparse(weights) else [weights],
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        ensure_2d=False,
        ensure_all_finite=False,
        input_name="weights",
    )
    given, is_sparse = weights.shape, sparse.issparse(weights)
    weights = weights if is_sparse else np.atleast_2d(weights)
    sizes = zip(weights.shape, shape, strict=False)
    if (is_sparse and given != shape) or any(a not in (1, b) for a, b in sizes):
        raise ValueError(
            f"weights of shape {given} do not broadcast to X, of shape {shape}. Give "
            "one for each entry or each column, or weights[:, None] for each row."
        )
    values = weights.data if is_sparse else weights
    if np.isinf(values).any() or (values < 0).any():
        raise ValueError(
            "weights must be finite and not negative. For error bars use 1 / sigma**2, "
            "with a floor under sigma; a weight of 0 leaves an entry out."
        )
    return weights


def _on_pattern(X: Matrix, values: Array) -> Matrix:
    return sparse.csr_array((values, X.indices, X.indptr), X.shape)


def _rows_of(X: Matrix) -> Array:
    return np.repeat(np.arange(X.shape[0], dtype=X.indices.dtype), np.diff(X.indptr))


def keeping(X: Matrix, kept: Array) -> Matrix:
    """Return a CSR matrix with only the ``kept`` ones of its stored entries."""
    if kept.all():
        return X
    before = np.zeros(len(kept) + 1, X.indptr.dtype)
    np.cumsum(kept, out=before[1:])
    return sparse.csr_array((X.data[kept], X.indices[kept], before[X.indptr]), X.shape)


def _canonical(X: Matrix) -> Matrix:
    X = X.tocsr()
    if not X.has_canonical_format or len(X.data) != X.nnz:
        X = X.copy()
        X.sum_duplicates()
        X.prune()
    return X


def _observed(X: Matrix, weights: Matrix | None, zeros_missing: bool) -> Weighted:
    """Keep only the entries that count, of a sparse table or under sparse weights."""
    if sparse.issparse(weights):
        weights = _canonical(weights)
        values = (X.tocsr() if sparse.issparse(X) else X)[
            _rows_of(weights), weights.indices
        ]
        X, own = _on_pattern(weights, np.asarray(values).ravel()), weights.data
    else:
        X = _canonical(X)
        own = None
        if weights is not None:
            own = np.broadcast_to(weights, X.shape)[_rows_of(X), X.indices]
    kept = ~np.isnan(X.data)
    if zeros_missing:
        kept &= X.data != 0
    if own is None:
        return Weighted(keeping(X, kept), stored_only=True)
    kept &= own != 0
    X, (own, unit) = keeping(X, kept), _normalised(own[kept])
    entries = None if own is None else _on_pattern(X, own.astype(X.dtype))
    return Weighted(X, Weights(entries=entries, unit=unit), stored_only=True)


def _normalised(weights: Array) -> tuple[Array | None, float]:
    """Return the weights over their largest, or None if even, and that largest."""
    if np.isnan(weights).any():
        raise ValueError(
            "weights contain NaN where X is not missing. Use 0 to leave an entry out."
        )
    unit = float(weights.max(initial=0)) or 1.0
    return (None if (weights == unit).all() else weights / np.float64(unit)), unit


def _separable(weights: Array | None, unit: float) -> Weights:
    if weights is None:
        return Weights(unit=unit)
    if len(weights) == 1:
        return Weights(columns=weights.ravel(), unit=unit)
    return Weights(rows=weights.ravel(), unit=unit)


def _dense(X: Array, weights: Array | None, zeros_missing: bool) -> Weighted:
    if zeros_missing:
        X = np.where(X == 0, np.nan, X)
    if weights is None:
        return Weighted(X)
    if not weights.all():
        X = np.where(weights == 0, np.nan, X)
    X = X if X.flags.f_contiguous else np.ascontiguousarray(X)
    shared = tuple(axis for axis in (0, 1) if weights.shape[axis] == 1)
    unused = np.asarray(np.isnan(X).all(axis=shared, keepdims=True))
    largest = np.fmax.reduce(weights, axis=None, where=~unused, initial=0)
    own, unit = _normalised(np.where(unused, largest or 1, weights))
    if own is None or 1 in own.shape:
        return Weighted(X, _separable(own, unit))
    entries = np.empty_like(X)
    entries[...] = own
    return Weighted(X, Weights(entries=entries, unit=unit))


def compacted(table: Weighted, n_missing: float) -> Weighted:
    """Return a dense table that is mostly NaN as its other entries alone."""
    X, weights, _ = table
    if sparse.issparse(X) or n_missing < _MOSTLY_MISSING * X.size:
        return table
    rows, columns = np.nonzero(~np.isnan(X))
    X = sparse.csr_array((X[rows, columns], (rows, columns)), X.shape)
    own = None if weights.even else weights.at(rows, columns).astype(X.dtype)
    entries = None if own is None else _on_pattern(X, own)
    return Weighted(X, Weights(entries=entries, unit=weights.unit), stored_only=True)


def weighted(X: Matrix, weights: Input, zeros_missing: bool) -> Weighted:
    """Check ``weights``, and bring them and a checked X to the form that fits read."""
    weights = None if weights is None else _checked(weights, X.shape)
    if sparse.issparse(weights) or (sparse.issparse(X) and zeros_missing):
        return _observed(X, weights, zeros_missing)
    if not sparse.issparse(X):
        return _dense(X, weights, zeros_missing)
    if weights is None:
        return Weighted(X)
    if 1 not in weights.shape:  # They are as large as X in full.
        return _dense(X.toarray(), weights, zeros_missing)
    if not weights.all():  # What lies under a weight of 0 must not be looked at.
        X = _canonical(X)
        X = keeping(X, np.broadcast_to(weights, X.shape)[_rows_of(X), X.indices] != 0)
    return Weighted(X, _separable(*_normalised(weights)))
