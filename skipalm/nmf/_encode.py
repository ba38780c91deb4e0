"""Codes for fixed components, when the loss is summed entry by entry."""

from dataclasses import replace

import numpy as np

from .._factor.entrywise import ImputingFactor
from .._factor.penalty import Penalty
from .._factor.terms import Terms
from .._typing import Array, PerSample
from ..engine._driver import Run, solve
from ..engine._problem import Problem, Stepper
from ..engine._settings import Settings
from ._blocks import MultiplicativeFactor, snapped


class _Encoding(Problem):
    """A batch with one problem for each sample."""

    patience = 4

    def __init__(
        self, terms: Terms, H: Array, penalty: Penalty, start: Array | None
    ) -> None:
        self.terms, self.H = terms, H
        (k, n), squared = (len(H), terms.data.shape[0]), terms.beta == 2
        self.codes = np.zeros((k, n))
        if not squared:  # Equal codes that give each sample its total.
            ones = np.ones((1, H.shape[1]))
            totals = Terms(terms.data, 2).completed(ones, self.codes[:1], 0)
            self.codes += totals / (H.sum() or 1)
        self.values = self.scale = terms.losses(H, self.codes)
        if start is not None and not squared:  # Sweeps are quick enough from zero.
            warm = start * self.codes.any(axis=0) + 1e-6 * self.codes
            # A fit that never needed float64 does not need it for this either.
            self.codes, self.H = warm.astype(start.dtype), H.astype(start.dtype)
        make = ImputingFactor if squared else MultiplicativeFactor
        self.block = make(self.codes.copy(), penalty, terms)
        self.blocks, self.noise = [self.block], 1e-15 * self.scale
        self.live = self.block.live = np.ones(n, bool)

    def prepare(self, block: Stepper) -> None:
        self.block.face(self.H)

    def objective(self) -> Array:
        x, penalty = self.block.x, self.block.prox
        values = self.terms.losses(self.H, x, self.live)
        if penalty.weighted:
            values += (x * (penalty.l1 + penalty.l2 / 2 * x)).sum(axis=0)
        self.values = np.where(self.live, values, self.values)
        return self.values

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        self._retire(stalled & self.live)
        return False

    def _retire(self, leaving: Array) -> None:
        self.codes[:, leaving] = self.block.x[:, leaving]
        self.live &= ~leaving

    def finish(self) -> None:
        self._retire(self.live.copy())


def encode_entrywise(
    terms: Terms, H: Array, penalty: Penalty, settings: Settings, start: Array | None
) -> tuple[Array, float, Run]:
    """Return the best codes for ``H``, their loss, and how the run went."""
    H = np.ascontiguousarray(H, np.float64)
    problem = _Encoding(terms, H, penalty, start)
    tol = np.clip(settings.tol**1.5, 1e-15, 1e-6) / (100 if terms.beta == 2 else 1)
    if problem.codes.dtype == np.float32:  # A large fit ends near its own tolerance.
        tol = np.clip(settings.tol / 5, 1e-6, 2e-5)
    run = solve(problem, replace(settings, tol=tol))
    codes = problem.codes.astype(np.float64, copy=False)
    codes = codes if terms.beta == 2 else snapped(codes)
    return codes, float(terms.losses(H, codes).sum()), run
