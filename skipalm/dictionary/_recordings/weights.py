"""The weight of each channel at each time: the inverse of its noise's variance there.

That variance is the channel's usual one, u, raised by what events cannot account for::

    1 / w = (1 + lasting / u) (1 + brief / u)

``lasting`` is the channel's noise level, a running median of its power, as far as it
exceeds 9 u and the power of a strong event. ``brief`` is the power of a window beyond
that of 16 strong events. Where the waveforms recur, both are zero.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..._signal.spline import medians
from ..._typing import Array
from .._sliding.target import Target
from .noise import spread_over
from .places import LEAST_PLACES
from .start import Pieces, cut, local_peaks, unit

LOUD = 16.0  # In energies of a strong event.
SIGNIFICANT = 5.0  # In standard deviations.
ENOUGH_EVENTS = 8  # With fewer beside them, the outliers are all that there is.
_STRONG = 0.05  # The share of the windows that may hold more than a strong event.
_LASTING, _RAISED = 5, 9.0  # In atoms' lengths; and as a ratio of powers.
# Cosines. Smooth noise reaches the first somewhere in a long stretch of itself.
_ALIKE, _ALIKE_IF_LASTING, _SAME = 0.8, 0.92, 0.98
_MOST_COMPARED = 32
_VARIED, _RARE = 3.0, 0.005  # In median powers, which few windows of noise exceed.


def runs(cells: Array) -> Array:
    """Return the start and stop of each run of True."""
    return np.flatnonzero(np.diff(np.pad(cells, 1))).reshape(-1, 2)


class Powers:
    """The power of each channel, in blocks of about a quarter of an atom."""

    def __init__(self, target: Target) -> None:
        self.length = target.canvas.atom_shape[2]
        self.size = max(self.length // 4, 4)
        self.per_window = max(round(self.length / self.size), 1)
        inside = target.canvas.inside
        seen = inside[None] if target.observed is None else target.seen
        values = self._blocks(target.planes)
        self.sums = np.einsum("cbt,cbt->cb", values, values, dtype=np.float64)
        counts = self._blocks(seen) @ np.ones(self.size)
        self.counts = np.broadcast_to(counts, self.sums.shape)
        self.window_counts = self.windowed(counts)

    def _blocks(self, planes: Array) -> Array:
        whole = planes.shape[1] // self.size * self.size  # The remainder is margin.
        return planes[:, :whole].reshape(len(planes), -1, self.size)

    def windowed(self, blocks: Array) -> Array:
        return ndimage.correlate1d(blocks, np.ones(self.per_window))

    def usual(self) -> Array:
        """Return each channel's usual power, as a column. It is at least the median's.

        A loud channel whose power never varies holds no events, and gets the median's.
        """
        powers = self.windowed(self.sums) / np.maximum(self.window_counts, 1)
        powers = powers[:, :: self.per_window]
        own = medians(np.where(self.counts[:, :: self.per_window], powers, np.nan))
        median = np.median(own[own > 0]) if own.any() else 0.0
        steady = np.mean(powers > _VARIED * own, axis=1, keepdims=True) < _RARE
        return np.where(steady, median, np.maximum(own, median))

    def raised(self, usual: Array) -> Array:
        """Return each channel's running median where it is raised, and otherwise 0."""
        powers = self.sums / np.maximum(self.counts, 1)
        span, levels = max(_LASTING * self.per_window, 16) | 1, np.zeros_like(powers)
        for c in np.flatnonzero((powers > _RAISED * usual).sum(axis=1) > span // 2):
            seen = self.counts[c] > 0
            levels[c, seen] = ndimage.median_filter(powers[c, seen], span)
        return levels * (levels > _RAISED * usual)

    def energies(self, noise: float, raised: Array | None = None) -> Array:
        """Return each window's energy beyond white noise and ``raised`` levels."""
        excess = self.sums - noise**2 * self.counts
        if raised is not None and raised.any():
            levels = ndimage.maximum_filter1d(raised, 2 * self.per_window + 1)
            clear = self.windowed(self.sums) >= _RAISED * levels * self.window_counts
            return np.sum(self.windowed(excess), axis=0, where=clear | (levels == 0))
        return self.windowed(excess.sum(axis=0))

    def events(self, noise: float, raised: Array | None = None) -> tuple[float, int]:
        """Return the energy of a strong event, and how many stand out of the noise."""
        energies = self.energies(noise, raised)
        heights = energies[local_peaks(energies, max(self.per_window // 2, 1))]
        chance = noise**2 * np.sqrt(2 * self.length * len(self.sums))
        chance += 1e-14 * self.sums.max()
        n_windows = np.count_nonzero(self.counts.any(axis=0)) / self.per_window
        rank = max(int(_STRONG * n_windows), 4)
        strong = np.sort(heights)[-rank] if len(heights) >= rank else 0.0
        return max(strong, 3 * chance), int(np.sum(heights > SIGNIFICANT * chance))


def _pieces(target: Target, centres: Array) -> Pieces:
    values = cut(target.planes, centres, 2 * target.canvas.atom_shape[2])
    return Pieces(values / (abs(values).max(axis=(1, 2), keepdims=True) + 1e-300))


def _highest_peaks(target: Target, spans: Array) -> list[Array]:
    """Return the times of the highest peaks of energy in each span."""
    half, found = target.canvas.atom_shape[2] // 2, []
    for start, stop in spans:
        part = target.planes[:, start:stop]
        energy = np.einsum("ct,ct->t", part, part, dtype=np.float64)
        energy = ndimage.uniform_filter1d(energy, half | 1)
        peaks = local_peaks(energy, half)
        found.append(start + peaks[np.argsort(-energy[peaks])[:_MOST_COMPARED]])
    return found


def _recurring(target: Target, spans: Array, alike: float) -> Array:
    """Return the waveforms in ``spans`` that recur, there or among other events."""
    loud = spread_over(np.concatenate(_highest_peaks(target, spans)), _MOST_COMPARED)
    others = _highest_peaks(target, np.array([[0, target.canvas.plane]]))[0]
    others = others[np.searchsorted(spans.ravel(), others, "right") % 2 == 0]
    pieces, found = _pieces(target, np.r_[loud, others]), []
    for waveform in map(unit, pieces.cores[: len(loud)]):
        lags, heights, cosines = pieces.match(waveform, -np.inf)
        group = np.flatnonzero(cosines > alike)
        usual = group[group >= len(loud)]
        mean = np.tensordot(heights[usual], pieces.windows(usual, lags[usual]), 1)
        # Among so many others a smooth artefact meets its like, unless the bar is high.
        same = np.vdot(unit(mean), waveform) > _SAME
        if len(group) - (0 if same else len(usual)) >= LEAST_PLACES:
            found.append(waveform)
    return np.array(found)


def _hold(target: Target, spans: Array, waveforms: Array, alike: float) -> Array:
    """Tell for each span whether most of its highest peaks have these waveforms."""
    if not len(waveforms):
        return np.zeros(len(spans), bool)
    peaks = _highest_peaks(target, spans)
    pieces = _pieces(target, np.concatenate(peaks))
    best = np.max([pieces.match(w, -np.inf)[2] for w in waveforms], axis=0)
    owner = np.repeat(np.arange(len(spans)), [len(found) for found in peaks])
    return np.bincount(owner, np.sign(best - alike), len(spans)) >= 0


@dataclass(frozen=True)
class Weighting:
    """The rule that gives the weights in any part of a recording."""

    noise: float  # The deviation of its white part.
    usual: Array  # That of each channel's usual window.
    strong: float  # The norm of a strong event.
    # The loud waveforms that recur, in lasting and in brief stretches.
    waveforms: tuple[Array | None, ...] = (None, None)

    @classmethod
    def of(cls, powers: Powers, noise: float) -> "Weighting":
        """Measure a recording. Its waveforms are sought when it is first weighted."""
        usual = powers.usual()
        strong = powers.events(noise, powers.raised(usual))[0]
        return cls(noise, np.sqrt(usual), np.sqrt(strong))

    def scaled(self, factor: float) -> "Weighting":
        """Return the rule for the same data times ``factor``."""
        noise, strong = factor * self.noise, factor * self.strong
        return Weighting(noise, factor * self.usual, strong, self.waveforms)

    def _excesses(self, powers: Powers, brief: bool) -> tuple[Array, Array]:
        """Return the lasting and the brief variance of each block, over the usual."""
        levels = powers.raised(self.usual**2)
        raised = np.maximum(levels - _RAISED * self.usual**2, 0)
        total, strong = raised.sum(axis=0), self.strong**2 / powers.length
        lasting = raised * np.maximum(total - strong, 0) / (total + 1e-300)
        window = powers.energies(self.noise, levels) / powers.length
        window = brief * np.maximum(window - LOUD * strong, 0)
        usual = self.usual**2 + 1e-30 * strong + 1e-150
        return lasting / usual, window[None] / usual.min()

    def weighted(
        self, target: Target, powers: Powers, brief: bool = True
    ) -> tuple[Target, "Weighting"]:
        """Return the target with its weights, and the rule with its waveforms."""
        waveforms = []
        for excess, known, alike in zip(
            self._excesses(powers, brief),
            self.waveforms,
            (_ALIKE_IF_LASTING, _ALIKE),
            strict=True,
        ):
            if excess.any():
                excess = ndimage.maximum_filter1d(excess, powers.per_window | 1)
                spans = runs(excess.any(axis=0))
                if known is None:
                    known = _recurring(target, spans * powers.size, alike)
                events = _hold(target, spans * powers.size, known, alike)
                for start, stop in spans[events]:
                    excess[:, start:stop] = 0
                roots = ((1 + excess) ** -0.5).astype(target.values.dtype)
                blocks = np.arange(target.canvas.plane) // powers.size
                target = target.times(roots.take(blocks, axis=1, mode="clip"))
            waveforms.append(known)
        return target, replace(self, waveforms=tuple(waveforms))
