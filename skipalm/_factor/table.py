"""What a fit knows of its table without reading it again."""

from math import log
from typing import NamedTuple

import numpy as np

from .._compute.dense import SERIAL_DOT
from .._compute.threads import parallel_for, serial_blas
from .._typing import Array
from .weights import Weights

_RUN = 1 << 16  # Entries summed at a time.
_ONES = np.ones(_RUN)
_LARGEST = 1e100  # Beyond this, sums of squares near the limits of float64.


class Summary(NamedTuple):
    """Sums, the largest magnitude and counts of some values, in their own units."""

    total: float = 0.0
    squares: float = 0.0
    peak: float = 0.0
    n_nonzero: float = 0
    n_negative: float = 0
    n_missing: float = 0


def merged(parts: list[Summary]) -> Summary:
    """Return the summary of all the values in ``parts``."""
    sums = Summary(
        *(float(sum(field)) for field in zip(Summary(), *parts, strict=True))
    )
    return sums._replace(peak=max((part.peak for part in parts), default=0.0))


def _summarise_run(values: Array) -> Summary:
    n_missing, least = 0, values.min()
    if np.isnan(least):
        observed = values[~np.isnan(values)]
        n_missing, values = values.size - observed.size, observed
        least = values.min(initial=0)
    wide = values.astype(np.float64, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        return Summary(
            total=np.dot(wide, _ONES[: values.size]),
            squares=np.dot(wide, wide),
            peak=float(max(values.max(initial=0), -least)),
            n_nonzero=values.size if least > 0 else int(np.count_nonzero(values != 0)),
            n_negative=int(np.count_nonzero(values < 0)) if least < 0 else 0,
            n_missing=n_missing,
        )


def summarise(values: Array) -> Summary:
    """Return the summary of a flat array, which is read once and not copied."""
    if 0 < values.size <= SERIAL_DOT:
        return _summarise_run(values)
    parts = [Summary()] * -(-values.size // _RUN)

    def task(start: int, stop: int) -> None:
        for run in range(start, stop):
            parts[run] = _summarise_run(values[run * _RUN : (run + 1) * _RUN])

    with serial_blas:
        parallel_for(task, len(parts), 8 * values.size)
    return merged(parts)


def unit_for(peak: float) -> float:
    """Return a power of four, by which X and both factors scale without rounding."""
    if peak > _LARGEST or 0 < peak < 1 / _LARGEST:
        raise ValueError(
            f"The largest entry of X is {peak:.3g}, whose square is too near the "
            "limits of float64. Rescale X."
        )
    return 4.0 ** round(log(peak, 4)) if peak else 1.0


class Table:
    """A matrix divided by ``unit``, wherever and in whatever form it is held.

    Both factors are stored with one component to a row. ``axis`` 0 stands for the
    codes, of shape (k, n_samples), and 1 for the components, (k, n_features).
    """

    weights = Weights()

    def __init__(self, shape: tuple[int, int], summary: Summary, unit: float) -> None:
        self.shape, self.summary, self.unit = shape, summary, unit
        self.peak, self.n_nonzero = summary.peak, summary.n_nonzero
        self.n_missing = summary.n_missing
        self.n_observed = shape[0] * shape[1] - summary.n_missing
        self.mean = summary.total / unit / max(self.n_observed, 1)
        self.squared_norm = summary.squares / unit**2
        if summary.n_negative:  # Starts need a positive level, which noise may cancel.
            typical = (self.squared_norm / self.n_observed) ** 0.5
            self.mean = max(self.mean, typical / 10)

    def project(self, other: Array, axis: int) -> Array:
        """Return ``H @ X.T`` for axis 0, or ``W.T @ X`` for axis 1."""
        raise NotImplementedError("Only a table in this process can be projected.")

    def rows(self, chosen: Array) -> Array:
        """Return some samples, dense and in float64."""
        raise NotImplementedError("Only a table in this process can be indexed.")

    def loss(self, change: float) -> float:
        """Return half the squared error of a model that changes it by this much."""
        return max(self.squared_norm / 2 + change, 0.0)

    def projection_work(self, k: int) -> float:
        """Estimate a projection's cost, alike for dense and sparse storage."""
        stored = self.n_nonzero + self.n_missing
        return (k + 8) * min(self.shape[0] * self.shape[1], 4 * stored)

    def rough_dtype(self, k: int, *factors: Array) -> type[np.floating]:
        """Return the dtype in which to do work that needs no more than float32."""
        in_range = 1e-25 < self.peak < 1e25 and 0.1 < self.peak / self.unit < 10
        if not (in_range and self.projection_work(k) > 1e6):
            return np.float64
        for sizes in (factor.max(axis=1) for factor in factors):
            in_range &= bool(((sizes == 0) | ((sizes > 1e-5) & (sizes < 1e5))).all())
        return np.float32 if in_range else np.float64
