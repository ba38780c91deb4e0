"""Events: the places where one atom explains clearly more than noise would.

Matching pursuit (Mallat and Zhang 1993) proposes them, the strongest first. An event
must rise above the envelope of the earlier ones, or it is only a change in their shape.
Least squares then gives the amplitudes. Last, those are dropped whose amplitude is
small beside the residual's correlation with the same atom, which is the noise as that
atom sees it, whatever its spectrum and wherever it grows louder.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._typing import Array
from .._objective import Objective
from .._recordings.baseline import Baseline
from .._recordings.noise import deviations, spread_over
from .._recordings.twins import confounded
from .canvas import Canvas, CodeSupport
from .correlation import correlate, peaks
from .kernels import OUTSIDE
from .target import Target
from .workspace import CodeStep, Workspace

_ROUNDS, _PRUNINGS, _SWEEPS = 6, 4, 3
# The share of the events that noise may give, and its chances to do so in one window.
_FALSE_DISCOVERIES, _CHANCES = 0.01, 10
_CLEAR = 5.0  # The ratio to noise from which an event counts towards its kind's rate.
_PRIOR_EVENTS = 15  # Of each sign, so that a few events do not settle an atom's.
# An envelope is the atom's energy, widened by this share of its size, and nowhere in
# its window below this share of its peak.
_WIDENING, _PEDESTAL = 0.25, 0.1
_REACH = 0.75  # Of an atom's size. Within it, a round takes only one event.
_NEIGHBOURS = 3  # Windows to each side, in which the level of the noise is measured.
_AT_A_TIME = 4  # Atoms whose correlations are held.
_MOST_PROBES = 1 << 14
_ROUNDING = 1e-12  # Of the data's size: what taking the baseline may leave.


class Events(NamedTuple):
    """A table with a row for each event. Rows and columns are those of its peak."""

    sample: Array
    row: Array
    column: Array
    atom: Array
    amplitude: Array
    snr: Array

    @classmethod
    def joined(cls, parts: list["Events"], n_samples: list[int]) -> "Events":
        """Return one table for batches of so many samples."""
        firsts = np.cumsum([0, *n_samples[:-1]])
        parts = [
            p._replace(sample=p.sample + n) for p, n in zip(parts, firsts, strict=True)
        ]
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


def _filtered(
    canvas: Canvas, plane: Array, apply: Callable[..., Array], share: float
) -> Array:
    """Run a filter of ``scipy.ndimage`` over a box of ``share`` times an atom."""
    height, width = (int(share * side) | 1 for side in canvas.atom_shape[1:])
    if not canvas.pitch:
        return apply(plane, width, mode="constant")
    rows = np.pad(plane, (0, -len(plane) % canvas.pitch)).reshape(-1, canvas.pitch)
    height = height if canvas.atom_shape[1] > 1 else 1
    return apply(rows, (height, width), mode="constant").ravel()[: len(plane)]


def strongest_nearby(canvas: Canvas, position: Array, heights: Array) -> Array:
    """Return the indices of the ``heights`` that none within an atom's reach beats."""
    ranks = np.zeros(canvas.plane, np.float32)  # Ranks leave no ties.
    ranks[position[np.argsort(heights, kind="stable")]] = np.arange(len(heights)) + 1
    highest = _filtered(canvas, ranks, ndimage.maximum_filter, 2 * _REACH)
    return np.flatnonzero(ranks[position] == highest[position])


def _fit_amplitudes(space: Workspace, atoms: Array, baseline: Baseline | None) -> None:
    for sweep in range(_SWEEPS):
        if sweep == 1:
            space.step_drift(baseline)
        space.step_codes(CodeStep(atoms, 0.0, 0.0, 1.0, renew=False))


def _peak_places(power: Array) -> tuple[Array, ...]:
    return np.unravel_index(power.reshape(len(power), -1).argmax(1), power.shape[1:])


def _propose(
    target: Target, atoms: Array, model: Objective, baseline: Baseline | None
) -> Workspace:
    """Return the events that reach ``model.alpha``, for atoms of norm 1."""
    canvas, dtype = target.canvas, target.values.dtype
    power = np.square(atoms).sum(axis=1)
    tops, (rows, columns) = power.max(axis=(1, 2)), _peak_places(power)
    box = [1, *(int(_WIDENING * side) | 1 for side in power.shape[1:])]
    envelopes = np.maximum(
        ndimage.maximum_filter(power, box), _PEDESTAL * tops[:, None, None]
    )[:, None]
    free = Objective(0.0, model.positive_code)
    none = CodeSupport(np.empty(0, np.int64), np.empty(0, np.int32))
    space = Workspace(target, free, none, np.empty(0, dtype))
    single = canvas.with_channels(1)
    for _ in range(_ROUNDS):
        old, blank = space.support, np.zeros(canvas.plane, dtype)
        cover = single.wrapped(single.subtract(blank, envelopes, old, -(space.x**2)))
        descent = target.weigh(space.residual)
        new, heights = peaks(canvas, descent, atoms, model, above=model.alpha)
        tips = new.position + (rows * canvas.pitch + columns)[new.atom]
        rises = (heights**2 * tops[new.atom] > cover[tips]) & (
            canvas.grid.home[tips] >= 0
        )
        new, heights = new[rises], heights[rises]
        if not heights.size:
            break
        new = new[strongest_nearby(canvas, new.position, heights)]
        at = np.searchsorted(old.position, new.position)
        support = CodeSupport(
            np.insert(old.position, at, new.position), np.insert(old.atom, at, new.atom)
        )
        space = Workspace(space.target, free, support, np.insert(space.x, at, 0))
        _fit_amplitudes(space, atoms, baseline)
    return space


