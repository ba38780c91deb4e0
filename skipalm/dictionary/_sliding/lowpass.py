"""The fixed Gaussian atoms, one for each channel, whose codes are the sample itself."""

import numpy as np
from scipy import ndimage

from ..._typing import Array


def gaussian_atoms(atom_shape: tuple[int, ...], sigma: float) -> Array:
    """Return, for each channel, an atom with a Gaussian of sum 1 in that channel."""
    n_channels, height, width = atom_shape
    rows, columns = (np.arange(n) - (n - 1) // 2 for n in (height, width))
    bell = np.exp(-(rows[:, None] ** 2 + columns**2) / (2 * sigma**2))
    return np.eye(n_channels)[:, :, None, None] * bell / bell.sum()


def low_pass(maps: Array, atoms: Array, circular: bool) -> Array:
    """Convolve each channel with its Gaussian.

    A free boundary is mirrored: zeros would draw a false edge round the sample.
    """
    smooth, bell = maps.astype(np.float64), atoms[0, 0].astype(np.float64)
    for axis, weights in ((1, bell.sum(axis=1)), (2, bell.sum(axis=0) / bell.sum())):
        mode, origin = "wrap" if circular else "reflect", len(weights) % 2 - 1
        smooth = ndimage.convolve1d(smooth, weights, axis, mode=mode, origin=origin)
    return smooth


def filled(item: Array) -> Array:
    """Return ``item`` with each NaN replaced by a mean of the nearest other values."""
    if not np.isnan(item).any():
        return item
    missing = np.isnan(item)
    known = np.array([np.where(missing, 0, item), ~missing], np.float64)
    result, side = known[0].copy(), 3
    while missing.any() and side < 4 * max(item.shape[1:]):
        box = [1, 1, *np.minimum(side, item.shape[1:])]
        sums, counts = ndimage.uniform_filter(known, box)
        reached = missing & (counts * np.prod(box) > 0.5)
        result[reached] = sums[reached] / counts[reached]
        missing, side = missing & ~reached, 2 * side + 1
    return result


def count_low_pass(atoms: Array) -> int:
    """Return the number of channels if ``atoms`` begin with Gaussians, and else 0."""
    n_channels, height, width = atoms.shape[1:]
    if len(atoms) <= n_channels or height * width == 1:
        return 0
    top, left, first = (height - 1) // 2, (width - 1) // 2, atoms[0, 0]
    beside = first[top, left + 1] if width > 1 else first[top + 1, left]
    if not 0 <= beside <= first[top, left] or first[top, left] == 0:
        return 0
    fall = np.clip(beside / np.float64(first[top, left]), 1e-300, 1 - 1e-16)
    expected = gaussian_atoms(atoms.shape[1:], np.sqrt(-0.5 / np.log(fall)))
    alike = np.allclose(atoms[:n_channels], expected, atol=1e-3 * expected.max())
    return n_channels if alike else 0
