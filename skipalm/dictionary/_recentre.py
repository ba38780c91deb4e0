"""Moves an atom's window when its pattern has drifted over the edge.

No gradient step does this, because an atom and all its codes must move together.
"""

import numpy as np

from .._typing import Array
from ._canvas import Canvas, Support
from ._kernels import OUTSIDE


def recentre(
    canvas: Canvas,
    residual: Array,
    atoms: Array,
    support: Support,
    x: Array,
    floor: float,
) -> Array:
    """Shift ``atoms`` in place where that pays; return the shift of each one's codes.

    It pays if the residual along the entering edge explains clearly more than the
    atom's leaving edge did. ``floor`` is the least value of an atom.
    """
    k, before = len(atoms), atoms.copy()
    usage = np.bincount(support.atom, np.square(x), k) + 1e-30
    shifts, most = np.zeros(k, np.int64), np.full(k, 1e-3)
    for axis, stride in ((2, canvas.pitch), (3, 1)):
        for sign in (-1, 1) if atoms.shape[axis] > 1 else ():
            moved = Support(support.position + sign * stride, support.atom)
            kept = canvas.grid.kind[moved.position] != OUTSIDE
            edge = (slice(None),) * axis + (-1 if sign > 0 else 0,)
            entering = canvas.collect(residual, k, moved[kept], x[kept])[edge]
            entering = np.maximum(entering / usage[:, None, None], floor)
            rolled = np.roll(before, -sign, axis)
            lost = np.square(rolled[edge]).sum(axis=(1, 2))
            dropped = np.bincount(support.atom, np.square(x) * ~kept, k) / usage
            gain = np.square(entering).sum(axis=(1, 2)) - 1.5 * lost - dropped / 4
            rolled[edge], better = entering, gain > most
            atoms[better], shifts[better] = rolled[better], sign * stride
            most = np.maximum(most, gain)
    return shifts
