"""Learning from one batch at a time, on running statistics."""

from dataclasses import replace

from .._dense import gram, inner
from .._typing import Array
from ..engine._driver import Run, solve
from ..engine._problem import Problem
from ..engine._settings import Settings
from .tuned import SweptFactor


def forgetting(n_seen: int, n_new: int, forget_factor: float) -> float:
    """Return the factor by which earlier statistics fade when a batch arrives.

    They fade faster at first, as they were gathered with poor components.
    """
    return min(float(forget_factor), (n_seen / (n_seen + n_new)) ** 4)


class _OnStatistics(Problem):
    def __init__(self, block: SweptFactor) -> None:
        self.block, self.blocks = block, [block]

    def objective(self) -> float:
        block = self.block
        loss = inner(block.G, gram(block.x)) / 2 - inner(block.B, block.x)
        return loss + block.prox.value(block.x)


def fit_statistics(block: SweptFactor, G: Array, B: Array, settings: Settings) -> Run:
    """Step ``block`` on the loss ``x'Gx / 2 - B'x``."""
    block.G, block.B = G, B.astype(block.x.dtype, copy=False)
    block.prepare = lambda: None  # type: ignore[method-assign]
    return solve(_OnStatistics(block), replace(settings, max_iter=1, tol=0))
