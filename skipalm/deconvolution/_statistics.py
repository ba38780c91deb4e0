"""What can be measured on blurred data: noise, contrast, and where the edges are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._typing import Array

SATURATED = 0.99  # Of white.
_MOST_PIXELS = 300_000  # The kernel is estimated from about this many.


class Statistics(NamedTuple):
    """The noise's standard deviation, and a scale of the strong edges."""

    noise: float
    contrast: float

    def weights(self, noise: float) -> tuple[float, float]:
        """Return the data weight and the theta with which to restore an image.

        The second term of the variance stands for errors in the kernel.
        """
        variance = noise**2 + (0.003 * self.contrast) ** 2
        return 4 / variance, 200 / self.contrast**2


def _slopes(images: Array, sigma: float) -> list[Array]:
    smooth = ndimage.gaussian_filter(images, sigma, axes=(-2, -1))
    return [ndimage.correlate1d(smooth, [-0.5, 0, 0.5], axis) for axis in (-2, -1)]


def measure(data: Array) -> Statistics:
    """Measure grey data of shape (n, 1, height, width).

    Blur leaves little but noise in second differences along both axes.
    """
    rough = data
    for axis in (2, 3):
        if data.shape[axis] > 2:
            rough = np.diff(rough, 2, axis) / np.sqrt(6)
    sizes = np.sort(abs(rough), axis=None)
    # The smallest four fifths of unit Gaussian noise have this mean size.
    noise = sizes[: -(-4 * sizes.size // 5)].mean() / 0.5587 if rough is not data else 0
    slope = np.hypot(*_slopes(data, 4))
    # In a mostly empty picture, the percentile would miss the edges.
    strong = max(np.percentile(slope, 97), slope.max() / 6)
    return Statistics(float(noise), float(strong / 0.04) if strong > 1e-7 else 1.0)


def informative_parts(items: Sequence[Array], kernel_side: int, white: float) -> Array:
    """Return grey windows, (n, 1, height, width), from which to estimate the kernel.

    Large data are cut down to the windows with the most unsaturated edges, in their
    weaker direction. Values are divided by ``white``.
    """
    height, width = np.min([item.shape[1:] for item in items], axis=0).tolist()
    side = max(512, 10 * kernel_side)
    shape = min(height, side), min(width, side if height > 1 else side**2)
    corners = [
        (item, top, left)
        for item in items[:: 1 + len(items) * height * width // (100 * _MOST_PIXELS)]
        for top in spread(item.shape[1], shape[0])
        for left in spread(item.shape[2], shape[1])
    ]

    def window(item: Array, top: int, left: int, stride: int = 1) -> Array:
        part = item[:, top : top + shape[0] : stride, left : left + shape[1] : stride]
        return (part / np.float64(white)).mean(axis=0)

    def information(corner: tuple[Array, int, int]) -> float:
        grey = window(*corner, stride=2)
        clear = ndimage.maximum_filter(grey, 1 + kernel_side // 4) < SATURATED
        down, right = (slope * (0.1 + 0.9 * clear) for slope in _slopes(grey, 1))
        mixed = np.sum(down * right)
        tensor = [[np.sum(down**2), mixed], [mixed, np.sum(right**2)]]
        return np.linalg.eigvalsh(tensor)[0 if height > 1 else 1]

    count = max(1, _MOST_PIXELS // (shape[0] * shape[1]))
    if len(corners) > count:
        corners = sorted(corners, key=information, reverse=True)[:count]
    return np.array([window(*corner) for corner in corners], np.float32)[:, None]


def spread(length: int, size: int) -> list[int]:
    """Return the starts of windows that cover ``length``, overlapping by half."""
    count = max(int(np.ceil(2 * length / size)) - 1, 1)
    return np.linspace(0, length - size, count).astype(int).tolist()
