"""Learning from one batch at a time, on running statistics."""

from dataclasses import replace
from typing import cast
from weakref import proxy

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
    """The components alone. It also stands in for the codes, as their statistics."""

    def __init__(self, block: SweptFactor, G: Array, B: Array) -> None:
        self.block, self.blocks = block, [block]
        self.G, self.B = G, B.astype(block.x.dtype, copy=False)
        block.other = cast(SweptFactor, proxy(self))

    def statistics(self) -> tuple[Array, Array]:
        return self.G, self.B

    def objective(self) -> float:
        return self.block.varying_loss() + self.block.penalty()


def fit_statistics(block: SweptFactor, G: Array, B: Array, settings: Settings) -> Run:
    """Step ``block`` on the loss ``x'Gx / 2 - B'x``."""
    return solve(_OnStatistics(block, G, B), replace(settings, max_iter=1, tol=0))
