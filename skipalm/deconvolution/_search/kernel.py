"""The tuned kernel block, and the tidying of its result."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from ..._compute.dense import inner
from ..._compute.fourier import Fourier
from ..._typing import Array
from ...engine._driver import solve
from ...engine._problem import BaseBlock, Problem, along
from ...engine._settings import Settings
from ...prox import ElasticNet
from .._edges import Edges
from .._frame import around_origin
from .._image import SpectralImage

_STEPS = 20


class KernelPrior(NamedTuple):
    """What is asked of a kernel, beside fitting the data."""

    ridge: float  # Over the diagonal of the Hessian.
    smoothness: float  # The same for its differences, at a noise of 1%.
    cut: float  # Entries pay an L1 weight of this many standard errors,
    relief: float  # divided by up to 1 + relief where the kernel is already strong.
    faintest: float  # Entries below this share of the peak are dropped,
    speck: float  # and so are islands below this share of the sum.


def _correlations(
    image: SpectralImage, shape: tuple[int, ...]
) -> tuple[Array, Array, float]:
    """Return the Hessian and gradient of the misfit of derivatives, and its variance.

    Intensities would give nearly all the weight to the lowest frequencies.
    """
    frame, (height, width) = image.frame, image.frame.data.shape[2:]
    used = np.s_[..., : height + 2 * frame.corner[0], : width + 2 * frame.corner[1]]
    sources = (image.pixels(), used), (frame.residual, frame.inside)
    pairs: list[Any] = [(np.s_[..., 1:], np.s_[..., :-1])]
    if height > 1:
        pairs.append((np.s_[..., 1:, :], np.s_[..., :-1, :]))
    slopes = np.zeros((2, len(pairs), *frame.start.shape), np.float32)
    for (source, part), outs in zip(sources, slopes, strict=True):
        for (tail, head), out in zip(pairs, outs, strict=True):
            np.subtract(source[part][tail], source[part][head], out=out[part][head])
    variance = inner(slopes[1], slopes[1]) / len(pairs) / frame.data.size
    spectra = frame.forward(slopes)
    spectra *= spectra[0].conj()
    lags = frame.lags(spectra[0], tuple(2 * n - 1 for n in shape))
    return lags, frame.lags(spectra[1], shape), variance


class _Kernel(BaseBlock):
    """The kernel, fitted to the images through their autocorrelation."""

    capped = True

    def __init__(
        self, image: SpectralImage, start: Array, prior: KernelPrior, noise: float
    ) -> None:
        super().__init__("kernel", start, ElasticNet(0, prior.ridge, positive=True))
        lags, slope, variance = _correlations(image, start.shape)
        # Dividing by the diagonal keeps every quantity near 1.
        unit = float(lags[len(start) - 1, start.shape[1] - 1]) or 1.0
        grid = tuple(fft.next_fast_len(n, real=True) for n in lags.shape)
        self.fourier = fourier = Fourier(grid, np.float32)
        self.placed = np.zeros(grid, np.float32)
        self.corner = np.s_[: len(start), : start.shape[1]]
        self.placed[around_origin(lags.shape, grid)] = lags / unit
        self.power = fourier.forward(self.placed)
        self.placed.fill(0)
        self.offset = slope / unit - self._hessian(start)
        strength = ndimage.gaussian_filter(start, 0.7) / start.max()
        cut = prior.cut * np.sqrt(variance / abs(unit))
        self.offset += cut / (1 + prior.relief * strength)
        # Without this, noise breaks a trail into dots.
        smoothness = prior.smoothness * min(noise / 0.01, 5) ** 2
        self.power += smoothness * Edges(2).power(fourier.down, fourier.right)
        self.bound = float(abs(self.power).max())

    def _hessian(self, k: Array) -> Array:
        self.placed[self.corner] = k
        spectrum = self.power * self.fourier.forward(self.placed)
        return self.fourier.backward(spectrum)[self.corner]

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
    image: SpectralImage,
    kernel: Array,
    prior: KernelPrior,
    noise: float,
    settings: Settings,
) -> Array:
    """Return a better kernel for ``image``, scaled to sum to 1 only at the end.

    Projecting on the simplex instead would spread lost mass over the background.
    """
    block = _Kernel(image, kernel.astype(np.float32), prior, noise)
    solve(_KernelProblem(block), replace(settings, max_iter=_STEPS, tol=0))
    return _tidy(block.x if block.x.any() else kernel, prior.faintest, prior.speck)


def _tidy(kernel: Array, faintest: float, smallest: float) -> Array:
    kernel = np.where(kernel > faintest * kernel.max(), kernel, 0.0)
    labels = ndimage.label(kernel, np.ones((3, 3)))[0]
    masses = np.bincount(labels.ravel(), kernel.ravel())
    kernel = kernel * (masses[labels] >= min(smallest * masses.sum(), masses.max()))
    return kernel / kernel.sum()


def centred(kernel: Array, room: int = 2) -> Array:
    """Shift the centre of mass to the middle, while the tails keep ``room`` to grow."""
    offsets = []
    for middle, used, n in zip(
        ndimage.center_of_mass(kernel), np.nonzero(kernel), kernel.shape, strict=True
    ):
        before, after = used.min(), n - 1 - used.max()
        spare = min(room, (before + after) // 2)
        offsets.append(np.clip(n // 2 - round(middle), spare - before, after - spare))
    return np.roll(kernel, offsets, (0, 1)) / kernel.sum()


def cropped(kernel: Array, shape: tuple[int, ...]) -> Array:
    """Return the window of ``shape`` with most of ``kernel``, padded if need be."""
    kernel = padded(kernel, tuple(np.maximum(kernel.shape, shape)))
    windows = sliding_window_view(kernel, shape)
    masses = windows.sum(axis=(2, 3))
    return windows[np.unravel_index(masses.argmax(), masses.shape)].copy()


def identity(shape: tuple[int, ...]) -> Array:
    """Return the kernel that does not blur."""
    return padded(np.ones((1, 1)), shape)


def padded(kernel: Array, shape: tuple[int, ...]) -> Array:
    """Return ``kernel`` in the middle of zeros of ``shape``."""
    return np.pad(
        kernel, [((n - m) // 2,) * 2 for n, m in zip(shape, kernel.shape, strict=True)]
    )
