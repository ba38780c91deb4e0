"""Sums over the places where each atom is used, and what they show."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .._sliding.canvas import Canvas, CodeSupport

LEAST_PLACES = 3  # At which a waveform recurs.
_EDGE_MARGIN = 1.05  # Over the expected largest singular value of noise.


class Places(NamedTuple):
    """For each atom, sums over the stretches in which it has codes."""

    number: Array
    sizes: Array  # Of the codes' magnitudes, added up within a stretch.
    squares: Array
    fourth_powers: Array
    signed: Array  # Of the sizes, with the sign of the codes' sum.
    energies: Array  # Of the single codes.

    @classmethod
    def of(cls, canvas: Canvas, support: CodeSupport, x: Array, k: int) -> "Places":
        keys = support.position // canvas.atom_shape[2] * k + support.atom
        keys, place = np.unique(keys[x != 0], return_inverse=True)
        sizes = np.bincount(place, abs(x[x != 0]), len(keys))
        signs = np.sign(np.bincount(place, x[x != 0], len(keys)))
        squares = np.bincount(place, np.square(x[x != 0]), len(keys))
        terms = *(sizes**power for power in (0, 1, 2, 4)), signs * sizes, squares
        return cls(*(np.bincount(keys % k, term, k) for term in terms))

    @property
    def memorised(self) -> Array:
        """Whether an atom has codes, but nearly all their energy in a place or two."""
        return self.squares**2 < LEAST_PLACES * self.fourth_powers

    def beat_noise(
        self, alpha: float, noise: float | Array, freedom: int, n_times: int
    ) -> bool:
        """Tell whether any atom explains more than it could of noise alone.

        There, an atom with ``freedom`` values gains by fitting them, and by choosing
        its places from ``n_times``.
        """
        explained = self.squares + 2 * alpha * self.sizes + alpha**2 * self.number
        by_choice = 2 * self.number * (1 + np.log(n_times / np.maximum(self.number, 1)))
        by_chance = noise**2 * (np.sqrt(freedom) + np.sqrt(by_choice)) ** 2
        return bool(np.any(explained > by_chance))

    def missed_directions(
        self, descent: Array, directions: Array, noise: float
    ) -> Array:
        """Return further directions in which the residual holds more than ``noise``.

        ``descent`` is its sum over each atom's places, weighted by the codes. It shows
        parts of the events which are too faint to show in the covariance of all times.
        """
        used = self.squares > 0
        sums = descent[used, :, 0] / np.sqrt(self.squares[used])[:, None, None]
        rows = np.moveaxis(sums, 1, 0).reshape(descent.shape[1], -1)
        rows -= directions.T @ (directions @ rows)
        energies, vectors = np.linalg.eigh(rows @ rows.T)
        edge = noise * (np.sqrt(len(rows) - len(directions)) + np.sqrt(rows.shape[1]))
        least = max((_EDGE_MARGIN * edge) ** 2, 1e-10 * self.squares.sum())
        return vectors[:, energies > least].T
