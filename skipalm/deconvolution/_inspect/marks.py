"""What does not share a photograph's blur: frames, stamps, and hot or dead pixels.

Pictures are (channels, height, width), with white at 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..._compute.threads import parallel_for
from ..._typing import Array
from .._model import Noise
from .gaps import filled
from .outliers import CLEAR, find_outliers

_LEAST_SIDE = 48  # Smaller pictures are too few pixels to say what is usual in them.

# A line of a frame is flat within noise, or mostly flat exactly, as under subtitles.
_FLAT_SHARES, _FLAT_WITHIN = (99, 70), (0.03, 0.005)
_LEAST_STEP = 0.015  # From a frame to the picture,
_ABRUPT = 2.5  # and this many times the picture's own steps.
_WIDEST_FRAME = 0.4  # Of the side.

_USUAL = 90  # The percentile of roughness that the blurred scene is taken to reach.
_LEAST_SPECK = 0.04  # A speck stands this far out of its neighbours.
_POINTED = 0.4  # A kernel with one entry above this share of its peak blurs no mark.
_LEAST_STAMP = 0.25  # A stamp's edges have a Laplacian this large,
_UNUSUAL = 6.0  # and this many times the usual one.
_LETTER_GAP = 7  # Marks this close together belong to one stamp.
_MOST_STAMPED = 0.08  # With a larger share of such marks, the picture itself is sharp.
_LEAST_ROUNDNESS = 0.2  # Motion leaves edges along it sharp; a stamp is so every way.
_LARGEST_BLOT = 16  # Pixels. Demosaicing and JPEG smear a hot pixel about this far.
_STRONG, _FAINT = 1 / 3, 0.05  # Of a kernel's peak.
_HELD = 0.9  # A lamp's trail covers this share of the kernel.


class Marks(NamedTuple):
    """Masks of shape (height, width)."""

    faults: Array  # To be filled in.
    stamps: Array  # To be left as they are.


def frame_of(item: Array, white: float) -> tuple[slice, slice, slice]:
    """Return the index of the picture within any flat borders that end abruptly."""
    top, left, (bottom, right) = 0, 0, item.shape[1:]
    while min(bottom - top, right - left) >= _LEAST_SIDE:
        rows = item[:, top:bottom, left:right].swapaxes(0, 1)
        columns = rows.swapaxes(0, 2)
        above, below, before, after = (
            _border(lines, white)
            for lines in (rows, rows[::-1], columns, columns[::-1])
        )
        if not above + below + before + after:
            break
        top, bottom = top + above, bottom - below
        left, right = left + before, right - after
    return slice(None), slice(top, bottom), slice(left, right)


def _border(lines: Array, white: float) -> int:
    """Count the first ``lines``, each (channels, length), that are a frame."""

    def line(i: int) -> Array:
        return lines[i].mean(axis=0, dtype=float) / white

    def step(i: int) -> float:
        return float(np.median(abs(line(i) - line(i - 1))))

    level, most = np.median(line(0)), int(_WIDEST_FRAME * len(lines))
    for n in range(most):
        if not np.any(
            np.percentile(abs(line(n) - level), _FLAT_SHARES) <= _FLAT_WITHIN
        ):
            break
    else:
        return 0
    if n == 0:
        return 0
    least = max(_LEAST_STEP, _ABRUPT * np.median([step(n + i) for i in range(2, 7)]))
    if step(n + 1) > least:  # Resizing leaves a line that is part frame, part picture.
        return n + 1
    return n if step(n) > least else 0


def find_marks(picture: Array, kernel: Array | None = None) -> Marks:
    """Find what is too sharp for the blur of ``picture``.

    Given the ``kernel``, whatever it could have drawn from a point of light is spared.
    """
    faults, stamps = np.zeros((2, *picture.shape[1:]), bool)
    if min(picture.shape[1:]) < _LEAST_SIDE:
        return Marks(faults, stamps)
    if kernel is not None and np.sum(kernel > _POINTED * kernel.max()) == 1:
        return Marks(faults, stamps)
    faulty, rough = np.zeros((2, *picture.shape), bool)

    def mark(start: int, stop: int) -> None:
        for c in range(start, stop):
            channel = filled(picture[c])
            sizes = abs(_laplacian(channel))
            usual = float(np.percentile(sizes[::3, ::3], _USUAL))
            grain = Noise(0.0, (max(_LEAST_SPECK, usual) / CLEAR) ** 2)
            faulty[c] = find_outliers(channel, kernel, grain, tracks=False)
            rough[c] = sizes > max(_LEAST_STAMP, _UNUSUAL * usual)

    parallel_for(mark, len(picture), 20 * picture.size)
    faults, steep = np.logical_or.reduce(faulty), np.logical_or.reduce(rough)
    if steep.any():
        steep &= ~_grown(faults, 3)
        _add_stamps(picture, steep, kernel, Marks(faults, stamps))
    return Marks(faults, stamps)


def _laplacian(plane: Array) -> Array:
    """Return what SciPy's ``laplace`` does, without copying each line to float64."""
    wider = np.pad(plane, 1, "edge")
    total = wider[:-2, 1:-1] + wider[2:, 1:-1]
    total += wider[1:-1, :-2]
    total += wider[1:-1, 2:]
    total -= 4 * plane
    return total


