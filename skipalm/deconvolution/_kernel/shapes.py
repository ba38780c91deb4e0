"""Kernels as small pictures: padding, cropping, zooming and tidying."""

import numpy as np
from scipy import ndimage, signal

from ..._typing import Array
from .constants import BOXED, MARGIN, STRENGTH_BLUR


def seed(bound: tuple[int, ...]) -> Array:
    """Return the slight blur from which a search starts."""
    rows, columns = ([0.25, 0.5, 0.25] if n > 1 else [1.0] for n in bound)
    return np.outer(rows, columns)


def padded(kernel: Array, shape: tuple[int, ...]) -> Array:
    """Return ``kernel`` in the middle of zeros of ``shape``."""
    return np.pad(
        kernel, [((n - m) // 2,) * 2 for n, m in zip(shape, kernel.shape, strict=True)]
    )


def trimmed(kernel: Array) -> Array:
    """Return ``kernel`` without empty margins, and with its middle where it was."""
    spare = [
        min(used.min(), n - 1 - used.max())
        for used, n in zip(np.nonzero(kernel), kernel.shape, strict=True)
    ]
    return kernel[tuple(slice(n, -n or None) for n in spare)]


def cropped(kernel: Array, shape: tuple[int, ...]) -> Array:
    """Return the window of ``shape`` with most of ``kernel``, padded if need be."""
    kernel = padded(kernel, tuple(np.maximum(kernel.shape, shape)))
    masses = kernel.astype(float)
    for axis, n in enumerate(shape):
        sums = np.insert(masses.cumsum(axis), 0, 0, axis).swapaxes(0, axis)
        masses = (sums[n:] - sums[:-n]).swapaxes(0, axis)
    best = np.argwhere(masses >= masses.max() * (1 - 1e-9))
    corner = best[len(best) // 2]
    window = kernel[tuple(map(slice, corner, corner + shape))]
    return window / window.sum()


def boxed(kernel: Array, bound: tuple[int, ...], growth: float) -> Array:
    """Return ``kernel`` in a box that leaves it room to grow, within ``bound``."""
    strong = np.nonzero(kernel > BOXED * kernel.max())
    core = kernel[tuple(slice(used.min(), used.max() + 1) for used in strong)]
    room = MARGIN + int(growth * max(core.shape))
    shape = tuple(
        min((n | 1) + 2 * room, most) for n, most in zip(core.shape, bound, strict=True)
    )
    core = np.pad(core, [(0, 1 - n % 2) for n in core.shape])
    return cropped(core, shape)


def centred(kernel: Array) -> Array:
    """Shift the centre of mass to the middle, as far as the tails allow."""
    offsets = [
        np.clip(n // 2 - round(middle), -used.min(), n - 1 - used.max())
        for middle, used, n in zip(
            ndimage.center_of_mass(kernel),
            np.nonzero(kernel),
            kernel.shape,
            strict=True,
        )
    ]
    return np.roll(kernel, offsets, range(kernel.ndim))


def zoomed(kernel: Array, zoom: float) -> Array:
    """Return ``kernel`` on a grid that is ``zoom`` times as fine."""

    def interpolation(n: int) -> Array:
        size = int(n * zoom + 2) | 1 if n > 1 else 1
        places = (np.arange(size) - size // 2) / zoom + n // 2
        return np.maximum(1 - abs(np.arange(n) - places[:, None]) * min(zoom, 1), 0)

    if zoom == 1:
        return kernel
    for n in kernel.shape:  # Each turn moves the first axis to the end.
        kernel = np.tensordot(kernel, interpolation(n), (0, 1))
    return kernel / kernel.sum()


def tidied(kernel: Array, faintest: float, speck: float) -> Array:
    """Drop faint entries and small islands, and scale what is left to sum to 1."""
    kernel = np.where(kernel > faintest * kernel.max(), kernel, 0.0)
    labels = ndimage.label(kernel, np.ones((3,) * kernel.ndim))[0]
    masses = np.bincount(labels.ravel(), kernel.ravel())
    kernel = kernel * (masses[labels] >= min(speck * masses.sum(), masses.max()))
    return kernel / kernel.sum()


def widened(kernel: Array, sigma: float) -> Array:
    """Return ``kernel`` under a Gaussian that reaches one pixel, in a larger box."""
    wider = np.pad(kernel, [(int(n > 1),) * 2 for n in kernel.shape])
    return ndimage.gaussian_filter(wider, sigma, mode="constant", radius=1)


def likeness(a: Array, b: Array) -> float:
    """Return the cosine between two kernels, at the shift that suits them best."""
    a, b = (ndimage.gaussian_filter(np.pad(k, 2), STRENGTH_BLUR) for k in (a, b))
    return float(signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b))


def length(kernels: Array) -> float:
    """Return that of the straight trail whose variance is the mean of theirs."""
    places = np.indices(kernels.shape[-2:]).reshape(2, -1).T
    rows = kernels.reshape(-1, len(places))
    variances = np.sum(rows @ places**2 - (rows @ places) ** 2, axis=1)
    return float(np.sqrt(12 * max(variances.mean(), 0)))


def n_entries(kernel: Array) -> int:
    """Count the entries that are not faint."""
    return int(np.count_nonzero(kernel > BOXED * kernel.max()))


def disc(shape: tuple[int, ...], radius: float) -> Array:
    """Return the kernel of a lens out of focus."""
    offsets = np.indices(shape) - (np.array(shape) // 2)[:, None, None]
    kernel = np.clip(max(radius, 0.1) + 0.5 - np.hypot(*offsets), 0, 1)
    return kernel / kernel.sum()


def line(shape: tuple[int, ...], end: Array) -> Array:
    """Return the kernel of steady motion from ``-end`` to ``end``."""
    times = np.linspace(-1, 1, 8 * max(shape) + 1)[:, None]
    rows, columns = (
        np.maximum(1 - abs(times * reach + n // 2 - np.arange(n)), 0)
        for reach, n in zip(end, shape, strict=True)
    )
    kernel = rows.T @ columns
    return kernel / kernel.sum()
