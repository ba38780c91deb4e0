"""The unit simplex."""

import numpy as np

from .._compute.jit import kernel
from .._typing import Array
from ._base import Prox, as_floats, indicator, map_rows, slack


@kernel
def _project_rows(rows: Array) -> None:
    """Project rows that peak at 0, by Michelot's method, which needs no sort."""
    for row in rows:
        threshold, n_before = -1.0, row.size + 1
        while True:
            n_above, mass = 0, 0.0
            for entry in row:
                if entry > threshold:
                    n_above += 1
                    mass += entry
            if not 0 < n_above < n_before:
                break
            threshold, n_before = (mass - 1) / n_above, n_above
        for i in range(row.size):
            row[i] = max(row[i] - threshold, 0.0)


class Simplex(Prox):
    """The constraint ``x >= 0`` and ``sum(x) = 1``.

    Its map is ``max(v - t, 0)``, with the t that makes the sum 1.

    Parameters
    ----------
    axis : int or None, default=None
        The axis along which entries sum to 1. None takes the whole array.
    """

    convex = True

    def __init__(self, *, axis: int | None = None) -> None:
        self.axis = axis

    def __call__(self, v: Array, step: float = 1.0) -> Array:
        v = as_floats(v)  # The shift changes nothing, but keeps huge entries accurate.
        return map_rows(_project_rows, v - v.max(self.axis, keepdims=True), self.axis)

    def value(self, x: Array) -> float:
        x = as_floats(x)
        sums_to_one = np.abs(x.sum(axis=self.axis) - 1) <= slack(x)
        return indicator(x >= 0) + indicator(sums_to_one)
