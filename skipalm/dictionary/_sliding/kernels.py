"""Compiled convolution with sparse codes.

``canvas`` is flat. An atom is a few rows, padded with zeros to whole vectors, and a
code at position p puts row r at ``p + offsets[r]``. A code whose atom crosses an edge
goes through ``home``, which maps a cell to its place inside the sample, or to -1.
"""

from typing import NamedTuple

import numpy as np

from ..._compute.jit import helper, kernel
from ..._compute.vectors import LINE, WIDE, load, maximum, splat, store, total
from ..._typing import Array

OUTSIDE, INTERIOR, EDGE = 0, 1, 2


class CanvasGrid(NamedTuple):
    """Where the atoms' rows fall on the canvas."""

    offsets: Array  # Of each row, channel included.
    within: Array  # The same, within one channel's plane.
    width: int  # Of a row, without its padding.
    kind: Array  # Of each position.
    home: Array


@helper
def _dot(canvas: Array, offsets: Array, p: int, atoms: Array, j: int) -> float:
    sums = splat(0, canvas, LINE)
    for b in range(0, atoms.shape[2], LINE // atoms.itemsize):
        for r in range(offsets.size):
            cells = load(canvas, (p + offsets[r] + b,), LINE)
            sums += cells * load(atoms, (j, r, b), LINE)
    return total(sums)


@helper
def _add(
    canvas: Array, offsets: Array, p: int, atoms: Array, j: int, weight: float
) -> None:
    for b in range(0, atoms.shape[2], LINE // atoms.itemsize):
        for r in range(offsets.size):
            at = (p + offsets[r] + b,)
            row = load(atoms, (j, r, b), LINE)
            store(canvas, at, load(canvas, at, LINE) + row * weight)


@kernel
def _at_edge(
    canvas: Array, grid: CanvasGrid, p: int, atom: Array, weight: float
) -> tuple[float, float]:
    """Add ``weight * atom``; if that is 0, return the dot product and its energy."""
    dot = energy = 0.0
    for r in range(grid.offsets.size):
        first, plane = p + grid.within[r], grid.offsets[r] - grid.within[r]
        for b in range(grid.width):
            cell, value = grid.home[np.uintp(first + b)], atom[r, np.uintp(b)]
            if cell >= 0:
                at = np.uintp(cell + plane)
                if weight:
                    canvas[at] += weight * value
                else:
                    dot += canvas[at] * value
                    energy += value * value
    return dot, energy


@kernel
def subtract(
    canvas: Array,
    grid: CanvasGrid,
    atoms: Array,
    position: Array,
    atom: Array,
    x: Array,
    spans: Array,
) -> None:
    """Subtract what the codes in each of ``spans`` draw."""
    offsets, kind = grid.offsets, grid.kind
    for span in range(len(spans)):
        for e in range(spans[span, 0], spans[span, 1]):
            if x[e] == 0:
                continue
            if kind[position[e]] == INTERIOR:
                _add(canvas, offsets, position[e], atoms, atom[e], -x[e])
            else:
                _at_edge(canvas, grid, position[e], atoms[atom[e]], -np.float64(x[e]))


@kernel
def descend(
    residual: Array,
    grid: CanvasGrid,
    atoms: Array,
    energies: Array,
    position: Array,
    atom: Array,
    x: Array,
    lead: Array,
    rule: tuple[float, Array, float],
    backward: bool,
    spans: Array,
) -> None:
    """Take a proximal gradient step in each code in turn, and keep the residual.

    A code's Lipschitz constant is its atom's energy. ``rule`` is the ratio of tau to
    that, the L1 weight of all codes or of each, and the least value. ``lead``, unless
    empty, is y - z. With ``backward``, each span is taken from its end.
    """
    ratio, weights, floor = rule
    offsets, kind = grid.offsets, grid.kind
    for span in range(len(spans)):
        first, stop = spans[span, 0], spans[span, 1]
        for i in range(stop - first):
            e = stop - 1 - i if backward else first + i
            p, j, alpha = position[e], atom[e], weights[min(e, weights.size - 1)]
            if kind[p] == INTERIOR:
                dot, energy = _dot(residual, offsets, p, atoms, j), energies[j]
            else:
                dot, energy = _at_edge(residual, grid, p, atoms[j], 0.0)
            old, tau = x[e], ratio * energy
            shrunk = dot + tau * (old + lead[e] if lead.size else old)
            shrunk -= min(max(shrunk, -alpha), alpha)
            x[e] = max(shrunk / tau, floor) if energy > 1e-12 else 0.0
            if x[e] == old:
                continue
            if kind[p] == INTERIOR:
                _add(residual, offsets, p, atoms, j, old - x[e])
            else:
                _at_edge(residual, grid, p, atoms[j], np.float64(old - x[e]))


@helper
def _observed_at_edge(
    residual: Array,
    observed: Array,
    grid: CanvasGrid,
    p: int,
    atom: Array,
    weight: float,
) -> tuple[float, float]:
    """Do as ``_at_edge``, in the observed cells."""
    dot = energy = 0.0
    for r in range(grid.offsets.size):
        for b in range(grid.width):
            cell = grid.home[p + grid.within[r] + b]
            if cell >= 0:
                at = cell + grid.offsets[r] - grid.within[r]
                seen = atom[r, b] * observed[at]
                dot += residual[at] * seen
                energy += seen * seen
                residual[at] += weight * seen
    return dot, energy


@kernel
def descend_with_gaps(
    residual: Array,
    grid: CanvasGrid,
    atoms: Array,
    observed: Array,
    position: Array,
    atom: Array,
    x: Array,
    lead: Array,
    rule: tuple[float, Array, float],
    backward: bool,
    spans: Array,
) -> None:
    """Do as ``descend``, where each cell has the weight ``observed**2``.

    It is a kernel of its own, so that data without gaps never wait for it to compile.
    """
    ratio, weights, floor = rule
    offsets, lanes = grid.offsets, LINE // atoms.itemsize
    for span in range(len(spans)):
        first, stop = spans[span, 0], spans[span, 1]
        for i in range(stop - first):
            e = stop - 1 - i if backward else first + i
            p, j, alpha = position[e], atom[e], weights[min(e, weights.size - 1)]
            if grid.kind[p] == INTERIOR:
                dots = squares = splat(0, residual, LINE)
                for b in range(0, atoms.shape[2], lanes):
                    for r in range(offsets.size):
                        at, row = (p + offsets[r] + b,), load(atoms, (j, r, b), LINE)
                        seen = load(observed, at, LINE) * row
                        dots += load(residual, at, LINE) * seen
                        squares += seen * seen
                dot, energy = total(dots), total(squares)
            else:
                dot, energy = _observed_at_edge(
                    residual, observed, grid, p, atoms[j], 0.0
                )
            old, tau = x[e], ratio * energy
            shrunk = dot + tau * (old + lead[e] if lead.size else old)
            shrunk -= min(max(shrunk, -alpha), alpha)
            x[e] = max(shrunk / tau, floor) if energy > 1e-12 else 0.0
            change = np.float64(old - x[e])
            if change == 0:
                continue
            if grid.kind[p] != INTERIOR:
                _observed_at_edge(residual, observed, grid, p, atoms[j], change)
                continue
            for b in range(0, atoms.shape[2], lanes):
                for r in range(offsets.size):
                    at = (p + offsets[r] + b,)
                    seen = load(atoms, (j, r, b), LINE) * load(observed, at, LINE)
                    store(residual, at, load(residual, at, LINE) + seen * change)


@kernel
def collect(
    canvas: Array, offsets: Array, position: Array, atom: Array, x: Array, out: Array
) -> None:
    """Add each code times its patch of ``canvas`` to its atom in ``out``."""
    for e in range(x.size):
        if x[e] == 0:
            continue
        for b in range(0, out.shape[2], LINE // out.itemsize):
            for r in range(offsets.size):
                cells = load(canvas, (position[e] + offsets[r] + b,), LINE)
                at = (atom[e], r, b)
                store(out, at, load(out, at, LINE) + cells * x[e])


@kernel
def correlate(
    canvas: Array,
    taps: Array,
    atoms: Array,
    floor: float,
    best: Array,
    which: Array,
    every: Array,
    sums: Array,
    tiles: Array,
) -> None:
    """Correlate the flat ``atoms`` with the canvas, a tile from each of ``tiles``.

    Fill ``every`` unless it is empty; otherwise, find each position's best atom.
    ``sums`` is scratch space with a row for each atom.
    """
    k = atoms.shape[0]
    zero = splat(0, canvas, WIDE)
    width = sums.shape[1]
    for first in tiles:
        for j in range(0, k, 4):
            j1, j2, j3 = min(j + 1, k - 1), min(j + 2, k - 1), min(j + 3, k - 1)
            s0 = s1 = s2 = s3 = zero
            for t in range(taps.size):
                cells = load(canvas, (first + taps[t],), WIDE)
                s0 += cells * atoms[j, t]
                s1 += cells * atoms[j1, t]
                s2 += cells * atoms[j2, t]
                s3 += cells * atoms[j3, t]
            store(sums, (j, 0), s0)
            store(sums, (j1, 0), s1)
            store(sums, (j2, 0), s2)
            store(sums, (j3, 0), s3)
        if every.size:
            for j in range(k):
                store(every, (j, first), load(sums, (j, 0), WIDE))
            continue
        top = zero
        for j in range(k):
            score = maximum(load(sums, (j, 0), WIDE), floor)
            score = maximum(score, zero - score)
            store(sums, (j, 0), score)
            top = maximum(top, score)
        store(best, (first,), top)
        for j in range(k):
            for i in range(width):
                at = np.uintp(first + i)
                which[at] = j if sums[j, i] == best[at] else which[at]


@kernel
def find_peaks(
    best: Array, kind: Array, pitch: int, threshold: float, out: Array
) -> int:
    """List the positions above ``threshold`` that no neighbour of four beats."""
    count = 0
    for p in range(kind.size):
        if best[p] > threshold and kind[p] != OUTSIDE:
            peak = True
            for step in (-1, 1, -pitch, pitch):
                q = p + step
                peak &= q < 0 or kind[q] == OUTSIDE or best[q] <= best[p]
            if peak:
                out[count] = p
                count += 1
    return count
