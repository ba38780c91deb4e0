"""The sharp image for a known kernel."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy import signal

from .._typing import Array
from ..engine._driver import solve
from ..engine._settings import Settings
from ._classic import ClassicProblem
from ._frame import Frame
from ._image import Restoration, SpectralImage
from ._statistics import SATURATED

_TILE = 768


@dataclass(frozen=True)
class Restorer:
    """Restores one sample, of shape (channels, height, width), at a time."""

    kernel: Array
    weight: float
    theta: float
    white: float
    circular: bool
    classic: bool
    settings: Settings

    def __call__(self, item: Array, out: Array) -> None:
        """Restore ``item`` into ``out``, in tiles so that memory stays small."""
        bounds = min(0.0, float(item.min())), max(self.white, float(item.max()))
        if self.circular or self.classic:
            out[...] = (self._solve(item) * self.white).clip(*bounds)
            return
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
            out[:, top:bottom, left:right] = (tile * self.white).clip(*bounds)

    def _solve(self, item: Array) -> Array:
        data = item[None] / np.float64(self.white)
        if self.classic:
            frame = Frame(data, self.kernel.shape, self.circular)
            paper = ClassicProblem(
                frame, self.kernel, self.weight, self.theta, blind=False
            )
            run, image = solve(paper, self.settings), paper.image.x
        else:
            saturated = SATURATED if data.max() <= 1 else np.inf
            frame = Frame(
                data.astype(np.float32), self.kernel.shape, self.circular, saturated
            )
            block = SpectralImage(frame, self.kernel, frame.start, 8)
            run = solve(Restoration(block, self.weight, self.theta), self.settings)
            image = block.x.astype(np.float64)
        run.warn_if_unconverged("transform_max_iter")
        return image[frame.inside][0]


def blur(item: Array, kernel: Array, circular: bool) -> Array:
    """Convolve each channel with ``kernel``; a free boundary is mirrored."""
    margins = [(0, 0), *((n // 2, n // 2) for n in kernel.shape)]
    wider = np.pad(
        item.astype(np.float64), margins, "wrap" if circular else "symmetric"
    )
    return signal.oaconvolve(wider, kernel[None], "valid", axes=(1, 2))
