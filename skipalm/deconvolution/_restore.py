"""The sharp data for a known kernel, in tiles so that memory stays small."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from .._checks.warnings import warn
from .._compute.threads import serial_blas
from .._signal.tiles import Tile, tiles
from .._typing import Array
from ..engine._driver import solve
from ..engine._settings import Settings
from ._blocks.conjugate import RootRestoration
from ._blocks.lamps import with_toe
from ._blocks.measurement import Measurement
from ._blocks.restoration import Easing, restore
from ._blocks.spectral import framed
from ._classic import ClassicProblem
from ._inspect.floor import polarity, side_of
from ._inspect.gamma import to_light, to_values
from ._inspect.gaps import filled, find_padding
from ._inspect.marks import find_marks, frame_of
from ._inspect.outliers import ceiling_of, find_outliers
from ._inspect.psf import margins, reach
from ._inspect.statistics import NOISE_BELOW_BLACK, SATURATED
from ._kernel.shapes import trimmed
from ._model import Noise
from ._poses import Camera
from ._priors.bounded import Bounded
from ._priors.edges import Edges
from ._priors.mixed import root_priors
from ._priors.texture import SIDE, Texture

# Values on a grid, for each block. Most pictures from the web are then one tile, and a
# volume needs about half a gigabyte.
_SPECTRAL_TILE, _ROOT_TILE = 1_600_000, 4_000_000
_PRIOR_REACH = 24  # Pixels, of the spectral block.
_PAPER = 0.8  # Of white. A picture that is mostly brighter is a page, and has no lamps.
_MOST_CLIPPED = 0.01  # Of the light. Ringing overshoots white by less.
_LEAST_SATURATED = 1e-3  # Of the pixels, to show that a guess of white is right.


@dataclass(frozen=True, kw_only=True)
class Restorer:
    """Restores one sample at a time, with its channels first.

    The spectral block takes all channels together, and needs an even noise. The block
    of the root takes one channel; its ``weight`` and ``theta`` are relative.
    """

    kernel: Array  # With two axes or more, as samples have.
    camera: Camera | None  # If the kernel varies over the picture.
    ndim: int
    prior: str
    is_spectral: bool
    gamma: float
    weight: float
    theta: float
    noises: list[Noise]  # Of each channel.
    backgrounds: Array | None  # Likewise, if they were given.
    white: float
    has_white: bool  # Whether it bounds the result,
    guessed_white: bool  # and whether the data merely suggested it.
    circular: bool
    classic: bool
    robust: bool
    settings: Settings
    is_large: bool = False  # Whether the picture at hand needs several tiles.

    def __call__(self, item: Array, out: Array) -> None:
        """Restore ``item`` into ``out``, which holds a copy of it."""
        if np.isnan(np.fmax.reduce(item, axis=None)):
            raise ValueError("A sample holds only NaN or masked entries. Leave it out.")
        with serial_blas:
            for channels in self._groups(item):
                self._restore(item[channels], channels.start, out[channels])

    def outliers(self, item: Array) -> Array:
        """Return the mask of what does not count in restoring ``item``."""
        found = np.zeros(item.shape, bool)
        for channels in self._groups(item) if self.robust else ():
            part, inside = item[channels], self._inside(item[channels])
            found[channels] = ~np.isnan(part)
            part, marks = part[inside], found[channels][inside]
            marks[...] = False
            for tile in self._tiles(part):
                masks = self._marks(part[:, *tile.box], channels.start)
                marks[:, *tile.box] |= np.logical_or(*masks)
        return found

    @property
    def overlaps(self) -> list[int]:
        """How far, along each axis, the data beyond a cut still matter."""
        if self.is_spectral:
            return np.add(trimmed(self.kernel).shape, _PRIOR_REACH).tolist()
        return np.maximum(2 * reach(self.kernel), 8).tolist()

    @property
    def _is_picture(self) -> bool:
        return self.is_spectral and self.ndim == 2 and not self.classic

    def _groups(self, item: Array) -> list[slice]:
        if self.is_spectral:
            return [slice(0, None)]
        return [slice(c, c + 1) for c in range(len(item))]

    def _inside(self, item: Array) -> tuple[slice, ...]:
        """Return the index of what lies inside any frame."""
        sought = self.robust and self._is_picture and not self.circular
        return frame_of(item, self.white) if sought else (slice(None),)

    def _tiles(self, item: Array) -> Iterator[Tile]:
        shape = item.shape[1:]
        if not self.is_spectral:
            return tiles(shape, self.overlaps, _ROOT_TILE, margins(self.kernel, shape))
        most: float = _SPECTRAL_TILE // max(len(item) // 4, 1)
        most = np.inf if self.circular or self.classic else most
        return tiles(shape, self.overlaps, most, trimmed(self.kernel).shape)

    def _marks(self, part: Array, channel: int) -> tuple[Array, Array]:
        """Return the masks of what is to be filled in, and of what stays as it is."""
        nothing = np.zeros(part.shape[1:], bool)
        if not self.robust or self.classic:
            return nothing, nothing
        if self._is_picture:
            picture = np.divide(part, self.white, dtype=np.float32)
            return find_marks(picture, trimmed(self.kernel))
        padding = find_padding(part[0].reshape(part.shape[-self.ndim :]))
        padding = padding.reshape(nothing.shape)
        part = np.where(padding, np.nan, part) if padding.any() else part
        faults = find_outliers(part, self.kernel, self.noises[channel])
        return np.logical_or.reduce(faults), padding

    def _restore(self, item: Array, channel: int, out: Array) -> None:
        """Restore the channels that share a block, and keep them in their range."""
        least, most = (float(f.reduce(item, axis=None)) for f in (np.fmin, np.fmax))
        if self.circular and not self.is_spectral:
            # The light beyond each border is that within the opposite one.
            rims = np.minimum(self.overlaps, np.subtract(item.shape[1:], 1))
            wider = np.pad(item, np.r_[0, rims][:, None].repeat(2, 1), "wrap")
            result = wider.astype(out.dtype)
            self._solve_tiles(wider, channel, result)
            out[...] = result[:, *(slice(n, -n or None) for n in rims)]
        else:
            self._solve_tiles(item, channel, out)
        if least >= 0 or (self.is_spectral and least > -NOISE_BELOW_BLACK * self.white):
            np.maximum(out, min(least, 0.0), out=out)
        if not self.has_white:
            return
        before = out.sum(dtype=np.float64)
        np.minimum(out, max(self.white, most), out=out)
        lost = 1 - out.sum(dtype=np.float64) / before if before > 0 else 0.0
        if lost < _MOST_CLIPPED or not self.guessed_white or item.dtype == np.uint8:
            return
        if np.mean(item >= SATURATED * self.white) < _LEAST_SATURATED:
            out[...] = item  # That was not white.
            replace(self, has_white=False)._restore(item, channel, out)
        elif lost > 5 * _MOST_CLIPPED:
            warn(
                f"{lost:.0%} of the restored light was cut off at {self.white:g}, "
                "which was taken for white. If values may be larger, set data_range "
                "above the largest."
            )

    def _solve_tiles(self, item: Array, channel: int, out: Array) -> None:
        inside = self._inside(item)
        if item[inside].shape != item.shape:
            out[...] = filled(out)
        item, out = item[inside], out[inside]
        out[...] = 0
        pieces = list(self._tiles(item))
        solver = replace(self, is_large=self._is_picture and len(pieces) > 1)
        for tile in pieces:
            corner = np.array([span.start for span in tile.box])
            corner += [span.start for span in inside[1:]] or 0
            tile.add(solver._solve(item, tile, corner, channel), out)

    def _solve(self, item: Array, tile: Tile, corner: Array, channel: int) -> Array:
        """Return one restored tile, whose ``corner`` lies so in the whole sample."""
        part = item[:, *tile.box]
        faults, kept = self._marks(part, channel)
        data = part.astype(np.result_type(part, np.float32) if self.is_large else float)
        data[:, faults | kept] = np.nan
        if self.camera is not None:
            sharp = self._varying(data, self.camera.tiles(data.shape[1:], corner))
        elif self.is_spectral:
            sharp = self._spectral(data)
        elif np.isnan(data).all():
            sharp = np.full(data.shape, np.nanmedian(item), float)
        else:
            sharp = self._root(data, channel)
        np.copyto(sharp, part, where=kept & ~np.isnan(part))
        return sharp

    def _varying(self, part: Array, pieces: Iterable[tuple[Tile, Array]]) -> Array:
        """Solve one tile in smaller ones, each with its own kernel."""
        sharp = np.zeros_like(part)
        for tile, kernel in pieces:
            data = part[:, *tile.box]
            if np.isnan(data).all():
                data = filled(part)[:, *tile.box]
            tile.add(replace(self, kernel=kernel)._spectral(data), sharp)
        return sharp

    def _root(self, part: Array, channel: int) -> Array:
        """Solve one tile by conjugate gradients."""
        data, noise = part.reshape(part.shape[-self.ndim :]), self.noises[channel]
        if (least := np.nanmin(data)) == np.nanmax(data):
            return np.full(part.shape, least)
        ceiling = ceiling_of(data, self.white if self.has_white else None)
        level = None if self.backgrounds is None else self.backgrounds[channel]
        # Dark lines on a bright ground are the light lines of the data turned over.
        if level is None:
            sign = -1 if ceiling == np.inf and polarity(data) < 0 else 1
        else:
            sign = side_of(data, level)
        if sign < 0:
            even, ceiling = float(noise.variance(np.nanmedian(data))), np.inf
            noise, level = Noise(0.0, even, colour=noise.colour), level and -level
        psf = self.kernel.reshape(self.kernel.shape[-self.ndim :])
        measurement = Measurement(sign * data, psf, noise, ceiling, level)
        priors = root_priors(self.prior, measurement, 1 / self.weight, self.theta)
        problem = RootRestoration(measurement, priors, self.settings.tol)
        solve(problem, self.settings).warn_if_unconverged("transform_max_iter")
        return sign * problem.scene().reshape(part.shape)

    def _spectral(self, part: Array) -> Array:
        """Solve one tile by spectral steps, or by the paper's."""
        data = part / float(self.white)
        kernel = self.kernel if self.circular or self.classic else trimmed(self.kernel)
        if self.classic:
            term = framed(to_light(data[None], self.gamma), kernel.shape, self.circular)
            paper = ClassicProblem(term, kernel, self.weight, self.theta, blind=False)
            solve(paper, self.settings).warn_if_unconverged("transform_max_iter")
            return self.white * to_values(
                paper.image.x[term.grid.inside][0], self.gamma
            )
        saturates = self.has_white and not (data > 1).any()
        term = framed(
            to_light(data[None].astype(np.float32, copy=False), self.gamma),
            kernel.shape,
            self.circular,
            white=SATURATED**self.gamma if saturates else np.inf,
        )
        patches = self.prior == "texture" and min(term.grid.shape) >= SIDE
        prior = Texture() if patches else Edges()
        easing, tol = Easing(), 2 * self.settings.tol
        if self.is_large and patches:
            # Most steps serve only the rim, and that of a tile is cut off.
            easing = Easing(1000, theta=15, haste=2, weighed_after=(8, 16, 24))
            tol *= 15
        if not (self.robust and self.has_white):
            easing = easing._replace(weighed_after=())
        light, run = restore(
            term,
            kernel,
            self.weight,
            self.theta,
            replace(self.settings, tol=tol),
            Bounded(prior, *self._range(term.seen, saturates)),
            easing,
        )
        run.warn_if_unconverged("transform_max_iter")
        if self._is_picture and self.gamma > 1:
            # The residual has weights, which are to be left out here.
            errors = (term.residual / np.maximum(term.weights, 1e-12))[term.grid.inside]
            light = with_toe(light, term.seen, errors, reach=max(kernel.shape))
        return to_values(light[0], self.gamma) * np.float64(self.white)

    def _range(self, light: Array, saturates: bool) -> tuple[float, float]:
        """Return the least and the most light that the scene can have had."""
        least = min(float(light.min()), 0.0)
        if self.backgrounds is not None:
            least = float(to_light(self.backgrounds.min() / self.white, self.gamma))
        elif least < -(NOISE_BELOW_BLACK**self.gamma):
            least = -np.inf
        page = saturates and np.mean(light > _PAPER**self.gamma) > 0.5
        return least, 1.0 if page else np.inf


def blur(item: Array, kernel: Array, gamma: float, circular: bool) -> Array:
    """Convolve the light of each channel; a free boundary is mirrored. White is 1."""
    rims = [(0, 0), *((n // 2, n // 2) for n in kernel.shape)]
    light = to_light(filled(item, kernel.ndim), gamma)
    wider = np.pad(light, rims, "wrap" if circular else "symmetric")
    axes = range(1, item.ndim)
    return to_values(signal.oaconvolve(wider, kernel[None], "valid", axes), gamma)


def blur_turning(item: Array, camera: Camera, gamma: float) -> Array:
    """Do the same with the kernel that each part of the picture has."""
    light, blurred = to_light(filled(item), gamma), np.zeros(item.shape)
    for tile, kernel in camera.tiles(item.shape[1:]):
        rims = np.array(kernel.shape) // 2
        wide = [
            slice(max(span.start - rim, 0), span.stop + rim)
            for span, rim in zip(tile.box, rims, strict=True)
        ]
        own = (
            slice(span.start - outer.start, span.stop - outer.start)
            for span, outer in zip(tile.box, wide, strict=True)
        )
        tile.add(blur(light[:, *wide], kernel, 1.0, circular=False)[:, *own], blurred)
    return to_values(blurred, gamma)
