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
