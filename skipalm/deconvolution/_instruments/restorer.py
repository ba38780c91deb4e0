"""The sharp data for a known PSF, one channel and one tile at a time."""

from dataclasses import dataclass, replace
from itertools import pairwise, product
from math import prod

import numpy as np

from ..._compute.threads import serial_blas
from ..._typing import Array
from ...engine._driver import solve
from ...engine._settings import Settings
from .evidence import ceiling_of, lean
from .grid import reach
from .model import Model
from .noise import Noise, survey
from .scene import Restoration
from .windows import own_axes, places

_TILE = 2_500_000  # Values. A tile of a volume then needs about half a gigabyte.
_LEAST_OVERLAP = 8


def _counts(shape: tuple[int, ...], overlaps: list[int]) -> list[int]:
    """Return how many tiles cover each axis, cutting where least is solved twice."""
    counts = [1] * len(shape)
    while prod(n / count for n, count in zip(shape, counts, strict=True)) > _TILE:
        room = np.divide(shape, counts) / overlaps
        if room.max() < 8:
            break
        counts[int(room.argmax())] += 1
    return counts


def _spans(length: int, count: int, overlap: int) -> list[tuple[slice, Array]]:
    """Return the tiles of one axis, each with its weights, which sum to 1.

    The outer half of the overlap, where a tile sees too little, counts for nothing.
    """
    spans = []
    for first, last in pairwise(np.linspace(0, length, count + 1).astype(int).tolist()):
        at = np.arange(max(first - overlap, 0), min(last + overlap, length))
        rise = np.clip((at + 0.5 - first) / overlap + 0.5, 0, 1) if first else 1.0
        fall = (
            np.clip((last - at - 0.5) / overlap + 0.5, 0, 1) if last < length else 1.0
        )
        spans.append((slice(at[0], at[-1] + 1), np.ones(len(at)) * rise * fall))
    return spans


@dataclass(frozen=True, kw_only=True)
class InstrumentRestorer:
    """Restores one sample at a time. ``white`` is the caller's bound, if any."""

    psf: Array
    model: Model
    noises: list[Noise]  # Of each channel.
    white: float | None
    circular: bool
    settings: Settings

    def __call__(self, item: Array, out: Array) -> None:
        """Restore ``item`` into ``out``; both have their channels first."""
        item, out = (own_axes(array, self.psf.ndim) for array in (item, out))
        if np.isnan(np.fmax.reduce(item, axis=None)):
            raise ValueError("A sample holds only NaN or masked entries. Leave it out.")
        with serial_blas:
            for data, noise, result in zip(item, self._noises(item), out, strict=True):
                self._restore_channel(data, noise, result)

    def _noises(self, item: Array) -> list[Noise]:
        """Return the fitted noises, unless these channels were not those fitted."""
        if len(item) == len(self.noises):
            return self.noises
        views, photons = places([item], self.psf.shape), self.noises[0].gain > 0
        found = [survey([v[c].astype(float) for v in views]) for c in range(len(item))]
        return [each.poisson if photons else each.gaussian for each in found]

    def _restore_channel(self, data: Array, noise: Noise, out: Array) -> None:
        least, most = (float(f.reduce(data, axis=None)) for f in (np.fmin, np.fmax))
        if not least < most:
            out[...] = least
            return
        model = replace(self.model, ceiling=ceiling_of(data, self.white))
        overlaps = [max(2 * r, _LEAST_OVERLAP) for r in reach(self.psf)]
        if self.circular:  # The light beyond each border is that within the opposite.
            wider = np.pad(data, [(n, n) for n in overlaps], "wrap")
            result = np.empty(wider.shape, out.dtype)
            self._solve_tiles(wider, model, noise, overlaps, result)
            out[...] = result[tuple(slice(n, -n) for n in overlaps)]
        else:
            self._solve_tiles(data, model, noise, overlaps, out)
        if least >= 0:
            np.maximum(out, 0, out=out)
        if self.white is not None:
            np.minimum(out, max(self.white, most), out=out)

    def _solve_tiles(
        self, data: Array, model: Model, noise: Noise, overlaps: list[int], out: Array
    ) -> None:
        counts = _counts(data.shape, overlaps)
        out[...] = 0
        for tile in product(*map(_spans, data.shape, counts, overlaps)):
            where = tuple(span for span, _ in tile)
            part = data[where].astype(float)
            if np.isnan(part).all():
                part[...] = np.nanmedian(data)
            sharp = self._solve(part, model, noise)
            for axis, (_, weights) in enumerate(tile):
                if counts[axis] > 1:
                    sharp *= weights.reshape(-1, *[1] * (data.ndim - 1 - axis))
            out[where] += sharp

    def _solve(self, data: Array, model: Model, noise: Noise) -> Array:
        least, most = np.nanmin(data), np.nanmax(data)
        if least == most:
            return np.full(data.shape, least)
        invertible = model.prior == "points" or not noise.gain
        inverted = invertible and most < model.ceiling and lean(data) < 0
        start = model.inverted_scene if inverted else model.scene
        scene = start(data, self.psf, noise)
        run = solve(Restoration([scene], self.settings.tol), self.settings)
        run.warn_if_unconverged("transform_max_iter")
        sharp = scene.measurement.scene(scene.light())
        return -sharp if inverted else sharp