def _grown(mask: Array, side: int) -> Array:
    return ndimage.maximum_filter(mask, side)


def _add_stamps(
    picture: Array, steep: Array, kernel: Array | None, marks: Marks
) -> None:
    """Add to ``marks`` the groups of ``steep`` pixels that no blur explains."""
    groups = _grown(steep, _LETTER_GAP)
    if groups.mean() > _MOST_STAMPED:
        return
    labels, largest = ndimage.label(groups)[0], _LARGEST_BLOT
    if kernel is not None:  # A star may be a little narrower than the kernel.
        largest = min(largest, int(np.sum(kernel > kernel.max() / 5)) // 3)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        group, part = labels[box] == label, filled(picture[:, *box])
        edges = steep[box] & group
        if min(group.shape) < 3 or _roundness(part, edges) < _LEAST_ROUNDNESS:
            continue
        rim = group & ~_grown(edges, 3)
        background = np.median(part[:, rim if rim.any() else group], axis=1)
        contrast = abs(part - background[:, None, None]).max(axis=0) * group
        drawn = contrast > contrast.max() / 5
        if kernel is not None and _is_trail(picture, box, background, drawn, kernel):
            continue
        if edges.sum() <= _LARGEST_BLOT and drawn.sum() <= largest:
            marks.faults[box] |= drawn
        else:
            solid = ndimage.binary_closing(edges, np.ones((3, 3))) | edges
            marks.stamps[box] |= _grown(ndimage.binary_fill_holes(solid), 3)


def _roundness(part: Array, edges: Array) -> float:
    """Return the detail at ``edges`` in its weakest direction over its strongest."""
    gradients = np.array([np.gradient(_laplacian(plane)) for plane in part])[..., edges]
    weak, strong = np.linalg.eigvalsh(np.einsum("cin,cjn->ij", gradients, gradients))
    return float(weak / strong) if strong > 0 else 0.0


def _is_trail(
    picture: Array,
    box: tuple[slice, slice],
    background: Array,
    drawn: Array,
    kernel: Array,
) -> bool:
    """Tell whether ``kernel`` could have ``drawn`` the mark in this ``box``.

    Its strong part must fit in the mark, and its faint part must show beside it. The
    first alone would pass any letter, if the camera dwelt on one spot.
    """
    margins = [
        (min(n, span.start), n) for span, n in zip(box, kernel.shape, strict=True)
    ]
    wider = (
        slice(span.start - before, span.stop + after)
        for span, (before, after) in zip(box, margins, strict=True)
    )
    contrast = abs(filled(picture[:, *wider]) - background[:, None, None]).max(axis=0)
    mark = np.pad(drawn, margins)[: len(contrast), : contrast.shape[1]]
    shows = contrast > _FAINT / 2 * contrast[mark].max(initial=0)

    def covered(mask: Array, least: float) -> Array:
        part = np.where(kernel > least * kernel.max(), kernel, 0)
        return signal.fftconvolve(mask.astype(float), part[::-1, ::-1]) / part.sum()

    return bool(
        np.minimum(covered(mark, _STRONG), covered(shows, _FAINT)).max() > _HELD
    )
