"""The sharp image for a known kernel."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from ..._checks.warnings import warn
from ..._typing import Array
from ...engine._driver import solve
from ...engine._settings import Settings
from .._classic import ClassicProblem
from .._foreign import find_marks, frame_of
from .._frame import Frame
from .._gamma import to_light, to_values
from .._gaps import filled
from .._search.shapes import trimmed
from .._statistics import NOISE_BELOW_BLACK, SATURATED
from .bounded import Bounded
from .outliers import with_toe
from .problem import restore, usual_prior
from .tiles import abutting_tiles, blended_tiles

_PAPER = 0.8  # Of white. A picture that is mostly brighter is a page, and has no lamps.


@dataclass(kw_only=True)
class Restorer:
    """Restores one sample, of shape (channels, height, width), at a time."""

    kernel: Array
    gamma: float
    weight: float
    theta: float
    white: float
    has_white: bool  # Whether it bounds the result.
    circular: bool
    classic: bool
    robust: bool  # False for a model of format 1, which must restore as it did.
    settings: Settings
    most_clipped = 0.0  # The largest share of a sample that was cut off at white.

    def __call__(self, item: Array, out: Array) -> None:
        """Restore ``item`` into ``out``, which holds a copy of it."""
        if np.isnan(item).all():
            raise ValueError("A sample holds only NaN or masked entries. Leave it out.")
        if self.circular or self.classic:
            out[...] = self._solve(item, self.kernel)
        elif self.robust:
            self._solve_tiles(item, out)
        else:
            for tile in abutting_tiles(item.shape, self.kernel.shape):
                solved = self._solve(item[tile.read], self.kernel)
                out[tile.write] = solved[tile.keep]
        least = float(np.nanmin(item))
        if least > -NOISE_BELOW_BLACK * self.white:
            np.maximum(out, min(least, 0.0), out=out)
        if self.has_white:
            before = out.sum(dtype=np.float64)
            np.minimum(out, max(self.white, float(np.nanmax(item))), out=out)
            if before > 0:
                lost = 1 - out.sum(dtype=np.float64) / before
                self.most_clipped = max(self.most_clipped, lost)

    def warn_if_clipped(self) -> None:
        if self.most_clipped > 0.05:
            warn(
                f"{self.most_clipped:.0%} of the restored light was cut off at "
                f"{self.white:g}, which was taken for white. If values may be larger, "
                "set data_range above the largest."
            )

    def _solve_tiles(self, item: Array, out: Array) -> None:
        """Restore what lies inside any frame, in tiles so that memory stays small."""
        kernel = trimmed(self.kernel)
        if self.has_white:
            inside = frame_of(item, self.white)
            if item[inside].shape != item.shape:
                fill_gaps(item, out)
            item, out = item[inside], out[inside]
        out[...] = 0
        for tile in blended_tiles(item.shape, kernel.shape):
            solved = self._solve(item[tile.read], kernel)[tile.keep]
            solved *= tile.share
            out[tile.write] += solved

    def _solve(self, item: Array, kernel: Array) -> Array:
        data = item / np.float64(self.white)
        if self.classic:
            frame = Frame(to_light(data[None], self.gamma), kernel.shape, self.circular)
            paper = ClassicProblem(frame, kernel, self.weight, self.theta, blind=False)
            solve(paper, self.settings).warn_if_unconverged("transform_max_iter")
            return self.white * to_values(paper.image.x[frame.inside][0], self.gamma)
        saturates = self.has_white and not (data > 1).any()
        data, stamps = data.astype(np.float32), np.zeros(data.shape[1:], bool)
        photograph = self.robust and self.has_white
        if photograph:
            faults, stamps = find_marks(data, kernel)
            data[:, faults | stamps] = np.nan
        frame = Frame(
            to_light(data[None], self.gamma),
            kernel.shape,
            self.circular,
            white=SATURATED**self.gamma if saturates else np.inf,
        )
        prior = usual_prior(frame)
        if self.robust:
            prior = Bounded(prior, *self._range(frame.data, saturates))
        light, run = restore(
            frame,
            kernel,
            self.weight,
            self.theta,
            self.settings,
            prior=prior,
            eased=self.robust,
            wary=photograph,
        )
        run.warn_if_unconverged("transform_max_iter")
        if photograph and self.gamma > 1:
            # The residual is weighted by the trust, which is to be left out here.
            errors = frame.residual[frame.inside] / np.maximum(frame.trust, 1e-12)
            light = with_toe(light, frame.data, errors, reach=max(kernel.shape))
        sharp = to_values(light[0], self.gamma).astype(np.float64)
        sharp *= self.white
        np.copyto(sharp, item, where=stamps & ~np.isnan(item))
        return sharp

    def _range(self, light: Array, saturates: bool) -> tuple[float, float]:
        """Return the least and the most light that the scene can have had."""
        least = min(float(light.min()), 0.0)
        signed = least < -(NOISE_BELOW_BLACK**self.gamma)
        page = saturates and np.mean(light > _PAPER**self.gamma) > 0.5
        return -np.inf if signed else least, 1.0 if page else np.inf


def fill_gaps(item: Array, out: Array) -> None:
    """Fill in the NaN of ``out``, a copy of ``item``, and change nothing else."""
    out[...] = filled(out)


def blur(item: Array, kernel: Array, gamma: float, circular: bool) -> Array:
    """Convolve the light of each channel; a free boundary is mirrored. White is 1."""
    margins = [(0, 0), *((n // 2, n // 2) for n in kernel.shape)]
    light = to_light(filled(item.astype(np.float64)), gamma)
    wider = np.pad(light, margins, "wrap" if circular else "symmetric")
    blurred = signal.oaconvolve(wider, kernel[None], "valid", axes=(1, 2))
    return to_values(blurred, gamma)
