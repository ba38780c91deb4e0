"""Compiled choice of the few components that each sample may use."""

import numpy as np

from .._compute.jit import kernel, subroutine
from .._compute.threads import parallel_for
from .._typing import Array
from ..prox._top import keep_largest
from .penalty import Penalty
from .quadratic import Quadratic, pair_index


@subroutine
def _move(w: Array, descent: Array, G: Array, j: int, value: float) -> None:
    change, w[j] = value - w[j], value
    if change != 0:
        for m in range(w.size):
            descent[m] -= change * G[j, m]


@subroutine
def _best_entrant(
    w: Array, descent: Array, G: Array, inverse: Array, leaver: int
) -> tuple[int, float]:
    """Return the unused component that gains most, if ``leaver`` (or -1) leaves."""
    freed = w[leaver] if leaver >= 0 else 0.0
    best, most = -1, 0.0
    for j in range(w.size):
        rate = descent[j] + freed * G[leaver, j]
        gain = rate * rate * inverse[j] / 2
        if gain > most and rate > 0 and w[j] == 0:
            best, most = j, gain
    return best, most - freed * (descent[leaver] + freed * G[leaver, leaver] / 2)


@kernel
def revise_supports(
    x: Array,
    G: Array,
    B: Array,
    l1: float,
    limit: int,
    space: Array,
    start: int,
    stop: int,
) -> None:
    """Improve each column of ``x`` for ``x'Gx / 2 - (B - l1)'x``, within ``limit``.

    It is projected in the metric of the Gram diagonal. Then the best component is
    added while there is room, and swapped in while that lowers the objective.
    ``space`` has three rows with an entry for each component.
    """
    k = x.shape[0]
    w, descent, inverse = space[0], space[1], space[2]
    for j in range(k):
        inverse[j] = 1 / G[j, j] if G[j, j] > 1e-290 else 0.0
    for i in range(start, stop):
        for j in range(k):
            descent[j] = x[j, i] * x[j, i] * G[j, j]
        keep_largest(descent, limit)
        for j in range(k):
            w[j] = x[j, i] if descent[j] > 0 else 0.0
            descent[j] = B[j, i] - l1
        for j in range(k):
            value, w[j] = w[j], 0.0
            _move(w, descent, G, j, value)
        for _ in range(limit + 1):
            n_used = 0
            for j in range(k):
                if w[j] > 0:
                    _move(w, descent, G, j, max(w[j] + descent[j] * inverse[j], 0.0))
                    n_used += w[j] > 0
            leaver, entrant, most = -1, -1, 0.0
            for j in range(-1, k):
                if n_used < limit if j < 0 else n_used == limit and w[j] > 0:
                    candidate, gain = _best_entrant(w, descent, G, inverse, j)
                    if gain > most and candidate >= 0:
                        leaver, entrant, most = j, candidate, gain
            if entrant < 0:
                break
            if leaver >= 0:
                _move(w, descent, G, leaver, 0.0)
            _move(w, descent, G, entrant, descent[entrant] * inverse[entrant])
        for j in range(k):
            x[j, i] = w[j]


@kernel
def _revise_each(
    x: Array,
    model: Quadratic,
    index: Array,
    l1: float,
    limit: int,
    space: tuple[Array, Array, Array, Array],
    start: int,
    stop: int,
) -> None:
    column, G, B, rows = space
    k, own = len(x), model.hessians.shape[1] > 1
    for i in range(start, stop):
        for j in range(k):
            column[j, 0], B[j, 0] = x[j, i], -model.gradient[j, i]
            for m in range(k):
                G[j, m] = model.hessians[index[j, m], i * own]
                B[j, 0] += G[j, m] * x[m, i]
        revise_supports(column, G, B, l1, limit, rows, 0, 1)
        for j in range(k):
            gradient = -B[j, 0]
            for m in range(k):
                gradient += G[j, m] * column[m, 0]
            x[j, i], model.gradient[j, i] = column[j, 0], gradient


def revise_own_supports(x: Array, model: Quadratic, penalty: Penalty) -> None:
    """Do the same with a Gram matrix for each column; the gradient moves along."""
    k, index, limit = len(x), pair_index(len(x)), penalty.limit or 0

    def task(start: int, stop: int) -> None:
        space = np.empty((k, 1)), np.empty((k, k)), np.empty((k, 1)), np.empty((3, k))
        _revise_each(x, model, index, float(penalty.l1), limit, space, start, stop)

    parallel_for(task, x.shape[1], work=x.size * 100 * (limit + k))
