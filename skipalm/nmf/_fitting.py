"""One fit of NMF: its starts, its runs of the engine, and the best result."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._checks.memory import require_memory
from .._factor.classic import ClassicProblem, Factor
from .._factor.data import Data
from .._factor.entrywise import ImputingFactor, MaskedFactor
from .._factor.penalty import Penalty
from .._factor.terms import Terms
from .._factor.tuned import SweptFactor
from .._typing import Array
from ..engine._driver import Callback, Run, solve
from ..engine._settings import Settings
from ._blocks import MultiplicativeFactor
from ._low_rank import LowRank
from ._objective import Objective
from ._problem import NMFProblem
from ._start import random_start, resolve, svd_start, with_known_rows

# Iterations on the approximation cost about a tenth of those on X.
_ROUGH_PER_ITERATION, _MOST_ROUGH, _ROUGH_TOL = 10, 100, 3e-3


class Result(NamedTuple):
    """Factors in the units of the scaled data."""

    codes: Array
    components: Array
    loss: float
    run: Run

    @property
    def dead(self) -> Array:
        return np.minimum(self.codes.max(axis=1), self.components.max(axis=1)) == 0


@dataclass
class Fitting:
    """What all runs of one fit share."""

    data: Data
    objective: Objective
    settings: Settings
    k: int
    fixed: Array | None
    classic: bool
    shuffle: bool
    rng: np.random.RandomState
    progress: Callback | None

    def __post_init__(self) -> None:
        require_memory(
            8.0 * self.k * (6 * sum(self.data.shape) + 4 * self.k),
            f"A fit of {self.k} components",
            "Lower n_components, whose default is n_features, or use partial_fit.",
        )
        self.terms = Terms(self.data, self.objective.beta)
        self.penalties = self._penalties()

    def _penalties(self) -> tuple[Penalty, Penalty]:
        data = self.data
        return self.objective.penalties(data.shape, data.unit, self.k, self.fixed)

    @property
    def shuffler(self) -> np.random.RandomState | None:
        return self.rng if self.shuffle else None

    def best(
        self, init: str | None, n_init: int, W: Array | None, H: Array | None
    ) -> Result:
        """Fit from the caller's factors, or else from ``n_init`` starts."""
        if H is not None:
            return self.run(*self.given_start(W, H))
        names = [resolve(init, self.k, self.data.shape)] + ["random"] * (n_init - 1)
        results = (self.run(*self.start(name)) for name in names)
        return min(results, key=lambda result: result.run.history.objective[-1])

    def settle(self, result: Result, H: Array, settings: Settings) -> Result:
        """Return ``result`` with the components as stored, and the best codes."""
        codes, loss, _ = self.objective.encode(self.data, H, settings, result.codes)
        value = self.objective.value(self.data, codes, H, loss)
        result.run.history.objective[-1] = value
        return Result(codes, H, loss, result.run)

    def start(self, init: str) -> tuple[Array, Array]:
        """Return the start that ``init`` names."""
        data, low_rank = self.data.filled(), None
        if init == "random":
            W, H = random_start(data, self.k, self.rng)
        else:
            low_rank = LowRank(data, self.k, self.rng)
            W, H = svd_start(data, low_rank, init, self.rng)
        if self.objective.beta != 2:  # Multiplicative steps cannot leave zero.
            W, H = (np.where(x > 0, x, 1e-3 * x.mean()) for x in (W, H))
        if self.data.n_missing:  # No step would move these from their start.
            H[:, self.data.observed_by_column() == 0] = 0
        if self.penalties[1].fixed is not None:
            W, H = with_known_rows(W, H, self.penalties[1].fixed)
        return (W, H) if low_rank is None else self._refined(W, H, low_rank)

    def _refined(self, W: Array, H: Array, low_rank: LowRank) -> tuple[Array, Array]:
        """Fit a start to the approximation, if that is much cheaper than to X."""
        data, k = self.data, self.k
        if (
            self.classic
            or self.objective.beta != 2
            or data.n_missing
            or data.rough_dtype(k, W, H) != np.float32
            or 3 * low_rank.projection_work(k) > data.projection_work(k)
        ):
            return W, H
        codes, components = (
            SweptFactor(
                np.ascontiguousarray(x, np.float32), on, low_rank, self.shuffler
            )
            for x, on in zip((W, H), self.penalties, strict=True)
        )
        n_iter = min(_ROUGH_PER_ITERATION * self.settings.max_iter, _MOST_ROUGH)
        problem = NMFProblem(low_rank, codes, components, n_iter)
        problem.patience = 5
        solve(problem, replace(self.settings, max_iter=n_iter, tol=_ROUGH_TOL))
        return codes.x, components.x

    def given_start(self, W: Array | None, H: Array) -> tuple[Array, Array]:
        """Return the caller's factors, scaled; without W, fit codes to H."""
        root = np.float64(self.data.unit**0.5)
        H = self.penalties[1].pinned(H / root)
        if W is not None:
            return W.T / root, H
        codes = self.objective.encode(self.data, H, Settings(max_iter=20))[0]
        return codes + (self.objective.beta != 2) * 1e-6 * codes.mean(axis=0), H

    def _block(self, x: Array, penalty: Penalty) -> Factor:
        if self.objective.beta != 2:
            return MultiplicativeFactor(x, penalty, self.terms)
        if self.data.n_missing and self.classic:
            return MaskedFactor(x, penalty, self.terms)
        if self.data.n_missing:
            block = ImputingFactor(x, penalty, self.terms)
            block.shuffler = self.shuffler
            return block
        if self.classic:
            return Factor(x, penalty, self.data)
        return SweptFactor(x, penalty, self.data, self.shuffler)

    def _problem(self, W: Array, H: Array, max_iter: int) -> ClassicProblem:
        rough = not self.classic and 1 <= self.objective.beta <= 2
        dtype: Any = self.data.rough_dtype(self.k, W, H) if rough else np.float64
        codes = self._block(np.ascontiguousarray(W, dtype), self.penalties[0])
        components = self._block(np.ascontiguousarray(H, dtype), self.penalties[1])
        if self.classic:
            return ClassicProblem(self.data, codes, components)
        return NMFProblem(self.data, codes, components, max_iter)

    def _run(self, W: Array, H: Array, max_iter: int) -> Result:
        problem = self._problem(W, H, max_iter)
        run = solve(problem, replace(self.settings, max_iter=max_iter), self.progress)
        return Result(problem.codes.x, problem.components.x, problem.last.loss(), run)

    def run(self, W: Array, H: Array) -> Result:
        """Fit from one start, and revive dead components while that pays."""
        # Multiplicative steps keep the zeros of the start, and only those.
        free = (W > 0, H > 0) if self.objective.beta != 2 else (False, False)
        result = self._run(W, H, self.settings.max_iter)
        while not self.classic and result.run.converged:
            left = self.settings.max_iter - result.run.n_iter
            revived = self._revived(result) if left else None
            if revived is None:
                break
            W, H = (x + 1e-9 * x.max() * f for x, f in zip(revived, free, strict=True))
            again = self._run(W, self.penalties[1].pinned(H), left)
            gain = result.run.history.objective[-1] - again.run.history.objective[-1]
            floor = (
                1e-12 * self.terms.flat_losses().sum() * self.data.unit**self.terms.beta
            )
            if gain <= self.settings.tol * result.run.history.objective[-1] + floor:
                break
            result = again._replace(run=result.run.followed_by(again.run))
        return result

    def _revived(self, result: Result) -> tuple[Array, Array] | None:
        """Give each dead component what one of the worst fitted samples lacks."""
        dead = np.flatnonzero(result.dead)
        if not dead.size:
            return None
        W, H = result.codes.astype(float), result.components.astype(float)
        worst = np.resize(
            np.argsort(-self.terms.losses(H, W), kind="stable"), dead.size
        )
        lacking = np.fmax(
            self.data.rows(worst) - np.einsum("ji,jf->if", W[:, worst], H), 0
        )
        if not lacking.any():
            return None
        roots = np.sqrt(np.linalg.norm(lacking, axis=1, keepdims=True))
        H[dead] = lacking / np.where(roots > 0, roots, 1)
        H[dead] += 1e-3 * H[dead].mean(axis=1, keepdims=True)
        W[dead] = 1e-2 * roots
        return W, H
