"""A PSF as users hold it, and the measures and changes of its shape."""

from functools import reduce

import numpy as np
from scipy import ndimage, sparse

from ..._typing import Array
from .._model import Noise
from .floor import block_means
from .gaps import filled
from .outliers import find_outliers

_MOST_NEGATIVE = 0.25  # Of the peak. Noise dips less; a filter with lobes dips more.
_CLEAR = 3  # Noise deviations, above which an entry shows light by itself.
_BLOCKS = 7  # Along each axis of a PSF, in which its offset is sought.
_TAIL = 0.002  # The share of a PSF, on one side, that may wrap round the grid.
_LOBES = 4  # Of the windowed sinc that resamples a PSF.


def cleaned(measured: Array) -> Array:
    """Return a PSF that is odd in each size, non-negative, and sums to 1.

    Its centre is the entry at ``shape // 2``, which a zero at the end of each even
    axis keeps in the middle.
    """
    if min(measured.shape[-2:]) >= _BLOCKS and measured.max() > 0:
        measured = measured.copy()  # Margins of zeros were not recorded.
        recorded = measured[ndimage.find_objects(np.uint8(measured != 0))[0]]
        if min(recorded.shape[-2:]) < _BLOCKS:
            recorded = measured
        # That median is 0.6745 sqrt(70) for noise of unit variance.
        noise = float(np.median(abs(np.diff(recorded, 4)))) / 5.64
        recorded[...] = _without_faults(recorded, noise)
        recorded -= _offset(recorded, noise)
    if measured.sum() <= 0 or measured.min() < -_MOST_NEGATIVE * measured.max():
        raise ValueError(
            "kernel_init must be non-negative, but for noise, and not all zero; it "
            f"runs from {measured.min():.3g} to {measured.max():.3g}. If it is a "
            "measured PSF, subtract less background, or average more beads."
        )
    psf = _recentred(without_noise(measured))
    psf = np.pad(psf, [(0, 1 - n % 2) for n in psf.shape])
    return psf / psf.sum()


def _without_faults(measured: Array, noise: float) -> Array:
    """Fill in bad pixels, unless the PSF is itself that fine, as a shake may be."""
    planes, least = np.atleast_2d(measured), max(noise, 1e-3 * measured.max())
    faults = find_outliers(planes, None, Noise(0.0, least**2))
    if not faults.any():
        return measured
    coarse = ndimage.median_filter(planes, 3, axes=(-2, -1))
    row, column = np.unravel_index(coarse.argmax(), coarse.shape)[-2:]
    # A core that is narrower than a pixel is no fault.
    faults[..., max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2] = False
    mended = filled(np.where(faults, np.nan, planes))
    is_broad = coarse.sum() > 0.7 * mended.sum() > 0 and np.ptp(coarse) > 10 * noise
    return mended.reshape(measured.shape) if is_broad else measured


