"""Fisher scoring: each column of a factor steps in the metric of its own Gram matrix.

For a column x and the other factor A, that is ``A diag(w y^(beta - 2)) A'``, with the
weights w and the model ``y = A'x``: the expected Hessian of the beta divergence
(McCullagh and Nelder, Generalized Linear Models, 1989).

A step costs about k / 4 times a multiplicative one, and does the work of many.
"""

from dataclasses import replace

import numpy as np

from .._compute.vectors import WIDE
from .._typing import Array, PerSample
from ..engine._settings import EVERY_SETTING, EXACT_STEPS
from ..engine._steps import StepRule
from .active_set import minimise_columns
from .curvature import PenaltyHessian
from .entrywise import Entrywise
from .multiplicative import exponent, extrapolated_in_proportion
from .penalty import Penalty
from .quadratic import Quadratic, sweep_columns
from .simplex import sweep_on_simplex
from .support import revise_own_supports
from .terms import Terms

_MOST_ENTRIES = 1 << 20  # Entries of Gram matrices that are held at a time.
# The quadratic does not see how a divergence rises as the model nears zero. So a step
# leaves this share of each entry, and steps that raise a column's loss are shortened.
_KEPT, _SHORTER, _MOST_TRIALS = 0.02, 0.3, 12
_LEAST_RATIO = 1e-9  # So that no entry becomes a zero, which would stay.
_LEAST = {4: 1e-15, 8: 1e-100}  # By item size; the squares of these are normal floats.


