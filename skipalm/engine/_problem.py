"""What a model supplies: blocks, and the objective that they share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compute.dense import inner
from .._typing import Array, PerSample
from ..prox import Prox
from ._steps import StepRule


class BaseBlock:
    """One block of variables, with the paper's step.

    A subclass gives ``gradient``, and ``lipschitz`` or what backtracking needs. For
    speed it may cache in ``prepare`` what the other blocks fix, or replace ``step``
    with a compiled kernel.
    """

    capped = False  # See StepRule.
    backtracks = False  # What lipschitz="auto" means for this block.

    def __init__(self, name: str, x: Array, prox: Prox) -> None:
        self.name, self.prox = name, prox
        self.convex = prox.convex
        self.x = self.previous = x
        self.alpha: PerSample = 0.0
        self.beta: PerSample = 0.0

    def step(self, rule: StepRule) -> None:
        """Take step 2.1 of the paper's boxed algorithm."""
        y = self.extrapolated(self.alpha)
        z = y if self.beta is self.alpha else self.extrapolated(self.beta)
        gradient = self.gradient(z)
        x = rule.search(
            self.lipschitz,
            lambda tau: self.prox(y - gradient / tau, 1 / tau),
            lambda x: self.curvature(z, gradient, x),
        )
        self.previous, self.x = self.x, x

    def extrapolated(self, inertia: PerSample) -> Array:
        """Return ``x + inertia * (x - previous)``."""
        if self.previous is self.x or inertia == 0:
            return self.x
        point = self.x - self.previous
        point *= inertia
        point += self.x
        return point

    def prepare(self) -> None:
        """Cache what stays the same while only this block moves."""

    def gradient(self, z: Array) -> Array:
        """Return the smooth term's gradient, with this block at ``z``."""
        raise NotImplementedError

    def lipschitz(self) -> Any:
        """Return that gradient's Lipschitz constant, a bound on it, or None."""
        return None

    def smooth(self, x: Array) -> float:
        """Return the smooth term, up to a constant, with this block at ``x``."""
        raise NotImplementedError

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        """Return the least L for which the descent lemma holds from ``z`` to ``x``.

        It is 0 if rounding hides it.
        """
        move = x - z
        before, after = self.smooth(z), self.smooth(x)
        excess = after - before - inner(gradient, move)
        if abs(excess) <= 16 * np.finfo(x.dtype).eps * abs(before):
            return 0.0
        return along(move, 2 * excess)


def along(move: Array, quadratic_form: float) -> float:
    """Return the curvature along ``move``, given ``move' Hessian move``."""
    length = inner(move, move)
    return quadratic_form / length if length else 0.0


class Problem:
    """Blocks, in the order of their steps, and their objective.

    If ``objective`` returns an array, the problem is a batch of independent samples.
    Each then has its own inertia and its own stopping.

    Blocks refer to it, and to each other, through ``weakref.proxy``. A cycle would
    keep their arrays until Python's collector, which ignores sizes, happens to run.
    """

    blocks: Sequence[BaseBlock]
    scale: PerSample = 0.0  # The objective of a model that explains nothing.
    noise: PerSample = 0.0  # The error with which the objective is computed.
    unit = 1.0  # Converts the objective to the caller's units.
    can_collapse = False  # Whether overlong steps can end on that model.
    finished = False  # Set by a problem that has come to the end of a fixed plan.
    patience = 10  # Iterations over which progress is judged.

    def objective(self) -> PerSample:
        """Return the objective at the current point."""
        raise NotImplementedError

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        """Adapt the problem after iteration ``k``; return True to judge it afresh.

        ``progress`` is the objective's range over the last iterations, and the run
        ends if ``stalled`` unless this returns True. This is the place to raise the
        precision, tighten a constraint or replace a dead component. A batch must
        hold its stalled samples still from here on.
        """
        return False

    def finish(self) -> None:
        """Complete the solution, after the last iteration."""
