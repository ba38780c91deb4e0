"""The parameters that every fit shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._checks.parameters import (
    CALLABLE,
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    integer,
    one_of,
    or_by_block,
)

KINDS = {
    "inertia": or_by_block(one_of("adaptive", "dynamic") | FINITE | CALLABLE),
    "gradient_inertia": or_by_block(
        one_of("same", "adaptive", "dynamic") | FINITE | CALLABLE
    ),
    "step_rule": one_of("auto", "theory", "inverse_lipschitz"),
    "lipschitz": one_of("auto", "exact", "backtracking"),
    "step_scale": or_by_block(POSITIVE),
    "max_iter": integer(1),
    "tol": NON_NEGATIVE,
}
_BY_BLOCK = ("inertia", "gradient_inertia", "step_scale")


@dataclass(frozen=True)
class Settings:
    """The values of the parameters in ``KINDS``."""

    inertia: Any = "adaptive"
    gradient_inertia: Any = "same"
    step_rule: str = "auto"
    lipschitz: str = "auto"
    step_scale: Any = 1.0
    max_iter: int = 200
    tol: float = 1e-4

    def for_block(self, parameter: str, name: str) -> Any:
        """Return one block's value; a block that a dict omits has the default."""
        value = getattr(self, parameter)
        if isinstance(value, Mapping):
            return value.get(name, getattr(Settings, parameter))
        return value

    def check_block_names(self, names: Sequence[str]) -> None:
        """Raise if a dict has a key that is not one of ``names``."""
        for parameter in _BY_BLOCK:
            value = getattr(self, parameter)
            for key in value if isinstance(value, Mapping) else ():
                if key not in names:
                    raise ValueError(
                        f"{parameter} names the unknown block {key!r}. The blocks "
                        f"are {', '.join(map(repr, names))}."
                    )