class ScoringFactor(Entrywise):
    """For the Frobenius loss its quadratics are exact; for others, it backtracks."""

    capped = True
    n_sweeps = 8
    solves = False  # Whether a step of non-negative codes ends on the exact minimum.
    trust = 0  # Steps that go unchecked, and leave ``losses`` stale, after a sound one.

    def __init__(self, x: Array, penalty: Penalty, terms: Terms) -> None:
        super().__init__(x, penalty, terms)
        self.exact = terms.beta == 2
        self.honours = EXACT_STEPS if self.exact else EVERY_SETTING - {"exact"}
        constrained = penalty.total is not None or penalty.volume is not None
        self.fresh = not (self.exact or constrained)  # Its next step multiplies.
        self._credit = 0
        self.order = np.arange(penalty.n_fixed, len(x))
        self.shuffler: np.random.RandomState | None = None
        self.losses = np.zeros(x.shape[1])  # Of each column, after the last step.
        self.sinking = np.zeros(x.shape, bool)  # The entries that it left on a bound.

    def extrapolated(self, inertia: PerSample) -> Array:
        return self._moved(self.x, self.previous, inertia)

    def _moved(self, x: Array, previous: Array, inertia: PerSample) -> Array:
        if not self.exact:
            return self.prox.rescaled(extrapolated_in_proportion(x, previous, inertia))
        out = x - previous
        out *= np.asarray(inertia, x.dtype)
        out += x
        return self.prox.rescaled(np.fmax(out, self.prox.floor, out=out))

    def step(self, rule: StepRule) -> None:
        if self.shuffler is not None:
            self.order = self.shuffler.permutation(self.order)
        if self.fresh:
            self.fresh = False
            self._multiply(rule.fixed())
            return
        z, hessian = self.extrapolated(self.beta), PenaltyHessian.of(self.prox, self.x)
        x, before, noise = np.empty_like(z), *np.empty((2, z.shape[1]))
        # A search would take back what lengthens a step, so that acts after it.
        tau = rule.fixed() if self.exact else max(rule.fixed(), 1.0)
        for part in self._parts():
            x[:, part], before[part], noise[part] = self._step_some(
                np.ascontiguousarray(z[:, part]), part, hessian, tau
            )
        if self._credit:
            self._credit -= 1
        elif not self.exact:
            ceiling = before + self._penalties(z, hessian) + noise
            self._credit = 0 if self._backtrack(z, x, ceiling, hessian) else self.trust
        if tau != rule.fixed():
            x = np.maximum(z + (x - z) / float(rule.fixed()), self._lower(z))
            x = self.prox.pinned(self.prox.rescaled(x))
            self.losses = self.column_losses(x)
        if self.alpha is not self.beta and self.alpha != self.beta:
            x = self._moved(x, x - (self.x - self.previous), self.alpha - self.beta)
            self.losses = self.column_losses(x)
        self.previous, self.x = self.x, x

    def _multiply(self, tau: float) -> None:
        """Take a multiplicative step, which mends the scale of any start at once."""
        x, penalty = self.x, self.prox
        numerator, denominator = self.terms.split_gradient(
            self.other, x, penalty.axis, self.live
        )
        numerator = penalty.with_centre(numerator, x)
        denominator = denominator + (penalty.l1 + penalty.l2 * x)
        ratio = numerator / np.maximum(denominator, np.finfo(x.dtype).tiny)
        x = x * np.maximum(ratio ** (exponent(self.terms.beta) / tau), _LEAST_RATIO)
        self.x = self.previous = penalty.pinned(x.astype(self.x.dtype, copy=False))
        self.losses = self.column_losses(self.x)

    def _parts(self) -> list[slice]:
        k, n = self.x.shape
        size = max(2 * _MOST_ENTRIES // (k * (k + 1)) // WIDE, 1) * WIDE
        if self.prox.axis and self.prox.total is not None:  # Its columns move together.
            size = n
        return [slice(first, first + size) for first in range(0, n, size)]

    def _step_some(
        self, z: Array, part: slice, hessian: PenaltyHessian | None, tau: float
    ) -> tuple[Array, Array, Array | float]:
        """Return the new columns, the losses at ``z``, and their rounding errors."""
        penalty, live = self.prox, None if self.live is None else self.live[part]
        before, (gradient, hessians) = self.terms.quadratic(
            self.other, z, penalty.axis, live, part.start
        )
        model, x = (
            Quadratic(gradient.copy() if self.exact else gradient, hessians),
            z.copy(),
        )
        if hessian is not None:
            own = hessian.packed(part)
            shared = hessians.shape[1] < own.shape[1]
            hessians = np.add(
                hessians, own, out=None if shared else hessians, dtype=z.dtype
            )
            model = Quadratic(model.gradient, hessians)
            model.gradient[:] += hessian.gradient(z, part)
        if tau != 1:
            model.gradient[:] /= tau
        start = model.gradient.copy() if self.exact else gradient
        lower = self._lower(z)
        penalty = penalty if tau == 1 else replace(penalty, l1=penalty.l1 / tau)
        limited = penalty.limit is not None and penalty.total is None
        if limited:
            revise_own_supports(x, model, penalty)
        (sweep_columns if penalty.total is None else sweep_on_simplex)(
            x,
            model,
            lower,
            penalty,
            locks=limited or not self.exact,
            order=self.order,
            n_sweeps=self.n_sweeps,
        )
        if self.solves:
            minimise_columns(x, model, penalty)
        if self.exact:  # The gradient has changed by the Hessian times the move.
            move, turn = x - z, model.gradient - start
            if hessian is not None:
                turn -= hessian.times(move, part)
            change = np.einsum("ji,ji->i", move, gradient + turn / 2, dtype=np.float64)
            self.losses[part] = np.maximum(before + change, 0)
            return x, before, 0.0
        self.sinking[:, part] = x <= lower
        diagonal = hessians[np.arange(1, len(z) + 1).cumsum() - 1]
        size = before + np.einsum("ji,ji,ji->i", diagonal, z, z)
        return x, before, 4 * np.finfo(z.dtype).eps * size

    def _lower(self, z: Array) -> Array:
        if self.exact:
            return np.full_like(z, self.prox.floor)
        return np.minimum(np.maximum(_KEPT * z, _LEAST[z.itemsize]), z)

    def _penalties(self, x: Array, hessian: PenaltyHessian | None) -> Array | float:
        """Return each column's share of the penalty, or of its majoriser."""
        value = self.prox.l1 * x.sum(axis=0, dtype=float) if self.prox.l1 else 0.0
        return value if hessian is None else value + hessian.by_column(x)

    def _backtrack(
        self, z: Array, x: Array, ceiling: Array, hessian: PenaltyHessian | None
    ) -> int:
        """Draw the columns of ``x`` towards ``z`` until none is above its ceiling.

        Return how often that took.
        """
        trying = np.ones(x.shape[1], bool) if self.live is None else self.live.copy()
        together = self.prox.axis and self.prox.total is not None
        for trial in range(_MOST_TRIALS + 1):
            losses = self.terms.column_losses(self.other, x, self.prox.axis, trying)
            np.copyto(self.losses, losses, where=trying)
            excess = losses + self._penalties(x, hessian) - ceiling
            trying &= ~((excess.sum() if together else excess) <= 0)
            if trial == _MOST_TRIALS or not trying.any():
                break
            move = np.nan_to_num(x[:, trying] - z[:, trying], posinf=0)
            x[:, trying] = z[:, trying] + (trial < _MOST_TRIALS - 1) * _SHORTER * move
        return trial

    def evaluate(self) -> None:
        self.losses = self.column_losses(self.x)
        self.sinking[:] = False

    def loss(self) -> float:
        return float(self.losses.sum())

    def own_losses(self) -> Array:
        return self.losses

    def negligible(self) -> Array:
        return self.sinking
