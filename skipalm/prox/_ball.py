"""The unit ball, in which atoms lie."""

import numpy as np

from .._typing import Array
from ._base import Prox, as_floats, indicator, slack


class UnitBall(Prox):
    """The constraint that the Euclidean norm is at most 1.

    Its map centres or clips if asked to, and then divides by ``max(norm, 1)``.

    Parameters
    ----------
    axis : int, tuple of int or None, default=None
        The axes over which the norm and the mean are taken. None takes them all.
    zero_mean : bool, default=False
        Whether the mean must also be 0.
    positive : bool, default=False
        Whether x must also be non-negative.
    """

    convex = True

    def __init__(
        self,
        *,
        axis: int | tuple[int, ...] | None = None,
        zero_mean: bool = False,
        positive: bool = False,
    ) -> None:
        if zero_mean and positive:
            raise ValueError(
                "Only zero is both non-negative and of zero mean. Choose one of "
                "zero_mean and positive."
            )
        self.axis, self.zero_mean, self.positive = axis, zero_mean, positive

    def _norm(self, x: Array) -> Array:
        return np.sqrt(np.square(x, dtype=np.float64).sum(self.axis, keepdims=True))

    def __call__(self, v: Array, step: float = 1.0) -> Array:
        x = as_floats(v)
        if self.zero_mean:
            x = x - x.mean(axis=self.axis, keepdims=True)
        if self.positive:
            x = np.maximum(x, 0)
        return (x / np.maximum(self._norm(x), 1)).astype(x.dtype, copy=False)

    def value(self, x: Array) -> float:
        x = as_floats(x)
        value = indicator(self._norm(x) <= 1 + slack(x))
        if self.zero_mean:
            value += indicator(np.abs(x.mean(axis=self.axis)) <= slack(x))
        return value + (indicator(x >= 0) if self.positive else 0.0)
