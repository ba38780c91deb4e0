"""The Fourier transform of real images, which is most of the cost of deblurring.

SciPy's wheels use four lanes of the processor's vectors. For float32 at sizes with
small factors, our own kernels use all of them; SciPy serves every other case. A whole
``deblur`` gains 1.3 times by them.
"""

from math import prod
from typing import Any

import numpy as np
from scipy import fft

from .._typing import Array
from .butterflies import STRIP, STRIP_BYTES, complex_pass, has_plan, plan, real_pass
from .threads import n_threads, parallel_for
from .vectors import SQUARE, own_scratch

_LEAST_SIDE = 8
_WORK_PER_VALUE = 12  # In each pass.


def _round_up(n: int, step: int) -> int:
    return -(-n // step) * step


def _room(shape: tuple[int, ...], spare: Array | None) -> Array:
    """Return floats to fill. The system would clear each large new array first."""
    if spare is None:
        return np.empty(shape, np.float32)
    return spare.view(np.float32).reshape(shape)


def _real_pass(planes: Array, spectra: Array, sign: float) -> None:
    n_planes, height, width = planes.shape

    def task(start: int, stop: int) -> None:
        space = own_scratch(height + spectra.shape[2], planes.dtype, STRIP_BYTES)
        space[height:] = 0  # The kernel copies its padding to the spectra.
        real_pass(planes, spectra, plan(height, sign), space, start, stop)

    parallel_for(task, n_planes * -(-width // STRIP), _WORK_PER_VALUE * planes.size)


def _complex_pass(
    spectra: Array, length: int, sign: float, finished: bool = False
) -> None:
    def task(start: int, stop: int) -> None:
        tile = own_scratch(length, spectra.dtype, STRIP_BYTES)
        complex_pass(spectra, plan(length, sign), finished, tile, start, stop)

    n_strips = len(spectra) * spectra.shape[2] // STRIP
    parallel_for(task, n_strips, _WORK_PER_VALUE * spectra.size)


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
            and all(map(has_plan, shape))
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

    def forward(self, images: Array, spare: Array | None = None) -> Array:
        """Return the spectra, in the memory of ``spare`` spectra if that serves."""
        if not self._compiled:
            return fft.rfft2(images, workers=self._workers(images))
        planes = np.ascontiguousarray(images, np.float32).reshape(-1, *self.shape)
        spectra = _room((len(planes), *self._floats), spare)
        _real_pass(planes, spectra, sign=-1.0)
        _complex_pass(spectra, self.shape[1], sign=-1.0)
        return spectra.reshape(images.shape[:-2] + self._floats).view(np.complex64)

    def across(self, spectra: Array, axis: int, inverse: bool = False) -> Array:
        """Transform ``spectra`` along a leading axis too. They may be overwritten."""
        length = spectra.shape[axis]
        if not (self._compiled and has_plan(length)):
            transform = fft.ifft if inverse else fft.fft
            return transform(spectra, axis=axis, workers=self._workers(spectra))
        spectra = np.ascontiguousarray(spectra, np.complex64)
        floats = spectra.view(np.float32).reshape(
            prod(spectra.shape[:axis]), length, -1
        )
        _complex_pass(floats, length, sign=1.0 if inverse else -1.0, finished=True)
        return spectra

    def backward(self, spectra: Array, spare: Array | None = None) -> Array:
        """Return the images. ``spectra`` and ``spare`` images may be overwritten."""
        if not self._compiled:
            return fft.irfft2(spectra, self.shape, workers=self._workers(spectra))
        lead = spectra.shape[:-2]
        floats = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        floats = floats.reshape(-1, *self._floats)
        planes = _room((len(floats), *self.shape), spare)
        _complex_pass(floats, self.shape[1], sign=1.0)
        _real_pass(planes, floats, sign=1.0)
        return planes.reshape(lead + self.shape)
