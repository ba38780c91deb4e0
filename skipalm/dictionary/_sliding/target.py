"""The values that sliding atoms are to explain, and their weights."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from ..._compute.dense import inner, product
from ..._typing import Array
from .canvas import Canvas, CodeSupport


@dataclass(frozen=True)
class Target:
    """Values on a canvas. They and every residual are times the roots of the weights.

    So the loss is a plain sum of squares, and noise has about one level throughout.
    """

    canvas: Canvas
    values: Array
    observed: Array | None = None  # Those roots: 0 in a gap. None if all are 1.

    @classmethod
    def of(cls, canvas: Canvas, items: Iterable[Array], dtype: DTypeLike) -> "Target":
        """Paint ``items``, whose NaN are the gaps."""
        values = canvas.paint(items, dtype)
        return cls(canvas, values).without(np.isnan(values))

    def without(self, cells: Array) -> "Target":
        """Make gaps of ``cells``: a mask of all channels, or of one plane for all."""
        if not cells.any():
            return self
        cells = cells.reshape(-1, self.canvas.plane)
        cleared = replace(self, values=np.where(cells, 0, self.planes).ravel())
        return cleared.times(~cells)

    def times(self, roots: Array) -> "Target":
        """Multiply the weights by ``roots**2``: of all channels, or one for all."""
        if roots.min() == 1:
            return self
        values, observed = self.planes * roots, self.roots * roots
        return Target(self.canvas, values.ravel(), observed.ravel())

    @property
    def planes(self) -> Array:
        return self.values.reshape(-1, self.canvas.plane)

    @property
    def roots(self) -> Array:
        """The root of the weight of each entry of ``planes``."""
        if self.observed is None:
            return np.broadcast_to(self.values.dtype.type(1), self.planes.shape)
        return self.observed.reshape(self.planes.shape)

    @property
    def seen(self) -> Array:
        """The mask of the entries of ``planes`` that have any weight."""
        return self.canvas.inside & (self.roots > 0)

    @property
    def gaps_are_shared(self) -> bool:
        """Whether all channels have the same weights."""
        return self.observed is None or bool((self.roots == self.roots[0]).all())

    def along(self, basis: Array) -> "Target":
        """Return the mixtures of the channels that ``basis`` holds. Gaps are shared."""
        values = product(basis, self.planes, dtype=self.values.dtype).ravel()
        observed = None if self.observed is None else self.observed[: values.size]
        return Target(self.canvas.with_channels(len(basis)), values, observed)

    def parted(self, mixing: Array, gain: float) -> "Target":
        """Return mixtures where the channels share a weight, then the channels.

        Those are times ``gain``, and count at all other times.
        """
        shared = (self.roots == self.roots[0]).all(axis=0)
        mixtures = product(mixing, self.planes, dtype=self.values.dtype)
        values = np.vstack([mixtures * shared, gain * self.planes * ~shared])
        roots = np.broadcast_to(self.roots[0] * shared, mixtures.shape)
        observed = np.vstack([roots, self.roots * ~shared]).ravel()
        return Target(self.canvas.with_channels(len(values)), values.ravel(), observed)

    def counts(self) -> Array:
        """Return the number of channels that are observed in each cell of a plane."""
        if self.observed is None:
            return self.canvas.inside * float(self.canvas.n_channels)
        return self.seen.sum(axis=0, dtype=np.float64)

    def energies(self) -> Array:
        """Return the sum of squares over the channels in each cell of a plane."""
        return np.einsum("ci,ci->i", self.planes, self.planes).astype(np.float64)

    def weigh(self, values: Array) -> Array:
        """Multiply by the roots. For a residual, that gives minus the gradient."""
        return values if self.observed is None else values * self.observed

    def _drawn(self, atoms: Array, support: CodeSupport, x: Array) -> Array:
        drawn = self.canvas.subtract(np.zeros_like(self.values), atoms, support, x)
        if self.observed is not None:
            drawn *= self.observed
        return drawn

    def residual(self, atoms: Array, support: CodeSupport, x: Array) -> Array:
        """Return what the codes ``x`` leave unexplained."""
        if self.observed is None:
            return self.canvas.subtract(self.values.copy(), atoms, support, x)
        residual = self._drawn(atoms, support, x)
        residual += self.values
        return residual

    def energy_drawn(self, atoms: Array, support: CodeSupport, x: Array) -> float:
        """Return the weighted sum of squares of what ``x`` draws."""
        drawn = self._drawn(atoms, support, x)
        return inner(drawn, drawn)
