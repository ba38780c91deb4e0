"""Bounds on each entry."""

import numpy as np

from .._typing import Array
from ._base import Prox, as_floats, indicator


class Box(Prox):
    """The constraint ``lower <= x <= upper``, whose map clips.

    Parameters
    ----------
    lower, upper : float or ndarray, default=-inf and inf
        The bounds. Arrays must broadcast to the shape of the block.
    """

    convex = True

    def __init__(
        self, lower: float | Array = -np.inf, upper: float | Array = np.inf
    ) -> None:
        if not np.all(np.less_equal(lower, upper)):
            raise ValueError(f"Box needs lower <= upper; got {lower} and {upper}.")
        self.lower, self.upper = lower, upper

    def _bounds(self, x: Array) -> tuple[Array, Array]:
        return np.asarray(self.lower, x.dtype), np.asarray(self.upper, x.dtype)

    def __call__(self, v: Array, step: float = 1.0) -> Array:
        v = as_floats(v)
        return np.clip(v, *self._bounds(v))

    def value(self, x: Array) -> float:
        x = as_floats(x)
        lower, upper = self._bounds(x)
        return indicator((lower <= x) & (x <= upper))


class NonNegative(Box):
    """The constraint ``x >= 0``, whose map is ``max(v, 0)``."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)
