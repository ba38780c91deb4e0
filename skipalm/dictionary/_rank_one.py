"""Atoms that are one waveform times one pattern over the channels.

``d_j = u_j w_j'``, as in Dupre la Tour, Moreau, Jas and Gramfort 2018. The nearest such
atom is the leading pair of singular vectors (Eckart and Young), found by the power
method, or under non-negativity by alternating least squares.
"""

from math import prod

import numpy as np

from .._typing import Array

_SQUARINGS = 9  # Give the 512th power, which parts singular values 1% from each other.
_ALTERNATIONS = 10


def unit_norms(atoms: Array) -> Array:
    """Return each of ``atoms`` with the norm 1, unless it is zero."""
    axes = tuple(range(1, atoms.ndim))
    norms = np.sqrt(np.square(atoms).sum(axis=axes, keepdims=True))
    return atoms / np.where(norms > 0, norms, 1)


def _leading_vectors(matrices: Array) -> Array:
    """Return each first left singular vector, in a tenth of the time of an SVD."""
    power = matrices @ matrices.swapaxes(1, 2)
    for _ in range(_SQUARINGS):
        power /= np.einsum("jii->j", power)[:, None, None] + 1e-300
        if np.all(np.einsum("jab,jab->j", power, power) > 1 - 1e-14):  # Rank one.
            break
        power = power @ power
    largest = np.einsum("jii->ji", power).argmax(axis=1)
    return unit_norms(power[np.arange(len(power)), largest])


def factors(atoms: Array, positive: bool = False) -> tuple[Array, Array]:
    """Return the patterns, of norm 1, and waveforms whose products are nearest.

    A pattern's largest entry is positive. If ``positive``, so is all else.
    """
    given = atoms.reshape(*atoms.shape[:2], prod(atoms.shape[2:])).astype(np.float64)
    matrices = np.maximum(given, 0) if positive else given
    if matrices.shape[1] <= matrices.shape[2]:
        patterns = _leading_vectors(matrices)
    else:
        waveforms = _leading_vectors(matrices.swapaxes(1, 2))
        patterns = unit_norms(np.einsum("jct,jt->jc", matrices, waveforms))
    largest = np.take_along_axis(patterns, abs(patterns).argmax(axis=1)[:, None], 1)
    patterns *= np.sign(largest)
    floor = 0.0 if positive else -np.inf
    waveforms = np.maximum(np.einsum("jct,jc->jt", given, patterns), floor)
    for _ in range(_ALTERNATIONS if positive else 0):
        patterns = unit_norms(np.maximum(np.einsum("jct,jt->jc", given, waveforms), 0))
        waveforms = np.maximum(np.einsum("jct,jc->jt", given, patterns), 0)
    return patterns, waveforms.reshape(len(atoms), *atoms.shape[2:])


def nearest(atoms: Array, positive: bool = False) -> Array:
    """Return the nearest atoms of rank one."""
    patterns, waveforms = factors(atoms, positive)
    return (patterns[:, :, None, None] * waveforms[:, None]).astype(atoms.dtype)


def all_of_rank_one(atoms: Array) -> bool:
    """Tell whether every atom has rank one, to the precision of float32."""
    errors = abs(nearest(atoms) - atoms).max(axis=(1, 2, 3))
    return bool(np.all(errors <= 1e-6 * abs(atoms).max(axis=(1, 2, 3))))
