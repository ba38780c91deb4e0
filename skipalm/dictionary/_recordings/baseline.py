"""The offset and drift of each channel: a cubic spline that passes under the events."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..._signal.spline import (
    binned,
    medians,
    robust_spline,
    spline_basis,
    spline_values,
)
from ..._typing import Array
from .noise import spread_over

_BINS_PER_ATOM = 8  # Means over such bins keep all that the finest spline can follow.
_FINEST, _STIFFEST = 4, 64  # Bins between knots: from half an atom to eight atoms.
_ROUNDS, _TRIAL_ROUNDS = 6, 2  # Of reweighting.
_MOST_BINS = 2048  # Enough to tell whether there is drift.
_STRAIGHT = 1000  # In signals' lengths. With knots so far apart, the spline is a line.
_MOST_DIRECTIONS = 3
_MOST_VALUES = 1 << 18  # Of signals whose baselines are found together.
# For each number of bins between knots, what it must gain in the logarithm of the
# median residual. That is what it gains on white noise, and more for the finest,
# which can follow the events themselves.
_PENALTIES = {_STIFFEST: 0.035, _BINS_PER_ATOM: 0.13, _FINEST: 1.1}
_WITHOUT = -0.2  # Likewise, for no baseline.
_OFFSET = 2.2  # The ratio of median residuals that a shared level must gain.
_TRAIN = 5  # Events in each signal.
_STANDS_OUT = 6.0  # In median sizes.
_NEGLIGIBLE = 0.01  # Of the events' height.


class Baseline(NamedTuple):
    """How the baseline of a sample is found. It depends on that sample alone."""

    bin_size: int
    bins_per_knot: int  # 0 for no spline: every sample then stands on the offsets.
    from_below: bool  # Whether events only ever add to it.
    offsets: Array  # Each channel's level in the data that were surveyed.
    dominant: bool = False  # Whether it took most of their variance about the offsets.

    @property
    def width(self) -> int:
        """The distance between knots."""
        return self.bin_size * self.bins_per_knot

    def of(self, items: Array, rounds: int = _ROUNDS) -> Array:
        """Return the baseline of signals that lie along the last axis."""
        if not self.width:
            return np.broadcast_to(self.offsets[:, None, None], items.shape)
        rows = items.reshape(-1, items.shape[-1])
        # A segment may be far longer than the signals, which need only its start.
        reached = -(-rows.shape[1] // self.bin_size) * self.bin_size
        width = min(self.width, _STRAIGHT * reached)
        segment = spline_basis(width, min(width, reached))
        in_bins = segment.reshape(4, -1, self.bin_size).mean(axis=2)
        bins = binned(rows, self.bin_size)
        if rows.shape[1] > bins.shape[1] * self.bin_size:  # Reach the last entries too.
            bins = np.pad(bins, ((0, 0), (0, 1)), constant_values=np.nan)
        coefficients = robust_spline(bins, in_bins, self.from_below, rounds)
        return spline_values(coefficients, segment)[:, : rows.shape[1]].reshape(
            items.shape
        )

    def of_each(self, items: Iterable[Array], rounds: int = _ROUNDS) -> Iterator[Array]:
        """Do as ``of`` for signals of any lengths, several at a time."""
        for shape, alike in groupby(items, np.shape):
            count = max(_MOST_VALUES // int(np.prod(shape)), 1)
            while some := list(islice(alike, count)):
                yield from self.of(np.array(some), rounds)


def _main_directions(bins: Array) -> Array:
    """Mix the channels of (samples, channels, bins) into the few strongest."""
    if bins.shape[1] <= _MOST_DIRECTIONS:
        return bins
    missing, filled = np.isnan(bins), bins.copy()
    times = np.arange(bins.shape[2])
    for index in zip(*np.nonzero(missing.any(axis=2)), strict=True):
        seen = ~missing[index]
        filled[index] = (
            np.interp(times, times[seen], bins[index][seen]) if seen.any() else 0
        )
    # Each moment has the same weight, so that no artefact decides.
    moments = _by_channel(filled)
    moments = moments / (np.linalg.norm(moments, axis=0) + 1e-300)
    directions = np.linalg.eigh(moments @ moments.T)[1][:, -_MOST_DIRECTIONS:]
    return np.where(missing.all(axis=1, keepdims=True), np.nan, directions.T @ filled)


def _by_channel(bins: Array) -> Array:
    return np.moveaxis(bins, 1, 0).reshape(bins.shape[1], -1)


def _excerpts(items: Sequence[Array] | Array, bin_size: int) -> Array:
    """Return bins from all over the data, padded to (excerpts, channels, bins)."""
    length = 4 * _STIFFEST * bin_size
    spans = [
        (i, first)
        for i, item in enumerate(items)
        for first in range(0, max(item.shape[2] - length // 2, 1), length)
    ]
    length = min(length, max(item.shape[2] for item in items))
    count = min(len(spans), _MOST_BINS * bin_size // length)
    bins = np.full((count, len(items[0]), length // bin_size), np.nan)
    for row, chosen in zip(bins, np.arange(count) * len(spans) // count, strict=True):
        i, first = spans[chosen]
        part = binned(items[i][:, 0, first : first + length], bin_size)
        row[:, : part.shape[1]] = part
    return bins


def _levels(items: Sequence[Array] | Array, bin_size: int) -> tuple[float, float]:
    """Return the largest level that lasts, and the largest change of it, in all data.

    They show what holds for too little of the time to move a median, such as a jump
    of one electrode. A level is the median over the stiffest distance between knots.
    """
    highest = jump = 0.0
    for item in items:
        bins = binned(item[:, 0], bin_size)
        n_blocks = max(bins.shape[1] // _STIFFEST, 1)
        size = bins.shape[1] // n_blocks
        if size < _STIFFEST // 2:
            continue
        blocks = bins[:, : n_blocks * size].reshape(-1, size)
        levels = medians(blocks).reshape(len(bins), n_blocks)
        levels[np.isnan(blocks).mean(axis=1).reshape(levels.shape) > 0.5] = np.nan
        highest = np.fmax.reduce(abs(levels), axis=None, initial=highest)
        jump = np.fmax.reduce(abs(np.diff(levels)), axis=None, initial=jump)
    return highest, jump


def find_level(
    items: Sequence[Array] | Array, atom_length: int, from_below: bool
) -> Baseline | None:
    """Return the level that all signals share; None if that is zero.

    Codes can be drawn on it again, so that it takes nothing from a signal.
    """
    bin_size = max(round(atom_length / _BINS_PER_ATOM), 1)
    bins = _by_channel(_excerpts(items, bin_size))
    levels = medians(bins)
    if not (medians(abs(bins)) > _OFFSET * medians(abs(bins - levels))).any():
        return None
    if from_below:  # Nothing could draw what lies under it.
        levels = np.nan_to_num(np.fmin.reduce(bins, axis=1, keepdims=True))
    return Baseline(bin_size, 0, from_below, levels[:, 0])


def find_baseline(
    items: Sequence[Array] | Array, atom_length: int, from_below: bool
) -> Baseline | None:
    """Return the baseline of least penalised cost; None if zero serves as well.

    The cost is that of the median residual, which belongs to the time between events.
    """
    bin_size = max(round(atom_length / _BINS_PER_ATOM), 1)
    bins = _excerpts(items, bin_size)
    lifted = from_below and bins.shape[1] <= _MOST_DIRECTIONS  # Mixing loses the sign.
    mixed = _main_directions(bins)
    rows = mixed.reshape(-1, mixed.shape[2])

    @cache
    def sizes(bins_per_knot: int) -> Array:
        segment = spline_basis(bins_per_knot)
        spline = spline_values(
            robust_spline(rows, segment, lifted, _TRIAL_ROUNDS), segment
        )
        return _by_channel(abs(rows - spline[:, : rows.shape[1]]).reshape(mixed.shape))

    # The events' height. Glitches may reach the higher quantile, and would hide drift.
    usual, height = np.quantile(np.nan_to_num(sizes(_BINS_PER_ATOM)), [0.9, 0.99])
    floor = _NEGLIGIBLE * usual + 1e-300

    def left(bins_per_knot: int) -> Array:
        return medians(sizes(bins_per_knot)) + floor

    whole = medians(_by_channel(abs(mixed))) + floor
    level, jump = _levels(items, bin_size)
    # A median of few bins varies, and then a baseline has to gain more.
    margin = 1 + 4 / np.sqrt(1 + np.count_nonzero(~np.isnan(mixed[:, 0])))
    costs: list[Array] = [np.log(whole) + _WITHOUT]
    costs += [np.log(left(n)) + margin * penalty for n, penalty in _PENALTIES.items()]
    spacings = np.array([np.inf, *_PENALTIES])[np.argmin(costs, axis=0)]
    spacing = float(spacings.min())
    if max(level, jump) > height:
        spacing = min(spacing, _BINS_PER_ATOM if jump > height else _STIFFEST)
    if spacing == np.inf:
        return None
    centred = _by_channel(mixed) - medians(_by_channel(mixed))
    dominant = np.nansum(sizes(int(spacing)) ** 2) < np.nansum(centred**2) / 2
    offsets = medians(_by_channel(bins))[:, 0]
    return Baseline(bin_size, int(spacing), from_below, offsets, bool(dominant))


def check_width(width: float, atom_length: int) -> None:
    """Raise if a spline could follow the events, unless ``find_baseline`` may too."""
    bin_size = max(round(atom_length / _BINS_PER_ATOM), 1)
    if width < atom_length and width / bin_size not in _PENALTIES:
        raise ValueError(
            f"baseline={width:g} is below the atoms' length of {atom_length}, so the "
            "baseline would take the events. It is a width in samples: multiply "
            f"seconds by the sampling rate. Give {atom_length} or more, or 'auto'."
        )


def given_baseline(
    items: Sequence[Array] | Array, width: int, atom_length: int, from_below: bool
) -> Baseline:
    """Return the baseline whose knots are ``width`` apart."""
    most = max(min(round(atom_length / _BINS_PER_ATOM), width // _FINEST), 1)
    bin_size = max(size for size in range(1, most + 1) if width % size == 0)
    offsets = medians(_by_channel(_excerpts(items, bin_size)))[:, 0]
    return Baseline(bin_size, width // bin_size, from_below, offsets)


def is_mostly_slow(items: Sequence[Array] | Array, atom_length: int) -> bool:
    """Tell quickly whether a baseline could take most of the signals' variance."""
    bins = _excerpts(items, max(round(atom_length / _BINS_PER_ATOM), 1))
    centred = np.nan_to_num(bins - medians(_by_channel(bins)))
    smooth = ndimage.uniform_filter1d(centred, _BINS_PER_ATOM)
    return bool(np.sum(smooth**2) > np.sum(centred**2) / 3)


