"""The tuned path: one block for each component."""

import numpy as np

from .._compute.threads import parallel_for
from .._compute.vectors import BROAD, scratch
from .._typing import Array, PerSample
from ..engine._steps import StepRule
from .classic import ClassicProblem, Factor
from .data import Data
from .penalty import Penalty
from .support import revise_supports
from .sweeps import extrapolate, sweep, sweep_with_row_limit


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
        self.order = np.arange(penalty.n_fixed, len(x))
        # Sweep for about as long as the product takes.
        sweeps = data.projection_work(len(x)) / (len(x) + 8) / len(x)
        sweeps /= data.shape[penalty.axis]
        self.n_sweeps = int(np.clip(sweeps, 3, 10))
        self._is_ahead = False
        self._lead: Array | None = None

    def ahead(self) -> Array:
        """Return the extrapolated point z, which takes the place of ``previous``."""
        if not self._is_ahead:
            self._is_ahead, self._lead = True, None
            if np.any(self.alpha != self.beta):
                self._lead = (self.alpha - self.beta) * (self.x - self.previous)
            inertia = np.array(self.beta, self.x.dtype, ndmin=1)
            extrapolate(self.x, self.previous, inertia, self.prox.floor)
        return self.previous

    def prepare(self) -> None:
        # The codes face the extrapolated components. Sweeps nearly solve a block, so
        # they would forget inertia that only moved their own start.
        if self.prox.axis:
            self.B = np.empty(0)  # Free the old one first.
            self.G, self.B = self.other.statistics()
        else:
            self.face(self.other.ahead())

    def step(self, rule: StepRule) -> None:
        x = self.ahead()
        if self.shuffler is not None:
            self.order = self.shuffler.permutation(self.order)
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
                lambda *columns: revise_supports(
                    x, G, B, l1, limit, np.empty((3, len(x))), *columns
                ),
                x.shape[1],
                work=x.size * 100 * (limit + 2),
            )

    def _sweep(self, x: Array, M: Array, gain: Array, B: Array, n_sweeps: int) -> None:
        options = self.prox.l1, self.prox.floor, self.order, n_sweeps
        parallel_for(
            lambda *columns: sweep(
                x, M, gain, B, *options, scratch(2 * len(x), x.dtype, BROAD), *columns
            ),
            x.shape[1],
            work=x.size * (len(x) + 8) * n_sweeps * x.itemsize / 4,
            align=BROAD // x.itemsize,
        )


class TunedProblem(ClassicProblem):
    """Codes first, and in float32 for as long as that can see the progress."""

    def __init__(self, data: Data, codes: Factor, components: Factor) -> None:
        super().__init__(data, codes, components)
        self.blocks = [codes, components]
        if components.x.dtype == np.float32:
            self.noise = 1e-8 * self.scale

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        if self.components.x.dtype == np.float64 or progress >= 10 * self.noise:
            return False
        for block in self.blocks:
            block.x = block.prox.pinned(block.x.astype(np.float64))
            block.previous = block.prox.pinned(block.previous.astype(np.float64))
        self.noise = 1e-14 * self.scale
        return True
