"""The one loop, and the driver that owns stopping, history and callbacks."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import count, islice
from math import isfinite
from time import perf_counter

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from .._checks.warnings import warn
from .._typing import PerSample
from ._problem import Problem
from ._settings import Settings
from ._steps import DivergenceError, StepRule

# Called with the iteration and its objective. A true result stops the run.
Callback = Callable[[int, float], object]


def iterate(problem: Problem, settings: Settings) -> Iterator[PerSample]:
    """Take iPALM iterations without end, and yield the objective after each."""
    blocks = problem.blocks
    rules = [
        StepRule(
            settings,
            block.name,
            convex=block.convex,
            capped=block.capped,
            backtracks=block.backtracks,
        )
        for block in blocks
    ]
    age, last = 1, np.inf
    for k in count(1):
        for block, rule in zip(blocks, rules, strict=True):
            block.alpha, block.beta = rule.inertia(k, age)
        for block, rule in zip(blocks, rules, strict=True):
            problem.prepare(block)
            block.step(rule)
        objective = problem.objective()
        yield objective
        # A rise restarts adaptive inertia.
        age, last = 1 + age * (objective <= last + problem.noise), objective


@dataclass
class Run:
    """How a run of the engine went."""

    history: Bunch
    converged: bool
    interrupted: bool
    change: float  # The objective's relative range over the last iterations.
    settings: Settings
    ignored: frozenset[str] = frozenset()  # Parameters that were set to no effect.
    bounced: bool = False  # Whether inertia left the objective far above its best.

    @property
    def n_iter(self) -> int:
        return len(self.history.objective)

    def followed_by(self, later: "Run") -> "Run":
        """Return the run that this one and ``later`` make together."""
        after = {**later.history, "time": later.history.time + self.history.time[-1]}
        joined = {key: np.append(self.history[key], after[key]) for key in after}
        ignored = self.ignored & later.ignored
        return replace(later, history=Bunch(**joined), ignored=ignored)

    def warn_if_ignored(self) -> None:
        """Name the parameters that changed no step."""
        for name in sorted(self.ignored):
            value = getattr(self.settings, name)
            reason = "these blocks' steps do not depend on it"
            if value == "backtracking":
                reason = "these blocks know their curvature, which leaves no search"
            warn(f"{name}={value!r} has no effect here: {reason}. Leave it out.")

    def warn_if_unconverged(self, parameter: str = "max_iter") -> None:
        """Say how far the run got, if it bounced or ended at the iteration limit."""
        if self.bounced:
            warn(
                f"The fit did not settle: its objective is "
                f"{self.history.objective[-1]:.6g}, after a best of "
                f"{self.history.objective.min():.6g}. Lower inertia (now "
                f"{self.settings.inertia!r}) or gradient_inertia (now "
                f"{self.settings.gradient_inertia!r}), or leave both out.",
                ConvergenceWarning,
            )
            return
        if (
            self.converged
            or self.interrupted
            or not (self.settings.tol and self.n_iter)
        ):
            return
        message = (
            f"Maximum number of iterations {self.n_iter} reached. Increase it to "
            f"improve convergence. The objective is {self.history.objective[-1]:.6g}"
        )
        if self.n_iter > 1 and np.isfinite(self.change):
            message += f", and still moved by {self.change:.2g} of itself lately"
        warn(
            f"{message}. Raise {parameter}, or loosen tol={self.settings.tol:g}.",
            ConvergenceWarning,
        )


def solve(
    problem: Problem, settings: Settings, callback: Callback | None = None
) -> Run:
    """Iterate until the objective stalls, the callback objects, or ``max_iter``.

    It has stalled when its range over ``problem.patience`` iterations is within
    ``tol`` of its size, times the problem's leeway. That size is at least ``tol`` times
    the problem's scale, so that an exact fit ends too.
    """
    start, tol = perf_counter(), settings.tol
    recent: deque[PerSample] = deque(maxlen=problem.patience + 1)
    rows: list[list[float]] = []
    stalled: PerSample = False
    converged = interrupted = False
    progress = size = 0.0
    comparable = 0  # The first row since the problem last changed.
    with np.errstate(over="ignore", invalid="ignore"):
        steps = islice(iterate(problem, settings), settings.max_iter)
        for k, objective in enumerate(steps, 1):
            # NumPy's reductions would cost a small problem more than its step does.
            batch = isinstance(objective, np.ndarray)
            larger: Callable[..., PerSample] = np.maximum if batch else max
            value = float(objective.sum() if batch else objective)
            if k == 1:
                ceiling = 1e6 * max(abs(value), np.sum(problem.scale)) or np.inf
            if not (isfinite(value) and value <= ceiling):
                raise _divergence(settings)
            alpha = problem.inertia()
            inertia = float(
                alpha.sum() / alpha.size if isinstance(alpha, np.ndarray) else alpha
            )
            rows.append([value * problem.unit, perf_counter() - start, inertia])
            recent.append(objective)
            if batch:
                progress = reduce(np.maximum, recent) - reduce(np.minimum, recent)
            else:
                progress = max(recent) - min(recent)
            size = larger(abs(objective), tol * problem.scale)
            if len(recent) == recent.maxlen and tol > 0:
                slight = larger(problem.leeway * tol * size, problem.noise)
                stalled = stalled | (progress <= slight)
            if callback is not None and callback(k, rows[-1][0]):
                interrupted = True
                break
            judged = progress if len(recent) == recent.maxlen else np.inf
            more = k < settings.max_iter and not problem.finished
            if more and problem.revise(k, judged, stalled):
                recent.clear()
                stalled, comparable = False, k
            elif converged := _all(stalled) or problem.finished:
                break
        values = [row[0] for row in rows[comparable:]]
        _check_descent(values, problem, settings)
        bounced = _bounced(values, problem, settings)
        problem.finish()
    columns = np.reshape(rows, (-1, 3)).T.copy()
    history = Bunch(objective=columns[0], time=columns[1], inertia=columns[2])
    change = float(np.sum(progress)) / (float(np.sum(size)) or 1.0)
    return Run(
        history,
        converged=converged and not bounced,
        interrupted=interrupted,
        change=change,
        settings=settings,
        ignored=settings.ignored_by(problem.blocks),
        bounced=bounced,
    )


def _all(flags: PerSample) -> bool:
    return bool(flags.all() if isinstance(flags, np.ndarray) else flags)


def _bounced(values: list[float], problem: Problem, settings: Settings) -> bool:
    """Tell whether the caller's inertia, which never restarts, lost much ground."""
    chosen = not all(
        settings.is_default(parameter, block.name)
        for parameter in ("inertia", "gradient_inertia")
        for block in problem.blocks
    )
    if not (chosen and values):
        return False
    trivial, best = float(np.sum(problem.scale)) * problem.unit, min(values)
    return values[-1] - best > max(abs(best) / 4, 1e-3 * trivial)


def _check_descent(values: list[float], problem: Problem, settings: Settings) -> None:
    """Catch overlong steps that constraints keep finite: they bounce or collapse."""
    scales = [settings.for_block("step_scale", block.name) for block in problem.blocks]
    if not values or max(scales) <= 1:
        return
    trivial = float(np.sum(problem.scale)) * problem.unit
    best, latest = min(values), max(values[-2:])
    collapsed = problem.can_collapse and 0 < trivial * (1 - 1e-6) <= values[-1]
    if collapsed or latest - best > max(abs(best), 1e-3 * trivial):
        raise _divergence(settings)


def _divergence(settings: Settings) -> DivergenceError:
    return DivergenceError(
        "The fit diverged. Lower step_scale "
        f"(now {settings.step_scale!r}) or inertia (now {settings.inertia!r}), or set "
        "lipschitz='backtracking'."
    )
