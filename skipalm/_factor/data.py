"""A table in memory: its checks, and its products with a factor."""

from typing import Any

import numpy as np
from scipy import sparse

from .._compute.dense import product
from .._compute.sparse import SparseProducts
from .._typing import Array, Matrix
from .table import Summary, Table, summarise, unit_for

# How scikit-learn is to validate X. Data checks the values, in a pass that it needs.
INPUT_RULES: dict[str, Any] = {
    "accept_sparse": ("csr", "csc"),
    "dtype": [np.float64, np.float32],
    "ensure_all_finite": False,
}


class Data(Table):
    """A checked dense or sparse matrix, which is read in place.

    ``rescale`` chooses a ``unit`` near its peak. ``signed`` and ``missing`` allow
    negative entries and NaN. A ``summary`` from an earlier check saves the scan.
    """

    def __init__(
        self,
        X: Matrix,
        *,
        rescale: bool = False,
        signed: bool = False,
        missing: bool = False,
        unit: float | None = None,
        summary: Summary | None = None,
    ) -> None:
        self.is_sparse = sparse.issparse(X)
        if self.is_sparse:
            if not X.has_canonical_format:
                X = X.copy()
                X.sum_duplicates()
            self._by_column = X.format == "csc"
            self._products = SparseProducts(X.T if self._by_column else X)
        elif not (X.flags.c_contiguous or X.flags.f_contiguous):
            X = np.ascontiguousarray(X)
        self.X = X
        values = X.data[: X.nnz] if self.is_sparse else X.ravel(order="K")
        summary = summary or summarise(values)
        if summary.n_missing and not missing:
            raise ValueError("Input X contains NaN. Impute or drop those entries.")
        if np.isinf(summary.peak):
            raise ValueError(
                "Input X contains infinity. Replace or drop those entries."
            )
        if summary.n_negative and not signed:
            raise ValueError(
                f"Negative values in data passed to NMF (input X). The least of "
                f"{summary.n_negative:.0f} is {np.nanmin(values):.3g}: clip or shift X."
            )
        natural = unit_for(summary.peak if rescale else max(summary.peak, 1))
        super().__init__(X.shape, summary, unit or (natural if rescale else 1.0))

    def observed_by_column(self) -> Array:
        """Return how many entries of each column are not missing."""
        if not self.is_sparse:
            return self.shape[0] - np.isnan(self.X).sum(axis=0)
        X = self.X.tocoo()
        return self.shape[0] - np.bincount(
            X.col[np.isnan(X.data)], minlength=X.shape[1]
        )

    def filled(self) -> "Data":
        """Return the data with each missing entry set to the mean of its column."""
        if not self.n_missing:
            return self
        X = self.X.tocoo(copy=True) if self.is_sparse else self.X.copy()
        values = X.data if self.is_sparse else X
        holes = np.nonzero(np.isnan(values))
        columns = X.col[holes] if self.is_sparse else holes[1]
        values[holes] = 0
        counts = self.observed_by_column()
        values[holes] = (np.ravel(X.sum(axis=0)) / np.maximum(counts, 1))[columns]
        return Data(X.tocsr() if self.is_sparse else X, signed=True, unit=self.unit)

    def rows(self, chosen: Array) -> Array:
        rows = self.X[chosen].toarray() if self.is_sparse else self.X[chosen]
        return rows / np.float64(self.unit)

    def project(self, other: Array, axis: int) -> Array:
        if self.is_sparse:
            transposed = (axis == 0) != self._by_column
            return self._products.product(other, 1 / self.unit, transposed)
        return product(other, self.X if axis else self.X.T, 1 / self.unit)
