"""The prior of restoration: the paper's penalty, on the cosine transform of patches.

Every 4 x 4 patch pays ``WEIGHT * log(1 + GAIN * theta * d^2)`` for each coefficient d
but its mean. Texture and shading have few such coefficients, though many differences.
The constants make the same ``theta`` and ``data_weight`` suit this and the paper's
prior. As there, channels pay the penalty of their mean ``d^2``.
"""

from typing import Any

import numpy as np

from ..._compute.elementary import log
from ..._compute.jit import helper, kernel
from ..._compute.threads import parallel_for
from ..._compute.vectors import LINE, aligned_zeros, load, minimum, splat, store
from ..._typing import Array

SIDE, WEIGHT, GAIN = 4, 3 / 16, 10.0
_LANES = LINE // 4
_NEAR, _FAR = np.cos(np.pi / 8) / np.sqrt(2), np.sin(np.pi / 8) / np.sqrt(2)


@helper
def _analyse(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Return the orthonormal cosine transform of four vectors."""
    outer, inner = (a + d) * 0.5, (b + c) * 0.5
    first, third = (a - d) * _NEAR + (b - c) * _FAR, (a - d) * _FAR - (b - c) * _NEAR
    return outer + inner, first, outer - inner, third


@helper
def _synthesise(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any]:
    """Undo ``_analyse``."""
    outer, inner = (a + c) * 0.5, (a - c) * 0.5
    wide, narrow = b * _NEAR + d * _FAR, b * _FAR - d * _NEAR
    return outer + wide, inner + narrow, inner - narrow, outer - wide


@helper
def _four(rows: Array, c: int, top: int, down: int, j: int, right: int) -> Any:
    """Load four vectors of channel ``c``, each a step on; rows wrap round."""
    return (
        load(rows, (c, top & 3, j), LINE),
        load(rows, (c, (top + down) & 3, j + right), LINE),
        load(rows, (c, (top + 2 * down) & 3, j + 2 * right), LINE),
        load(rows, (c, (top + 3 * down) & 3, j + 3 * right), LINE),
    )


@helper
def _shrink_band(
    band: Array, p: int, scale: float, curvatures: Array, work: Array
) -> None:
    """Replace the ``p``-th vertical coefficients of a row of patches by their gradient.

    ``curvatures`` are the penalty's at zero, for each patch. The last channel of
    ``work`` receives the product of each patch's four factors ``1 + scale d^2``.
    """
    n_channels, _, size = band.shape
    zero, has_first = splat(0, band, LINE), min(p, 1)  # The patch's mean is free.
    for j in range(_LANES, size - _LANES, _LANES):
        e0 = e1 = e2 = e3 = zero
        for c in range(n_channels):
            d0, d1, d2, d3 = _analyse(*_four(band, c, p, 0, j, 1))
            e0, e1, e2, e3 = e0 + d0 * d0, e1 + d1 * d1, e2 + d2 * d2, e3 + d3 * d3
        e0, e1 = e0 * (scale * has_first) + 1, e1 * scale + 1
        e2, e3 = e2 * scale + 1, e3 * scale + 1
        store(work, (n_channels, p, j), minimum(e0 * e1 * e2 * e3, 1e38))
        most = load(curvatures, (j,), LINE)
        e0, e1, e2, e3 = most * has_first / e0, most / e1, most / e2, most / e3
        for c in range(n_channels):
            d0, d1, d2, d3 = _analyse(*_four(band, c, p, 0, j, 1))
            parts = _synthesise(d0 * e0, d1 * e1, d2 * e2, d3 * e3)
            for i in range(SIDE):
                store(work, (c, i, j), parts[i])
    for c in range(n_channels):
        for j in range(_LANES, size - _LANES, _LANES):
            d0, d1, d2, d3 = _four(work, c, 0, 1, j, -1)
            store(band, (c, p, j), (d0 + d1) + (d2 + d3))


@kernel
def _sweep_patches(
    u: Array, theta: float, out: Array, sums: Array, space: Array, start: int, stop: int
) -> None:
    """Fill rows ``start:stop``, counted through all images, of ``out`` and ``sums``."""
    _, n_channels, height, width = u.shape
    size = space.shape[2]
    rows, totals = space[:n_channels], space[n_channels : 2 * n_channels]
    band, work = space[2 * n_channels : 3 * n_channels], space[3 * n_channels :]
    curvatures, factors = space[-1, 0], work[n_channels]
    for j in range(width - SIDE + 1):
        curvatures[_LANES + j] = 2 * WEIGHT * GAIN * theta
    first = max(start - SIDE + 1, start // height * height)
    for row in range(first, stop):
        n, i = divmod(row, height)
        value = 0.0
        if i + SIDE <= height:  # Patches start in this row.
            for c in range(n_channels):
                for r in range(i if row == first or i == 0 else i + 3, i + SIDE):
                    source, target = u[n, c, r], rows[c, r & 3, _LANES:]
                    for j in range(width):
                        target[j] = source[j]
                for j in range(_LANES, size - _LANES, _LANES):
                    parts = _analyse(*_four(rows, c, i, 1, j, 0))
                    for p in range(SIDE):
                        store(band, (c, p, j), parts[p])
            for p in range(SIDE):
                _shrink_band(band, p, GAIN * theta / n_channels, curvatures, work)
            for j in range(np.uintp(_LANES), np.uintp(_LANES + width - SIDE + 1)):
                product = np.float64(factors[0, j]) * factors[1, j]
                value += log(product * factors[2, j] * factors[3, j])
            for c in range(n_channels):
                for j in range(_LANES, size - _LANES, _LANES):
                    parts = _synthesise(*_four(band, c, 0, 1, j, 0))
                    for p in range(SIDE):
                        at = c, (i + p) & 3, j
                        store(totals, at, load(totals, at, LINE) + parts[p])
        for c in range(n_channels):
            source, target = totals[c, i & 3, _LANES:], out[n, c, i]
            for j in range(width if row >= start else 0):
                target[j] = source[j]
            for j in range(width):
                source[j] = 0
        if row >= start:
            sums[row] = WEIGHT * n_channels * value


class Texture:
    """The prior, for float32 images. ``value`` is that at the last gradient."""

    value = 0.0

    def gradient(self, u: Array, theta: float) -> Array:
        out, sums = np.empty_like(u), np.empty(len(u) * u.shape[2])
        size = (u.shape[3] // _LANES + 3) * _LANES  # With a vector of zeros each side.

        def task(start: int, stop: int) -> None:
            space = aligned_zeros((4 * u.shape[1] + 2, SIDE, size), np.float32)
            _sweep_patches(u, float(theta), out, sums, space, start, stop)

        parallel_for(task, len(sums), work=60 * u.size)
        self.value = float(sums.sum())
        return out

    def power(self, down: Array, right: Array) -> Array:
        """Return the curvature at zero over ``2 theta``, at these frequencies."""
        means = (
            4 * np.square(np.cos(np.pi * f) * np.cos(2 * np.pi * f))
            for f in (down, right)
        )
        return WEIGHT * GAIN * (SIDE**2 - next(means) * next(means))
