"""What the tuned path adds for NMF between iterations."""

from dataclasses import replace

import numpy as np

from .._compute.dense import gram
from .._factor.classic import Codes, Factor
from .._factor.entrywise import Entrywise, ImputingFactor
from .._factor.mapped import balance_terms
from .._factor.quadratic import independence_of
from .._factor.scoring import ScoringFactor
from .._factor.table import Table
from .._factor.tuned import TunedProblem
from .._typing import Array, PerSample
from ..engine._driver import Callback, Run, solve
from ..engine._settings import Settings
from . import _centres

# The volume chooses among factors of equal loss, so they move far for little gain.
_IN_A_VALLEY = 0.05
_MOST_DRIFT = 1e3  # Of the ratio between the lengths of a component and its codes.


class NMFProblem(TunedProblem):
    """NMF under a tightening limit, with its penalties kept in balance."""

    most_ramp = 20  # Iterations over which the limit on the components tightens.
    awaits_turning = True  # Needless after a first stage, which did so more cheaply.

    def __init__(
        self, data: Table, codes: Codes, components: Factor, settings: Settings
    ) -> None:
        super().__init__(data, codes, components)
        self._ratios: Array | None = None  # Of the factors' sizes, early in the run.
        self.settings, self.tol = settings, settings.tol
        # The share of pure noise that one more component explains (Marchenko-Pastur).
        self._chance = np.sqrt(data.shape).sum() ** 2 / max(data.n_observed, 1)
        self._limit = components.prox.limit
        most = np.count_nonzero(components.x[components.prox.n_fixed :], axis=1).max(
            initial=0
        )
        too_many = self._limit is not None and most > self._limit
        self._ramp = min(self.most_ramp, settings.max_iter // 2) if too_many else 0
        self._tighten(0)
        if isinstance(components, ScoringFactor) and not components.exact:
            self._window, self.tol = 3, 10 * self.tol  # Each is worth ten others.
        if components.prox.volume is not None:
            self.tol *= _IN_A_VALLEY

    def solve(self, callback: Callback | None = None) -> Run:
        """Run the engine, at the tolerance that stands for the caller's here."""
        run = solve(self, replace(self.settings, tol=self.tol), callback)
        return replace(run, settings=self.settings)

    def _revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        on_W, on_H = self.codes.prox, self.components.prox
        if on_W.centre is not None or on_H.centre is not None:
            if _centres.revise(self.codes, self.components, k, bool(stalled)):
                self._tighten(k)
                return True
        elif on_W.total is None and on_H.total is None:
            if on_W.term is not None or on_H.term is not None:
                if k % 5 == 1:
                    balance_terms(self.codes, self.components)
            elif on_W.weighted and on_H.weighted:
                self._balance()
            elif not (on_W.weighted or on_H.weighted) and self._may_drift(k):
                self._hold_scale()
        if k <= self._ramp:
            self._tighten(k)
            return True
        if self._needs_precision(progress) and super()._revise(k, progress, stalled):
            return True
        has_time = k + self._window < self.settings.max_iter
        return bool(stalled) and has_time and self._on_a_plateau(float(progress))

    def _needs_precision(self, progress: PerSample) -> bool:
        """Tell whether rounding hides progress that the tolerance still counts."""
        hidden = 10 * self._rounding
        return progress < hidden and self.tol * self.objective() < hidden

    def _on_a_plateau(self, progress: float) -> bool:
        """Tell whether progress is slight only beside noise, not beside the model.

        Where the components beyond the first explain less than they leave, one of them
        can turn a long way and hardly change the objective. So progress is judged
        against what they explain, and unless that is chance they must stop turning.
        """
        objective = self.objective()
        if (
            progress <= self._rounding
            or not 0 <= (explained := self._explained()) < objective
        ):
            return False
        if progress > self.tol * explained:
            return True
        by_chance = (len(self.components.x) - 1) * self._chance * objective
        return self.awaits_turning and explained > by_chance and self._is_turning()

    def _is_turning(self) -> bool:
        """Tell whether a component turned by more than the root of tol, in radians.

        Components that are alike can take each other's place at little cost, and do so
        slowly. So that angle is scaled by the odds of their independence, the least
        eigenvalue of their cosines.
        """
        k, block = len(self.components.x), self.components
        G = gram(np.concatenate([block.x, block.previous]))
        lengths = np.sqrt(G.diagonal())
        alive = np.flatnonzero(lengths[:k] * lengths[k:])
        cosines = G[alive, alive + k] / lengths[alive] / lengths[alive + k]
        angle = np.arccos(cosines.min(initial=1))
        independence = independence_of(G[np.ix_(alive, alive)])
        slight = self.tol**0.5 * independence
        return bool(angle * (1 - independence) > slight)

    def _explained(self) -> float:
        """Return how much the loss would rise if the model had rank one."""
        block = self.components
        if isinstance(block, ImputingFactor) or not isinstance(block, Entrywise):
            squares = np.linalg.eigvals(block.G @ gram(block.x)).real
            return (squares.sum() - squares.max()) / 2
        W, H = block.other, block.x
        rows, columns = H.sum(axis=1) @ W, W.sum(axis=1) @ H
        codes = rows[None] / (rows.sum() or 1)
        return block.terms.losses(columns[None], codes).sum() - block.loss()

    def _finish(self) -> None:
        block = self.components
        if isinstance(block, Entrywise) and (negligible := block.negligible()).any():
            block.x = block.tidied(block.x, negligible, block.own_losses())[0]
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

    def _may_drift(self, k: int) -> bool:
        block = self.components
        return (
            k % (4 if isinstance(block, Entrywise) else 20) == 1
            or block.alpha != block.beta
        )

    def _hold_scale(self) -> None:
        """Undo a drift of scale between the factors: the loss does not resist it."""
        with np.errstate(divide="ignore"):
            ratios = np.sqrt(self.components.sizes()[1] / self.codes.sizes()[1])
        if (
            self._ratios is None
        ):  # A component that is dead now may revive at any scale.
            alive = (ratios > 0) & np.isfinite(ratios)
            usual = np.median(ratios[alive]) if alive.any() else 1.0
            self._ratios = np.where(alive, ratios, usual)
        drift = ratios / self._ratios
        far = (drift > 0) & np.isfinite(drift)
        far &= (drift > _MOST_DRIFT) | (drift < 1 / _MOST_DRIFT)
        far[: self.components.prox.n_fixed] = False
        if far.any():
            factor = np.sqrt(np.where(far, drift, 1))[:, None]
            self.codes.rescale(factor)
            self.components.rescale(1 / factor)

    def _balance(self) -> None:
        """Scale each component against its codes, to the least penalty.

        Steps alone would take thousands of iterations along this valley.
        """
        (w1, w2), (h1, h2) = (
            block.sizes() * [[block.prox.l1], [block.prox.l2]]
            for block in (self.codes, self.components)
        )
        alive = (w1 + w2 > 0) & (h1 + h2 > 0)
        alive[: self.components.prox.n_fixed] = False
        # One Newton step in the logarithm of the factor; it is always a descent.
        gradient, curvature = w1 + w2 - h1 - h2, w1 + 2 * w2 + h1 + 2 * h2
        factor = np.exp(-gradient * alive / np.where(alive, curvature, 1))[:, None]
        self.codes.rescale(factor)
        self.components.rescale(1 / factor)