def _offset(measured: Array, noise: float) -> float:
    """Return the level on which the darkest third of a PSF lies; wings keep falling."""
    count = _BLOCKS * (3 if measured.ndim == 1 else 1)  # A line has no dark corners.
    sides = [max(n // count, 1) for n in measured.shape]
    means = np.sort(block_means(measured, sides), axis=None)
    lowest, level, third = means[[0, len(means) // 6, len(means) // 3]]
    is_flat = third - lowest < abs(level) / 10 + 4 * noise / np.sqrt(np.prod(sides))
    fades_out = 0 <= 2 * min(lowest, measured.min() + 2 * _CLEAR * noise) < third
    if fades_out or not is_flat or 3 * level > 2 * measured.max():
        return 0.0
    return float(np.median(means[means <= third + 2 * (third - lowest)]))


def _recentred(psf: Array) -> Array:
    """Roll the core to the centre, if that lies far outside it, as in FFT order."""
    moves, is_far = [], False
    for profile in _profiles(np.square(psf)):
        n = len(profile)
        mean = profile @ np.exp(2j * np.pi * np.arange(n) / n) / profile.sum()
        middle = round(np.angle(mean) * n / 2 / np.pi) % n
        lags = (np.arange(n) - middle + n // 2) % n - n // 2
        radius = np.sqrt(profile @ lags**2 / profile.sum())
        moves.append(n // 2 - middle if abs(mean) > 0.5 else 0)
        is_far |= abs(moves[-1]) > 3 * radius + 2
    return np.roll(psf, moves, range(psf.ndim)) if is_far else psf


def without_noise(measured: Array) -> Array:
    """Average the faint wings. Clipping alone would turn their noise into a halo."""
    if measured.min() >= 0:
        return measured
    noise = np.sqrt(np.mean(np.square(measured[measured < 0])))
    psf, settled = np.zeros_like(measured), np.zeros(measured.shape, bool)
    for side in (1, 3, 7, 15):
        left = ndimage.uniform_filter(1.0 * ~settled, side, mode="constant")
        total = ndimage.uniform_filter(measured * ~settled, side, mode="constant")
        count = np.maximum(left * side**measured.ndim, 1)
        mean = total * side**measured.ndim / count
        clear = ~settled & (mean > _CLEAR * noise / np.sqrt(count))
        if side == 1:  # Among many entries, noise alone passes here and there.
            around = ndimage.uniform_filter(measured, 3, mode="constant")
            clear &= around > _CLEAR * noise / np.sqrt(3**measured.ndim)
        psf[clear] = mean[clear]
        settled |= clear
    return psf if psf.any() else measured.clip(0)


def _profiles(psf: Array) -> list[Array]:
    others = (tuple(np.delete(range(psf.ndim), axis)) for axis in range(psf.ndim))
    return [psf.sum(axis=axes) for axes in others]


def widths(psf: Array) -> Array:
    """Return the core's width along each axis: for a Gaussian, its deviation."""
    lines = _profiles(np.square(psf))
    return np.array([p.sum() ** 2 / (p @ p) for p in lines]) / np.sqrt(2 * np.pi)


def reach(psf: Array) -> Array:
    """Return, for each axis, how far from its centre the PSF still matters."""
    tails = [
        min(np.sum(side.cumsum() <= _TAIL) for side in (mass, mass[::-1]))
        for mass in _profiles(psf)
    ]
    return np.maximum(np.array(psf.shape) // 2 - tails, 0)


def margins(psf: Array, seen: tuple[int, ...]) -> list[int]:
    """Return the room that a grid needs beyond the data, on both sides together.

    Opposite borders share the far part of it, which neither sees well.
    """
    far = reach(psf)
    room = np.maximum(far + np.minimum(far // 2, 8), np.subtract(psf.shape, seen))
    # The priors stop two entries from the grid's border, and must reach into this room.
    return np.maximum(room, 8).tolist()


def gaussian(shape: tuple[int, ...] | Array, deviations: Array) -> Array:
    lines = [
        np.exp(-(((np.arange(n) - n // 2) / deviation) ** 2) / 2)
        for n, deviation in zip(shape, deviations, strict=True)
    ]
    psf = reduce(np.multiply.outer, lines)
    return psf / psf.sum()


def zoomed(psf: Array, factors: Array) -> Array:
    """Stretch each axis about the centre of mass.

    The square root is resampled: it is smoother, and its square is never negative.
    """
    root = np.sqrt(psf)
    for profile, factor in zip(_profiles(psf), factors, strict=True):
        n, index = len(profile), np.arange(len(profile))
        centre = profile @ index
        at = (centre + (index - centre) / factor)[:, None]
        near = np.floor(at).astype(int) + np.arange(1 - _LOBES, 1 + _LOBES)
        taps = np.sinc(at - near) * np.sinc((at - near) / _LOBES) * (near % n == near)
        rows = taps.ravel(), (near % n).ravel(), 2 * _LOBES * np.arange(n + 1)
        resampled = sparse.csr_array(rows, (n, n)) @ root.reshape(n, -1)
        root = resampled.T.reshape(*root.shape[1:], n)
    return root**2 / np.sum(root**2)
