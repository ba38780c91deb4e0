"""The non-smooth term of one factor."""

from dataclasses import dataclass

import numpy as np

from .._compute.dense import inner
from .._typing import Array
from ..prox import ElasticNet, NonNegativeTopS, Prox


@dataclass(frozen=True)
class Penalty(Prox):
    """A sign constraint, an elastic net, and at most ``limit`` non-zeros.

    The limit counts along ``axis`` of the stored factor: down each column of the
    codes (0), and along each row of the components (1).
    """

    axis: int
    l1: float = 0.0
    l2: float = 0.0
    limit: int | None = None
    positive: bool = True
    fixed: Array | None = None  # The first rows, if they are known.

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.limit is None

    @property
    def weighted(self) -> bool:
        return self.l1 > 0 or self.l2 > 0

    @property
    def floor(self) -> float:
        return 0.0 if self.positive else -np.inf

    def __call__(self, v: Array, step: float = 1.0) -> Array:
        x = ElasticNet(self.l1, self.l2, positive=self.positive)(v, step)
        if self.limit is not None:
            x = np.ascontiguousarray(NonNegativeTopS(self.limit, axis=self.axis)(x))
        return self.pinned(x)

    @property
    def n_fixed(self) -> int:
        return 0 if self.fixed is None else len(self.fixed)

    def pinned(self, x: Array) -> Array:
        """Write the known rows into ``x``, and return it."""
        if self.fixed is not None:
            x[: self.n_fixed] = self.fixed
        return x

    def value(self, x: Array) -> float:
        """Return the penalty on a feasible ``x``."""
        value = 0.0
        if self.l1:
            value = self.l1 * float(
                (x if self.positive else abs(x)).sum(dtype=np.float64)
            )
        return value + (self.l2 / 2 * inner(x, x) if self.l2 else 0.0)