def holds_trains(items: Sequence[Array] | Array, baseline: Baseline) -> bool:
    """Tell whether several events stand out of each signal, as in a recording."""
    lengths = np.array([item.shape[2] for item in items])
    length = min(np.sort(lengths)[len(lengths) // 2], _MOST_BINS * baseline.bin_size)
    count = max(_MOST_BINS * baseline.bin_size // length, 2)
    chosen = spread_over(np.flatnonzero(lengths >= length), count)
    some = np.array([items[i][:, 0, :length] for i in chosen], np.float64)
    detail = (some - baseline.of(some, _TRIAL_ROUNDS)).reshape(-1, length)
    # Faint events stand out only once the noise has been averaged over a bin.
    averaged = ndimage.uniform_filter1d(np.nan_to_num(detail), baseline.bin_size)
    profiles = np.zeros((len(some), length))
    for sizes in abs(detail), np.where(np.isnan(detail), np.nan, abs(averaged)):
        scales = medians(sizes[:, :: baseline.bin_size])
        scales += _NEGLIGIBLE * np.quantile(np.nan_to_num(sizes), 0.99) + 1e-300
        heights = np.nan_to_num(sizes / scales).reshape(some.shape).max(axis=1)
        profiles = np.maximum(profiles, heights)
    apart = 2 * _BINS_PER_ATOM * baseline.bin_size
    peaks = signal.find_peaks(profiles.ravel(), _STANDS_OUT, distance=apart)[0]
    return len(peaks) >= _TRAIN * len(some)
