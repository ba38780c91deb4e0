"""The sharp image for a known kernel."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy import signal

from ..._checks.warnings import warn
from ..._typing import Array
from ...engine._driver import solve
from ...engine._settings import Settings
from .._classic import ClassicProblem
from .._frame import Frame
from .._image import restore
from .._statistics import SATURATED

_TILE = 768
_NOISE_BELOW_BLACK = 0.1  # Of white. Data that go lower are signed, and have no floor.


@dataclass
class Restorer:
    """Restores one sample, of shape (channels, height, width), at a time."""

    kernel: Array
    weight: float
    theta: float
    white: float
    has_white: bool  # Whether it bounds the result.
    circular: bool
    classic: bool
    settings: Settings
    most_clipped = 0.0  # The largest share of a sample that was cut off at white.

    def __call__(self, item: Array, out: Array) -> None:
        """Restore ``item`` into ``out``, in tiles so that memory stays small."""
        if self.circular or self.classic:
            out[...] = self._solve(item) * self.white
        else:
            self._solve_tiles(item, out)
        least = float(item.min())
        if least > -_NOISE_BELOW_BLACK * self.white:
            np.maximum(out, min(least, 0.0), out=out)
        if self.has_white:
            before = out.sum(dtype=np.float64)
            np.minimum(out, max(self.white, float(item.max())), out=out)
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
        side = max(_TILE, 12 * max(self.kernel.shape))
        side = side if item.shape[1] > 1 else side**2
        spans = [
            pairwise(np.linspace(0, n, -(-n // side) + 1).astype(int).tolist())
            for n in item.shape[1:]
        ]
        above, before = (2 * n for n in self.kernel.shape)
        for (top, bottom), (left, right) in product(*spans):
            i, j = max(top - above, 0), max(left - before, 0)
            tile = self._solve(item[:, i : bottom + above, j : right + before])
            tile = tile[:, top - i : bottom - i, left - j : right - j]
            out[:, top:bottom, left:right] = tile * self.white

    def _solve(self, item: Array) -> Array:
        data = item[None] / np.float64(self.white)
        if self.classic:
            frame = Frame(data, self.kernel.shape, self.circular)
            paper = ClassicProblem(
                frame, self.kernel, self.weight, self.theta, blind=False
            )
            run, image = solve(paper, self.settings), paper.image.x[frame.inside]
        else:
            saturated = SATURATED if self.has_white and data.max() <= 1 else np.inf
            frame = Frame(
                data.astype(np.float32), self.kernel.shape, self.circular, saturated
            )
            image, run = restore(
                frame, self.kernel, self.weight, self.theta, self.settings
            )
        run.warn_if_unconverged("transform_max_iter")
        return image[0].astype(np.float64, copy=False)


def blur(item: Array, kernel: Array, circular: bool) -> Array:
    """Convolve each channel with ``kernel``; a free boundary is mirrored."""
    margins = [(0, 0), *((n // 2, n // 2) for n in kernel.shape)]
    wider = np.pad(
        item.astype(np.float64), margins, "wrap" if circular else "symmetric"
    )
    return signal.oaconvolve(wider, kernel[None], "valid", axes=(1, 2))
