"""The search for the kernel, from coarse to fine. One iteration is one round."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import proxy

import numpy as np
from scipy import ndimage

from ..._typing import Array, PerSample
from ...engine._problem import BaseBlock, Problem
from ...engine._settings import Settings
from ...engine._steps import StepRule
from ...prox import Box
from .._edges import Edges
from .._frame import Frame
from .._image import SpectralImage, sketch
from .._statistics import Statistics
from .kernel import KernelPrior, centred, cropped, improve_kernel, padded

# These suit data divided by their contrast. A much larger weight ends on no blur.
_WEIGHTS = 2_500, 13_000  # At the coarsest level, and at the finest.
_POLISH_WEIGHT = 200_000
_THETAS = np.geomspace(35, 44_000, 14).tolist()
_POLISH_THETAS = np.geomspace(2_000, 20_000, 10).tolist()
_SHRINK, _COARSEST = 1.2, 5
_SPARE = 2
_POLISH_ROUNDS = 6
_ROUGH = KernelPrior(0.04, 0.035, cut=1.6, relief=3, faintest=0.015, speck=0.045)
_POLISH = KernelPrior(0.012, 0.022, cut=1.5, relief=34, faintest=0.008, speck=0.02)


class Round(NamedTuple):
    scale: float
    weight: float
    polish: bool  # Keep the image and more of its detail, instead of starting afresh.


def plan(
    side: int, noise: float, coarse: bool, n_rounds: int | None = None
) -> list[Round]:
    """Return the rounds for a kernel of this side, stretched to ``n_rounds``."""
    n_coarser = int(np.ceil(np.log(max(side / _COARSEST, 1)) / np.log(_SHRINK)))
    rounds = []
    for depth in np.linspace(0, 1, n_coarser * coarse + 1)[::-1]:
        scale = (_COARSEST / side) ** depth
        clean = _WEIGHTS[1] * (_WEIGHTS[0] / _WEIGHTS[1]) ** depth
        weight = 1 / (1 / clean + 2 * (noise * scale) ** 2)
        rounds += [Round(scale, weight, False)] * round(4 + 4 * depth)
    weight = _POLISH_WEIGHT / (1 + (noise / 0.016) ** 2)
    rounds += [Round(1.0, weight, True)] * _POLISH_ROUNDS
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
        self.deviation = statistics.noise / statistics.contrast
        how = max(shape), self.deviation, start is None
        self.rounds = plan(*how)
        self.cut_short = len(self.rounds) > settings.max_iter
        if self.cut_short or settings.tol == 0:
            self.rounds = plan(*how, settings.max_iter)
        if start is None:
            rows, columns = ([1.0, 2, 1] if n > 1 else [1.0] for n in shape)
            start = np.outer(rows, columns)
        self.kernel, self.round = start / start.sum(), self.rounds[0]
        owner = proxy(self)
        self.blocks = [
            _Stage("image", lambda: owner._step_image()),
            _Stage("kernel", lambda: owner._step_kernel()),
        ]
        self.candidates: list[Array] = []  # Polishing can overfit JPEG noise.
        self._enter(self.round, zoom=1.0)
        self.finished = len(self.rounds) == 1 and not self.cut_short

    def _enter(self, new: Round, zoom: float) -> None:
        """Move to the level of the round ``new``."""
        # A trail may grow to one side only, so coarse levels leave it room to spare.
        spare = _SPARE * (new.scale < 1)
        shape = tuple(
            max(int(np.ceil(n * new.scale - 1e-6)) | 1, min(n, 3)) + spare * (n > 1)
            for n in self.shape
        )
        if zoom == 1:
            self.kernel = padded(self.kernel, shape)
        else:
            whole = np.maximum(
                np.multiply(self.kernel.shape, zoom).astype(int) | 1, shape
            )
            kernel = _resample(self.kernel, zoom, whole.tolist(), "grid-constant")
            self.kernel = centred(cropped(kernel, shape))
        data = _shrink(self.data, new.scale, shape)
        self.frame = Frame(data, self.kernel.shape, self.circular, self.white)
        self.image = SpectralImage(
            self.frame, self.kernel, Edges(4 if new.polish else 2)
        )

    def _step_image(self) -> None:
        image, thetas = self.image, _POLISH_THETAS
        if not self.round.polish:  # Twice the step that L allows gives cleaner edges.
            image.x, image.bend, thetas = image.start, 1.0, _THETAS
        elif image.x is not image.start:
            thetas = thetas[-1:] * 6
        image.previous, image.transfer = image.x, self.frame.transfer(self.kernel)
        sketch(image, self.round.weight, thetas, self.settings)

    def _step_kernel(self) -> None:
        prior = _POLISH if self.round.polish else _ROUGH
        noise = self.deviation * self.round.scale
        self.kernel = improve_kernel(
            self.image, self.kernel, prior, noise, self.settings
        )

    def finish(self) -> None:
        kernels = *self.candidates, cropped(self.kernel, self.shape)
        self.candidates = [centred(kernel, room=0) for kernel in kernels]

    def objective(self) -> float:
        """Return the objective of this round, with its own size and weights."""
        return self.image.objective()

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        old, self.round = self.round, self.rounds[k]
        if self.round.polish and not old.polish and old.scale == 1:
            self.kernel = centred(self.kernel)
            self.candidates.append(self.kernel)
        if (self.round.scale, self.round.polish) != (old.scale, old.polish):
            self._enter(self.round, self.round.scale / old.scale)
        self.finished = k + 1 == len(self.rounds) and not self.cut_short
        return True
