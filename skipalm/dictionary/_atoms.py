"""A dictionary with its geometry: all that is needed to encode and to draw."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._checks.samples import Samples
from .._factor.table import unit_for
from .._typing import Array
from ..engine._settings import Settings
from ._coders import FullCoder, SlidingCoder, draw
from ._objective import Objective
from ._sliding.canvas import Canvas
from ._sliding.lowpass import low_pass

_PIXELS_PER_BATCH = 1 << 21


@dataclass(frozen=True)
class Dictionary:
    """Atoms of shape (n_atoms, channels, height, width); low-pass ones come first."""

    atoms: Array
    n_fixed: int
    full: bool
    circular: bool
    unit: float

    @property
    def learned(self) -> Array:
        return self.atoms[self.n_fixed :].astype(np.float64)

    def for_peak(self, peak: float) -> "Dictionary":
        """Return the dictionary with the unit that suits data of this size."""
        return replace(self, unit=unit_for(peak) if np.isfinite(peak) else 1.0)

    def sizes(self, shapes: Array) -> Array:
        """Return the number of positions in samples of these shapes."""
        return np.ones(len(shapes), int) if self.full else shapes.prod(axis=1)

    def _smooth(self, item: Array) -> Any:
        return low_pass(item, self.atoms, self.circular) if self.n_fixed else 0.0

    def coder(self, samples: Samples, dtype: type, size: int = 0) -> Any:
        """Return the coder of ``samples``, with ``size`` columns to an atom or more."""
        if self.full:
            return FullCoder(np.asarray(samples.items, samples.dtype))
        shapes = samples.shapes
        canvas = Canvas(shapes, self.atoms.shape[1:], self.circular)
        details = (item - np.float64(self._smooth(item)) for item in samples.items)
        target = canvas.paint((detail / self.unit for detail in details), dtype)
        return SlidingCoder(
            target, canvas, max(size, int(self.sizes(shapes).max())), self.unit
        )

    def batches(self, samples: Samples) -> Iterator[Samples]:
        """Split the samples, so that working memory does not grow with their number."""
        batch = np.cumsum(samples.shapes.prod(axis=1)) // _PIXELS_PER_BATCH
        edges = [0, *(np.flatnonzero(np.diff(batch)) + 1), len(samples)]
        for start, stop in pairwise(edges):
            yield replace(samples, items=samples.items[start:stop])

    def encode(
        self,
        samples: Samples,
        model: Objective,
        settings: Settings,
        size: int,
    ) -> tuple[Any, float]:
        """Return the lasso codes of all atoms, and their objective."""
        coder = self.coder(samples, samples.dtype, size)
        codes, objective, run = coder.encode(self.learned, model, settings)
        run.warn_if_unconverged("transform_max_iter")
        return self.with_fixed(samples, codes), objective

    def with_fixed(self, samples: Samples, codes: Any) -> Any:
        """Put the code maps of the low-pass atoms before ``codes``."""
        if not self.n_fixed or codes is None:
            return codes
        size = codes.shape[1] // (len(self.atoms) - self.n_fixed)
        maps = np.zeros((len(samples), self.n_fixed, size))
        for row, item in zip(maps, samples.items, strict=True):
            row[:, : item[0].size] = item.reshape(self.n_fixed, -1)
        fixed = sparse.csr_matrix(maps.reshape(len(maps), -1))
        return sparse.hstack([fixed, codes], format="csr")

    def draw(self, codes: Any, shapes: Array) -> list[Array] | Array:
        """Return the samples that ``codes`` stand for."""
        if self.full:
            flat = codes @ self.atoms.reshape(len(self.atoms), -1)
            return flat.reshape(-1, *self.atoms.shape[1:])
        first = self.n_fixed * codes.shape[1] // len(self.atoms)
        canvas = Canvas(shapes, self.atoms.shape[1:], self.circular)
        items = draw(canvas, self.learned, codes[:, first:])
        for i, item in enumerate(items if self.n_fixed else ()):
            maps = codes[i, :first].toarray().reshape(self.n_fixed, -1)
            item += self._smooth(maps[:, : item[0].size].reshape(item.shape))
        return items
