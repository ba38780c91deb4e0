"""Atoms made from pieces of the data, at the start and in place of unused ones."""

from collections.abc import Callable

import numpy as np

from .._compute.dense import product
from .._typing import Array
from ._objective import Objective
from ._rank_one import unit_norms

# Draws the given number of pieces of the data.
Source = Callable[[int, np.random.RandomState], Array]


def by_weight(weights: Array, count: int, rng: np.random.RandomState) -> Array:
    """Draw indices in proportion to ``weights``, which may all be zero."""
    cumulative = np.cumsum(weights, dtype=np.float64)
    draws = rng.random_sample(count) * cumulative[-1]
    return np.minimum(np.searchsorted(cumulative, draws, "right"), len(weights) - 1)


def varied_atoms(
    source: Source, count: int, model: Objective, rng: np.random.RandomState
) -> tuple[Array, Array]:
    """Return unit atoms, and the norms of the pieces that they came from.

    Each is the piece least like the ones before, out of a few drawn by that measure.
    """
    pieces = source(max(8 * count, 64), rng).astype(np.float64)
    if model.positive_dict and not model.positive_code:  # A code can restore the sign.
        pieces *= np.where(pieces.sum(axis=(1, 2, 3), keepdims=True) < 0, -1, 1)
    shape = pieces.shape[1:]
    flat = model.on_atoms.onto_cone(pieces).reshape(len(pieces), -1)
    norms, flat = np.linalg.norm(flat, axis=1), unit_norms(flat)
    novelty = (norms > 1e-12 * norms.max()).astype(float)
    noise = model.on_atoms.onto_cone(rng.standard_normal((count, *shape)))
    atoms, strengths = noise.reshape(count, -1), np.zeros(count)
    for j in range(count):
        if novelty.max() < 1e-9:  # The data hold nothing new, so keep the noise.
            break
        drawn = by_weight(novelty, 3, rng)
        best = drawn[np.argmax(novelty[drawn])]
        atoms[j], strengths[j] = flat[best], norms[best]
        cosine = np.maximum(product(flat[best][None], flat.T)[0], model.floor)
        novelty = np.minimum(novelty, np.maximum(1 - cosine**2, 0))
    atoms[~atoms.any(axis=1), 0] = not model.zero_mean
    return unit_norms(atoms).reshape(count, *shape), strengths


def worth_a_code(strengths: Array, model: Objective) -> Array:
    """Tell which new atoms would be used, given how strongly they match the data."""
    return strengths > 1.01 * model.alpha + 1e-6


def replace_unused(
    atoms: Array,
    unused: Array,
    residual: Source,
    model: Objective,
    rng: np.random.RandomState,
) -> Array:
    """Put pieces of the residual that would be used in ``atoms``; return which."""
    unused = np.flatnonzero(unused)
    if not unused.size:
        return unused
    fresh, strengths = varied_atoms(residual, unused.size, model, rng)
    useful = worth_a_code(strengths, model)
    atoms[unused[useful]] = fresh[useful]
    return unused[useful]
