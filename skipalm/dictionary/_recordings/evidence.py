"""How strongly atoms match a recording, beside what its noise would give."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._signal.spline import medians
from ..._typing import Array
from .._objective import Objective, mixed
from .._sliding.canvas import Canvas, CodeSupport
from .._sliding.events import strongest_nearby
from .._sliding.target import Target
from .._sliding.workspace import CodeStep, Workspace
from .noise import correlation_sizes, deviations, probes
from .places import LEAST_PLACES

SHARE_OF_EVENTS = 0.1  # Of the strongest. The penalty shrinks each code by alpha.
_DEVIATIONS = 3.0  # Of the noise, which then sets off few codes.
_SEEN_DEVIATIONS = 3.5  # Of the background, whose tails are heavier.
_STANDS_OUT = 5.0  # In those deviations.
_NORMAL_WITHIN = 1.15  # The ratio of the deviations that different quantiles imply.


def by_place(canvas: Canvas, support: CodeSupport, heights: Array) -> Array:
    """Return the greatest of ``heights`` in each stretch of an atom's length.

    Stretches begin anew with each sample, so that the others do not move them.
    """
    starts = canvas.bounds[canvas.sample_of(support.position)]
    places = support.position - (support.position - starts) % canvas.atom_shape[2]
    firsts = np.flatnonzero(np.diff(places, prepend=-1))
    return np.maximum.reduceat(heights, firsts) if firsts.size else heights


class BackgroundNoise(NamedTuple):
    """What is left of a recording without its events."""

    level: float  # Its standard deviation.
    seen: float  # That of its correlation with the atoms; 0 if no event stands out.


def _narrowed(target: Target, atoms: Array) -> tuple[Target, Array]:
    """Return both in the mixtures of the channels that the atoms use, if it pays."""
    rows = np.moveaxis(atoms, 1, 0).reshape(atoms.shape[1], -1).astype(np.float64)
    energies, vectors = np.linalg.eigh(rows @ rows.T)
    basis = vectors[:, energies >= 1e-8 * energies[-1]].T
    if 2 * len(basis) > len(rows) or not target.gaps_are_shared:
        return target, atoms
    return target.along(basis), mixed(basis, atoms)


def _level(values: Array) -> float:
    """Return the root mean square of the rows' robust deviations. Zeros are gaps."""
    levels = deviations(medians(np.where(values, abs(values), np.nan)))
    return float(np.linalg.norm(levels) / np.sqrt(np.count_nonzero(levels) or 1))


def _is_normal(sizes: Array) -> bool:
    """Tell whether the bulk of each row is spread as the sizes of normal values are."""
    shares = np.array([0.5, 0.75, 0.9, 0.98])
    scales = np.quantile(sizes, shares, axis=1).T / special.ndtri((1 + shares) / 2)
    return bool(np.all(scales.max(axis=1) < _NORMAL_WITHIN * scales.min(axis=1)))


def normal_deviations(target: Target, atoms: Array) -> Array | None:
    """Return the deviations of the atoms' correlations, if those could be noise's."""
    target, atoms = _narrowed(target, atoms)
    sizes = correlation_sizes(target.planes, atoms, probes(target))
    return deviations(sizes) if _is_normal(sizes) else None


def background(
    target: Target, atoms: Array, found: CodeSupport, heights: Array, white: float
) -> BackgroundNoise:
    """Measure a recording, given the peaks of its correlation with ``atoms``.

    Dense events would raise even a median, so they are taken away first: the clear
    ones, and weak ones of which most have one sign, as noise has none.
    Where none stands out, all may be signal, as steady tones are.
    """
    wide, (target, atoms) = target, _narrowed(target, atoms)
    canvas, at = target.canvas, probes(target)
    sizes, cells = correlation_sizes(target.planes, atoms, at), at + canvas.margin[1]
    ratios = heights / np.maximum(deviations(sizes), 1e-300)[found.atom]
    some = np.flatnonzero(ratios > 1)
    some = some[strongest_nearby(canvas, found.position[some], heights[some])]
    events, ratios = found[some], ratios[some]
    if np.count_nonzero(ratios > _STANDS_OUT) < LEAST_PLACES:
        level = _level(wide.planes[:, cells]) if _is_normal(sizes) else 0.0
        return BackgroundNoise(max(level, white), 0.0)
    atoms = atoms.astype(target.values.dtype)
    space = Workspace(target, Objective(0.0), events, np.zeros(len(some), atoms.dtype))
    space.step_codes(CodeStep(atoms, 0.0, 0.0, 1.0, renew=False))
    kind, clear = 2 * events.atom + (space.x < 0), ratios > _DEVIATIONS
    counts = np.bincount(kind, ~clear, 2 * len(atoms))
    taken = clear | (counts[kind] > 2 * counts[kind ^ 1])
    planes = target.residual(atoms, events, space.x * taken).reshape(-1, canvas.plane)
    spread = deviations(correlation_sizes(planes, atoms, at))
    level = max(_level((planes if target is wide else wide.planes)[:, cells]), white)
    seen = np.median(spread[events.atom[ratios > _STANDS_OUT]])
    return BackgroundNoise(level, float(seen))


def automatic_alpha(heights: Array, white: float, seen: float) -> float:
    """Return a weight well below the events, and if there is room, above the noise.

    ``heights`` holds the first atoms' best correlation in each place. ``white`` and
    ``seen`` are the deviations that white noise and the whole background give to it.
    """
    highest = heights.max(initial=0)
    events = heights[heights > max(_STANDS_OUT * max(white, seen), 1e-3 * highest)]
    strongest = min(highest, 2 * np.quantile(events, 0.9)) if events.size else highest
    noise = max(_DEVIATIONS * white, _SEEN_DEVIATIONS * seen)
    return float(max(SHARE_OF_EVENTS * strongest, min(noise, strongest / 2)))
