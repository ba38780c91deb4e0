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
def _extrapolate(x: Array, previous: Array, out: Array, inertia: Array) -> None:
    for i in range(x.size):
        out[i] = x[i] + inertia[0] * (x[i] - previous[i])


@kernel
def _spectral_step(
    spectra: tuple[Array, Array, Array],
    slope: Array,
    transfer: Array,
    differences: Array,
    constants: Array,
    start: int,
    stop: int,
) -> None:
    """Overwrite ``slope``, the spectrum of the prior's gradient, with the new image's.

    ``spectra`` are those of the current and the previous image, and of the data.
    """
    alpha, beta, weight = constants[0], constants[1], constants[2]
    bend, step = constants[3], constants[4]
    gains, powers = transfer[start:stop], differences[start:stop]
    for plane in range(len(slope)):
        now, before = spectra[0][plane, start:stop], spectra[1][plane, start:stop]
        data, out = spectra[2][plane, start:stop], slope[plane, start:stop]
        for i in range(now.size):
            gain, move = gains[i], now[i] - before[i]
            metric = weight * (gain.real * gain.real + gain.imag * gain.imag)
            error = gain * (now[i] + move * beta) - data[i]
            gradient = gain.conjugate() * error * weight + out[i]
            out[i] = (
                now[i] + move * alpha - gradient * (step / (metric + bend * powers[i]))
            )


class SpectralImage(BaseBlock):
    """The sharp images, with one Lipschitz constant for each frequency.

    ``weight |K|^2 + 2 theta |D|^2`` bounds the Hessian. A box has no simple map in that
    metric, so the range is imposed afterwards. Data that are unseen or saturated are
    completed from the image.
    """

    capped = True
    bend = 2.0  # The curvature of the prior at zero, over theta.

    def __init__(
        self, frame: Frame, kernel: Array, start: Array, n_directions: int
    ) -> None:
        super().__init__("image", start, Box())
        self.frame, self.n_directions = frame, n_directions
        self.weight = self.theta = self.misfit = 0.0
        self.transfer = frame.transfer(kernel)
        self.spectra = (frame.forward(start),) * 2

    def _at_z(self, now: Array, before: Array) -> Array:
        out, real = np.empty_like(now), self.x.dtype
        flat = (a.ravel().view(real) for a in (now, before, out))
        _extrapolate(*flat, np.array([self.beta], real))
        return out

    def step(self, rule: StepRule) -> None:
        frame, n = self.frame, self.transfer.size
        blurred = frame.backward(self.transfer * self._at_z(*self.spectra))
        self.misfit = frame.misfit(blurred)
        blurred -= frame.residual
        z = self._at_z(self.x, self.previous)
        new = frame.forward(prior_gradient(z, self.theta, self.n_directions))
        constants = (
            self.alpha,
            self.beta,
            self.weight,
            self.bend * self.theta,
            1 / rule.fixed(),
        )
        arguments = (
            tuple(a.reshape(-1, n) for a in (*self.spectra, frame.forward(blurred))),
            new.reshape(-1, n),
            self.transfer.ravel(),
            frame.difference_power(self.n_directions).ravel(),
            np.array(constants, self.x.dtype),
        )
        parallel_for(lambda *r: _spectral_step(*arguments, *r), n, 30 * new.size, 64)
        self.spectra = new, self.spectra[0]
        self.previous, self.x = self.x, frame.backward(new)

    def measure(self) -> float:
        """Set the frame's residual from the image, and return its sum of squares."""
        return self.frame.misfit(self.frame.backward(self.transfer * self.spectra[0]))

    def objective(self) -> float:
        prior = prior_value(self.x, self.theta, self.n_directions)
        return prior + self.weight / 2 * self.measure()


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
