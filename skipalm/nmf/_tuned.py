"""The tuned path for the Frobenius loss: one block for each component."""

from dataclasses import replace

import numpy as np

from .._simd import WIDE
from .._threads import parallel_for
from .._typing import Array, PerSample
from ..engine._steps import StepRule
from ._classic import ClassicProblem, Factor
from ._data import Data
from ._penalty import Penalty
from ._support import revise_supports
from ._sweeps import extrapolate, sweep, sweep_with_row_limit

_RAMP = 20  # Iterations over which the limit on the components tightens.


class SweptFactor(Factor):
    """A factor whose step is several sweeps on one product with X.

    Inertia acts on the whole factor, before the sweeps.
    """

    capped = True
    other: "SweptFactor"

    def __init__(
        self,
        x: Array,
        penalty: Penalty,
        data: Data,
        shuffler: np.random.RandomState | None = None,
    ) -> None:
        super().__init__(x, penalty, data)
        self.previous = x.copy()
        self.shuffler = shuffler
        self.order = np.arange(len(x))
        # Sweep for about as long as the product takes.
        sweeps = data.projection_work(len(x)) / (len(x) + 8) / x.size
        self.n_sweeps = int(np.clip(sweeps, 3, 10))
        self._is_ahead = False
        self._lead: Array | None = None

    def ahead(self) -> Array:
        """Return the extrapolated point z, which takes the place of ``previous``."""
        if not self._is_ahead:
            self._is_ahead, self._lead = True, None
            if np.any(self.alpha != self.beta):
                self._lead = (self.alpha - self.beta) * (self.x - self.previous)
            extrapolate(
                self.x, self.previous, np.array(self.beta, self.x.dtype, ndmin=1)
            )
        return self.previous

    def prepare(self) -> None:
        # The codes face the extrapolated components. Sweeps nearly solve a block, so
        # they would forget inertia that only moved their own start.
        self.face(self.other.x if self.prox.axis else self.other.ahead())

    def step(self, rule: StepRule) -> None:
        x = self.ahead()
        if self.shuffler is not None:
            self.order = self.shuffler.permutation(len(x))
        tau = rule.fixed() * np.diag(self.G)
        M, gain = self._coefficients(tau)
        B, n_sweeps = self.B, self.n_sweeps
        if self._lead is not None:  # The first sweep steps from y instead of z.
            B = (B + tau[:, None] * self._lead).astype(x.dtype)
        if self._lead is not None or self.prox.limit is not None:
            self._first_sweep(x, M, gain, B)
            B, n_sweeps = self.B, n_sweeps - 1
        if self.prox.limit is not None:  # Hold the entries outside the support at 0.
            B = np.where(x > 0, B, -(np.finfo(B.dtype).max ** 0.5))
        self._sweep(x, M, gain, B, n_sweeps)
        self.previous, self.x, self._is_ahead = self.x, x, False

    def _coefficients(self, tau: Array) -> tuple[Array, Array]:
        """Return the M and the gains of the sweep kernels."""
        dtype, penalty = self.x.dtype, self.prox
        weight = tau + penalty.l2
        dead = weight < np.sqrt(np.finfo(dtype).tiny)
        gain = ~dead / np.where(dead, 1, weight)
        M = (self.G - np.diag(tau)) * gain[:, None]
        if not penalty.weighted:  # Nothing pulls on a dead component, so it stays.
            M[dead, dead] = -1
        return M.astype(dtype), gain.astype(dtype)

    def _first_sweep(self, x: Array, M: Array, gain: Array, B: Array) -> None:
        """Sweep once; under a limit, this is where the support may change."""
        l1, limit = self.prox.l1, self.prox.limit
        if limit is None:
            self._sweep(x, M, gain, B, 1)
        elif self.prox.axis:
            sweep_with_row_limit(x, M, gain, B, l1, self.order, limit)
        else:
            G = self.G + self.prox.l2 * np.eye(len(x))
            parallel_for(
                lambda *columns: revise_supports(x, G, B, l1, limit, *columns),
                x.shape[1],
                work=x.size * 100 * (limit + 2),
            )

    def _sweep(self, x: Array, M: Array, gain: Array, B: Array, n_sweeps: int) -> None:
        l1, order = self.prox.l1, self.order
        parallel_for(
            lambda *columns: sweep(x, M, gain, B, l1, order, n_sweeps, *columns),
            x.shape[1],
            work=x.size * (len(x) + 8) * n_sweeps * x.itemsize / 4,
            align=WIDE // x.itemsize,
        )


class TunedProblem(ClassicProblem):
    """Codes first, in float32 while that is enough, under a tightening limit."""

    def __init__(
        self, data: Data, codes: SweptFactor, components: SweptFactor, max_iter: int
    ) -> None:
        super().__init__(data, codes, components)
        self.blocks = [codes, components]
        if codes.x.dtype == np.float32:
            self.noise = 1e-8 * self.scale
        self._limit = components.prox.limit
        self._ramp = min(_RAMP, max_iter // 2) if self._limit else 0
        self._tighten(0)

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        if all(block.prox.weighted for block in self.blocks):
            self._balance()
        if k <= self._ramp:
            self._tighten(k)
            return True
        if self.codes.x.dtype == np.float32 and progress < 10 * self.noise:
            for block in self.blocks:
                block.x = block.x.astype(np.float64)
                block.previous = block.previous.astype(np.float64)
            self.noise = 1e-14 * self.scale
            return True
        return False

    def finish(self) -> None:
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
        sizes = [
            (b.prox.l1 * b.x.sum(axis=1), b.prox.l2 * np.einsum("ji,ji->j", b.x, b.x))
            for b in self.blocks
        ]
        (w1, w2), (h1, h2) = np.array(sizes, np.float64)
        alive = (w1 + w2 > 0) & (h1 + h2 > 0)
        # One Newton step in the logarithm of the factor; it is always a descent.
        slope, bend = w1 + w2 - h1 - h2, w1 + 2 * w2 + h1 + 2 * h2
        factor = np.exp(-slope * alive / np.where(alive, bend, 1))[:, None]
        for block, by in zip(self.blocks, (factor, 1 / factor), strict=True):
            block.x *= by
            block.previous *= by
