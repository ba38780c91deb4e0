"""The tuned image block: steps in a metric that the FFT makes diagonal."""

from functools import partial
from typing import Any, Protocol

import numpy as np

from ..._compute.elementary import scaled
from ..._compute.jit import kernel
from ..._compute.threads import parallel_for
from ..._typing import Array
from ...engine._problem import Stepper
from ...engine._settings import EXACT_STEPS
from ...engine._steps import StepRule
from .._inspect.gaps import filled
from .._model import DataTerm, Grid


class Prior(Protocol):
    """A penalty on images of shape (n, channels, height, width)."""

    @property
    def value(self) -> float:
        """The penalty where the last gradient was taken."""

    def gradient(self, u: Array, theta: float) -> Array: ...

    def power(self, down: Array, right: Array) -> Array:
        """Return the largest curvature over ``2 theta``, at these frequencies."""


@kernel
def _look_ahead(spectra: tuple[Array, ...], beta: float, start: int, stop: int) -> None:
    """Fill in the spectra of the extrapolated images, and of their blur."""
    transfer, now, before, ahead, drawn = spectra
    for plane in range(len(now)):
        gains = transfer[plane * len(transfer) // len(now)]
        z, blurred = ahead[plane], drawn[plane]
        for i in range(np.uintp(start), np.uintp(stop)):
            z[i] = now[plane, i] + scaled(now[plane, i] - before[plane, i], beta)
        for i in range(np.uintp(start), np.uintp(stop)):  # Apart, both are vectorised.
            blurred[i] = z[i] * gains[i]


@kernel
def _spectral_step(
    spectra: tuple[Array, ...], powers: Array, constants: Any, start: int, stop: int
) -> None:
    """Overwrite ``new``, the spectrum of the prior's gradient, with the new image's."""
    transfer, now, before, residual, new = spectra
    alpha, weight, curvature, step = constants
    for plane in range(len(new)):
        gains = transfer[plane * len(transfer) // len(new)]
        for i in range(np.uintp(start), np.uintp(stop)):
            gain, move = gains[i], now[plane, i] - before[plane, i]
            metric = weight * (gain.real * gain.real + gain.imag * gain.imag)
            grad = scaled(gain.conjugate() * residual[plane, i], weight) + new[plane, i]
            length = step / (metric + curvature * powers[i] + np.float32(1e-30))
            new[plane, i] = now[plane, i] + scaled(move, alpha) - scaled(grad, length)


class SpectralImage(Stepper):
    """The spectra of the sharp images, with one Lipschitz constant for each frequency.

    ``weight |K|^2`` and the prior's curvature at zero bound the Hessian. A box has no
    simple map in that metric, so the range is imposed afterwards.

    Half of a step's transforms serve only to leave out what was not seen. With
    ``refresh`` above 1, just one step in so many takes them. The others fit the data
    as that step completed them, which majorises the misfit.
    """

    honours = EXACT_STEPS
    capped = True
    curvature = 2.0  # Times theta and the prior's power, it is that curvature.

    def __init__(
        self, term: DataTerm, kernel: Array, prior: Prior, refresh: int = 1
    ) -> None:
        super().__init__("image", convex=True)
        self.x = self.previous = term.grid.forward(term.data)
        self.completed = self.x if refresh > 1 else np.zeros(0)
        self.term, self.prior, self.transfer = term, prior, transfers(term.grid, kernel)
        self.weight = self.theta = self.misfit = 0.0
        self.refresh, self.n_steps = refresh, 0
        self.ahead = np.empty((2, *self.x.shape), np.complex64)  # Both are scratch.
        self.spare = np.empty_like(term.data)
        power = prior.power(*term.grid.frequencies)
        self.power = power.astype(np.float32).ravel()

    def restart(self, kernel: Array, weight: float) -> None:
        """Go on without inertia, with another kernel and weight."""
        self.previous, self.n_steps = self.x, 0
        self.transfer, self.weight = transfers(self.term.grid, kernel), weight

    def step(self, rule: StepRule) -> None:
        n, fourier, work = self.power.size, self.term.grid.planes, 15 * self.x.size
        given = self.beta, self.alpha, self.weight, self.curvature * self.theta
        beta, *constants = np.array([*given, 1 / rule.fixed()], np.float32)

        def rows(*more: Array) -> tuple[Array, ...]:
            spectra = self.transfer, self.x, self.previous, *more
            return tuple(spectrum.reshape(-1, n) for spectrum in spectra)

        parallel_for(partial(_look_ahead, rows(*self.ahead), beta), n, work, 64)
        residual = self._residual(self.ahead[1])
        images = fourier.backward(self.ahead[0], self.spare)
        new = fourier.forward(self.prior.gradient(images, self.theta))
        move = partial(_spectral_step, rows(residual, new), self.power, (*constants,))
        parallel_for(move, n, work, 64)
        self.previous, self.x = self.x, new

    def _residual(self, blurred: Array) -> Array:
        """Return the residual's spectrum, given that of the blurred images."""
        term, self.n_steps = self.term, self.n_steps + 1
        if self.n_steps % self.refresh:
            return np.subtract(blurred, self.completed, out=blurred)
        spare = blurred.copy() if self.refresh > 1 else blurred
        self.misfit = term.deviance(term.grid.planes.backward(spare, self.spare))
        residual = term.grid.planes.forward(term.residual, spare)
        if self.refresh > 1:
            self.completed = blurred - residual
        return residual

    def blurred(self) -> Array:
        """Return the blurred images, which the next step overwrites."""
        spectra = np.multiply(self.x, self.transfer, out=self.ahead[1])
        return self.term.grid.planes.backward(spectra, self.spare)

    def pixels(self) -> Array:
        """Return the images, and set the misfit and the residual from them."""
        self.misfit = self.term.deviance(self.blurred())
        return self.term.grid.backward(self.x.copy())

    def objective(self) -> float:
        """Return the objective where the last gradient was taken, which is cheap."""
        return self.prior.value + self.weight / 2 * self.misfit


def transfers(grid: Grid, kernels: Array) -> Array:
    """Return the spectra of one kernel, or of one for each sample, as (n, 1, ...)."""
    return grid.transfer(kernels.reshape(-1, 1, *kernels.shape[-2:]))


def framed(
    data: Array, kernel_shape: tuple[int, ...], circular: bool, white: float = np.inf
) -> DataTerm:
    """Return the data term of images (n, channels, height, width), with NaN for gaps.

    With a free boundary, nothing that is seen wraps round the grid.
    """
    spare = None if circular else np.subtract(kernel_shape, 1)
    grid = Grid(data.shape[2:], spare, data.dtype.type)
    return DataTerm(grid, grid.padded(filled(data), "edge"), ~np.isnan(data), white)
