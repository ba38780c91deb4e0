"""The tuned kernel block, and the tidying of its result."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from .._dense import inner
from .._typing import Array
from ..engine._driver import solve
from ..engine._problem import BaseBlock, Problem, along
from ..engine._settings import Settings
from ..prox import ElasticNet
from ._image import SpectralImage

_STEPS = 25
_NOISE_CUT = 1.5  # Entries pay an L1 weight of this many standard errors.


class _Kernel(BaseBlock):
    """The kernel, fitted to the images' derivatives through their autocorrelation.

    Intensities would give nearly all the weight to the lowest frequencies.
    """

    capped = True

    def __init__(self, image: SpectralImage, start: Array, ridge: float) -> None:
        frame, (height, width) = image.frame, image.frame.data.shape[2:]
        image.measure()
        used = np.s_[..., : height + 2 * frame.corner[0], : width + 2 * frame.corner[1]]
        power = cross = np.zeros((1, 1, 1, 1), np.float32)
        noise = []
        for axis in (2, 3) if height > 1 else (3,):
            slopes = [np.zeros_like(image.x) for _ in range(2)]
            for out, source, part in zip(
                slopes, (image.x, frame.residual), (used, frame.inside), strict=True
            ):
                head = np.s_[..., :-1, :] if axis == 2 else np.s_[..., :-1]
                out[part][head] = np.diff(source[part], axis=axis)
            edges, errors = map(frame.forward, slopes)
            power, cross = power + np.square(abs(edges)), cross + edges.conj() * errors
            noise.append(inner(slopes[1], slopes[1]) / frame.data.size)
        lags = frame.lags(power, tuple(2 * n - 1 for n in start.shape))
        diagonal = float(lags[tuple(n // 2 for n in lags.shape)])
        # Dividing by the diagonal keeps every quantity near 1.
        unit = diagonal or 1.0
        self.grid = tuple(fft.next_fast_len(n, real=True) for n in lags.shape)
        self.power = fft.rfft2(lags / unit, self.grid)
        self.offset = frame.lags(cross, start.shape) / unit - self._hessian(start)
        cut = _NOISE_CUT * np.sqrt(np.mean(noise) * diagonal) / unit
        self.bound = float(abs(self.power).max())
        super().__init__("kernel", start, ElasticNet(cut, ridge, positive=True))

    def _hessian(self, k: Array) -> Array:
        full = fft.irfft2(self.power * fft.rfft2(k, self.grid), self.grid)
        return full[len(k) - 1 :, k.shape[1] - 1 :][: len(k), : k.shape[1]]

    def gradient(self, z: Array) -> Array:
        slope = self._hessian(z)
        self.misfit = inner(z, slope / 2 + self.offset)
        return slope + self.offset

    def lipschitz(self) -> float:
        return self.bound

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        return along(x - z, inner(x - z, self._hessian(x - z)))


class _KernelProblem(Problem):
    scale, noise = 1.0, np.inf  # So few steps never need a restart.

    def __init__(self, block: _Kernel) -> None:
        self.blocks, self.block = [block], block

    def objective(self) -> float:
        """Return the misfit where the gradient was taken, which costs nothing."""
        return self.block.misfit


def improve_kernel(
    image: SpectralImage, kernel: Array, ridge: float, settings: Settings
) -> Array:
    """Return a better kernel for ``image``, not yet scaled to sum to 1.

    Projecting on the simplex instead would spread lost mass over the background.
    """
    block = _Kernel(image, kernel.astype(np.float32), ridge)
    solve(_KernelProblem(block), replace(settings, max_iter=_STEPS, tol=0))
    return block.x if block.x.any() else kernel


def tidy(kernel: Array, faintest: float, smallest: float) -> Array:
    """Drop faint entries and small specks, by their shares of the peak and the sum."""
    kernel = np.where(kernel > faintest * kernel.max(), kernel, 0.0)
    labels = ndimage.label(kernel, np.ones((3, 3)))[0]
    masses = np.bincount(labels.ravel(), kernel.ravel())
    kernel = kernel * (masses[labels] >= min(smallest * masses.sum(), masses.max()))
    return kernel / kernel.sum()


def centred(kernel: Array) -> Array:
    """Shift the centre of mass to the middle, as far as the tails leave room."""
    offsets = []
    for middle, used, n in zip(
        ndimage.center_of_mass(kernel), np.nonzero(kernel), kernel.shape, strict=True
    ):
        before, after = used.min(), n - 1 - used.max()
        spare = min(2, (before + after) // 2)  # Room for a tail to grow.
        offsets.append(np.clip(n // 2 - round(middle), spare - before, after - spare))
    return np.roll(kernel, offsets, (0, 1)) / kernel.sum()


def identity(shape: tuple[int, ...]) -> Array:
    """Return the kernel that does not blur."""
    return padded(np.ones((1, 1)), shape)


def padded(kernel: Array, shape: tuple[int, ...]) -> Array:
    """Return ``kernel`` in the middle of zeros of ``shape``."""
    return np.pad(
        kernel, [((n - m) // 2,) * 2 for n, m in zip(shape, kernel.shape, strict=True)]
    )
