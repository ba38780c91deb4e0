"""From an estimator's parameters and its data to the plan of a fit."""

from dataclasses import replace
from typing import TYPE_CHECKING

from sklearn.utils import check_random_state

from .._factor.data import Data
from ._auto_alpha import choose_alpha
from ._fitting import Plan
from ._inputs import Given
from ._objective import Objective
from ._volume import volume_for

if TYPE_CHECKING:
    from ._estimator import SparseNMF


def plan_of(model: "SparseNMF", given: Given, chosen_alpha: float = 0.0) -> Plan:
    """Return the plan, but for what must be measured on the data."""
    return Plan(
        settings=model._settings(),
        objective=Objective.of(model, chosen_alpha),
        k=given.k,
        fixed=given.fixed,
        init=None if model.init == "custom" else model.init,
        n_init=model.n_init,
        classic=model.solver == "classic",
        shuffle=bool(model.shuffle),
        rng=check_random_state(model.random_state),
    )


def measured(plan: Plan, model: "SparseNMF", data: Data) -> tuple[Plan, float]:
    """Return the plan with its automatic weights, and the value of ``min_volume``."""
    volume, min_volume = None, 0.0
    if model.min_volume:
        volume, min_volume = volume_for(data, plan, model.min_volume)
        plan = replace(plan, objective=replace(plan.objective, volume=volume))
    if model.alpha_W == "auto":
        alpha = choose_alpha(data, plan, both=model.alpha_H == "same")
        plan = replace(
            plan, objective=replace(Objective.of(model, alpha), volume=volume)
        )
    return plan, min_volume
