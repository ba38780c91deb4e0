"""The search for the kernel, from coarse to fine. One iteration is one round."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._typing import Array, PerSample
from ..engine._problem import BaseBlock, Problem
from ..engine._settings import Settings
from ..engine._steps import StepRule
from ..prox import Box
from ._frame import Frame
from ._image import SpectralImage, sketch
from ._kernel import centred, improve_kernel, padded, tidy
from ._statistics import Statistics

# These suit data divided by their contrast. A much larger weight ends on no blur.
_WEIGHTS = 2_500, 15_000  # At the coarsest level, and at the finest.
_THETAS = np.geomspace(30, 40_000, 14).tolist()
_POLISH_THETAS = np.geomspace(2_000, 20_000, 10).tolist()
_SHRINK, _COARSEST = 1.15, 5
_ROUNDS, _POLISH_ROUNDS = 4, 8


class Round(NamedTuple):
    scale: float
    weight: float
    polish: bool  # Keep the image and more of its detail, instead of starting afresh.


def plan(
    side: int, noise: float, coarse: bool, n_rounds: int | None = None
) -> list[Round]:
    """Return the rounds for a kernel of this side, stretched to ``n_rounds``."""
    n_coarser = (
        int(np.ceil(np.log(max(side / _COARSEST, 1)) / np.log(_SHRINK))) * coarse
    )
    rounds = []
    for depth in np.linspace(0, 1, n_coarser + 1)[::-1]:
        scale = (_COARSEST / side) ** depth
        weight = _WEIGHTS[1] * np.divide(*_WEIGHTS) ** depth
        rounds += [
            Round(scale, 1 / (1 / weight + (noise * scale) ** 2), False)
        ] * _ROUNDS
    rounds += [Round(1.0, 3 / (noise**2 + 0.003**2), True)] * _POLISH_ROUNDS
    chosen = np.linspace(len(rounds) - 1, 0, n_rounds or len(rounds))[::-1]
    return [rounds[round(i)] for i in chosen]


def _resample(array: Array, zoom: float, shape: list[int], mode: str) -> Array:
    """Magnify the last two axes about their middle."""
    offset = (np.array(array.shape) - 1 - (np.array(shape) - 1) / zoom) / 2
    return ndimage.affine_transform(
        array, np.eye(2) / zoom, offset, shape, order=1, mode=mode
    )


def _shrink(data: Array, scale: float, least: tuple[int, ...]) -> Array:
    if scale == 1:
        return data
    sigma = np.sqrt(1 / scale**2 - 1) / 2
    smooth = ndimage.gaussian_filter(data[:, 0], (0, sigma, sigma), mode="nearest")
    shape = [
        max(round(n * scale), m) for n, m in zip(data.shape[2:], least, strict=True)
    ]
    return np.array([_resample(image, scale, shape, "nearest") for image in smooth])[
        :, None
    ]


class _Stage(BaseBlock):
    """A block whose step is a short run of the engine on that block alone."""

    def __init__(self, name: str, run: Callable[[], None]) -> None:
        super().__init__(name, np.empty(0), Box())
        self.run = run

    def step(self, rule: StepRule) -> None:
        self.run()


class Pyramid(Problem):
    """Alternates a cartoon of the image with the kernel that explains its edges."""

    def __init__(
        self,
        data: Array,
        statistics: Statistics,
        shape: tuple[int, ...],
        start: Array | None,
        circular: bool,
        white: float,
        settings: Settings,
    ) -> None:
        self.data = (data / statistics.contrast).astype(np.float32)
        self.shape, self.circular, self.settings = shape, circular, settings
        self.white, self.scale = white / statistics.contrast, data.size
        how = max(shape), statistics.noise / statistics.contrast, start is None
        self.rounds = plan(*how)
        self.cut_short = len(self.rounds) > settings.max_iter
        if self.cut_short or settings.tol == 0:
            self.rounds = plan(*how, settings.max_iter)
        if start is None:
            rows, columns = ([1.0, 2, 1] if n > 1 else [1.0] for n in shape)
            start = np.outer(rows, columns)
        self.kernel, self.round = start / start.sum(), self.rounds[0]
        self.blocks = [
            _Stage("image", self._step_image),
            _Stage("kernel", self._step_kernel),
        ]
        self.candidates: list[Array] = []  # Polishing can overfit JPEG noise.
        self._enter(self.round, zoom=1.0)
        self.finished = len(self.rounds) == 1 and not self.cut_short

    def _enter(self, new: Round, zoom: float) -> None:
        """Move to the level of the round ``new``."""
        shape = [
            max(int(np.ceil(n * new.scale - 1e-6)) | 1, min(n, 3)) for n in self.shape
        ]
        if zoom == 1:
            self.kernel = padded(self.kernel, tuple(shape))
        else:
            kernel = _resample(centred(self.kernel), zoom, shape, "grid-constant")
            self.kernel = kernel / kernel.sum()
        data = _shrink(self.data, new.scale, tuple(shape))
        self.frame = Frame(data, self.kernel.shape, self.circular, self.white)
        self.kept: Array | None = None

    def _step_image(self) -> None:
        polish, start, thetas = self.round.polish, self.frame.start, _THETAS
        if polish:
            thetas = _POLISH_THETAS
            if self.kept is not None:
                start, thetas = self.kept, _POLISH_THETAS[-1:] * 6
        self.image = SpectralImage(self.frame, self.kernel, start, 4 if polish else 2)
        if not polish:  # Steps longer than the bound allows give cleaner edges.
            self.image.bend *= 0.6
        sketch(self.image, self.round.weight, thetas, self.settings)
        self.kept = self.image.x if polish else None

    def _step_kernel(self) -> None:
        ridge, *cuts = (0.01, 0.01, 0.025) if self.round.polish else (0.06, 0.015, 0.05)
        self.kernel = tidy(
            improve_kernel(self.image, self.kernel, ridge, self.settings), *cuts
        )

    def finish(self) -> None:
        self.candidates.append(centred(padded(self.kernel, self.shape)))

    def objective(self) -> float:
        """Return the objective of this round, with its own size and weights."""
        self.image.transfer = self.frame.transfer(self.kernel)
        return self.image.objective()

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        old, self.round = self.round, self.rounds[k]
        if self.round.scale != old.scale:
            self._enter(self.round, self.round.scale / old.scale)
        elif self.round.polish and not old.polish:
            self.kernel = centred(self.kernel)
            self.candidates.append(self.kernel)
        self.finished = k + 1 == len(self.rounds) and not self.cut_short
        return True
