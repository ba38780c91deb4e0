"""Blurred data inside the larger frame of the sharp image."""

from typing import Any

import numpy as np
from scipy import fft

from .._jit import kernel
from .._threads import n_threads
from .._typing import Array
from ._prior import difference_power


@kernel
def _misfit(
    blurred: Array, data: Array, top: int, left: int, white: float, out: Array
) -> float:
    energy = 0.0
    for plane in range(data.shape[0]):
        for i in range(data.shape[1]):
            seen, drawn = data[plane, i], blurred[plane, top + i, left:]
            target = out[plane, top + i, left:]
            for j in range(seen.size):
                error = drawn[j] - seen[j]
                target[j] = 0 if (seen[j] >= white) & (error > 0) else error
                energy += np.float64(target[j]) * target[j]
    return energy


class Frame:
    """Data of shape (n, channels, height, width), and convolution that yields them.

    With a free boundary the sharp image is larger than the data by the kernel's size
    less one, rounded up to a fast FFT size, so nothing that is seen wraps round.
    Data at ``white`` or above are saturated: any brighter value fits them.
    """

    def __init__(
        self,
        data: Array,
        kernel_shape: tuple[int, ...],
        circular: bool,
        white: float = np.inf,
    ) -> None:
        self.data, self.kernel_shape = np.ascontiguousarray(data), kernel_shape
        self.white, self.circular = white, circular
        seen = data.shape[2:]
        self.corner, self.shape = (0, 0), seen
        if not circular:
            self.corner = kernel_shape[0] // 2, kernel_shape[1] // 2
            sizes = np.add(seen, kernel_shape) - 1
            self.shape = tuple(fft.next_fast_len(n, real=True) for n in sizes.tolist())
        spans = list(zip(self.corner, seen, self.shape, strict=True))
        self.inside: Any = (..., *(slice(first, first + n) for first, n, _ in spans))
        margins = [(first, size - first - n) for first, n, size in spans]
        self.start = np.pad(self.data, [(0, 0), (0, 0), *margins], "edge")
        self.residual = np.zeros_like(self.start)
        self._workers = n_threads() if self.start.size > 150_000 else 1
        self._powers: dict[int, Array] = {}

    def forward(self, images: Array) -> Array:
        return fft.rfft2(images, workers=self._workers)

    def backward(self, spectra: Array) -> Array:
        return fft.irfft2(spectra, self.shape, workers=self._workers)

    def _around_origin(self, shape: tuple[int, ...]) -> Any:
        offsets = (np.arange(n) - n // 2 for n in shape)
        return np.ix_(*(o % size for o, size in zip(offsets, self.shape, strict=True)))

    def transfer(self, kernel: Array) -> Array:
        """Return the spectrum of a centred kernel."""
        placed = np.zeros(self.shape, self.data.dtype)
        placed[self._around_origin(kernel.shape)] = kernel
        return self.forward(placed)

    def lags(self, spectra: Array, shape: tuple[int, ...]) -> Array:
        """Sum ``spectra`` over the images; return the lags in a centred ``shape``."""
        return self.backward(spectra.sum(axis=(0, 1)))[self._around_origin(shape)]

    def misfit(self, blurred: Array) -> float:
        """Set ``residual`` from the blurred frame, and return its sum of squares."""
        blurred, data, out = (
            a.reshape(-1, *a.shape[2:]) for a in (blurred, self.data, self.residual)
        )
        return _misfit(blurred, data, *self.corner, self.white, out)

    def difference_power(self, n_directions: int) -> Array:
        if n_directions not in self._powers:
            power = difference_power(self.shape, n_directions)
            self._powers[n_directions] = power.astype(self.data.dtype)
        return self._powers[n_directions]
