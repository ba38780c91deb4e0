"""The Fourier transform of real images, which is most of the cost of deblurring.

SciPy's wheels use four lanes of the processor's vectors. For float32 at sizes with
small factors, our own kernels use all of them; SciPy serves every other case.
"""

from typing import Any

import numpy as np
from scipy import fft

from .._typing import Array
from .butterflies import STRIP, complex_pass, plan, real_pass
from .threads import n_threads, parallel_for
from .vectors import SQUARE

_LEAST_SIDE = 8
_WORK_PER_VALUE = 12  # In each pass.


def _round_up(n: int, step: int) -> int:
    return -(-n // step) * step


def _run(function: Any, how: Any, *arrays: Array) -> None:
    n_planes, _, width = arrays[0].shape
    parallel_for(
        lambda *strips: function(*arrays, how, *strips),
        n_planes * -(-width // STRIP),
        _WORK_PER_VALUE * arrays[0].size,
    )


class Fourier:
    """The transform over the last two axes, for images of one shape and dtype.

    A spectrum's layout is private, and may have padding that stays zero. ``down`` and
    ``right`` broadcast to it, and give each entry's frequency in cycles per pixel.
    """

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape = height, width = shape
        self._compiled = (
            dtype == np.float32
            and min(shape) >= _LEAST_SIDE
            and all(plan(n, -1.0) for n in shape)
        )
        self.down, self.right = fft.fftfreq(height)[:, None], fft.rfftfreq(width)
        if self._compiled:  # Spectra are transposed, and halved along the height.
            n_down = _round_up(height // 2 + 1, STRIP // 2)
            n_right = _round_up(width, SQUARE)
            self._floats = n_right, 2 * n_down
            self.down = np.arange(n_down) / height
            self.right = np.resize(fft.fftfreq(width), (n_right, 1))

    def _workers(self, array: Array) -> int:
        return n_threads() if array.size > 150_000 else 1

    def forward(self, images: Array) -> Array:
        if not self._compiled:
            return fft.rfft2(images, workers=self._workers(images))
        planes = np.ascontiguousarray(images, np.float32).reshape(-1, *self.shape)
        spectra = np.empty((len(planes), *self._floats), np.float32)
        _run(real_pass, plan(self.shape[0], -1.0), planes, spectra)
        _run(complex_pass, plan(self.shape[1], -1.0), spectra)
        return spectra.reshape(images.shape[:-2] + self._floats).view(np.complex64)

    def backward(self, spectra: Array) -> Array:
        """Return the images. ``spectra`` may be overwritten."""
        if not self._compiled:
            return fft.irfft2(spectra, self.shape, workers=self._workers(spectra))
        lead = spectra.shape[:-2]
        floats = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        floats = floats.reshape(-1, *self._floats)
        planes = np.empty((len(floats), *self.shape), np.float32)
        _run(complex_pass, plan(self.shape[1], 1.0), floats)
        _run(real_pass, plan(self.shape[0], 1.0), planes, floats)
        return planes.reshape(lead + self.shape)
