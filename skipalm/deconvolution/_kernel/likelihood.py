"""The likelihood of a kernel, with the sharp image integrated out.

The image is taken for a Gaussian field with a smooth spectrum S. The power of the data
is then ``|K|^2 S + N``, and Whittle's approximation gives their likelihood. Unlike the
objective, this does not favour the absence of blur. It is blind to the kernel's phase.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._signal.whittle import PowerModel, fit_power, periodogram, power_of, taper
from ..._typing import Array
from .._inspect.gaps import filled
from .._inspect.statistics import best_boxes, grey_of, measure, window_shape
from .._inspect.windows import boxes
from .._model import around_origin
from .._poses import Camera
from .._priors.edges import Edges
from .constants import BAND, FIT_STEPS, KERNELS_PER_WINDOW, WINDOW


class SpectrumFit(NamedTuple):
    cost: float  # Minus the log-likelihood per frequency.
    noise: float  # The standard deviation at middle frequencies.
    coefficients: Array
    excess: Array  # The power of the data over that of the model.


class Likelihood:
    """The mean periodogram of the derivatives of data (n, 1, height, width)."""

    def __init__(self, data: Array, kernel_side: int, noise: float) -> None:
        data, side = filled(data), max(WINDOW, KERNELS_PER_WINDOW * kernel_side)
        self.grid = grid = tuple(
            min(side, n - 1) // 8 * 8 if n > 32 else max(n - 1, 1)
            for n in data.shape[2:]
        )
        axes = [axis for axis in (2, 3) if data.shape[axis] > 1]
        parts = (
            plane[box]
            for axis in axes
            for plane in np.diff(data, axis=axis)[:, 0]
            for box in boxes(plane.shape, grid)
        )
        power = len(axes) * periodogram(parts, grid)
        # The taper smears the spectrum, so the model must be smeared alike.
        overlaps = (fft.irfft(power_of(taper(n), (n,)), n) / n for n in grid)
        self.smear = np.outer(*overlaps)
        down, right = np.meshgrid(
            2 * fft.fftfreq(grid[0]), 2 * fft.rfftfreq(grid[1]), indexing="ij"
        )
        radius = np.hypot(down, right)
        self.band = band = (radius > BAND[0]) & (radius < BAND[1])
        power = np.broadcast_to(power, band.shape)
        self.unit = float(power[band].mean()) if power[band].any() else 1.0
        self.power = (power[band] / self.unit + 1e-9).astype(np.float32)
        self.n_observed = max(band.mean() * data.size / 2, 1)
        self.white = Edges(2).power(down / 2, right / 2)[band].astype(np.float32)
        self._build_bases(down[band], right[band])
        self.start = np.zeros(len(self.model.ridge))
        self.start[0] = np.log(noise**2 / self.unit + 1e-9)
        self.power /= self.white
        self.offset = float(np.log(self.unit * self.white.astype(float)).sum())
        self.offset /= max(self.white.size, 1)

    def _build_bases(self, down: Array, right: Array) -> None:
        """Set the terms of log N and log S, and the ridge on each."""
        radius, angle = np.hypot(down, right), np.arctan2(down, right)
        level, log = np.ones_like(radius), np.log(4 * radius)
        waves = [wave(2 * n * angle) for n in range(1, 5) for wave in (np.cos, np.sin)]
        # Upright and level edges put extra power along the axes.
        axes = [
            np.exp(-((w * n) ** 2) / 18)
            for w, n in zip((down, right), self.grid, strict=True)
        ]
        extra = waves + axes if self.grid[0] > 1 else []
        terms = np.array([level, radius**2, level, log, log**2, *extra], np.float32)
        ridge = np.array([0, 0, 0, 0.01, 0.1] + [0.001] * len(extra))
        self.model = PowerModel(terms, n_noise=2, ridge=ridge)

    def _passed(self, kernel: Array) -> Array:
        """Return the kernel's power in the band, as the taper smears it.

        For a stack of kernels, from all over the data, it is their mean power.
        """
        reach = tuple(
            min(fft.next_fast_len(2 * n - 1, real=True), most)
            for n, most in zip(kernel.shape[-2:], self.grid, strict=True)
        )
        power = power_of(kernel, reach)
        power = power.mean(axis=0) if kernel.ndim > 2 else power
        lags = np.zeros(self.grid, np.float32)
        lags[around_origin(reach, self.grid)] = fft.fftshift(fft.irfft2(power, reach))
        return np.maximum(fft.rfft2(lags * self.smear).real[self.band], 1e-9)

    def _first_guess(self, gain: Array) -> Array:
        """Fit the radial terms of log S to the log of the power above the noise.

        From a flat S, a fit without blur would stop short, and so flatter any kernel.
        """
        start, power, terms = self.start.copy(), self.power, self.model.terms[2:5]
        above = np.maximum(power - np.exp(start[0]), power / 10)
        rows = terms * (above / power)
        normal = rows @ terms.T + 1e-3 * np.eye(3)
        start[2:5] = np.linalg.solve(normal, rows @ np.log(above / gain))
        return start

    def fit(
        self, kernel: Array, start: Array | None = None, n_steps: int = FIT_STEPS
    ) -> SpectrumFit:
        """Fit S and N for this kernel."""
        if not self.band.any():
            return SpectrumFit(0.0, 0.0, self.start, self.power)
        # Both powers are taken over that of white noise, which derivatives colour.
        gain = self._passed(kernel) / self.white
        found = fit_power(
            self.power,
            1 / self.power.size,
            gain,
            self.model,
            self._first_guess(gain) if start is None else start,
            n_steps=n_steps,
            tol=1e-5,
        )
        x = found.coefficients
        return SpectrumFit(
            found.cost + self.offset,
            float(np.sqrt(self.unit * np.exp(min(x[0] + 0.1 * x[1], 30)))),
            x,
            self.power / (found.noise + gain * found.signal),
        )

    def gain(self, kernel: Array) -> float:
        """Return how much likelier ``kernel`` is than no blur, per frequency."""
        return self.unblurred.cost - self.fit(kernel).cost

    @cached_property
    def unblurred(self) -> SpectrumFit:
        """The fit without a blur."""
        return self.fit(np.ones((1, 1)))

    def cepstrum(self, fit: SpectrumFit, shape: tuple[int, ...]) -> Array:
        """Return the cepstrum of what ``fit`` leaves, at the lags of a kernel."""
        spectrum, excess = np.zeros(self.band.shape), np.log(fit.excess)
        spectrum[self.band] = excess - excess.mean()
        lags = (np.arange(1 - n, n) % m for n, m in zip(shape, self.grid, strict=True))
        return fft.irfft2(spectrum, self.grid)[np.ix_(*lags)]


def log_likelihood(
    item: Array, kernel: Array, white: float, camera: Camera | None = None
) -> float:
    """Return that of ``kernel``, or else of a ``camera``, per frequency."""
    side = max(kernel.shape)
    shape = window_shape([item], side)
    chosen = [box for _, box in best_boxes([item], shape, side, white)]
    grey = np.array([grey_of(item[:, *box], white) for box in chosen])[:, None]
    if camera is not None:
        within = (np.argwhere(np.ones((4, 4))) + 1) / 5 * shape
        corners = [(rows.start, columns.start) for rows, columns in chosen]
        kernel = camera.kernels(np.vstack([within + corner for corner in corners]))
    return -Likelihood(grey, side, measure(grey).noise).fit(kernel).cost
