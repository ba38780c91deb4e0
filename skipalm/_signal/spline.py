"""A robust cubic spline through each row of an array with gaps.

It is a P-spline (Eilers and Marx 1996) on the means of short bins, with a slight
penalty on second differences. Iteratively reweighted least squares fits it with the
weights of Geman and McClure, ``1 / (1 + (r / s)^2)^2``.
"""

from functools import lru_cache

import numpy as np
from scipy import interpolate, linalg, ndimage

from .._typing import Array

_STIFFNESS = 5e-5  # Bridges gaps. Ten times as much already loses a steep drift.
_OFF_CENTRE = 0.08  # Of a bin.
_OUTLIER = 4.0  # In median residuals: 2.7 standard deviations, if they are normal.

# The pairs of a segment's four coefficients, and their share in its two penalties.
_FIRST, _SECOND = np.triu_indices(4)
_D2, _D1 = np.diff(np.eye(4), 2, axis=0), np.array([0, -1, 1, 0])
_CURVATURE, _TENSION = (_D2.T @ _D2)[_FIRST, _SECOND], _D1[_FIRST] * _D1[_SECOND]


@lru_cache(16)
def spline_basis(length: int, count: int | None = None) -> Array:
    """Return the four cubic B-splines on a segment, or on ``count`` entries of it."""
    t = (np.arange(count or length) + 0.5) / length
    return interpolate.BSpline.design_matrix(t, np.arange(-3.0, 5), 3).toarray().T


def spline_values(coefficients: Array, segment: Array) -> Array:
    """Return each row's spline, given the basis on one ``segment``."""
    windows = np.lib.stride_tricks.sliding_window_view(coefficients, 4, axis=1)
    return (windows.reshape(-1, 4) @ segment).reshape(len(coefficients), -1)


def binned(rows: Array, size: int) -> Array:
    """Return the mean of each run of ``size`` entries.

    It is NaN if the observed entries lie to one side, where a trend would bias it.
    """
    n_bins = rows.shape[1] // size
    runs = rows[:, : n_bins * size].reshape(len(rows), n_bins, size)
    means = runs @ np.full(size, 1 / size)
    holed = np.isnan(means)
    if holed.any():
        seen = ~np.isnan(runs[holed])
        counts, moments = seen.sum(axis=1), seen @ (np.arange(size) - (size - 1) / 2)
        centred = abs(moments) < counts * max(size * _OFF_CENTRE, 0.51)
        sums = np.nansum(runs[holed], axis=1, dtype=np.float64)
        means[holed] = sums / np.where(centred, counts, np.nan)
    return means


def medians(values: Array) -> Array:
    """Return each row's median without its NaN, as a column; 0 if it has no other."""
    middle = np.count_nonzero(~np.isnan(values), axis=1) // 2
    return np.nan_to_num(np.sort(values, axis=1)[np.arange(len(values)), middle, None])


def _least_squares(
    values: Array, weights: Array, segment: Array, empty: Array
) -> Array:
    """Return the coefficients of each row's spline, all from one banded system.

    Amid ``empty`` segments it also has tension, so that a long gap stays level.
    """
    (n_rows, n_segments), length = empty.shape, segment.shape[1]
    products = segment[_FIRST] * segment[_SECOND]
    sums = (products @ weights.reshape(-1, length).T).reshape(-1, *empty.shape)
    moments = (segment @ (weights * values).reshape(-1, length).T).reshape(
        4, n_rows, -1
    )
    # Stiffness fades with the weights, or a stretch once lost would never be regained.
    held = weights.reshape(*empty.shape, length).mean(axis=2)
    stiffness = _STIFFNESS * length * np.where(empty, 1, np.maximum(held, 0.01))
    idle = ndimage.minimum_filter1d(empty, 5)
    sums += _CURVATURE[:, None, None] * stiffness + _TENSION[:, None, None] * (
        stiffness * idle
    )
    bands = np.zeros((4, n_rows, n_segments + 3))
    right = np.zeros(bands.shape[1:])
    for i, j, part in zip(_FIRST, _SECOND, sums, strict=True):
        bands[j - i, :, i : i + n_segments] += part
    for first, part in enumerate(moments):
        right[:, first : first + n_segments] += part
    bands[0] += 1e-10  # A row with nothing observed stays at zero.
    solution = linalg.solveh_banded(
        bands.reshape(4, -1), right.ravel(), lower=True, check_finite=False
    )
    return solution.reshape(n_rows, -1)


def robust_spline(bins: Array, segment: Array, from_below: bool, rounds: int) -> Array:
    """Return coefficients, reweighting so that the outlying bins cease to count."""
    level = medians(bins)
    padding = (0, 0), (0, -bins.shape[1] % segment.shape[1])
    centred = np.pad(bins - level, padding, constant_values=np.nan)
    weights, values = 1.0 * ~np.isnan(centred), np.nan_to_num(centred)
    empty = ~weights.reshape(len(bins), -1, segment.shape[1]).any(axis=2)
    least = 1e-9 * abs(values).max(axis=1, keepdims=True) + 1e-300
    for _ in range(rounds):
        coefficients = _least_squares(values, weights, segment, empty)
        residual = centred - spline_values(coefficients, segment)
        sizes = abs(residual)
        scale = medians(np.where(residual < 0, sizes, np.nan) if from_below else sizes)
        outlying = np.maximum(2 * residual, 0) if from_below else sizes
        outlying /= _OUTLIER * np.maximum(scale, least)
        weights = np.fmax(1 / np.square(1 + np.square(outlying)), 0)  # NaN gives 0.
    return _least_squares(values, weights, segment, empty) + level
