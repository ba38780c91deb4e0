"""Samples of any sizes, laid out with margins on one flat array."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..._compute.threads import parallel_for
from ..._compute.vectors import LINE, WIDE, aligned_zeros
from ..._typing import Array, Matrix
from . import kernels
from .kernels import EDGE, INTERIOR, OUTSIDE, CanvasGrid

_N_PARTIAL_SUMS = 8
_GAP = 16  # Cells after each sample, into which the padding of a row may reach.


@dataclass(frozen=True)
class CodeSupport:
    """The places of some codes, sorted by position and then by atom."""

    position: Array
    atom: Array

    def __getitem__(self, index: Array) -> "CodeSupport":
        return CodeSupport(self.position[index], self.atom[index])


def _on_spans(
    task: Callable[[Array], None], spans: Array, counts: Array, start: int, stop: int
) -> None:
    """Call ``task`` on the spans whose running ``counts`` lie in a range."""
    first, last = counts.searchsorted((start, stop), side="right")
    task(spans[first:last])


class Canvas:
    """The geometry of the samples, and convolution with sparse codes on it.

    Atoms have shape (n_atoms, channels, height, width). Values on the canvas are
    flat, one plane for each channel, and zero outside the samples.
    """

    def __init__(
        self, shapes: Array, atom_shape: tuple[int, ...], circular: bool
    ) -> None:
        self.shapes, self.atom_shape, self.circular = shapes, atom_shape, circular
        self.n_channels, height, width = atom_shape
        self.margin = (height - 1) // 2, (width - 1) // 2
        padded = shapes + np.array([height - 1, width - 1])
        self.pitch = int(padded[:, 1].max()) if padded[:, 0].max() > 1 else 0
        # Signals take their own length, and images a common pitch.
        self._pitches = np.maximum(padded[:, 1], self.pitch)
        self.bounds = np.cumsum([0, *(padded[:, 0] * self._pitches + _GAP)])
        self._reach = height * self.pitch + width + _GAP
        self.plane = int(self.bounds[-1]) + self._reach + WIDE
        self.grid = self._grid(*self._map_cells())

    def _grid(self, kind: Array, home: Array) -> CanvasGrid:
        n_channels, height, width = self.atom_shape
        within = np.tile(np.arange(height) * self.pitch, n_channels)
        offsets = within + np.repeat(np.arange(n_channels) * self.plane, height)
        return CanvasGrid(offsets, within, width, kind, home)

    @property
    def taps(self) -> Array:
        """The offset of each value of an atom."""
        return (self.grid.offsets[:, None] + np.arange(self.grid.width)).ravel()

    @cached_property
    def inside(self) -> Array:
        """The mask of the cells of a plane that belong to a sample."""
        return self.grid.home == np.arange(self.plane)

    def with_channels(self, count: int) -> "Canvas":
        """Return the same geometry with another number of planes."""
        other = copy(self)
        other.n_channels, other.atom_shape = count, (count, *self.atom_shape[1:])
        other.grid = other._grid(self.grid.kind, self.grid.home)
        return other

    def _block(self, planes: Array, i: int) -> Array:
        """Return sample ``i`` with its margins, as a view."""
        part = planes[..., self.bounds[i] : self.bounds[i + 1] - _GAP]
        return part.reshape(*planes.shape[:-1], -1, self._pitches[i])

    def _map_cells(self) -> tuple[Array, Array]:
        kind = np.full(self.plane, OUTSIDE, np.int8)
        home = np.full(self.plane, -1, np.int32 if self.plane < 2**31 else np.int64)
        (top, left), (_, height, width) = self.margin, self.atom_shape
        for i, (h, w) in enumerate(self.shapes.tolist()):
            kinds = self._block(kind, i)
            kinds[:h, :w] = EDGE
            kinds[top : h - height // 2, left : w - width // 2] = INTERIOR
            rows = np.arange(-top, h + height // 2) % h + top
            columns = np.arange(-left, w + width // 2) % w + left
            cells = self.bounds[i] + rows[:, None] * self._pitches[i] + columns
            inside = np.s_[top : top + h, left : left + w]
            region = np.s_[:, : len(columns)] if self.circular else inside
            self._block(home, i)[region] = cells[region]
        return kind, home

    def views(self, values: Array) -> Iterator[Array]:
        """Yield each sample of ``values`` as a view."""
        planes, (top, left) = values.reshape(-1, self.plane), self.margin
        for i, (h, w) in enumerate(self.shapes.tolist()):
            yield self._block(planes, i)[:, top : top + h, left : left + w]

    def paint(self, items: Iterable[Array], dtype: DTypeLike) -> Array:
        """Return the canvas that holds ``items``."""
        values = np.zeros(self.n_channels * self.plane, dtype)
        for view, item in zip(self.views(values), items, strict=True):
            view[...] = item
        return values

    def drawn(self, atoms: Array, codes: Matrix) -> list[Array]:
        """Return the samples that ``codes`` stand for."""
        support, x = self.from_matrix(codes, len(atoms))
        blank = np.zeros(self.n_channels * self.plane)
        self.subtract(blank, atoms.astype(np.float64), support, -x.astype(np.float64))
        return list(self.views(blank))

    def energies(self, values: Array) -> Array:
        """Return each sample's sum of squares."""
        planes = values.reshape(-1, self.plane)[:, : self.bounds[-1]]
        squares = np.einsum("ci,ci->i", planes, planes, dtype=np.float64)
        return np.add.reduceat(squares, self.bounds[:-1])

    def sample_of(self, position: Array) -> Array:
        return np.searchsorted(self.bounds, position, side="right") - 1

    def places_of(self, position: Array) -> tuple[Array, Array, Array]:
        """Return the sample of each position, and its row and column there."""
        sample = self.sample_of(position)
        row, column = np.divmod(position - self.bounds[sample], self._pitches[sample])
        return sample, row, column

    @cached_property
    def _strips(self) -> list[Array]:
        """Two sets of ranges of positions. Within a set, no two share a cell."""
        lengths = (self.shapes[:, 0] - 1) * self.pitch + self.shapes[:, 1]
        counts = np.maximum(lengths // max(4 * self._reach, 2048) * 2, 1)
        sample = np.repeat(np.arange(len(counts)), counts)
        index = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[sample]
        ends = (index + np.array([[0], [1]])) * lengths[sample] // counts[sample]
        strips = (ends + self.bounds[sample]).T
        return [strips[index % 2 == colour] for colour in (0, 1)]

    def over_strips(
        self,
        support: CodeSupport,
        task: Callable[[Array], None],
        backward: bool = False,
    ) -> None:
        """Call ``task`` on spans of codes that threads can draw at the same time."""
        for strips in self._strips[:: -1 if backward else 1]:
            spans = np.searchsorted(support.position, strips)
            # Threads take equal numbers of codes.
            counts = np.cumsum(spans[:, 1] - spans[:, 0])
            size = int(counts[-1]) if len(counts) else 0
            run = partial(_on_spans, task, spans, counts)
            parallel_for(run, size, size * self._work_per_code)

    @property
    def _work_per_code(self) -> float:
        return 100 * len(self.grid.offsets) * (1 + self.grid.width // 16)

    def _zero_rows(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        lanes = LINE // np.dtype(dtype).itemsize
        width = -(-self.grid.width // lanes) * lanes
        return aligned_zeros((*shape, len(self.grid.offsets), width), dtype)

    def padded(self, atoms: Array) -> Array:
        """Return ``atoms`` as the kernels take them."""
        rows = self._zero_rows(atoms.shape[:1], atoms.dtype)
        rows[..., : self.grid.width] = atoms.reshape(len(atoms), -1, self.grid.width)
        return rows

    def subtract(
        self, values: Array, atoms: Array, support: CodeSupport, x: Array
    ) -> Array:
        """Subtract from ``values``, in place, what the codes ``x`` draw."""
        rows, position, atom = self.padded(atoms), support.position, support.atom

        def task(spans: Array) -> None:
            kernels.subtract(values, self.grid, rows, position, atom, x, spans)

        self.over_strips(support, task)
        return values

    @cached_property
    def _halo(self) -> Array:
        return np.flatnonzero((self.grid.home >= 0) & ~self.inside)

    def wrapped(self, values: Array) -> Array:
        """Return ``values`` with the margins that the boundary implies."""
        if not self.circular:
            return values
        planes = values.reshape(-1, self.plane).copy()
        planes[:, self._halo] = planes[:, self.grid.home[self._halo]]
        return planes.ravel()

    def collect(
        self, values: Array, n_atoms: int, support: CodeSupport, x: Array
    ) -> Array:
        """Apply the adjoint, in the atoms, of drawing the codes ``x``."""
        values, offsets = self.wrapped(values), self.grid.offsets
        n_parts = _N_PARTIAL_SUMS if x.size > 4000 else 1
        sums = self._zero_rows((n_parts, n_atoms), values.dtype)

        def task(start: int, stop: int) -> None:
            for i in range(start, stop):
                part = slice(x.size * i // n_parts, x.size * (i + 1) // n_parts)
                position, atom = support.position[part], support.atom[part]
                kernels.collect(values, offsets, position, atom, x[part], sums[i])

        parallel_for(task, n_parts, x.size * self._work_per_code)
        return sums[..., : self.grid.width].sum(axis=0).reshape(-1, *self.atom_shape)

    def to_matrix(
        self, support: CodeSupport, x: Array, n_atoms: int, size: int
    ) -> Matrix:
        """Return codes as CSR, with ``size`` columns for each atom."""
        support, x = support[x != 0], x[x != 0]
        sample, row, column = self.places_of(support.position)
        pixel = row * self.shapes[sample, 1] + column
        index = sample, support.atom.astype(np.int64) * size + pixel
        return sparse.csr_matrix((x, index), (len(self.shapes), n_atoms * size))

    def from_matrix(self, codes: Matrix, n_atoms: int) -> tuple[CodeSupport, Array]:
        """Undo ``to_matrix``."""
        codes = sparse.coo_matrix(codes)
        atom, pixel = np.divmod(codes.col.astype(np.int64), codes.shape[1] // n_atoms)
        row, column = np.divmod(pixel, self.shapes[codes.row, 1])
        position = self.bounds[codes.row] + row * self._pitches[codes.row] + column
        order = np.lexsort((atom, position))
        return CodeSupport(position, atom.astype(np.int32))[order], codes.data[order]
