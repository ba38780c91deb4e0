"""The noise of a recording: its white part, and what atoms see of all of it."""

import numpy as np
from scipy import fft, special

from ..._typing import Array
from .._sliding.kernels import INTERIOR, OUTSIDE
from .._sliding.target import Target

_MEDIAN_TO_DEVIATION = 1 / special.ndtri(0.75)  # For the size of a normal variable.
_LOWEST = 0.1  # The share of the time, or of the spectrum, that is taken to be noise.
_SEGMENT, _MOST_SEGMENTS = 64, 4096  # Of the spectrum, over all channels.
_WHITE = 0.8  # The floor of white noise's spectrum is at least this share of its level.
_WINDOWS, _MOST_VALUES = (512, 2048), 1 << 21  # Give a deviation to 5% or better.
_GOLDEN = (5**0.5 - 1) / 2


def _lowest_level(target: Target, counts: Array) -> float:
    """Return the deviation of white noise whose weakest stretches are as weak."""
    firsts = np.arange(0, len(counts), max(target.canvas.atom_shape[2] // 2, 8))
    sums, counts = (np.add.reduceat(a, firsts) for a in (target.energies(), counts))
    full = counts >= max(counts.max() / 2, 1)
    distinct, which = np.unique(counts[full], return_inverse=True)
    expected = special.chdtri(distinct, 1 - _LOWEST)[which]
    return float(np.sqrt(np.quantile(sums[full] / expected, _LOWEST)))


def _spectral_floor(target: Target, counts: Array) -> float:
    """Return the deviation of the most white noise that the spectrum has room for."""
    inside = np.flatnonzero(counts)
    firsts = np.arange(0, len(inside) - _SEGMENT + 1, _SEGMENT // 2)
    firsts = firsts[:: 1 + len(firsts) * len(target.planes) // _MOST_SEGMENTS]
    if not firsts.size:
        return np.inf
    segments = target.planes[:, inside[firsts[:, None] + np.arange(_SEGMENT)]]
    taper = np.hanning(_SEGMENT + 1)[:-1].astype(segments.dtype)
    power = np.square(abs(fft.rfft(segments * taper)[..., 1:-1])) / (taper @ taper)
    seen = counts[inside].mean() / len(target.planes)
    return float(np.sqrt(np.quantile(power.mean(axis=(0, 1)), _LOWEST) / seen))


def white_noise(target: Target) -> float:
    """Return the deviation of the noise that is there at all times and frequencies."""
    if not (counts := target.counts()).any():
        return 0.0
    level, floor = _lowest_level(target, counts), _spectral_floor(target, counts)
    return floor if floor < _WHITE * level else level


def spread_over(indices: Array, count: int) -> Array:
    """Return at most ``count`` of ``indices``, evenly spread but with no period."""
    if len(indices) <= count:
        return indices
    return indices[np.sort((np.arange(count) * _GOLDEN % 1 * len(indices)).astype(int))]


def probes(target: Target) -> Array:
    """Return positions from all over a recording, away from its edges and gaps."""
    canvas, (n_channels, _, length) = target.canvas, target.canvas.atom_shape
    usable = canvas.grid.kind == INTERIOR
    if target.observed is not None:
        usable &= np.roll(target.counts() > 0, -canvas.margin[1])
    usable = usable if usable.any() else canvas.grid.kind != OUTSIDE
    count = int(np.clip(_MOST_VALUES // (n_channels * length), *_WINDOWS))
    return spread_over(np.flatnonzero(usable), count)


def correlation_sizes(planes: Array, atoms: Array, positions: Array) -> Array:
    """Return ``|d_j . x|`` at ``positions`` of a recording, a row for each atom."""
    windows = np.lib.stride_tricks.sliding_window_view(planes, atoms.shape[3], axis=1)
    waveforms = atoms[:, :, 0].astype(planes.dtype).swapaxes(0, 1)
    pairs = zip(waveforms, windows, strict=True)
    return np.abs(sum(waveform @ channel[positions].T for waveform, channel in pairs))


def deviations(sizes: Array) -> Array:
    """Return the deviation that the median of each row of ``sizes`` implies."""
    return _MEDIAN_TO_DEVIATION * np.median(sizes, axis=-1).astype(np.float64)
