"""One channel of data on its grid, above its background."""

import numpy as np

from ..._typing import Array
from .._inspect.floor import find_floor, share_below, sloping_floor
from .._inspect.gaps import filled
from .._inspect.psf import margins, widths
from .._model import Convolution, DataTerm, Grid, Noise

_LEAST_NOISE = 1e-4  # Of the peak, for Gaussian noise. The work is in float32.
_MOST_PHOTONS = 1e7  # In the peak, likewise.
_LEVEL_SHARE = 0.5  # With less of the data on a level floor, a sloping one is tried.


class Measurement:
    """Data in units of their range, with NaN for gaps.

    The scene is ``background + light``, with light that is never negative. Values of
    ``ceiling`` or more are saturated. A ``background`` of None is measured.
    """

    def __init__(
        self,
        data: Array,
        psf: Array,
        noise: Noise,
        ceiling: float = np.inf,
        background: float | None = None,
    ) -> None:
        self.grid = grid = Grid(data.shape, margins(psf, data.shape))
        self.psf, self.widths, self.operator = psf, widths(psf), Convolution(grid, psf)
        self.origin = low = float(np.nanmin(data))
        self.unit = span = float(np.nanmax(data)) - low or 1.0
        self.seen = ((data - low) / span).astype(np.float32)
        whole, noise = filled(self.seen, data.ndim), noise.in_units(low, span)
        if noise.gain:
            noise = noise._replace(gain=max(noise.gain, 1 / _MOST_PHOTONS))
        else:
            noise = noise._replace(constant=max(noise.constant, _LEAST_NOISE**2))
        self.noise, top = noise, float(np.float32((ceiling - low) / span))
        self.term = DataTerm(
            grid, grid.padded(whole, "symmetric"), ~np.isnan(data), top, noise
        )
        level: Array | float
        self.is_below_background = False
        if background is not None:
            level = (background - low) / span
            variance = float(noise.variance(level))
            self.is_below_background = share_below(self.seen, level, variance) > 0
        else:
            level, share = find_floor(whole, self.widths, noise, zero=-low / span)
            if share < _LEVEL_SHARE:
                sky = sloping_floor(whole, self.widths, noise)
                level = level if sky is None else grid.padded(sky, "edge")
        self.background = np.full(grid.shape, level, np.float32)
        self.excess = self.term.data - self.background
        self.dark_variance = noise.variance(self.background).astype(np.float32)
        peak = max(1 - float(self.background.min()), 1e-3)
        least = float(self.dark_variance.min())
        self.most_information = peak / (least + noise.gain * peak)

    def variance(self, blurred: Array) -> Array:
        """Return the noise's, where the light above the background is ``blurred``."""
        variance = np.maximum(blurred, 0)
        variance += self.background
        return self.noise.variance(variance)

    def information(self, blurred: Array) -> Array:
        """Return a quarter of the misfit's curvature in the root of the light."""
        return np.maximum(blurred, 0) / self.variance(blurred)

    def misfit(self, blurred: Array) -> float:
        """Return half the deviance of this light, and set the term's residual."""
        return self.term.deviance(blurred + self.background) / 2

    def scene(self, light: Array) -> Array:
        """Return the seen part of the scene, in the units of the data."""
        inside = self.grid.inside
        total = light[inside] + self.background[inside]
        return total * np.float64(self.unit) + self.origin
