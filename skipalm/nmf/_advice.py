"""Warnings of fits that end, but not on what the caller wants."""

import numpy as np

from .._checks.warnings import warn
from .._factor.data import Data
from .._typing import Array
from ._fitting import Plan

_MANY_MISSING = 0.25
_LEAST_PER_UNKNOWN = 2.5  # With fewer observations, guesses are worse than the mean's.
_MOST_THIN = 0.05  # The share of rows and columns with fewer observations than codes.


def warn_of_one_sided_penalty(plan: Plan) -> None:
    """Warn if the fit can undo the penalty by rescaling."""
    objective, n_fixed = plan.objective, 0 if plan.fixed is None else len(plan.fixed)
    on_W, on_H = objective.alpha_W > 0, objective.alpha_H > 0
    if on_W == on_H or objective.sum_to_one or n_fixed == plan.k:
        return
    small, large = ("W", "H") if on_W else ("H", "W")
    other = "components" if on_W else "codes"
    warn(
        f"Only {small} is penalised, so the fit shrinks it and enlarges {large} "
        f"without end, which undoes the penalty. For sparsity set the limit "
        f"n_nonzero_{small}; or penalise both factors, or set "
        f"sum_to_one={other!r}."
    )


def warn_of_few_observations(data: Data, plan: Plan) -> None:
    """Warn if nothing keeps the model from fitting the noise in what was observed."""
    (n, m), k = data.shape, plan.k
    if plan.objective.alpha_W or data.n_missing < _MANY_MISSING * n * m:
        return
    counts = np.append(data.observed_by(0), data.observed_by(1))
    thin = np.mean((counts > 0) & (counts < k))
    unknowns = k * (n + m - k)
    if data.n_observed < _LEAST_PER_UNKNOWN * unknowns or thin > _MOST_THIN:
        warn(
            f"X has too few observed entries for n_components={k}: "
            f"{data.n_observed:.0f} for {unknowns} unknowns, and {thin:.0%} of its "
            f"rows and columns have fewer than {k}. Its guesses may be far off. Set "
            "alpha_W='auto', or lower n_components."
        )


def warn_of_dead_components(shares: Array) -> None:
    """Warn of components that have no part in the model."""
    if dead := np.flatnonzero(shares == 0).tolist():
        warn(
            f"{len(dead)} of {len(shares)} components add nothing to the fit "
            f"(component_shares_ is 0 at {dead[:8]}). Lower n_components, alpha_W "
            "or alpha_H."
        )
