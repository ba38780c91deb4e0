"""Blurred data inside the larger frame of the sharp image."""

from functools import lru_cache
from types import EllipsisType

import numpy as np
from scipy import fft

from .._compute.fourier import Fourier
from .._compute.jit import kernel
from .._typing import Array
from ._gaps import filled


@kernel
def _misfit(
    blurred: Array,
    data: Array,
    trust: Array,
    corner: tuple[int, int],
    white: float,
    out: Array,
) -> float:
    """``trust`` repeats along its first two axes."""
    energy, (top, left) = 0.0, corner
    for plane in range(data.shape[0]):
        for i in range(data.shape[1]):
            seen, drawn = data[plane, i], blurred[plane, top + i, left:]
            counts = trust[plane % trust.shape[0], i % trust.shape[1]]
            target = out[plane, top + i, left:]
            for j in range(seen.size):
                error = drawn[j] - seen[j]
                target[j] = 0 if (seen[j] >= white) & (error > 0) else error * counts[j]
                energy += np.float64(target[j]) * error
    return energy


@lru_cache(64)
def around_origin(shape: tuple[int, ...], grid: tuple[int, ...]) -> tuple[Array, ...]:
    """Return the index that wraps a centred ``shape`` round the origin of ``grid``."""
    offsets = (np.arange(n) - n // 2 for n in shape)
    return np.ix_(*(o % size for o, size in zip(offsets, grid, strict=True)))


class Frame:
    """Data of shape (n, channels, height, width), and convolution that yields them.

    With a free boundary the sharp image is larger than the data by the kernel's size
    less one, rounded up to a fast FFT size, so nothing that is seen wraps round.
    Data at ``white`` or above are saturated: any brighter value fits them. ``trust``
    is how far each entry counts in the misfit, from 0, as for NaN, to 1.
    """

    def __init__(
        self,
        data: Array,
        kernel_shape: tuple[int, ...],
        circular: bool,
        white: float = np.inf,
    ) -> None:
        known = ~np.isnan(data)
        self.trust = (known[:1, :1, :1] if known.all() else known).astype(data.dtype)
        self.data, self.kernel_shape = np.ascontiguousarray(filled(data)), kernel_shape
        self.white, self.circular = white, circular
        seen = data.shape[2:]
        self.corner, self.shape = (0, 0), seen
        if not circular:
            self.corner = kernel_shape[0] // 2, kernel_shape[1] // 2
            sizes = np.add(seen, kernel_shape) - 1
            self.shape = tuple(fft.next_fast_len(n, real=True) for n in sizes.tolist())
        spans = list(zip(self.corner, seen, self.shape, strict=True))
        self.inside: tuple[EllipsisType | slice, ...] = (
            ...,
            *(slice(first, first + n) for first, n, _ in spans),
        )
        margins = [(first, size - first - n) for first, n, size in spans]
        self.start = np.pad(self.data, [(0, 0), (0, 0), *margins], "edge")
        self.residual = np.zeros_like(self.start)
        self.fourier = Fourier(self.shape, self.data.dtype)
        self.forward, self.backward = self.fourier.forward, self.fourier.backward

    def transfer(self, kernel: Array) -> Array:
        """Return the spectrum of a centred kernel."""
        placed = np.zeros(self.shape, self.data.dtype)
        placed[around_origin(kernel.shape, self.shape)] = kernel
        return self.forward(placed)

    def lags(self, spectra: Array, shape: tuple[int, ...]) -> Array:
        """Sum ``spectra`` over the images; return the lags in a centred ``shape``."""
        return self.backward(spectra.sum(axis=tuple(range(spectra.ndim - 2))))[
            around_origin(shape, self.shape)
        ]

    def errors(self, blurred: Array) -> Array:
        """Return the unweighted residual of the data; it is 0 where any value fits."""
        errors = blurred[self.inside] - self.data
        errors *= (self.trust > 0) & ((self.data < self.white) | (errors < 0))
        return errors

    def misfit(self, blurred: Array) -> float:
        """Set ``residual``, times the trust; return the weighted sum of squares."""
        blurred, data, trust, out = (
            np.ascontiguousarray(a).reshape(-1, *a.shape[2:])
            for a in (blurred, self.data, self.trust, self.residual)
        )
        return _misfit(blurred, data, trust, self.corner, self.white, out)
