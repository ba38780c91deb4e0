"""Glitches: single moments that outweigh all around them, and have no waveform."""

import numpy as np
from scipy import ndimage, special

from ..._typing import Array
from .._sliding.target import Target
from .noise import spread_over
from .start import cut
from .weights import ENOUGH_EVENTS, LOUD, SIGNIFICANT, Powers

_ODDS = 1e-7  # That one moment of noise is as loud as the least glitch.
_ISOLATED = 9.0  # In energies of the two moments on either side.
_DOMINANT = 2.0  # In energies of all else within an atom's length.
_LEAST_LENGTH = 16  # A shorter atom may well be mostly one entry.


def impulses(target: Target, noise: float, least: float) -> Array:
    """Return the mask of the moments that stand alone, with a norm above ``least``."""
    n_channels, _, length = target.canvas.atom_shape
    squares, counts = target.energies(), target.counts()
    beyond, isolated = squares - noise**2 * counts, np.zeros(len(counts), bool)
    if length < _LEAST_LENGTH:
        return isolated
    at = np.flatnonzero(squares > noise**2 * special.chdtri(n_channels, _ODDS))
    for step in (-1, 1, -2, 2):
        at = at[beyond[at] > _ISOLATED * beyond.take(at + step, mode="clip")]
    for step in (-1, 1):  # Beside a gap, the peak of any event stands alone.
        at = at[counts.take(at + step, mode="clip") > 0]
    if not at.size:
        return isolated
    isolated[at] = True
    others = length * ndimage.uniform_filter1d(beyond * ~isolated, length)
    return isolated & (beyond > _DOMINANT * others) & (squares > least**2)


def _above_events(target: Target, found: Array, limit: float) -> float:
    """Return the energy above which impulses are not the peaks of a recurring event.

    Those have many like them, and flanks round the peak, which saturated samples and
    the tails of noise lack. Below ``limit`` it is enough that most impulses are alike.
    """
    windows = cut(target.planes, spread_over(np.flatnonzero(found), 256), 9)
    tips, flanks = windows[:, :, 4], np.delete(windows, 4, axis=2)
    energies = np.square(tips).sum(axis=1)
    for i in np.argsort(-energies):
        alike = np.square(tips - tips[i]).sum(axis=1) < energies[i] / 16
        if (count := np.count_nonzero(alike)) < ENOUGH_EVENTS:
            continue
        mean, spread = flanks[alike].mean(axis=0), flanks[alike].std(axis=0, ddof=1)
        shaped = abs(mean) * np.sqrt(count) > SIGNIFICANT * spread
        usual = 2 * count > np.count_nonzero(energies < 2 * energies[i])
        if (usual and energies[i] < limit) or np.count_nonzero(shaped) > 1:
            return float(4 * energies[i])
    return 0.0


def least_glitch(target: Target, noise: float) -> float:
    """Return the norm above which an impulse is a glitch; infinity if none is.

    They must be able to draw an atom away, and not be all that stands out.
    """
    found = impulses(target, noise, 0.0)
    if not found.any():
        return np.inf
    near = ndimage.maximum_filter1d(found, target.canvas.atom_shape[2])
    strong, count = Powers(target.without(near)).events(noise)
    least = _above_events(target, found, LOUD * strong)
    harmful = target.energies()[found].max() > max(strong / 4, least)
    return float(np.sqrt(least)) if harmful and count >= ENOUGH_EVENTS else np.inf
