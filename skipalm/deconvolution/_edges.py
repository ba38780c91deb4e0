"""The paper's prior: ``log(1 + theta d^2)`` on directional differences d.

Images are (n, channels, height, width). Channels share their edges: each pays the
penalty of the mean ``d^2`` over the channels, which keeps colour fringes away.
"""

import numpy as np

from .._compute.jit import kernel
from .._compute.threads import parallel_for
from .._typing import Array

# Steps down and to the right. The first two serve where eight would cost too much.
DIRECTIONS = np.array(
    [(1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1), (1, 2), (1, -2)]
)


@kernel
def _sweep_rows(
    u: Array,
    theta: float,
    directions: Array,
    out: Array,
    sums: Array,
    start: int,
    stop: int,
) -> None:
    """Fill rows ``start:stop``, counted through all images, of ``out`` or ``sums``."""
    _, n_channels, height, width = u.shape
    weight, product = np.empty(width, u.dtype), np.empty(width)
    constants = np.ones(2, u.dtype)  # Keeps the arithmetic in the dtype of u.
    for row in range(start, stop if out.size else start):
        for c in range(n_channels):
            for j in range(width):
                out[row // height, c, row % height, j] = 0
    for row in range(max(start - 2, 0) if out.size else start, stop):
        n, i = divmod(row, height)
        product.fill(1)
        for p in range(len(directions)):
            down, right = directions[p, 0], directions[p, 1]
            if i + down >= height or abs(right) >= width:
                continue
            first, count = max(0, -right), width - abs(right)
            constants[1] = theta / (down**2 + right**2) / n_channels
            one, scale = constants[0], constants[1]
            weight.fill(1)
            for c in range(n_channels):
                near, far = u[n, c, i, first:], u[n, c, i + down, first + right :]
                for j in range(count):
                    weight[j] += scale * (far[j] - near[j]) * (far[j] - near[j])
            if not out.size:
                for j in range(count):
                    product[j] *= weight[j]
                continue
            constants[1] = 2 * theta / (down**2 + right**2)
            for j in range(count):
                weight[j] = constants[1] * one / weight[j]
            for c in range(n_channels):
                near, far = u[n, c, i, first:], u[n, c, i + down, first + right :]
                if row >= start:
                    target = out[n, c, i, first:]
                    for j in range(count):
                        target[j] -= weight[j] * (far[j] - near[j])
                if start <= row + down < stop:
                    target = out[n, c, i + down, first + right :]
                    for j in range(count):
                        target[j] += weight[j] * (far[j] - near[j])
        if not out.size:  # One logarithm serves many factors.
            total, running = 0.0, 1.0
            for j in range(width):
                if running > 1e100:
                    total, running = total + np.log(running), 1.0
                running *= product[j]
            sums[row] = n_channels * (total + np.log(running))


def _run(u: Array, theta: float, n_directions: int, out: Array, sums: Array) -> None:
    u, directions = np.ascontiguousarray(u), DIRECTIONS[:n_directions]
    parallel_for(
        lambda *rows: _sweep_rows(u, float(theta), directions, out, sums, *rows),
        len(u) * u.shape[2],
        work=12 * u.size * n_directions,
    )


def prior_value(u: Array, theta: float, n_directions: int = 8) -> float:
    """Return the penalty."""
    sums = np.empty(len(u) * u.shape[2])
    _run(u, theta, n_directions, np.empty((0, 0, 0, 0), u.dtype), sums)
    return float(sums.sum())


def prior_gradient(u: Array, theta: float, n_directions: int = 8) -> Array:
    """Return the penalty's gradient."""
    out = np.empty(u.shape, u.dtype)
    _run(u, theta, n_directions, out, np.empty(0))
    return out


class Edges:
    """The prior, in its first ``n_directions``."""

    def __init__(self, n_directions: int = 8) -> None:
        self.n_directions = n_directions

    def gradient(self, u: Array, theta: float) -> Array:
        self._last = u, theta
        return prior_gradient(u, theta, self.n_directions)

    @property
    def value(self) -> float:
        """Return the penalty where the last gradient was taken."""
        return prior_value(*self._last, self.n_directions)

    def power(self, down: Array, right: Array) -> Array:
        """Return the curvature at zero over ``2 theta``, at these frequencies."""
        rows, columns = np.exp(2j * np.pi * down), np.exp(2j * np.pi * right)
        terms = [
            (2 - 2 * (rows**i * columns**j).real) / (i**2 + j**2)
            for i, j in DIRECTIONS[: self.n_directions].tolist()
            if np.any(down) or not i
        ]
        return np.sum(terms, axis=0)
