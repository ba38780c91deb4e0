"""The likelihood of a kernel, with the sharp image integrated out.

The image is taken for a Gaussian field with a smooth spectrum S. The power of the data
is then ``|K|^2 S + N``, and Whittle's approximation gives their likelihood. Unlike the
objective, this does not favour the absence of blur. It is blind to the kernel's phase.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from .._dense import product
from .._typing import Array
from ._prior import difference_power
from ._statistics import spread

_WINDOW = 192
_BAND = 0.03, 0.7  # Of the Nyquist frequency. JPEG empties what lies above.


class Fit(NamedTuple):
    cost: float  # Minus the log-likelihood per frequency.
    noise: float  # The standard deviation at middle frequencies.
    coefficients: Array
    excess: Array  # The power of the data over that of the model.


class Likelihood:
    """The mean periodogram of the derivatives of data (n, 1, height, width)."""

    def __init__(self, data: Array, kernel_side: int, noise: float) -> None:
        side = max(_WINDOW, 4 * kernel_side)
        self.grid = grid = tuple(
            min(side, n - 1) // 8 * 8 if n > 32 else max(n - 1, 1)
            for n in data.shape[2:]
        )
        tapers = [
            signal.get_window(("tukey", 0.5), n) if n > 4 else np.ones(n) for n in grid
        ]
        taper = np.outer(*tapers).astype(np.float32)
        powers = [
            np.square(
                abs(fft.rfft2(slope[..., i : i + grid[0], j : j + grid[1]] * taper)),
                dtype=float,
            ).mean((0, 1))
            for slope in (np.diff(data, axis=a) for a in (2, 3) if data.shape[a] > 1)
            for i in spread(slope.shape[2], grid[0])
            for j in spread(slope.shape[3], grid[1])
        ] or [np.zeros((1, 1))]
        n_axes = sum(n > 1 for n in data.shape[2:])
        power = np.mean(powers, axis=0) * n_axes / np.sum(taper**2)
        # The taper smears the spectrum, so the model must be smeared alike.
        overlaps = (
            signal.correlate(t, t, method="direct")[len(t) - 1 :] / (t @ t)
            for t in tapers
        )
        self.smear = np.outer(
            *(np.maximum(o, np.roll(o[::-1], 1)) for o in overlaps)
        ).astype(np.float32)
        down, right = np.meshgrid(
            2 * fft.fftfreq(grid[0]), 2 * fft.rfftfreq(grid[1]), indexing="ij"
        )
        radius = np.hypot(down, right)
        self.band = band = (radius > _BAND[0]) & (radius < _BAND[1])
        self.unit = float(power[band].mean()) if power[band].any() else 1.0
        self.power = (power[band] / self.unit + 1e-9).astype(np.float32)
        self.n_observed = max(band.mean() * data.size / 2, 1)
        self.white = difference_power(grid, 2)[band].astype(np.float32)
        self._build_bases(down[band], right[band])
        self.start = np.zeros(len(self.stiffness))
        self.start[0] = np.log(noise**2 / self.unit + 1e-9)
        self.start[2] = (
            np.log(self.power[: 1 + band.sum() // 20].mean()) if band.any() else 0
        )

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
        self.bases = np.array(
            [level, radius**2, level, log, log**2, *extra], np.float32
        )
        self.stiffness = np.array([0, 0, 0, 0.01, 0.1] + [0.001] * len(extra))

    def fit(self, kernel: Array, start: Array | None = None, n_steps: int = 12) -> Fit:
        """Fit S and N for this kernel, by Fisher scoring."""
        if not self.band.any():
            return Fit(0.0, 0.0, self.start, self.power)
        gain = np.square(abs(fft.rfft2(kernel.astype(np.float32), self.grid)))
        gain = fft.rfft2(fft.irfft2(gain, self.grid) * self.smear).real[self.band]
        gain, bases, n = np.maximum(gain, 1e-9), self.bases, len(self.power)
        theta = self.start if start is None else start
        for left in range(n_steps, -1, -1):
            weights = theta.astype(np.float32)
            noise = (
                np.exp(np.einsum("j,ji", weights[:2], bases[:2]).clip(-30, 30))
                * self.white
            )
            image = (
                np.exp(np.einsum("j,ji", weights[2:], bases[2:]).clip(-30, 30)) * gain
            )
            model = image + noise
            if not left:
                break
            slopes = np.vstack(
                [bases[:2] * (noise / model), bases[2:] * (image / model)]
            )
            fisher = product(slopes, slopes.T) / n + np.diag(self.stiffness + 1e-4)
            score = np.einsum("ji,i", slopes, self.power / model - 1) / n
            step = np.linalg.solve(fisher, score - self.stiffness * theta)
            theta = theta + step / max(1, abs(step).max())
        cost = np.mean(np.log(model) + self.power / model, dtype=float) + np.log(
            self.unit
        )
        deviation = np.sqrt(self.unit * np.exp(min(theta[0] + 0.1 * theta[1], 30)))
        cost += self.stiffness @ theta**2 / 2
        return Fit(float(cost), float(deviation), theta, self.power / model)

    def cepstrum(self, fit: Fit, shape: tuple[int, ...]) -> Array:
        """Return the cepstrum of what ``fit`` leaves, at the lags of a kernel."""
        spectrum, excess = np.zeros(self.band.shape), np.log(fit.excess)
        spectrum[self.band] = excess - excess.mean()
        lags = (np.arange(1 - n, n) % m for n, m in zip(shape, self.grid, strict=True))
        return fft.irfft2(spectrum, self.grid)[np.ix_(*lags)]
