"""A prior that also keeps the image near its range."""

import numpy as np

from ..._compute.jit import kernel
from ..._compute.threads import parallel_sum
from ..._typing import Array
from .._blocks.spectral import Prior

# Over theta. A stiffer wall would shorten every step, as it adds to the curvature.
_STIFFNESS = 2.0


@kernel
def _add_wall(u: Array, constants: Array, gradient: Array) -> float:
    """Add a multiple of each distance from the range; return their sum of squares."""
    total, floor, ceiling, factor = 0.0, constants[0], constants[1], constants[2]
    for i in range(u.size):
        beyond = u[i] - min(max(u[i], floor), ceiling)
        gradient[i] += factor * beyond
        total += beyond * beyond
    return total


class Bounded:
    """Adds ``stiffness theta d^2`` to a prior, for each pixel that is d out of range.

    Rings round a lamp dip below black, and those round print rise above the paper.
    Clipping afterwards would remove only that half of them.
    """

    def __init__(
        self, prior: Prior, floor: float, ceiling: float, stiffness: float = _STIFFNESS
    ) -> None:
        self.prior, self.floor, self.ceiling = prior, floor, ceiling
        self.stiffness = stiffness
        self.penalty = 0.0  # At the last gradient.

    @property
    def value(self) -> float:
        return self.prior.value + self.penalty

    def gradient(self, u: Array, theta: float) -> Array:
        gradient = self.prior.gradient(u, theta)
        factor = self.stiffness * theta
        constants = np.array([self.floor, self.ceiling, 2 * factor], u.dtype)
        values, out = u.ravel(), gradient.ravel()

        def task(start: int, stop: int) -> float:
            return _add_wall(values[start:stop], constants, out[start:stop])

        self.penalty = factor * parallel_sum(task, u.size, work=10 * u.size)
        return gradient

    def power(self, down: Array, right: Array) -> Array:
        return self.prior.power(down, right) + self.stiffness
