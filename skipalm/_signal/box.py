"""Means over small squares."""

from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._typing import Array


def box_means(images: Array, side: int) -> Array:
    """Return ``uniform_filter`` over the last two axes, for a small odd ``side``.

    SciPy's takes several times as long, as it copies each line to float64.
    """
    rims = [(0, 0)] * (images.ndim - 2) + [(side // 2, side // 2)] * 2
    sums = np.pad(images, rims, "symmetric")
    for axis in (-2, -1):
        sums = reduce(np.add, np.moveaxis(sliding_window_view(sums, side, axis), -1, 0))
    return sums / side**2
