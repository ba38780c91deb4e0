"""The first stage of a large fit: cheap iterations on an approximation of X.

They cross the long, flat valleys. The few iterations on X that follow only add what the
approximation lacks.
"""

from dataclasses import replace

import numpy as np

from .._compute.dense import gram_and_product, inner, product
from .._factor.encode import start_codes
from .._factor.penalty import Penalty
from .._factor.table import Table
from .._factor.tuned import SweptFactor
from .._typing import Array
from ..engine._problem import Stepper
from ..engine._settings import Settings
from ._low_rank import LowRank
from ._problem import NMFProblem

_PER_ITERATION, _MOST = 10, 400  # Cheap iterations for each of max_iter, and in all.
_LEAST_SWEEPS = 4
_CHEAP = 0.6  # The most that its products may cost, as a share of those with X.
# A long axis begins as a sample. Smaller ones end in worse minima, by up to 3%.
_PER_COMPONENT, _LEAST_SAMPLE = 200, 2000
_WINDOW_AFTER_SAMPLE = 3  # The plateaus lie behind by then.
_NOISE = 5e-8  # Of an objective from float32 products, as a share of the scale.


class _RoughFactor(SweptFactor):
    """A factor that sees the other one only through the subspace."""

    def __init__(
        self,
        x: Array,
        penalty: Penalty,
        data: LowRank,
        shuffler: np.random.RandomState | None,
    ) -> None:
        super().__init__(np.ascontiguousarray(x, np.float32), penalty, data, shuffler)
        self.far, self.near = data.sides(penalty.axis)
        self.n_sweeps = max(self.n_sweeps, _LEAST_SWEEPS)

    def condition_on(self, other: Array) -> None:
        self.G, self.seen = gram_and_product(other, self.far)

    def advance(self, tau_per_lipschitz: float) -> None:
        self.mixing, self.B = self.seen, self.near
        if not self.prox.is_swept_alone or self.alpha != self.beta:
            self.mixing = SweptFactor.mixing  # These steps need B whole.
            self.B = product(self.seen, self.near, dtype=self.x.dtype)
        super().advance(tau_per_lipschitz)

    def widen(self) -> None:
        super().widen()
        self.far, self.near = self.far.astype(float), self.near.astype(float)


class _RoughProblem(NMFProblem):
    """Its objective is that of the codes and the components that they were fitted to.

    That is half an iteration late, but needs no product of its own.
    """

    codes: _RoughFactor
    components: _RoughFactor
    most_ramp = 200  # The slower it is, the better the minimum.

    def __init__(
        self,
        data: Table,
        codes: _RoughFactor,
        components: _RoughFactor,
        settings: Settings,
        scale: float,
    ) -> None:
        super().__init__(data, codes, components, settings)
        self._scale = float(scale)
        if self._ramp:  # Sweeps in one order end on sparser parts.
            codes.scrambled = components.scrambled = False
        # The cheaper an iteration, the longer it pays to look for the end of a plateau.
        # At 10 it would stop at the rate of progress at which those on X then do.
        self.tol *= max(10 * _relative_cost(data, len(codes.x)) ** 2, 1.0)
        self._rounding, self._penalty_ahead = _NOISE * self._scale, 0.0

    def prepare(self, block: Stepper) -> None:
        if block is self.codes:
            ahead = self.components.extrapolated(self.components.beta)
            self._penalty_ahead = self.components.prox.value(ahead)
            self.codes.condition_on(ahead)
        else:
            super().prepare(block)

    def objective(self) -> float:
        W, H = self.codes, self.components
        loss = self._scale + inner(W.G, H.G) / 2 - inner(W.seen, H.seen)
        return loss + W.penalty() + self._penalty_ahead


def _projection_work(data: Table, k: int) -> float:
    return (k + 8) * LowRank.rank(k, data.shape) * sum(data.shape)


def _relative_cost(data: Table, k: int) -> float:
    """Return the work of a whole iteration on the approximation, over one on X."""
    sweeps = _LEAST_SWEEPS * k * (k + 8) * sum(data.shape) / 2
    return (_projection_work(data, k) + sweeps) / (data.projection_work(k) + sweeps)


def _sample_size(data: Table, k: int, penalties: tuple[Penalty, Penalty]) -> int:
    """Return how many places of the long axis to begin on, or 0 for all."""
    long, size = max(data.shape), max(_PER_COMPONENT * k, _LEAST_SAMPLE)
    on = penalties[data.shape[1] == long]
    return max(size, long // 64) if on.is_homogeneous and long >= 3 * size else 0


def worth_it(
    data: Table, factors: tuple[Array, Array], penalties: tuple[Penalty, Penalty]
) -> bool:
    """Tell whether iterations on the approximation are much cheaper than on X."""
    k = len(factors[0])
    cheaper = _projection_work(data, k) < _CHEAP * data.projection_work(k)
    cheaper |= _sample_size(data, k, penalties) > 0
    return cheaper and data.rough_dtype(k, *factors) == np.float32


def refined(
    factors: tuple[Array, Array],
    penalties: tuple[Penalty, Penalty],
    data: Table,
    low_rank: LowRank,
    settings: Settings,
    rng: np.random.RandomState,
    shuffler: np.random.RandomState | None,
) -> tuple[Array, Array]:
    """Return the codes and the components, fitted to the approximation of ``data``."""
    n_iter = _PER_ITERATION * settings.max_iter
    n_iter = n_iter if penalties[1].volume else min(n_iter, _MOST)
    settings = replace(settings, max_iter=n_iter, tol=settings.tol or Settings.tol)

    def problem_on(table: LowRank, start: list[Array]) -> _RoughProblem:
        codes, components = (
            _RoughFactor(x, on, table, shuffler)
            for x, on in zip(start, penalties, strict=True)
        )
        unseen = data.squared_norm - np.trace(low_rank.G)
        scale = (unseen + np.trace(table.G)) / 2
        return _RoughProblem(data, codes, components, settings, scale)

    start, k, long = [*factors], len(factors[0]), 1 - low_rank.short
    if size := _sample_size(data, k, penalties):
        part, places, scales = low_rank.sample(size, rng)
        start[long] = start[long][:, places] * scales
        problem = problem_on(part, start)
        problem.solve()
        start = [problem.codes.x, problem.components.x]
        start[long] = _completed(start[1 - long], penalties[long], low_rank)
    problem = problem_on(low_rank, start)
    if size:
        problem._window, problem.tol = _WINDOW_AFTER_SAMPLE, settings.tol
        problem.awaits_turning = False
    problem.solve()
    return problem.codes.x, problem.components.x


def _completed(other: Array, penalty: Penalty, low_rank: LowRank) -> Array:
    """Return the factor along the long axis that suits ``other``."""
    shape = len(other), low_rank.image.shape[1]
    block = SweptFactor(np.zeros(shape, other.dtype), penalty, low_rank)
    block.condition_on(other)
    start_codes(block, other.shape[1])
    block.n_sweeps = 2 * _LEAST_SWEEPS
    block.advance(1.0)
    return block.x
