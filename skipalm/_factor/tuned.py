"""The default path for least squares: HALS, which has one block for each component.

With the other factor fixed, the loss is ``x'Gx / 2 - B'x`` for a Gram matrix G. The
extrapolation between sweeps follows Ang and Gillis (2019).
"""

import numpy as np

from .._compute.dense import product
from .._compute.threads import parallel_for
from .._compute.vectors import WIDE, own_scratch
from .._typing import Array, PerSample
from ..engine._problem import Stepper
from ..engine._settings import EXACT_STEPS
from ..engine._steps import StepRule
from .classic import Codes, Factor, Factorisation
from .curvature import PenaltyHessian
from .penalty import Penalty
from .quadratic import Quadratic, packed
from .simplex import sweep_on_simplex
from .support import revise_supports
from .sweeps import sweep, sweep_with_row_limit, visits
from .table import Table


def sweeps_for(data: Table, k: int, axis: int) -> int:
    """Return the sweeps that take about as long as the product with the table."""
    return min(
        max(int(data.projection_work(k) / (k + 8) / k / data.shape[axis]), 3), 10
    )


class SweptFactor(Factor):
    """A factor whose step is several sweeps on one product with X.

    Inertia acts on the whole factor, before the sweeps. They nearly solve the block,
    and forget where they began, so what alpha adds to beta goes into the last.
    """

    capped = True
    honours = EXACT_STEPS
    mixing: Array = np.empty((0, 0))  # Unless empty, the linear term is this times B.

    def __init__(
        self,
        x: Array,
        penalty: Penalty,
        data: Table,
        shuffler: np.random.RandomState | None = None,
    ) -> None:
        super().__init__(x, penalty, data)
        self.previous = x.copy()
        self.shuffler, self.scrambled = shuffler, penalty.positive  # See ``visits``.
        self.order = np.arange(penalty.n_fixed, len(x))
        self.n_sweeps = sweeps_for(data, len(x), penalty.axis)

    def extrapolated(self, inertia: PerSample) -> Array:
        """Call ``sweep`` for no sweeps, which spares compiling another kernel."""
        weights = np.array(inertia, self.x.dtype, ndmin=1)
        k = 1 if weights.size == 1 else len(self.x)  # One row is read in its order.
        x, previous = self.x.reshape(k, -1), self.previous.reshape(k, -1)
        G, out, order = np.zeros((k, k), x.dtype), np.empty_like(x), self.order[:0]
        terms, tile = (1.0, 0.0, 0.0, self.prox.floor), own_scratch(2 * k, x.dtype)
        columns = 0, x.shape[1]
        sweep(x, previous, weights, G, G[:0], G[:0], terms, order, out, tile, columns)
        return self.prox.rescaled(out.reshape(self.x.shape))

    def step(self, rule: StepRule) -> None:
        if self.shuffler is not None:
            self.order = self.shuffler.permutation(self.order)
        self.advance(rule.fixed())

    def advance(self, tau_per_lipschitz: float) -> None:
        """Take a step whose rule has been worked out."""
        if self.prox.total is not None:
            self._advance_on_simplex(tau_per_lipschitz)
            return
        volume = self.prox.volume
        G = self.G if volume is None else self.G + volume.hessian(self.x)
        B, n_sweeps, shifted = self._linear_term(), self.n_sweeps, None
        if self.alpha is not self.beta and self.alpha != self.beta:
            lead = (self.alpha - self.beta) * (self.x - self.previous)
            lead *= tau_per_lipschitz * G.diagonal()[:, None]
            shifted, n_sweeps = B + lead, n_sweeps - 1
        x, previous = self.x, self.previous
        if self.prox.limit is not None:
            x = previous = self.extrapolated(self.beta)
            self._choose_support(x, G, tau_per_lipschitz)
            n_sweeps, outside = max(n_sweeps - 1, 0), -(np.finfo(B.dtype).max ** 0.5)
            B = np.where(x > 0, B, outside)  # This holds the other entries at 0.
            shifted = shifted if shifted is None else np.where(x > 0, shifted, outside)
        x = self._swept(x, previous, G, B, tau_per_lipschitz, n_sweeps)
        if shifted is not None:
            x = self._swept(x, x, G, shifted, tau_per_lipschitz, n_sweeps=1)
        self.previous, self.x = self.x, x

    def _linear_term(self) -> Array:
        return self.prox.with_centre(self.B, self.x)

    def _advance_on_simplex(self, tau_per_lipschitz: float) -> None:
        """Take the paper's step in the metric of G. Single entries cannot move."""
        z, hessian = self.extrapolated(self.beta), PenaltyHessian.of(self.prox, self.x)
        x = z if self.alpha is self.beta else self.extrapolated(self.alpha)
        G = self.G if hessian is None else self.G + hessian.shared()
        gradient = (product(G, z, dtype=z.dtype) - self._linear_term()) / z.dtype.type(
            tau_per_lipschitz
        )
        sweep_on_simplex(
            x,
            Quadratic(gradient, packed(G).astype(z.dtype)),
            np.zeros_like(x),
            self.prox,
            locks=False,
            order=self.order,
            n_sweeps=self.n_sweeps,
        )
        self.previous, self.x = self.x, x

    def _coefficients(self, G: Array, tau: Array) -> tuple[Array, Array]:
        """Return M and the gains; a row's step is ``gain[j] * B[j] - M[j] @ x``."""
        dtype, penalty = self.x.dtype, self.prox
        weight = tau + penalty.l2
        dead = weight < np.sqrt(np.finfo(dtype).tiny)
        gain = ~dead / np.where(dead, 1, weight)
        M = (G - np.diag(tau)) * gain[:, None]
        if not penalty.weighted:  # Nothing acts on a dead component, so it stays.
            M[dead, dead] = -1
        return M.astype(dtype), gain.astype(dtype)

    def _choose_support(self, x: Array, G: Array, tau_per_lipschitz: float) -> None:
        """Sweep once under the limit; only here may the support change."""
        B, l1, limit = self._linear_term(), self.prox.l1, self.prox.limit or 0
        if self.prox.axis:
            M, gain = self._coefficients(G, tau_per_lipschitz * G.diagonal())
            sweep_with_row_limit(x, M, gain, B, l1, self.order, limit)
            return
        G = self.G + self.prox.l2 * np.eye(len(x))

        def task(start: int, stop: int) -> None:
            revise_supports(x, G, B, l1, limit, np.empty((3, len(x))), start, stop)

        parallel_for(task, x.shape[1], work=x.size * 100 * (limit + 2))

    def _swept(
        self, x: Array, previous: Array, G: Array, B: Array, tau: float, n_sweeps: int
    ) -> Array:
        """Return the result of sweeps from the extrapolated point."""
        dtype, penalty, k = x.dtype, self.prox, len(x)
        order = self.order[visits(len(self.order), n_sweeps, self.scrambled)]
        terms = float(tau), float(penalty.l1), float(penalty.l2), penalty.floor
        inertia, out = np.array(self.beta, dtype, ndmin=1), np.empty_like(x)
        G = np.ascontiguousarray(G, dtype)
        mixing = np.ascontiguousarray(self.mixing, dtype)

        def task(start: int, stop: int) -> None:
            tile, part = own_scratch(3 * k + len(B) + 3, dtype), (start, stop)
            sweep(x, previous, inertia, G, mixing, B, terms, order, out, tile, part)

        work = x.size * ((k + 8) * n_sweeps + mixing.shape[1]) * x.itemsize / 4
        parallel_for(task, x.shape[1], work, align=WIDE // x.itemsize)
        return out


class TunedProblem(Factorisation):
    """Codes first, and in float32 for as long as that can see the progress."""

    def __init__(self, data: Table, codes: Codes, components: Factor) -> None:
        super().__init__(data, codes, components)
        self.blocks = [codes, components]
        if components.x.dtype == np.float32:
            self._rounding = 1e-8 * self._scale

    def prepare(self, block: Stepper) -> None:
        # The codes are fitted to the extrapolated components. Sweeps nearly solve a
        # block, so they would forget inertia that only moved their own start.
        if block is self.codes:
            self.codes.condition_on(self.components.extrapolated(self.components.beta))
        else:
            super().prepare(block)

    def _revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        if self.components.x.dtype == np.float64 or progress >= 10 * self._rounding:
            return False
        self.codes.widen()
        self.components.widen()
        self._rounding = 1e-14 * self._scale
        return True
