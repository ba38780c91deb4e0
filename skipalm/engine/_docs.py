"""The description of the engine's parameters, and how docstrings include it."""

import re
from collections.abc import Callable
from textwrap import indent
from typing import TypeVar

T = TypeVar("T")

ENGINE_PARAMETERS = """\
inertia : {"adaptive", "dynamic"}, float, callable or dict, default="adaptive"
    The paper's alpha. ``"dynamic"`` is (k - 1) / (k + 2) in iteration k, and
    ``"adaptive"`` starts that sequence again whenever the objective rises. A
    callable maps k, from 1, to a float. 0 is PALM. A dict gives a value by block
    name, and a block that it omits has the default.
gradient_inertia : "same" or as ``inertia``, default="same"
    The paper's beta, which sets where the gradient is taken. 0 is the
    heavy-ball method.
step_rule : {"auto", "theory", "inverse_lipschitz"}, default="auto"
    The step is 1 / tau. ``"theory"`` has tau = L (1 + 2 beta) / (1 - 2 alpha) for
    a nonconvex block and L (1 + 2 beta) / (2 - 2 alpha) for a convex one, and so
    needs alpha below 1/2 and 1. ``"inverse_lipschitz"`` has tau = L. ``"auto"``
    is the first for constant inertia, and otherwise the second.
lipschitz : {"auto", "exact", "backtracking"}, default="auto"
    How the Lipschitz constant L is found. ``"auto"`` chooses for each block.
step_scale : float or dict, default=1.0
    Multiplies the step, of all blocks or by block name."""


def with_sections(**sections: str) -> Callable[[T], T]:
    """Return a decorator that replaces each line ``{name}`` of a docstring."""

    def decorate(documented: T) -> T:
        if documented.__doc__:
            documented.__doc__ = re.sub(
                r"^( *)\{(\w+)\}$",
                lambda match: indent(sections[match[2]], match[1]),
                documented.__doc__,
                flags=re.MULTILINE,
            )
        return documented

    return decorate
