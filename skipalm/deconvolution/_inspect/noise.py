"""The noise of a detector, and its measurement from the blurred data alone."""

from collections.abc import Sequence
from functools import reduce
from math import comb
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .._model import Noise

RISING = 3.0  # Standard errors, by which a variance that rises shows photons.
_LEAST_SAMPLES = 24
_DENSE = 4096  # In windows up to this size, a difference is taken at every entry.
_MOST_SQUARE = 25.0  # Squares above this many variances are hot pixels or edges.
# Where the bins end, as shares of the samples: sources may fill very few of them.
_SHARES = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, *(1 - 0.1 / 2 ** np.r_[:8])])


class NoiseSurvey(NamedTuple):
    """The best model of each kind, and what speaks for that of photons."""

    gaussian: Noise
    poisson: Noise
    rise: float = 0.0  # Of the variance with the mean, in standard errors.
    misfit: float = 0.0  # The mean squared relative error of the line, beyond chance.
    are_counts: bool = False  # Whether photons are far likelier, value by value.

    @property
    def shows_photons(self) -> bool:
        return self.rise > RISING or self.are_counts


def order_of_differences(ndim: int) -> int:
    """Return that along each axis, in which the noise is measured."""
    return max(8 // ndim, 2)


def _differences(window: Array, orders: Sequence[int]) -> Array:
    """Return rows of squared differences, the means they belong to, and box means.

    Blur leaves only noise in differences of a high order. Given the box mean, both
    other rows have the same expectation for photons, however few there are.
    """
    parts = [window] * 3
    for axis, order in enumerate(orders):
        if not order:
            continue
        taps = np.array([(-1) ** i * comb(order, i) for i in range(order + 1)])
        taps = taps / np.sqrt(comb(2 * order, order))
        n, stride = window.shape[axis] - order, 1 + (window.size > _DENSE)
        cuts = [
            (slice(None),) * axis + (slice(i, i + n, stride),) for i in range(order + 1)
        ]
        filters = taps, taps**2, np.full(order + 1, 1 / (order + 1))
        parts = [
            reduce(np.add, map(np.multiply, row.tolist(), (part[cut] for cut in cuts)))
            for row, part in zip(filters, parts, strict=True)
        ]
    rows = np.array([np.square(parts[0]), *parts[1:]]).reshape(3, -1)
    gaps = np.isnan(rows[0])
    return rows[:, ~gaps] if gaps.any() else rows


def _samples(windows: Sequence[Array], plans: Sequence[Sequence[int]]) -> Array:
    """Return the differences by the first of ``plans`` that gaps leave enough of."""
    rows = np.zeros((3, 0))
    for plan in plans:
        orders = np.minimum(plan, np.subtract(windows[0].shape, 1) // 2).tolist()
        if any(orders):
            rows = np.hstack([_differences(window, orders) for window in windows])
        if rows.shape[1] >= max(_LEAST_SAMPLES, len(windows) * windows[0].size // 400):
            break
    return rows


def _typical(squares: Array) -> float:
    """Return the variance behind Gaussian ``squares``, a few of which are wild."""
    variance = float(np.median(squares)) / 0.455
    if variance < 1e-10 and np.mean(squares > 1e-10) > 0.2:  # Rounded to integers.
        variance = float(squares.mean())
    for _ in range(2):
        variance = float(np.minimum(squares, 9 * variance).mean()) / 0.995
    return variance


def _fit_line(rows: Array, chance: float) -> tuple[Noise, float, float]:
    """Fit the variance to the mean, in bins of like brightness.

    The mean of n squares has a relative variance of ``chance / n``. Also return the
    gain's standard error, and the line's misfit.
    """
    squares, means, boxes = rows
    edges = np.unique(np.sort(boxes)[(_SHARES * boxes.size).astype(int)])
    # Rounding must not decide the bin of a mean that equals an edge.
    bins = np.add.reduce(boxes > (edges[:, None] + 1e-6), axis=0, dtype=np.uint8)
    bins = bins.astype(np.intp)
    counts = np.bincount(bins)
    used = counts > 0
    level = np.bincount(bins, means)[used] / counts[used]
    n, kept = counts[used], squares
    found = np.bincount(bins, kept)[used] / n
    least = 1e-3 * float(np.median(found)) + 1e-14
    model, design = np.maximum(found, least), np.array([level, np.ones(len(n))])
    for round_ in range(6):
        # A bin counts as at most 5% exact, and less if it lies far off the line.
        error = chance / n + 0.05**2
        weights = 1 / (error + np.log(found / model + 1e-3) ** 2 / 4) / model**2
        covariance = np.linalg.pinv((design * weights) @ design.T, 1e-13, True)
        gain, constant = covariance @ (design @ (weights * found))
        model = np.maximum(gain * level + constant, np.maximum(found / 10, least))
        if round_ % 2 == 0:
            ceiling = np.zeros(len(counts))
            ceiling[used] = _MOST_SQUARE * np.minimum(model, found) + 2 * gain**2
            kept = np.minimum(squares, ceiling[bins])
            found = np.bincount(bins, kept)[used] / n
    shares = np.sqrt(n) / np.sqrt(n).sum()
    misfits = np.minimum(np.log(found / model + 1e-3) ** 2, 1) - 2 * chance / n
    # The line says nothing of what is darker than these samples, and may end at zero.
    line = Noise(float(gain), float(constant), floor=float(model.min()) / 2)
    return line, float(np.sqrt(abs(covariance[0, 0]))), float(shares @ misfits)


def _evidence(squares: Array, one: Array, other: Array, chance: float) -> float:
    """Return twice the log-likelihood ratio of ``one`` variance to the ``other``.

    No square counts as more than _MOST_SQUARE variances, so an outlier decides nothing.
    """
    costs = [np.log(v) + np.minimum(squares / v, _MOST_SQUARE) for v in (one, other)]
    return float(np.sum(costs[1] - costs[0])) * 2 / chance


def survey(windows: Sequence[Array]) -> NoiseSurvey:
    """Measure the noise in windows of one shape, with NaN for what is unknown."""
    ndim = windows[0].ndim
    low, high = (f.reduce(windows, axis=None) for f in (np.fmin, np.fmax))
    if not low < high:
        return NoiseSurvey(Noise(0.0, 0.0), Noise(0.0, 0.0))
    low, unit = float(low), float(high - low)
    scaled = [((window - low) / unit).astype(np.float32) for window in windows]
    along_last = [[0] * (ndim - 1) + [order] for order in (4, 2, 1)]
    rows = _samples(scaled, [[order_of_differences(ndim)] * ndim, *along_last])
    variance = _typical(rows[0]) * unit**2 if rows.size else 0.0
    gaussian = Noise(0.0, variance)
    if rows.shape[1] < _LEAST_SAMPLES:
        return NoiseSurvey(gaussian, gaussian)

    chance = 3.0 if windows[0].size > _DENSE else 7.0  # Neighbours share their noise.
    line, error, misfit = _fit_line(rows, chance)
    line, error = line.in_units(-low / unit, 1 / unit), error * unit
    rows = rows.astype(float)
    rise, means = line.gain / (error or np.inf), rows[1] * unit + low
    squares, fitted, rival, are_counts = rows[0] * unit**2, line, gaussian, False

    def evidence(one: Noise, other: Noise) -> float:
        return _evidence(squares, one.variance(means), other.variance(means), chance)

    # Plain counts, in any units, have no constant. That leaves the gain far more exact.
    if means.mean() > 0 <= low:
        kept = np.minimum(squares, _MOST_SQUARE * line.variance(means))
        weights = 1 / (means + means.mean() / 4)
        plain = Noise(float(kept @ weights / (means @ weights)), 0.0)
        if abs(line.gain - plain.gain) < 2.5 * error or rise < RISING:
            line = plain
        if plain.gain > 0 < variance:
            # Whole numbers whose variance is their mean are counts until refuted.
            is_whole = not np.any(np.mod(windows, 1) > 0)
            is_unit = abs(np.log(plain.gain)) < RISING * np.sqrt(chance / len(means))
            least = -(RISING**2) if is_whole and is_unit else RISING**2
            are_counts = evidence(plain, gaussian) > least
            rival = plain if are_counts else gaussian
    # On an offset, a few bright lines leave the slope unsure, but not the rise itself.
    is_steeper = fitted.variance(means.max()) > 2 * rival.variance(means.max()) > 0
    if is_steeper and evidence(fitted, rival) > RISING**2:
        line, are_counts = fitted, True
    poisson = line if line.gain > 0 else gaussian
    return NoiseSurvey(gaussian, poisson, rise, misfit, are_counts)
