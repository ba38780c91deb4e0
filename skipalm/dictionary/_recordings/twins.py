"""Atoms that are no event of their own: another atom, shifted, or two of it."""

import numpy as np
from scipy import fft, ndimage

from ..._typing import Array
from .._rank_one import unit_norms
from .._sliding.target import Target
from .noise import correlation_sizes, deviations, probes

_STEPS = 4  # Shifts to a sample.
# Cosines. Distinct neurons on one electrode come close to the first.
_TWIN, _TWIN_WITH_ENDS = 0.98, 0.9
_RELATED, _APART = 0.8, 3.5  # A cosine; and in deviations of the noise.
_PAIR, _LESSER = 0.85, 0.15  # Of an atom, explained by a pair and by its lesser.


def _correlations(atoms: Array, steps: int) -> Array:
    """Return ``sum_t d_i(t + lag) d_j(t)``, with the negative lags at the end."""
    size = 2 * atoms.shape[2]
    spectra = fft.rfft(atoms, size)
    products = np.einsum("icf,jcf->ijf", spectra, spectra.conj())
    return steps * fft.irfft(products, steps * size)


def leaders(atoms: Array) -> Array:
    """Return for each atom of a signal the first that is the same but for a shift."""
    atoms, length = unit_norms(atoms[:, :, 0]), atoms.shape[3]
    cosines, power = abs(_correlations(atoms, _STEPS)), np.square(atoms).sum(axis=1)
    leader = np.arange(len(atoms))
    for i, j in np.argwhere(np.tril(cosines.max(axis=2), -1) > _TWIN_WITH_ENDS):
        lag = (round(cosines[i, j].argmax() / _STEPS) + length) % (2 * length) - length
        first, last = max(lag, 0), length + min(lag, 0)  # Where the windows overlap.
        shared = power[i, first:last].sum() * power[j, first - lag : last - lag].sum()
        if leader[i] == i and cosines[i, j].max() > _TWIN * np.sqrt(shared):
            leader[i] = leader[j]
    return leader


def confounded(
    target: Target, residual: Array, atoms: Array, atom: Array, amplitude: Array
) -> tuple[Array, Array]:
    """Return for each atom the first that noise hides it from, and the sign to it.

    A spare atom may halve the events of another along some direction of the noise. The
    halves then lie 1.6 of its deviations apart, or twice that if they are few, as their
    atoms fit that noise too. Kinds that can be told apart lie further.
    """
    leader, signs = np.arange(len(atoms)), np.ones(len(atoms))
    used, length, at = np.unique(atom), atoms.shape[3], probes(target)
    sizes = {j: np.median(abs(amplitude[atom == j])) for j in used}
    cosines = _correlations(atoms[used, :, 0], 1)
    planes = residual.reshape(-1, target.canvas.plane)
    for a, b in np.argwhere(np.tril(abs(cosines).max(axis=2), -1) > _RELATED):
        i, j, best = used[a], used[b], abs(cosines[a, b]).argmax()
        sign = np.sign(cosines[a, b, best])
        lag = (best + length) % (2 * length) - length
        difference = sizes[i] * atoms[i]
        difference -= sign * sizes[j] * ndimage.shift(atoms[j], (0, 0, lag), order=0)
        noise = deviations(correlation_sizes(planes, difference[None], at))[0]
        if leader[i] == i and np.sum(difference**2) < _APART * noise:
            leader[i], signs[i] = leader[j], sign * signs[j]
    return leader, signs


def doublets(atoms: Array) -> Array:
    """Return the mask of the atoms that hold two events of a more compact atom.

    A fit learns such atoms where events follow each other within an atom's length.
    """
    atoms, length = unit_norms(atoms[:, :, 0]), atoms.shape[3]
    cosines, found = _correlations(atoms, 1), np.zeros(len(atoms), bool)
    lags = (np.arange(2 * length) + length) % (2 * length) - length
    power = np.square(atoms).sum(axis=1)
    compact = np.square(power).sum(axis=1)
    for i, j in np.argwhere(compact[:, None] < compact):
        best = abs(cosines[i, j]).argmax()
        with_first = cosines[i, j] * np.sign(cosines[i, j, best])
        overlaps = np.roll(cosines[j, j], best)
        left = np.maximum(with_first - with_first[best] * overlaps, 0)
        gains = left**2 / np.maximum(1 - overlaps**2, 1e-3)
        gain = gains[abs(lags - lags[best]) > length / 4].max(initial=0)
        found[i] |= gain > _LESSER and with_first[best] ** 2 + gain > _PAIR
    return found
