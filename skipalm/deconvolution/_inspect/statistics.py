"""What can be measured on blurred data: noise, contrast, and where the edges are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._typing import Array
from .gaps import filled
from .windows import Box, ranked

SATURATED = 0.99  # Of white.
NOISE_BELOW_BLACK = 0.1  # Of white. Data that go lower are signed, and have no floor.
_MOST_PIXELS = 300_000  # The kernel is estimated from about this many.
_LEAST_WINDOW = 512
WEIGHT, _THETA = 4.0, 200.0  # For unit noise, and for unit contrast.
_MODEL_ERROR = 0.003  # Of the contrast.


class Statistics(NamedTuple):
    """The noise's standard deviation, and a scale of the strong edges."""

    noise: float
    contrast: float

    def weights(self, noise: float) -> tuple[float, float]:
        """Return the data weight and the theta with which to restore an image.

        The second term of the variance stands for errors in the kernel.
        """
        variance = noise**2 + (_MODEL_ERROR * self.contrast) ** 2
        return WEIGHT / variance, _THETA / self.contrast**2


def _gradients(images: Array, sigma: float) -> list[Array]:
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
    sizes = np.sort(abs(rough[~np.isnan(rough)]))
    # The smallest four fifths of unit Gaussian noise have this mean size.
    measurable = rough is not data and sizes.size
    noise = sizes[: -(-4 * sizes.size // 5)].mean() / 0.5587 if measurable else 0
    gradient = np.hypot(*_gradients(filled(data), 4))
    # In a mostly empty picture, the percentile would miss the edges.
    strong = max(np.percentile(gradient, 97), gradient.max() / 6)
    return Statistics(float(noise), float(strong / 0.04) if strong > 1e-7 else 1.0)


def grey_of(item: Array, white: float, shares: Array | None = None) -> Array:
    """Return the mean of the channels in float32, with white at 1."""
    if shares is not None:
        return np.tensordot(shares / white, item, 1).astype(np.float32)
    return (item.mean(axis=0, dtype=np.float64) / white).astype(np.float32)


def window_shape(items: Sequence[Array], kernel_side: int) -> tuple[int, int]:
    """Return a shape that is ample for this kernel, and fits in every item."""
    height, width = np.min([item.shape[1:] for item in items], axis=0).tolist()
    side = max(_LEAST_WINDOW, 10 * kernel_side)
    return min(height, side), min(width, side if height > 1 else side**2)


def best_windows(
    items: Sequence[Array] | Array,
    shape: tuple[int, ...],
    kernel_side: int,
    white: float,
    n_pixels: int = _MOST_PIXELS,
) -> list[Array]:
    """Return views of ``shape``, with about ``n_pixels`` in all."""
    chosen = best_boxes(items, shape, kernel_side, white, n_pixels)
    return [items[n][:, *box] for n, box in chosen]


def best_boxes(
    items: Sequence[Array] | Array,
    shape: tuple[int, ...],
    kernel_side: int,
    white: float,
    n_pixels: int = _MOST_PIXELS,
) -> list[tuple[int, Box]]:
    """Return where those lie: on the most unclipped edges, in the weaker direction."""
    # The windows of a large item are many, and fewer of their pixels tell them apart.
    thinning = min(int(np.sqrt(items[0][0].size / 2e5)), min(shape) // 32)
    stride = max(2, min(shape) // 200, thinning)

    def information(window: Array) -> float:
        grey = grey_of(window[:, ::stride, ::stride], white)
        clear = ndimage.minimum_filter(grey < SATURATED, 1 + kernel_side // stride // 2)
        down, right = (
            gradient * (0.1 + 0.9 * clear) for gradient in _gradients(filled(grey), 1)
        )
        mixed = np.sum(down * right)
        tensor = [[np.sum(down**2), mixed], [mixed, np.sum(right**2)]]
        return np.linalg.eigvalsh(tensor)[0 if shape[0] > 1 else 1]

    return ranked(items, shape, n_pixels // (shape[0] * shape[1]), information)


def informative_parts(items: Sequence[Array], kernel_side: int, white: float) -> Array:
    """Return the best windows in grey, as (n, 1, height, width), with white at 1."""
    windows = best_windows(items, window_shape(items, kernel_side), kernel_side, white)
    return np.array([grey_of(window, white) for window in windows])[:, None]
