"""Convolution over any number of axes, on a grid a little larger than the data."""

from functools import reduce

import numpy as np
from scipy import fft

from ..._compute.fourier import Fourier
from ..._typing import Array

_TAIL = 0.002  # The share of a PSF, on one side, that may wrap round the grid.
_LEAST_MARGIN = 2  # The priors stop this far from the grid's border.


def reach(psf: Array) -> list[int]:
    """Return, for each axis, how far from its centre the PSF still matters."""
    reaches = []
    for axis, n in enumerate(psf.shape):
        mass = np.moveaxis(abs(psf), axis, 0).reshape(n, -1).sum(axis=1)
        light = [np.sum(side.cumsum() <= _TAIL) for side in (mass, mass[::-1])]
        reaches.append(max(n // 2 - int(min(light)), 0))
    return reaches


class Grid:
    """The data with a margin, which holds the unseen light that blurs into them.

    Opposite borders share the far part of that margin, which neither sees well.
    ``frequencies`` has one array for each axis, in radians per sample, and each
    broadcasts to a spectrum. Everything is float32.
    """

    def __init__(self, seen: tuple[int, ...], psf: Array) -> None:
        self.shape = tuple(
            fft.next_fast_len(
                max(n + max(r + r // 2, 2 * _LEAST_MARGIN), side), real=True
            )
            for n, r, side in zip(seen, reach(psf), psf.shape, strict=True)
        )
        spare = [size - n for size, n in zip(self.shape, seen, strict=True)]
        self.margins = [(n // 2, n - n // 2) for n in spare]
        self.inside = tuple(
            slice(n // 2, n // 2 + m) for n, m in zip(spare, seen, strict=True)
        )
        self.ndim = len(seen)
        if self.ndim == 1:
            cycles = [fft.rfftfreq(self.shape[0])]
        else:
            self._planes = Fourier(self.shape[-2:], np.float32)
            cycles = [
                fft.fftfreq(n).reshape(-1, *[1] * (self.ndim - 1 - axis))
                for axis, n in enumerate(self.shape[:-2])
            ] + [self._planes.down, self._planes.right]
        self.frequencies = [(2 * np.pi * f).astype(np.float32) for f in cycles]

    def forward(self, values: Array) -> Array:
        if self.ndim == 1:
            return fft.rfft(values)
        spectrum = self._planes.forward(values)
        for axis in range(self.ndim - 2):
            spectrum = self._planes.across(spectrum, axis)
        return spectrum

    def backward(self, spectrum: Array) -> Array:
        """Return the values. ``spectrum`` may be overwritten."""
        if self.ndim == 1:
            return fft.irfft(spectrum, self.shape[0])
        for axis in range(self.ndim - 2):
            spectrum = self._planes.across(spectrum, axis, inverse=True)
        return self._planes.backward(spectrum)

    def filter(self, values: Array, transfer: Array) -> Array:
        """Return ``values`` with their spectrum multiplied by ``transfer``."""
        spectrum = self.forward(values)
        spectrum *= transfer
        return self.backward(spectrum)

    def lags(self, shape: tuple[int, ...]) -> tuple[Array, ...]:
        """Return the index that wraps a centred ``shape`` round the origin."""
        pairs = zip(shape, self.shape, strict=True)
        return np.ix_(*((np.arange(n) - n // 2) % size for n, size in pairs))

    def transfer(self, psf: Array) -> Array:
        """Return the spectrum of a centred PSF."""
        placed = np.zeros(self.shape, np.float32)
        placed[self.lags(psf.shape)] = psf
        return self.forward(placed)

    def window(self, widths: Array | float) -> Array:
        """Return the spectrum of a Gaussian with these standard deviations."""
        pairs = zip(self.frequencies, np.broadcast_to(widths, self.ndim), strict=True)
        factors = [np.exp((np.cos(w) - 1) * np.float32(s**2)) for w, s in pairs]
        window = reduce(np.multiply, factors)
        # Subnormal numbers would slow the FFT down many times.
        return np.where(window > 1e-12, window, np.float32(0))
