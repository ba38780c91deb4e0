"""The background: the level that a scene rests on, and never falls below."""

from functools import reduce
from itertools import combinations_with_replacement
from math import prod
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .._model import Noise

# In a sparse scene, most values lie within this share of the range from the lowest.
_SPARSE = 0.12
SURE_SHARE = 0.15  # A level is a floor if this much of the data lies on it.
_CUT = 1.5  # Deviations above the level, beyond which a value is signal.
# The mean and the share of unit Gaussian noise below that cut.
_CUT_MEAN, _CUT_SHARE = -0.139, 0.933
# A floor that slopes must hold this share of the data.
_MOSTLY = 0.4
# In deviations of a box's mean: nothing lies further below it, and something this high.
_DEEPEST, _LEAST_SOURCE = 5.0, 15.0
_FAULTY = 0.02  # Of the data, at most.
_BOXES_PER_TERM, _CLIPPINGS = 10, 6


class Floor(NamedTuple):
    level: float
    share: float  # Of the data, that lies on it within the noise.


def block_means(data: Array, sides: list[int]) -> Array:
    """Return the means of boxes that tile ``data``; gaps make a box NaN."""
    for axis, side in enumerate(sides):
        n = data.shape[axis] // side * side
        cuts = ((slice(None),) * axis + (slice(i, n, side),) for i in range(side))
        data = reduce(np.add, (data[cut] / np.float32(side) for cut in cuts))
    return data


def polarity(window: Array) -> int:
    """Return 1 for sparse light on a dark ground, -1 for the reverse, and else 0."""
    sides = [3 if n >= 24 else 1 for n in window.shape]
    means = np.sort(block_means(window, sides), axis=None)
    means = means[~np.isnan(means)]
    for sign, ordered in ((1, means), (-1, -means[::-1])) if means.size else ():
        low, middle = ordered[len(means) // 10], ordered[len(means) * 6 // 10]
        rise = ordered[-1] - low
        if middle - low < _SPARSE * rise and low - ordered[0] < rise / 4:
            return sign
    return 0


def side_of(data: Array, level: float) -> int:
    """Return -1 if a given ``level`` is the continuum of dark lines, and else 1."""
    is_high = level > (np.nanmin(data) + np.nanmedian(data)) / 2
    return -1 if is_high and polarity(data) < 0 else 1


def share_below(data: Array, level: float, variance: float) -> float:
    """Return the share of ``data`` that noise cannot have put so far below ``level``.

    A few such places may be faults of the detector, and count as none.
    """
    sides = np.minimum(9 if data.ndim == 1 else 3, data.shape).tolist()
    means = block_means(data, sides)
    means = means[~np.isnan(means)]
    if not means.size:
        return 0.0
    depth = _DEEPEST * np.sqrt(variance / prod(sides)) + 1e-3 * np.ptp(means)
    share = float(np.mean(level - means > depth + 1e-6 * abs(level)))
    return share if share > _FAULTY else 0.0


def _box_sides(shape: tuple[int, ...], widths: Array) -> list[int]:
    most = np.maximum(np.array(shape) // 4, 1)
    return np.clip(np.rint(3 * widths), 3, most).astype(int).tolist()


def find_floor(data: Array, widths: Array, noise: Noise, zero: float) -> Floor:
    """Return the lowest level on which ``data``, which have no gaps, settle.

    Sharp data dip lower than blurred ones. So unless much lies on that level, the one
    returned is lower still, though not below ``zero`` for data that are not.
    """
    sides = _box_sides(data.shape, widths)
    means = np.sort(block_means(data, sides), axis=None)
    sums, lowest = np.cumsum(means, dtype=float), float(means[0])
    level = float(means[len(means) // 100])
    for _ in range(12):
        deviation = float(np.sqrt(noise.variance(level) / prod(sides)))
        count = max(int(means.searchsorted(level + _CUT * deviation, "right")), 1)
        level = sums[count - 1] / count - _CUT_MEAN * deviation
    share = min(count / len(means) / _CUT_SHARE, 1.0)
    lack = max(1 - share / SURE_SHARE, 0.0)
    lower = level - 2 * lack * max(float(means[len(means) // 2]) - level, 0)
    if lowest >= zero - 5.5 * deviation:
        lower = max(lower, min(level, zero))
    if noise.gain > 0:  # No light is darker than no photons.
        lower = max(lower, min(level, -noise.constant / noise.gain))
    return Floor(float(lower), share)


def _powers(places: list[Array], shape: tuple[int, ...]) -> list[Array]:
    """Return the terms of a quadratic in the places along each axis; they broadcast."""
    axes = np.ix_(*(2 * at / n - 1 for at, n in zip(places, shape, strict=True)))
    return [a * b for a, b in combinations_with_replacement([np.ones(1), *axes], 2)]


def sloping_floor(data: Array, widths: Array, noise: Noise) -> Array | None:
    """Return a quadratic on which most of ``data`` lie, if sources rise from one.

    A level below such a sky would leave it to be drawn by the sources' prior.
    """
    sides = _box_sides(data.shape, widths)
    means = block_means(data, sides)
    centres = [
        (np.arange(n) + 0.5) * s for n, s in zip(means.shape, sides, strict=True)
    ]
    terms = list(np.broadcast_arrays(*_powers(centres, data.shape)))
    design, means = np.reshape(terms, (len(terms), -1)).T, means.ravel()
    if len(means) < _BOXES_PER_TERM * len(terms):
        return None
    resting = means <= np.quantile(means, 0.9)
    for _ in range(_CLIPPINGS):
        rows = design[resting]
        weights = np.linalg.lstsq(rows.T @ rows, means[resting] @ rows, rcond=None)[0]
        level = design @ weights
        heights = (means - level) / np.sqrt(noise.variance(level) / prod(sides))
        resting = heights < max(2.0, np.quantile(heights, _MOSTLY))
    rests = np.mean(abs(heights) < 2) > _MOSTLY and heights.min() > -_DEEPEST
    if not (rests and heights.max() > _LEAST_SOURCE):
        return None
    whole = _powers([np.arange(n) + 0.5 for n in data.shape], data.shape)
    return reduce(np.add, (w * term for w, term in zip(weights, whole, strict=True)))
