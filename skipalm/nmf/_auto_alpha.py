"""The choice of the penalty, by the error on held-out entries."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from .._factor.data import Data
from ._fitting import LocalFitting, Plan, Start
from ._holdout import hide

_HOLDOUT = 0.15
_ITERATIONS, _TOL = 60, 1e-3  # Of each trial.
_STRIDE, _MOST_STRIDES = 2, 10  # The search moves by this many doublings at a time.


def _least(error: Callable[[int], float]) -> float:
    """Return where a function of the integers, with one valley, is least."""
    best = 0
    # A penalty that leaves nothing gives a plateau, which lies above the valley.
    direction = _STRIDE if error(_STRIDE) < error(0) else -_STRIDE
    for _ in range(_MOST_STRIDES):
        if error(best + direction) > error(best):
            break
        best += direction
    best = min((best, best - 1, best + 1), key=error)
    below, here, above = map(error, (best - 1, best, best + 1))
    bend = below + above - 2 * here
    return best + (np.clip((below - above) / (2 * bend), -0.5, 0.5) if bend > 0 else 0)


def choose_alpha(data: Data, plan: Plan, both: bool) -> float:
    """Return the best ``alpha_W``. With ``both``, ``alpha_H`` is the same."""
    objective, plan = plan.objective, plan.brief(_ITERATIONS, _TOL)
    table, hidden = hide(data, _HOLDOUT, plan.rng.randint(2**31))
    rest = objective.read(table, unit=data.unit)

    def under(alpha: float) -> Plan:
        alpha_H = alpha if both else objective.alpha_H
        return replace(
            plan, objective=replace(objective, alpha_W=alpha, alpha_H=alpha_H)
        )

    # Begin where the penalty on a model of rank one is as large as its loss.
    simplest = replace(plan.brief(5, 0), k=1, fixed=None, init=None)
    simplest = replace(simplest, objective=replace(objective, volume=None))
    W, H, loss, _ = LocalFitting(rest, simplest).best()
    on_W, on_H = replace(objective, alpha_W=1, alpha_H=1, volume=None).penalties(
        rest, 1
    )
    penalty = 2 * np.sqrt(on_W.value(W) * on_H.value(H))
    if not (loss > 0 and penalty > 0):
        return 0.0
    first, fitting = loss / penalty, LocalFitting(rest, plan)
    start = fitting.start(fitting.first_start())

    @cache
    def error(doublings: int) -> float:
        trial = LocalFitting(rest, under(first * 2.0**doublings), fitting.terms)
        copy = Start(start.codes.copy(), start.components.copy())
        W, H, _, _ = trial.run(copy, revive=False)
        return hidden.error(W, H, objective.beta)

    return float(first * 2.0 ** _least(error))