def _noise_at(space: Workspace, atoms: Array) -> Array:
    """Return the deviation that noise gives each amplitude, there or as a rule.

    The local one is a median over windows, so that an event's own misfit is no noise.
    """
    canvas, support = space.canvas, space.support
    (top, left), (_, height, width) = canvas.margin, canvas.atom_shape
    seen = np.roll(space.target.counts() > 0, -(top * canvas.pitch + left))
    seen &= canvas.grid.kind != OUTSIDE
    probes = spread_over(np.flatnonzero(seen), _MOST_PROBES)
    steps = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    steps = np.union1d(steps * width, steps * height * canvas.pitch)
    around = np.clip(support.position[:, None] + steps, 0, canvas.plane - 1)
    shares = _filtered(canvas, seen.astype(np.float64), ndimage.uniform_filter, 1)[
        around
    ]
    own = canvas.sample_of(around) == canvas.sample_of(support.position)[:, None]
    counts = own & (shares >= shares[:, [len(steps) // 2]] / 2) & (shares > 1e-9)
    noise, used = np.zeros(len(space.x)), np.unique(support.atom)
    descent = space.target.weigh(space.residual)
    for first in range(0, len(used) if probes.size else 0, _AT_A_TIME):
        some = used[first : first + _AT_A_TIME]
        planes = correlate(canvas, descent, atoms[some])
        for j, plane in zip(some, planes, strict=True):
            its, squares = support.atom == j, np.square(plane, dtype=np.float64) * seen
            sums = _filtered(canvas, squares, ndimage.uniform_filter, 1)[around[its]]
            levels = np.ma.array(
                sums / np.maximum(shares[its], 1e-9), mask=~counts[its]
            )
            local = np.ma.median(levels, axis=1).filled(0)
            noise[its] = np.sqrt(np.maximum(local, deviations(abs(plane[probes])) ** 2))
    return noise


def _least_snr(space: Workspace, snr: Array) -> Array:
    """Return the ratio that keeps false discoveries rare among each event's kind.

    Noise exceeds u about ``exp(-u^2 / 2)`` times for each of its chances (Rice 1944).
    So the more often an atom occurs with one sign, the less its events have to show.
    Its rarer sign mostly fits pieces of other waves, and has to show up to twice that.
    """
    canvas, kind = space.canvas, 2 * space.support.atom + (space.x < 0)
    windows = max(canvas.shapes.prod(axis=1).sum() / prod(canvas.atom_shape[1:]), 1)
    counts = np.bincount(kind, snr > _CLEAR, kind.max(initial=0) + 2)
    allowed = _FALSE_DISCOVERIES * (1 + counts[kind])
    squares = 2 * np.log(np.maximum(_CHANCES * windows / allowed, 100))
    odds = (counts[kind ^ 1] + _PRIOR_EVENTS) / (counts[kind] + _PRIOR_EVENTS)
    return np.sqrt(squares * np.clip((1 + odds) / 2, 1, 4))


def find_events(
    target: Target,
    atoms: Array,
    power: Array,
    model: Objective,
    merges: bool,
    baseline: Baseline | None,
    by_heart: float = 0.0,
) -> Events:
    """Return the events whose codes would not be zero, sorted by sample and place.

    That place is where the atom's ``power`` peaks. If it ``merges``, atoms of signals
    that the noise leaves alike count as one. Atoms that may have learned this very
    noise owe it a ratio of up to ``by_heart``, which their events have to add.
    """
    canvas, dtype = target.canvas, target.values.dtype
    norms = np.sqrt(np.square(atoms).sum(axis=(1, 2, 3)))
    units = (atoms / np.where(norms > 0, norms, 1)[:, None, None, None]).astype(dtype)
    space = _propose(target, units, model.over(norms.max() or 1.0), baseline)
    for left in range(_PRUNINGS, -1, -1):
        noise = np.maximum(_noise_at(space, units), max(np.finfo(dtype).eps, _ROUNDING))
        snr = abs(space.x) / noise
        kept = snr >= _least_snr(space, snr) + by_heart
        space.keep(kept)
        if kept.all() or not left:
            break
        _fit_amplitudes(space, units, baseline)
    atom, amplitude, snr = space.support.atom, space.x, snr[kept]
    rows, columns = _peak_places(power)
    sample, row, column = canvas.places_of(space.support.position)
    places = np.array([row + rows[atom], column + columns[atom]]).T - canvas.margin
    sides = canvas.shapes[sample]
    row, column = (places % sides if canvas.circular else places.clip(0, sides - 1)).T
    if merges and atom.size and canvas.atom_shape[1] == 1:
        leader, signs = confounded(target, space.residual, units, atom, amplitude)
        atom, amplitude = leader[atom], amplitude * signs[atom]
    order = np.lexsort((column, row, sample))
    table = sample, row, column, atom.astype(np.intp), amplitude / norms[atom], snr
    return Events._make(values[order] for values in table)
