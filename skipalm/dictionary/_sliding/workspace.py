"""Some samples with their sparse codes, and all that the tuned path asks of them.

Every answer adds up over samples, and no method writes into an array that it did not
make. So the samples may be split among machines, and a lost step may be run again.
"""

from functools import partial

import numpy as np

from ..._compute.dense import inner
from ..._typing import Array, PerSample
from .._objective import Objective
from .._start import patches_of
from . import kernels
from .canvas import Canvas, Support
from .recentre import edge_statistics

_ADMIT_ABOVE = 0.9  # Of alpha. Codes about to turn on are worth their place.
_SWEEPS = 2


class Workspace:
    """The codes in a working set, each a block whose L is its atom's energy."""

    def __init__(
        self,
        canvas: Canvas,
        target: Array,
        model: Objective,
        support: Support,
        x: Array,
    ) -> None:
        self.canvas, self.target, self.model = canvas, target, model
        self.support, self.x, self.previous = support, x, x
        self.residual = self._after_codes = target
        self.live: Array | None = None  # In a batch, the samples still running.

    def residual_of(self, atoms: Array, x: Array) -> Array:
        return self.canvas.subtract(self.target.copy(), atoms, self.support, x)

    def keep(self, kept: Array) -> None:
        self.support = self.support[kept]
        self.x, self.previous = self.x[kept], self.previous[kept]

    def energy(self) -> float:
        """Return the objective of zero codes."""
        return inner(self.target, self.target) / 2

    def _admit(self, atoms: Array) -> None:
        """Drop the idle codes, and admit the local peaks of the correlation."""
        self.keep((self.x != 0) | (self.previous != 0))
        residual = self.residual_of(atoms, self.x).astype(np.float32, copy=False)
        above, old = _ADMIT_ABOVE * self.model.alpha, self.support
        new, _ = self.canvas.peaks(residual, atoms, self.model.floor, above, self.live)
        keys, new_keys = (s.position * len(atoms) + s.atom for s in (old, new))
        at = np.searchsorted(keys, new_keys)
        absent = np.append(keys, -1)[at] != new_keys
        at, new = at[absent], new[absent]
        self.support = Support(
            np.insert(old.position, at, new.position), np.insert(old.atom, at, new.atom)
        )
        self.x, self.previous = (np.insert(a, at, 0) for a in (self.x, self.previous))

    def step_codes(
        self, atoms: Array, alpha: PerSample, beta: PerSample, tau: float, renew: bool
    ) -> None:
        """Extrapolate the codes, and sweep over them."""
        canvas, model, dtype = self.canvas, self.model, self.x.dtype
        if renew:
            self._admit(atoms)
        support, move = self.support, self.x - self.previous
        if np.ndim(beta):
            alpha = beta = beta[canvas.sample_of(support.position)]
        x = np.maximum(self.x + beta * move, model.floor).astype(dtype, copy=False)
        lead = ((alpha - beta) * move if np.any(alpha != beta) else x[:0]).astype(dtype)
        residual = self.residual_of(atoms, x)
        energies = np.square(atoms).sum(axis=(1, 2, 3), dtype=np.float64)
        state = residual, canvas.grid, canvas.padded(atoms), energies
        codes = support.position, support.atom, x
        how = tau, model.alpha, model.floor
        for _ in range(_SWEEPS):
            canvas.over_strips(
                support, partial(kernels.descend, *state, *codes, lead, how)
            )
            lead = x[:0]
        self.previous, self.x = self.x, x
        self.residual = self._after_codes = residual

    def atom_terms(self, k: int) -> tuple[Array, Array]:
        """Return the energy of each atom's codes, and minus the atoms' gradient."""
        usage = np.bincount(self.support.atom, np.square(self.x), k).astype(float)
        return usage, self.canvas.collect(self._after_codes, k, self.support, self.x)

    def try_atoms(self, atoms: Array) -> tuple[float, float]:
        """Adopt ``atoms``; return the objective, and how far the residual moved."""
        self.residual = self.residual_of(atoms, self.x)
        change = self.residual - self._after_codes
        penalty = self.model.alpha * float(abs(self.x).sum(dtype=np.float64))
        return inner(self.residual, self.residual) / 2 + penalty, inner(change, change)

    def overlaps(self, k: int) -> list[float]:
        """Return the most codes that reach one cell."""
        ones = np.ones((k, *self.canvas.atom_shape), self.x.dtype)
        on, blank = (self.x != 0).astype(self.x.dtype), np.zeros_like(self.target)
        return [-float(self.canvas.subtract(blank, ones, self.support, on).min())]

    def pieces(self, count: int, seed: int) -> list[Array]:
        """Draw patches of the residual."""
        rng = np.random.RandomState(seed)
        return list(patches_of(self.canvas, self.residual)(count, rng))

    def edges(self, k: int) -> tuple[Array, ...]:
        return edge_statistics(self.canvas, self.residual, k, self.support, self.x)

    def rearrange(self, dropped: Array, shifts: Array) -> None:
        """Drop the codes of some atoms, and shift those of others."""
        atom = self.support.atom
        position = self.support.position + (shifts @ [self.canvas.pitch, 1])[atom]
        stays = ~np.isin(atom, dropped) & (
            self.canvas.grid.kind[position] != kernels.OUTSIDE
        )
        order = np.argsort(position * len(shifts) + atom, kind="stable")
        self.support = Support(position, atom)
        self.keep(order[stays[order]])
