"""The tuned image block: steps in a metric that the FFT makes diagonal."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._compute.jit import kernel
from .._compute.threads import parallel_for
from .._typing import Array, PerSample
from ..engine._driver import Run, solve
from ..engine._problem import BaseBlock, Problem
from ..engine._settings import Settings
from ..engine._steps import StepRule
from ..prox import Box
from ._edges import Edges
from ._frame import Frame
from ._restoration.texture import SIDE, Texture


@kernel
def _look_ahead(
    now: Array,
    before: Array,
    transfer: Array,
    beta: Array,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Fill ``out`` with the spectra of the extrapolated images, and of their blur."""
    for plane in range(len(now)):
        for i in range(np.uintp(start), np.uintp(stop)):
            z = now[plane, i] + (now[plane, i] - before[plane, i]) * beta[0]
            out[0, plane, i], out[1, plane, i] = z, z * transfer[i]


@kernel
def _spectral_step(
    spectra: tuple[Array, Array, Array, Array],
    transfer: Array,
    powers: Array,
    constants: Array,
    start: int,
    stop: int,
) -> None:
    """Overwrite the spectrum of the prior's gradient with that of the new image.

    The other ``spectra`` are of the current and the previous image, and the residual.
    """
    alpha, weight, bend, step = constants[0], constants[1], constants[2], constants[3]
    slope, now, before, residual = spectra
    for plane in range(len(slope)):
        for i in range(np.uintp(start), np.uintp(stop)):
            gain, move = transfer[i], now[plane, i] - before[plane, i]
            metric = weight * (gain.real * gain.real + gain.imag * gain.imag)
            gradient = gain.conjugate() * residual[plane, i] * weight + slope[plane, i]
            length = step / (metric + bend * powers[i] + np.float32(1e-30))
            slope[plane, i] = now[plane, i] + move * alpha - gradient * length


class SpectralImage(BaseBlock):
    """The spectra of the sharp images, with one Lipschitz constant for each frequency.

    ``weight |K|^2`` and the prior's curvature at zero bound the Hessian. A box has no
    simple map in that metric, so the range is imposed afterwards.
    """

    capped = True
    bend = 2.0  # Times theta and the prior's power, it is that curvature.

    def __init__(self, frame: Frame, kernel: Array, prior: Edges | Texture) -> None:
        self.start = frame.forward(frame.start)
        super().__init__("image", self.start, Box())
        self.frame, self.prior, self.transfer = frame, prior, frame.transfer(kernel)
        self.weight = self.theta = self.misfit = 0.0
        power = prior.power(frame.fourier.down, frame.fourier.right)
        self.power = power.astype(np.float32).ravel()

    def step(self, rule: StepRule) -> None:
        frame, transfer, n = self.frame, self.transfer.ravel(), self.transfer.size
        pair, work = (
            (self.x.reshape(-1, n), self.previous.reshape(-1, n)),
            15 * self.x.size,
        )
        ahead = np.empty((2, *self.x.shape), np.complex64)
        inputs = (
            *pair,
            transfer,
            np.array([self.beta], np.float32),
            ahead.reshape(2, -1, n),
        )
        parallel_for(partial(_look_ahead, *inputs), n, work, 64)
        z, blurred = frame.backward(ahead)
        self.misfit = frame.misfit(blurred)
        new = frame.forward(self.prior.gradient(z, self.theta))
        spectra = (
            new.reshape(-1, n),
            *pair,
            frame.forward(frame.residual).reshape(-1, n),
        )
        constants = self.alpha, self.weight, self.bend * self.theta, 1 / rule.fixed()
        how = transfer, self.power, np.array(constants, np.float32)
        parallel_for(partial(_spectral_step, spectra, *how), n, work, 64)
        self.previous, self.x = self.x, new

    def pixels(self) -> Array:
        """Return the images, and set the frame's residual from them."""
        images, blurred = self.frame.backward(
            np.stack([self.x, self.x * self.transfer])
        )
        self.frame.misfit(blurred)
        return images

    def objective(self) -> float:
        """Return the objective where the last gradient was taken, which is cheap."""
        return self.prior.value + self.weight / 2 * self.misfit


class Restoration(Problem):
    """The image alone, for a known kernel."""

    patience = 3

    def __init__(self, image: SpectralImage, weight: float, theta: float) -> None:
        self.image, self.blocks = image, [image]
        image.weight, image.theta = weight, theta
        self.scale = image.frame.start.size
        self.noise = 1e-7 * self.scale

    def objective(self) -> float:
        return self.image.objective()


def restore(
    frame: Frame, kernel: Array, weight: float, theta: float, settings: Settings
) -> tuple[Array, Run]:
    """Return the sharp images behind the frame's data, and how the run went."""
    prior = Texture() if min(frame.shape) >= SIDE else Edges()
    image = SpectralImage(frame, kernel, prior)
    run = solve(Restoration(image, weight, theta), settings)
    return image.pixels()[frame.inside], run


class _Sketch(Restoration):
    """One step at each of a rising sequence of thetas; only strong edges remain."""

    def __init__(
        self, image: SpectralImage, weight: float, thetas: Sequence[float]
    ) -> None:
        super().__init__(image, weight, thetas[0])
        self.thetas = thetas
        self.noise = np.inf  # A rise comes from theta, and is no reason to restart.

    def objective(self) -> float:
        """Return the latest data term, which is enough to show divergence."""
        return self.image.weight / 2 * self.image.misfit

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        self.image.theta = self.thetas[k]
        return True


def sketch(
    image: SpectralImage, weight: float, thetas: Sequence[float], settings: Settings
) -> None:
    """Move ``image`` towards a cartoon of the sharp image."""
    solve(
        _Sketch(image, weight, thetas), replace(settings, max_iter=len(thetas), tol=0)
    )
