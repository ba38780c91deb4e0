"""Values that are sharper than the PSF allows: hot and dead pixels, and cosmic rays.

A value x is held against a rank r of its neighbours, and against the foot f of the
entries a little further out. It is an outlier if ``x - r`` exceeds the noise plus a
multiple of ``r - f``. The PSF, put through the same test, sets that multiple. Dips are
judged alike. Beside an outlier, half the multiple suffices, so that a track goes whole.
The idea is van Dokkum's (2001).
"""

import numpy as np

from ..._signal.box import box_means
from ..._typing import Array
from .._model import Noise

CLEAR = 5.0  # Deviations of the noise.
_MARGIN = 2.5  # An outlier is this many times sharper than the PSF,
_LEAST_RATIO, _UNKNOWN_RATIO = 1.5, 4.0  # and at least so sharp.
_RING = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]).T
_LINE = np.array([(0, j) for j in (-1, 1, -2, 2, -3, 3, -4, 4)]).T
_STEPS = 8  # By which a clump or a track is followed.
_BATCH = 1_000_000  # Values that are looked at together.


def _around(planes: Array, at: Array) -> tuple[Array, int]:
    """Return the places round each of ``at``, and how many of them are near it."""
    is_line = planes.shape[1] == 1
    steps = _LINE if is_line else np.hstack([_RING, 2 * _RING])
    places = at[:, None] + np.pad(steps, [(1, 0), (0, 0)])[..., None]
    last = np.array(planes.shape)[:, None, None] - 1
    return (last - abs(last - abs(places))).clip(0), 6 if is_line else 8  # Mirrored.


def _standing_out(planes: Array, at: Array, sign: Array) -> tuple[Array, Array]:
    """Return ``x - r`` and ``r - f``, with rows for single values, pairs and tracks.

    A track in a signal is a run of three.
    """
    places, n = _around(planes, at)
    own, around = sign * planes[*at], sign * planes[*places]
    around = np.where(np.isnan(around), own, around)
    ranks = np.sort(around[:n], axis=0)[[-1, -2, n // 2]]
    return own - ranks, ranks - np.partition(around, 1, axis=0)[1]


def _ratios(psf: Array | None) -> Array:
    """Return the largest ``(x - r) / (r - f)`` that the scene may have, as a column."""
    if psf is None:
        return np.array([[_UNKNOWN_RATIO], [_UNKNOWN_RATIO], [np.inf]])
    psf = np.atleast_2d(psf)
    planes = psf.reshape(-1, *psf.shape[-2:])
    planes = np.pad(planes, [(0, 0), (2 * (len(planes[0]) > 1),) * 2, (4, 4)])
    at = np.array(np.nonzero(planes > planes.max() / 5))
    excess, rise = _standing_out(planes, at, np.ones(1))
    ratios = excess.clip(0) / np.maximum(rise, 1e-9 * planes.max())
    ratios = np.maximum(_MARGIN * ratios.max(axis=1, keepdims=True), _LEAST_RATIO)
    if len(planes[0]) == 1:  # A spectrometer's lines may be half as wide elsewhere.
        ratios[1:] = ratios[1:].clip(_UNKNOWN_RATIO)
    return np.where(ratios > 1e3, np.inf, ratios)


def find_outliers(
    data: Array, psf: Array | None, noise: Noise, tracks: bool = True
) -> Array:
    """Return a mask of ``data``, whose last two axes are those of the detector.

    A signal has a height of 1. Without ``tracks``, thin lines are spared.
    """
    planes = data.reshape(-1, *data.shape[-2:])
    found = np.zeros(planes.shape, bool)
    if planes.shape[2] < _LINE.size:
        return found.reshape(data.shape)
    if psf is not None and psf.ndim > 1 and len(planes[0]) > 1 == psf.shape[-2]:
        psf = np.pad(psf, [(0, 0)] * (psf.ndim - 2) + [(1, 1), (0, 0)])
    ratios, step = _ratios(psf), max(_BATCH // planes[0].size, 1)
    ratios[-1] = ratios[-1] if tracks else np.inf
    dtype = np.result_type(planes, np.float32)
    for first in range(0, len(planes), step):
        part = np.s_[first : first + step]
        _mark(planes[part].astype(dtype), ratios, noise, found[part])
    return found.reshape(data.shape)


def _mark(planes: Array, ratios: Array, noise: Noise, found: Array) -> None:
    known = np.where(gaps, 0, planes) if (gaps := np.isnan(planes)).any() else planes
    rough = planes - box_means(known, 3)
    variances = noise.variance(
        planes - rough / 2 if noise.gain else np.zeros((1, 1, 1))
    )
    # Noise that neighbours share is rougher than its highest frequencies show.
    sampled = np.s_[:, ::3, :: 4 if planes.shape[1] > 1 else 13]
    with np.errstate(all="ignore"):
        ratio = rough[sampled] ** 2 / variances[sampled]
    if (ratio := ratio[np.isfinite(ratio)]).size:
        variances *= max(2 * np.median(ratio), 1)
    least = (CLEAR * np.sqrt(variances)).astype(planes.dtype)
    at = np.array(
        np.unravel_index(np.flatnonzero(abs(rough) > 0.6 * least), found.shape)
    )
    least = np.broadcast_to(least, found.shape)
    signs = np.sign(rough[*at])
    for step in range(_STEPS * bool(at.size)):  # A clump goes from its peak outwards.
        excess, rise = _standing_out(planes, at, signs)
        with np.errstate(invalid="ignore"):
            allowed = least[*at] + ratios * rise / (1 + (step > 0))
        hit = (excess > allowed).any(axis=0)
        if not hit.any():
            break
        at, signs = at[:, hit], signs[hit]
        found[*at] = True
        places, n = _around(planes, at)
        planes[*at] -= signs * (excess + rise)[0, hit]  # It sinks to the foot.
        at, signs = places[:, :n].reshape(3, -1), np.tile(signs, n)
        fresh = np.unique(np.ravel_multi_index(at, planes.shape), return_index=True)[1]
        at, signs = at[:, fresh], signs[fresh]


def ceiling_of(data: Array, white: float | None = None) -> float:
    """Return the value at which ``data`` saturate, or infinity if they never do.

    Unless ``white`` is given, it takes a plateau: far more values at the very top than
    noise leaves at the next three levels.
    """
    peak = float(np.fmax.reduce(data, axis=None))
    if white is not None:
        return white if peak == white else np.inf
    n_clipped = np.count_nonzero(data == peak)
    if n_clipped < 4:
        return np.inf
    counts = np.unique(data[data < peak], return_counts=True)[1]
    return peak if len(counts) > 32 and n_clipped > counts[-3:].sum() else np.inf
