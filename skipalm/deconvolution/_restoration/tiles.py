"""How a large sample, of shape (channels, height, width), is cut up."""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..._typing import Array

_SIDE = 1100  # Most pictures from the web are then one tile.
_MOST_VALUES = 6_000_000  # In a tile with its margins; beyond it, channels go singly.
_LEAST_MARGIN = 24  # The prior alone reaches about this far.
_ABUTTING_SIDE = 768


class Tile(NamedTuple):
    read: tuple[slice, ...]  # What is solved.
    keep: tuple[slice, ...]  # The part of that which is used,
    write: tuple[slice, ...]  # its place in the sample,
    share: Array | float  # and its weight there. The weights sum to 1 everywhere.


class _Span(NamedTuple):
    read: slice
    keep: slice
    write: slice
    share: Array


def _spans(length: int, side: int, margin: int, fade: int) -> list[_Span]:
    """Cut one axis. Neighbours blend over ``fade`` on each side of a cut."""
    cuts = np.linspace(0, length, -(-length // side) + 1).astype(int).tolist()
    spans = []
    for first, last in pairwise(cuts):
        origin = max(first - margin, 0)
        start, stop = max(first - fade, 0), min(last + fade, length)
        places = np.arange(start, stop) + 0.5
        before, after = (
            np.clip(0.5 + (places - cut) / (2 * fade or 1), 0, 1)
            for cut in (first, last)
        )
        share = np.where(first > 0, before, 1) - np.where(last < length, after, 0)
        keep = slice(start - origin, stop - origin)
        spans.append(
            _Span(slice(origin, last + margin), keep, slice(start, stop), share)
        )
    return spans


def _tile(channels: slice, rows: _Span, columns: _Span) -> Tile:
    return Tile(
        read=(channels, rows.read, columns.read),
        keep=(slice(None), rows.keep, columns.keep),
        write=(channels, rows.write, columns.write),
        share=np.outer(rows.share, columns.share),
    )


def blended_tiles(
    shape: tuple[int, ...], kernel_shape: tuple[int, ...]
) -> Iterator[Tile]:
    """Yield tiles that overlap, and fade into each other."""
    side = _SIDE if shape[1] > 1 else _SIDE**2
    margins = [n + _LEAST_MARGIN for n in kernel_shape]
    rows, columns = (
        _spans(n, side, margin, fade=margin // 2)
        for n, margin in zip(shape[1:], margins, strict=True)
    )
    area = np.prod(
        [min(n, side + 2 * m) + m for n, m in zip(shape[1:], margins, strict=True)]
    )
    together = shape[0] if shape[0] * area <= _MOST_VALUES or shape[1] == 1 else 1
    for first, row, column in product(range(0, shape[0], together), rows, columns):
        yield _tile(slice(first, first + together), row, column)


def abutting_tiles(
    shape: tuple[int, ...], kernel_shape: tuple[int, ...]
) -> Iterator[Tile]:
    """Yield the tiles of a model of format 1, which meet edge to edge."""
    side = max(_ABUTTING_SIDE, 12 * max(kernel_shape))
    rows, columns = (
        _spans(n, side if shape[1] > 1 else side**2, margin=2 * size, fade=0)
        for n, size in zip(shape[1:], kernel_shape, strict=True)
    )
    for row, column in product(rows, columns):
        yield _tile(slice(None), row, column)
