"""The matrix to factorise: its statistics, and its products with a factor."""

from math import log
from typing import Any

import numpy as np
from scipy import sparse

from .._compute.dense import product
from .._compute.sparse import SparseProducts
from .._compute.threads import parallel_for, serial_blas
from .._typing import Array

# How scikit-learn is to validate X. Data checks the values, in a pass that it needs.
INPUT_RULES: dict[str, Any] = {
    "accept_sparse": ("csr", "csc"),
    "dtype": [np.float64, np.float32],
    "ensure_all_finite": False,
}
_RUN = 1 << 16  # Entries summed at a time.
_ONES = np.ones(_RUN)
_LARGEST = 1e100  # Beyond this, sums of squares near the limits of float64.


def _summarise(values: Array) -> tuple[float, ...]:
    """Return the sum, the sum of squares, the range and the counts of a run.

    The counts are of entries that are non-zero, negative and missing.
    """
    n_missing, least = 0, values.min()
    if np.isnan(least):
        observed = values[~np.isnan(values)]
        n_missing, values = values.size - observed.size, observed
        least = values.min(initial=0)
    n_nonzero = values.size if least > 0 else np.count_nonzero(values != 0)
    n_negative = np.count_nonzero(values < 0) if least < 0 else 0
    most, values = values.max(initial=0), values.astype(np.float64, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        total, squares = np.dot(values, _ONES[: values.size]), np.dot(values, values)
    return total, squares, max(most, -least), n_nonzero, n_negative, n_missing


def unit_for(peak: float) -> float:
    """Return a power of four, by which X and both factors scale without rounding."""
    if peak > _LARGEST or 0 < peak < 1 / _LARGEST:
        raise ValueError(
            f"The largest entry of X is {peak:.3g}, whose square is too near the "
            "limits of float64. Rescale X."
        )
    return 4.0 ** round(log(peak, 4)) if peak else 1.0


class Data:
    """A checked dense or sparse matrix, read in place and divided by ``unit``.

    Both factors are stored with one component to a row. ``axis`` 0 stands for the
    codes, of shape (k, n_samples), and 1 for the components, (k, n_features).
    """

    def __init__(
        self,
        X: Any,
        rescale: bool = False,
        signed: bool = False,
        missing: bool = False,
        unit: float | None = None,
    ) -> None:
        self._hold(X)
        self._measure(rescale, signed, missing, unit)

    def _hold(self, X: Any) -> None:
        self.shape: tuple[int, int] = X.shape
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

    def _measure(
        self, rescale: bool, signed: bool, missing: bool, unit: float | None
    ) -> None:
        X = self.X
        values = X.data[: X.nnz] if self.is_sparse else X.ravel(order="K")
        runs = np.zeros((-(-values.size // _RUN), 6))

        def summarise(start: int, stop: int) -> None:
            for run in range(start, stop):
                runs[run] = _summarise(values[run * _RUN : (run + 1) * _RUN])

        with serial_blas:
            parallel_for(summarise, len(runs), 8 * values.size)
        total, squares, _, self.n_nonzero, n_negative, self.n_missing = runs.sum(axis=0)
        self.peak = float(runs[:, 2].max(initial=0))
        if self.n_missing and not missing:
            raise ValueError("Input X contains NaN. Impute or drop those entries.")
        if np.isinf(self.peak):
            raise ValueError(
                "Input X contains infinity. Replace or drop those entries."
            )
        if n_negative and not signed:
            raise ValueError(
                f"Negative values in data passed to NMF (input X). The least of "
                f"{n_negative:.0f} is {np.nanmin(values):.3g}: clip or shift X."
            )
        natural = unit_for(self.peak if rescale else max(self.peak, 1))
        self.unit = unit or (natural if rescale else 1.0)
        self.n_observed = self.shape[0] * self.shape[1] - self.n_missing
        self.mean = total / self.unit / max(self.n_observed, 1)
        self.squared_norm = squares / self.unit**2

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
        return Data(X.tocsr() if self.is_sparse else X, unit=self.unit)

    def rows(self, chosen: Array) -> Array:
        """Return some samples, dense and in float64."""
        rows = self.X[chosen].toarray() if self.is_sparse else self.X[chosen]
        return rows / np.float64(self.unit)

    def residuals(
        self, codes: Array, H: Array, count: int, rng: np.random.RandomState
    ) -> Array:
        """Draw samples, less what their codes explain of them."""
        chosen = rng.randint(self.shape[0], size=count)
        return self.rows(chosen) - product(codes[:, chosen].T, H)

    def loss(self, change: float) -> float:
        """Return half the squared error of a model that changes it by this much."""
        return max(self.squared_norm / 2 + change, 0.0)

    def project(self, other: Array, axis: int) -> Array:
        """Return ``H @ X.T`` for axis 0, or ``W.T @ X`` for axis 1."""
        if self.is_sparse:
            transposed = (axis == 0) != self._by_column
            return self._products.product(other, 1 / self.unit, transposed)
        return product(other, self.X if axis else self.X.T, 1 / self.unit)

    def projection_work(self, k: int) -> float:
        """Estimate a projection's cost, alike for dense and sparse storage."""
        stored = self.n_nonzero + self.n_missing
        return (k + 8) * min(self.shape[0] * self.shape[1], 4 * stored)

    def rough_dtype(self, k: int, *factors: Array) -> type:
        """Return the dtype in which to do work that needs no more than float32."""
        in_range = 1e-25 < self.peak < 1e25 and 0.1 < self.peak / self.unit < 10
        for sizes in (factor.max(axis=1) for factor in factors):
            in_range &= bool(((sizes == 0) | ((sizes > 1e-5) & (sizes < 1e5))).all())
        return np.float32 if in_range and self.projection_work(k) > 3e6 else np.float64
