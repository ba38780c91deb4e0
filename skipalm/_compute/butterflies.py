"""Compiled FFTs of float32 images, on a strip of columns at a time.

A vector holds 16 real parts and then 16 imaginary parts, so a butterfly serves 16
transforms and moves nothing between lanes. Two real columns make one complex one.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .jit import helper, kernel, subroutine
from .vectors import (
    SQUARE,
    interleaved,
    load,
    separated,
    splat,
    store,
    times_i,
    transpose_square,
)

STRIP = 32  # Floats in a vector.
STRIP_BYTES, _HALF = 4 * STRIP, STRIP // 2
_SIN_60 = np.sin(np.pi / 3)
_COS_72, _SIN_72 = np.cos(0.4 * np.pi), np.sin(0.4 * np.pi)
_COS_144, _SIN_144 = np.cos(0.8 * np.pi), np.sin(0.8 * np.pi)


class Stages(NamedTuple):
    """One length and direction of the transform."""

    radices: Array
    roots: Array  # The real and the imaginary part of each root of unity.
    place: Array  # The row in which each frequency ends.
    sign: float  # Of the exponent.


def has_plan(n: int) -> bool:
    """Tell whether ``n`` has no prime factor above 5."""
    return 30**64 % int(n) == 0


@cache
def plan(n: int, sign: float) -> Stages:
    """Return the plan for a length that has one."""
    radices, left = [], n
    frequency, place = np.arange(n), np.zeros(n, np.int64)
    for radix in (4, 2, 3, 5):
        while left % radix == 0:
            left //= radix
            frequency, digit = np.divmod(frequency, radix)
            place += digit * left
            radices.append(radix)
    roots = np.exp(sign * 2j * np.pi * np.arange(n) / n).astype(np.complex64)
    return Stages(np.array(radices), roots.view(np.float32).reshape(n, 2), place, sign)


@subroutine
def _transform(tile: Array, how: Stages) -> None:
    """Transform down the rows of ``tile`` in place, by decimation in frequency."""
    n = gap = len(how.place)
    roots, sign = how.roots, how.sign

    def get(row: int):  # type: ignore[no-untyped-def]  # A vector.
        return load(tile, (row, 0), STRIP_BYTES)

    def put(row: int, value, turn: int) -> None:  # type: ignore[no-untyped-def]
        at = np.uintp(turn)
        store(tile, (row, 0), value * roots[at, 0] + times_i(value) * roots[at, 1])

    for radix in how.radices:
        span, gap = gap, gap // radix
        for j in range(gap):
            turn = j * (n // span)
            for block in range(n // span):
                i = j + block * span
                a, b = get(i), get(i + gap)
                if radix == 2:
                    first = a + b
                    put(i + gap, a - b, turn)
                elif radix == 3:
                    c = get(i + 2 * gap)
                    first = a + (b + c)
                    even, odd = a - (b + c) * 0.5, times_i(b - c) * (sign * _SIN_60)
                    put(i + gap, even + odd, turn)
                    put(i + 2 * gap, even - odd, 2 * turn)
                elif radix == 4:
                    c, d = get(i + 2 * gap), get(i + 3 * gap)
                    first, even, odd = (a + c) + (b + d), a - c, times_i(b - d) * sign
                    put(i + gap, even + odd, turn)
                    put(i + 2 * gap, (a + c) - (b + d), 2 * turn)
                    put(i + 3 * gap, even - odd, 3 * turn)
                else:
                    c, d, e = get(i + 2 * gap), get(i + 3 * gap), get(i + 4 * gap)
                    b, c, d, e = b + e, c + d, times_i(c - d), times_i(b - e)
                    first, even = a + b + c, a + b * _COS_72 + c * _COS_144
                    odd = e * (sign * _SIN_72) + d * (sign * _SIN_144)
                    put(i + gap, even + odd, turn)
                    put(i + 4 * gap, even - odd, 4 * turn)
                    even = a + b * _COS_144 + c * _COS_72
                    odd = e * (sign * _SIN_144) - d * (sign * _SIN_72)
                    put(i + 2 * gap, even + odd, 2 * turn)
                    put(i + 3 * gap, even - odd, 3 * turn)
                store(tile, (i, 0), first)


@helper
def _exchange(half: Array, plane: Array, left: int, outward: bool) -> None:
    """Transpose ``half`` to the rows of ``plane`` from ``left`` on, or back.

    ``half`` has a row of real parts for each frequency, and then the imaginary ones.
    """
    n = len(half) // 2
    for lane in range(0, min(STRIP, len(plane) - left), SQUARE):
        for column in range(0, 2 * n, SQUARE):
            row = column // STRIP * _HALF + column % _HALF + column // _HALF % 2 * n
            if outward:
                transpose_square(half, (row, lane), plane, (left + lane, column), 1.0)
            else:
                transpose_square(plane, (left + lane, column), half, (row, lane), 1.0)


@kernel
def real_pass(
    images: Array, spectra: Array, how: Stages, space: Array, start: int, stop: int
) -> None:
    """Transform some strips of ``images`` downwards into ``spectra``, or back.

    ``space`` has a row for each row of an image, and for each column of a spectrum.
    """
    _, height, width = images.shape
    n, place = spectra.shape[2] // 2, how.place
    tile, half = space[:height], space[height:]
    for strip in range(start, stop):
        p, left = divmod(strip * STRIP, -(-width // STRIP) * STRIP)
        image, count = images[p], min(STRIP, width - left)
        if how.sign < 0:
            for i in range(height):
                if count == STRIP:
                    store(tile, (i, 0), load(image, (i, left), STRIP_BYTES))
                    continue
                store(tile, (i, 0), splat(0, tile, STRIP_BYTES))
                for j in range(count):
                    tile[i, j] = image[i, np.uintp(left + j)]
            _transform(tile, how)
            for k in range(height // 2 + 1):
                own = load(tile, (place[k], 0), STRIP_BYTES)
                mirrored = load(tile, (place[-k], 0), STRIP_BYTES)
                store(half, (k, 0), (own + mirrored) * 0.5)
                store(half, (n + k, 0), times_i(mirrored - own) * 0.5)
            _exchange(half, spectra[p], left, True)
            continue
        _exchange(half, spectra[p], left, False)
        scale = 1 / (height * width)
        for k in range(height // 2 + 1):
            real = load(half, (k, 0), STRIP_BYTES) * scale
            imaginary = times_i(load(half, (n + k, 0), STRIP_BYTES)) * scale
            store(tile, (k, 0), real + imaginary if 0 < 2 * k < height else real)
            if 0 < 2 * k < height:
                store(tile, (height - k, 0), real - imaginary)
        _transform(tile, how)
        for i in range(height):
            if count == STRIP:
                store(image, (i, left), load(tile, (place[i], 0), STRIP_BYTES))
                continue
            for j in range(count):
                image[i, np.uintp(left + j)] = tile[np.uintp(place[i]), j]


@kernel
def complex_pass(
    spectra: Array, how: Stages, finished: bool, tile: Array, start: int, stop: int
) -> None:
    """Transform some strips in place. Finished spectra have their parts in turn.

    With ``finished`` they are so before and after; the way back then divides by n.
    """
    n, place, forward = len(how.place), how.place, how.sign < 0
    split, joined = forward and not finished, forward or finished
    scale = 1 / n if finished and not forward else 1.0
    for strip in range(start, stop):
        p, left = divmod(strip * STRIP, spectra.shape[2])
        for i in range(n):
            value = load(spectra, (p, i, left), STRIP_BYTES)
            store(tile, (i, 0), value if split else separated(value))
        _transform(tile, how)
        for i in range(n):
            value = load(tile, (place[i], 0), STRIP_BYTES)
            store(
                spectra, (p, i, left), interleaved(value * scale) if joined else value
            )
        for i in range(n, spectra.shape[1]):  # Rounding leaks into the padding.
            store(spectra, (p, i, left), splat(0, spectra, STRIP_BYTES))
