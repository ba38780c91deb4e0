"""The parts of large data from which the noise, the scene and the PSF are judged."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product
from math import prod
from typing import TypeAlias

import numpy as np

from ..._signal.whittle import taper
from ..._typing import Array

Box: TypeAlias = tuple[slice, ...]

_SIDES = {1: 16_384, 2: 256}  # With more axes, 96.
_MOST_VALUES = 60_000  # In the windows of one channel, though one window is always cut.
_MOST_WINDOWS = 16
_SAMPLES_PER_WINDOW = 64  # Looked through, at most.
_LEAST_WIDTHS = 24  # Of the PSF, along each side of a window if the data allow it.


def own_axes(item: Array, ndim: int) -> Array:
    """Return a view of a sample in which a signal has no axis for its height."""
    return item[:, 0] if ndim == 1 else item


def boxes(whole: Sequence[int], shape: Sequence[int]) -> Iterator[Box]:
    """Yield boxes of ``shape`` that cover the ``whole``, overlapping by half."""
    spans = (
        [
            slice(start, start + side)
            for start in np.linspace(0, n - side, -(-2 * n // side) - 1, dtype=int)
        ]
        for n, side in zip(whole, shape, strict=True)
    )
    return product(*spans)


def ranked(
    items: Sequence[Array] | Array,
    shape: Sequence[int],
    count: int,
    merit: Callable[[Array], float],
) -> list[tuple[int, Box]]:
    """Return the item and the box of the ``count`` best windows, or of the best one."""
    count = max(count, 1)
    found = [
        (n, box)
        for n in range(0, len(items), 1 + len(items) // (_SAMPLES_PER_WINDOW * count))
        for box in boxes(items[n].shape[1:], shape)
    ]
    if len(found) > count:
        found.sort(key=lambda at: merit(items[at[0]][:, *at[1]]), reverse=True)
    return found[:count]


def places(items: Sequence[Array], widths: Array) -> list[Array]:
    """Return views of one shape, channels first, where the items vary most."""
    smallest = np.min([item.shape[1:] for item in items], axis=0)
    sides = np.maximum(_SIDES.get(len(widths), 96), _LEAST_WIDTHS * widths).astype(int)
    shape = np.minimum(smallest, sides).tolist()
    count = min(_MOST_VALUES // prod(shape), _MOST_WINDOWS)
    return [items[n][:, *box] for n, box in ranked(items, shape, count, _variation)]


def _variation(view: Array) -> float:
    """Return the mean distance from the median, which one hot pixel cannot dominate.

    The middle counts most, since a taper hides the rest from the spectrum.
    """
    most = 48 if view.ndim < 4 else 16
    values = view[0][tuple(slice(None, None, 1 + n // most) for n in view.shape[1:])]
    known = ~np.isnan(values)
    if not known.any():
        return 0.0
    weights = reduce(np.multiply.outer, map(taper, values.shape))
    return float(abs(values[known] - np.median(values[known] / 1.0)) @ weights[known])
