"""A limit on the number of non-zeros."""

from numbers import Integral

import numpy as np

from .._compute.jit import kernel
from .._typing import Array
from ._base import Prox, indicator, map_rows


@kernel
def _count_above(row: Array, threshold: float) -> int:
    count = 0
    for i in range(row.size):
        count += row[i] > threshold
    return count


@kernel
def keep_largest(row: Array, s: int) -> None:
    """Zero all but the ``s`` largest positive entries; of equals, the first stay.

    Bisection on the value needs only vectorised counts, and beats a partial sort.
    """
    low = high = 0.0
    n_kept = _count_above(row, low)
    if n_kept > s:
        for i in range(row.size):
            high += max(row[i], 0.0)
        high, n_kept = min(high / s, 1e308), 0  # At most s entries exceed this.
        while n_kept < s:
            middle = low + (high - low) / 2
            if not low < middle < high:
                break
            count = _count_above(row, middle)
            if count > s:
                low = middle
            else:
                high, n_kept = middle, count
    n_ties = s - _count_above(row, high) if high > 0 else 0
    if n_ties <= 0:
        for i in range(row.size):
            row[i] = 0 if row[i] <= high else row[i]
        return
    for i in range(row.size):
        if low < row[i] <= high and n_ties > 0:
            n_ties -= 1
        elif row[i] <= high:
            row[i] = 0


@kernel
def _keep_largest_in_rows(rows: Array, s: int) -> None:
    for i in range(rows.shape[0]):
        keep_largest(rows[i], s)


class NonNegativeTopS(Prox):
    """The nonconvex constraint that ``x >= 0`` has at most ``s`` non-zeros.

    Its map keeps the ``s`` largest positive entries. Of equal ones, the first stay.

    Parameters
    ----------
    s : int
        The most non-zeros, at least 1.
    axis : int or None, default=None
        The axis along which non-zeros are counted. None takes the whole array.
    """

    def __init__(self, s: int, *, axis: int | None = None) -> None:
        if not isinstance(s, Integral) or s < 1:
            raise ValueError(f"s must be an integer of at least 1; got {s!r}.")
        self.s: int = int(s)
        self.axis: int | None = axis

    def __call__(self, v: Array, step: float = 1.0) -> Array:
        return map_rows(lambda rows: _keep_largest_in_rows(rows, self.s), v, self.axis)

    def value(self, x: Array) -> float:
        few = np.count_nonzero(x, axis=self.axis) <= self.s
        return indicator(np.asarray(x) >= 0) + indicator(few)
