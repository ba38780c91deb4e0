"""Checks of the factors and limits that a caller passes."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils import check_array

from .._typing import Array


def check_factor(
    factor: Any, name: str, shape: tuple[int | None, int | None], start: bool = True
) -> Array:
    """Return a custom W or H in float64; a size of None may be anything."""
    whom = f"NMF (input {name})"
    if factor is None:
        raise ValueError(
            f"init='custom' and update_H=False need {name}. Pass {name}=..."
        )
    factor = check_array(factor, dtype=np.float64, input_name=name)
    for ordinal, size, expected in zip(
        ("first", "second"), factor.shape, shape, strict=True
    ):
        if expected not in (None, size):
            raise ValueError(
                f"Array with wrong {ordinal} dimension passed to {whom}. Expected "
                f"{expected}, but got {size}."
            )
    if factor.min() < 0:
        raise ValueError(f"Negative values in data passed to {whom}. Clip them at 0.")
    if start and factor.max() == 0:
        raise ValueError(f"Array passed to {whom} is full of zeros.")
    return factor


def nonzero_limit(limit: float | None, size: int) -> int | None:
    """Return a count or fraction of ``size`` as a count, or None if inactive."""
    if limit is None:
        return None
    if not isinstance(limit, Integral):
        # The nudge keeps 0.29 of 100 at 29, though the float is just under 0.29.
        nudge = (
            2 * np.finfo(type(limit) if isinstance(limit, np.floating) else float).eps
        )
        limit = max(1, int(float(limit) * size * (1 + float(nudge))))
    return int(limit) if limit < size else None


def check_fixed(fixed: Any, n_features: int) -> Array | None:
    """Return ``fixed_components`` as an array of floats."""
    if fixed is None:
        return None
    fixed = check_array(
        fixed, dtype=[np.float64, np.float32], input_name="fixed_components"
    )
    if fixed.shape[1] != n_features or fixed.min() < 0 or not fixed.any(axis=1).all():
        raise ValueError(
            f"fixed_components must have {n_features} columns, as X has, and rows that "
            f"are non-negative and not all zero. It has shape {fixed.shape}."
        )
    return fixed
