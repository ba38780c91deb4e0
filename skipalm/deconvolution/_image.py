"""The tuned image block: steps in a metric that the FFT makes diagonal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._jit import kernel
from .._threads import parallel_for
from .._typing import Array, PerSample
from ..engine._driver import solve
from ..engine._problem import BaseBlock, Problem
from ..engine._settings import Settings
from ..engine._steps import StepRule
from ..prox import Box
from ._frame import Frame
from ._prior import prior_gradient, prior_value


@kernel
def _extrapolate(x: Array, previous: Array, inertia: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = x[i] + inertia[0] * (x[i] - previous[i])


@kernel
def _spectral_step(
    spectra: tuple[Array, Array],
    gradients: tuple[Array, Array],
    transfer: Array,
    differences: Array,
    constants: Array,
    start: int,
    stop: int,
) -> None:
    """Step from the current and previous spectra of each plane.

    The spectra of the residual and of the prior's gradient are overwritten with those
    of the new image and of its blurred form.
    """
    alpha, weight, bend, step = constants[0], constants[1], constants[2], constants[3]
    for plane in range(len(spectra[0])):
        now, before = spectra[0][plane, start:stop], spectra[1][plane, start:stop]
        data, prior = gradients[0][plane, start:stop], gradients[1][plane, start:stop]
        gains, powers = transfer[start:stop], differences[start:stop]
        for i in range(now.size):
            gain = gains[i]
            metric = weight * (gain.real * gain.real + gain.imag * gain.imag)
            length = step / (metric + bend * powers[i])
            slope = gain.conjugate() * data[i] * weight + prior[i]
            data[i] = now[i] + (now[i] - before[i]) * alpha - slope * length
            prior[i] = gain * data[i]


class SpectralImage(BaseBlock):
    """The sharp images, with one Lipschitz constant for each frequency.

    ``weight |K|^2 + 2 theta |D|^2`` bounds the Hessian. A box has no simple map in that
    metric, so the range is imposed afterwards.
    """

    capped = True

    def __init__(
        self, frame: Frame, kernel: Array, start: Array, n_directions: int
    ) -> None:
        super().__init__("image", start, Box())
        self.frame, self.n_directions = frame, n_directions
        self.weight = self.theta = 0.0
        self.transfer = frame.transfer(kernel)
        # The images' spectra and blurred forms follow them, as both are linear.
        self.spectra = (frame.forward(start),) * 2
        self.blurred = (frame.backward(self.spectra[0] * self.transfer),) * 2
        self._point = np.empty_like(start)

    def _at_z(self, now: Array, before: Array) -> Array:
        inertia = np.array([self.beta], now.dtype)
        _extrapolate(now.ravel(), before.ravel(), inertia, self._point.ravel())
        return self._point

    def step(self, rule: StepRule) -> None:
        frame, n = self.frame, self.transfer.size
        frame.misfit(self._at_z(*self.blurred))
        slope = prior_gradient(
            self._at_z(self.x, self.previous), self.theta, self.n_directions
        )
        new, blurred = frame.forward(frame.residual), frame.forward(slope)
        constants = [self.alpha, self.weight, 2 * self.theta, 1 / rule.fixed()]
        arguments = (
            tuple(a.reshape(-1, n) for a in self.spectra),
            (new.reshape(-1, n), blurred.reshape(-1, n)),
            self.transfer.ravel(),
            frame.difference_power(self.n_directions).ravel(),
            np.array(constants, self.x.dtype),
        )
        parallel_for(lambda *r: _spectral_step(*arguments, *r), n, 30 * new.size, 64)
        self.spectra = new, self.spectra[0]
        self.blurred = frame.backward(blurred), self.blurred[0]
        self.previous, self.x = self.x, frame.backward(new)

    def objective(self) -> float:
        fit = self.weight / 2 * self.frame.misfit(self.blurred[0])
        return fit + prior_value(self.x, self.theta, self.n_directions)


class Restoration(Problem):
    """The image alone, for a known kernel."""

    patience = 3

    def __init__(self, image: SpectralImage, weight: float, theta: float) -> None:
        self.image, self.blocks = image, [image]
        image.weight, image.theta = weight, theta
        self.scale = image.x.size
        self.noise = 1e-7 * self.scale

    def objective(self) -> float:
        return self.image.objective()


class _Sketch(Restoration):
    """One step at each of a rising sequence of thetas; only strong edges remain."""

    def __init__(
        self, image: SpectralImage, weight: float, thetas: Sequence[float]
    ) -> None:
        super().__init__(image, weight, thetas[0])
        self.thetas = thetas
        self.noise = np.inf  # A rise comes from theta, and is no reason to restart.

    def objective(self) -> float:
        """Return the data term alone, which is enough to show divergence."""
        return self.image.weight / 2 * self.image.frame.misfit(self.image.blurred[0])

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
