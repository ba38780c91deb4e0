"""Checks of parameters, with messages worded as scikit-learn's are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np


class InvalidParameterError(ValueError, TypeError):
    """A parameter has the wrong type or value; scikit-learn's is both errors too."""


@dataclass(frozen=True)
class Kind:
    """The values that a parameter accepts. Kinds combine with ``|``."""

    description: str
    accepts: Callable[[Any], Any]

    def __or__(self, other: "Kind") -> "Kind":
        return Kind(
            f"{self.description} or {other.description}",
            lambda value: self.accepts(value) or other.accepts(value),
        )


def _is(value: object, number: type) -> bool:
    if type(value) is int or (type(value) is float and number is Real):
        return True  # Asking an abstract class takes five times as long.
    return isinstance(value, number) and not isinstance(value, bool)


def integer(least: int) -> Kind:
    """Accept integers from ``least`` up."""
    return Kind(
        f"an int of at least {least}", lambda v: _is(v, Integral) and v >= least
    )


def one_of(*options: str) -> Kind:
    """Accept the given strings."""
    names = ", ".join(map(repr, options))
    return Kind(
        f"one of {names}" if len(options) > 1 else names,
        lambda v: isinstance(v, str) and v in options,
    )


def or_by_block(kind: Kind) -> Kind:
    """Accept ``kind``, or a dict of it."""
    return kind | Kind(
        "a dict of these by block name",
        lambda v: isinstance(v, Mapping) and all(map(kind.accepts, v.values())),
    )


NONE = Kind("None", lambda v: v is None)
BOOLEAN = Kind("a bool", lambda v: isinstance(v, bool | np.bool_))
CALLABLE = Kind("a callable", callable)
FINITE = Kind("a finite float", lambda v: _is(v, Real) and -inf < v < inf)
POSITIVE = Kind("a float above 0", lambda v: FINITE.accepts(v) and v > 0)
NON_NEGATIVE = Kind("a float of at least 0", lambda v: FINITE.accepts(v) and v >= 0)
UNIT_INTERVAL = Kind("a float in [0, 1]", lambda v: _is(v, Real) and 0 <= v <= 1)
FRACTION = Kind("a fraction in (0, 1]", lambda v: _is(v, Real) and 0 < v <= 1)
ARRAY = Kind("an array", lambda v: hasattr(v, "__len__") and not isinstance(v, str))
SEED = (
    NONE
    | Kind("an int in [0, 2**32)", lambda v: _is(v, Integral) and 0 <= v < 2**32)
    | Kind("a RandomState", lambda v: isinstance(v, np.random.RandomState))
)


def check_parameters(
    owner: str, values: Mapping[str, Any], kinds: Mapping[str, Kind]
) -> None:
    """Raise for the first of ``values`` that its kind does not accept."""
    for name, kind in kinds.items():
        if not kind.accepts(values[name]):
            raise InvalidParameterError(
                f"The {name!r} parameter of {owner} must be {kind.description}. "
                f"Got {values[name]!r} instead."
            )
