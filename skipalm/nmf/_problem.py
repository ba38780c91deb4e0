"""What the tuned path adds for NMF between iterations."""

from dataclasses import replace

import numpy as np

from .._factor.classic import Codes, Factor
from .._factor.table import Table
from .._factor.tuned import TunedProblem
from .._typing import PerSample
from ._blocks import MultiplicativeFactor, snapped

_RAMP = 20  # Iterations over which the limit on the components tightens.


class NMFProblem(TunedProblem):
    """NMF under a tightening limit, with its penalties kept in balance."""

    def __init__(
        self, data: Table, codes: Codes, components: Factor, max_iter: int
    ) -> None:
        super().__init__(data, codes, components)
        if isinstance(codes, MultiplicativeFactor):
            self.unit = data.unit**codes.terms.beta
            share = self.noise / (self.scale or 1)
            self.scale = codes.terms.flat_losses().sum()
            self.noise = share * self.scale
        self._limit = components.prox.limit
        most = np.count_nonzero(components.x[components.prox.n_fixed :], axis=1).max(
            initial=0
        )
        too_many = self._limit is not None and most > self._limit
        self._ramp = min(_RAMP, max_iter // 2) if too_many else 0
        self._tighten(0)

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        if self.codes.prox.weighted and self.components.prox.weighted:
            self._balance()
        if k <= self._ramp:
            self._tighten(k)
            return True
        return super().revise(k, progress, stalled)

    def finish(self) -> None:
        for block in self.blocks:
            if isinstance(block, MultiplicativeFactor):
                block.x = block.prox.pinned(snapped(block.x))
        if self.components.prox.limit != self._limit:  # A callback cut the ramp short.
            final = replace(self.components.prox, limit=self._limit)
            self.components.x = final(self.components.x, 0.0)

    def _tighten(self, k: int) -> None:
        """Approach the limit by degrees, which ends in better minima."""
        if self._limit is not None:
            spare = self.components.x.shape[1] - self._limit
            extra = int(spare * (1 - k / self._ramp) ** 2) if k < self._ramp else 0
            self.components.prox = replace(
                self.components.prox, limit=self._limit + extra
            )

    def _balance(self) -> None:
        """Scale each component against its codes, to the least penalty.

        Steps alone would take thousands of iterations along this valley.
        """
        (w1, w2), (h1, h2) = self.codes.l1_and_l2(), self.components.l1_and_l2()
        alive = (w1 + w2 > 0) & (h1 + h2 > 0)
        alive[: self.components.prox.n_fixed] = False
        # One Newton step in the logarithm of the factor; it is always a descent.
        slope, bend = w1 + w2 - h1 - h2, w1 + 2 * w2 + h1 + 2 * h2
        factor = np.exp(-slope * alive / np.where(alive, bend, 1))[:, None]
        self.codes.rescale(factor)
        self.components.rescale(1 / factor)
