"""Some samples with their sparse codes, and all that the tuned path asks of them.

Every answer adds up over samples, and no method writes into an array that it did not
make. So the samples may be split among machines, and a lost step may be run again.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..._compute.dense import inner
from ..._signal.interpolation import interpolate_gaps, interpolation_skill
from ..._signal.spline import medians
from ..._typing import Array, PerSample
from .._objective import Objective
from .._recordings.baseline import Baseline
from .._recordings.places import Places
from . import kernels
from .canvas import CodeSupport
from .correlation import peaks
from .recentre import edge_statistics
from .start import Finder
from .target import Target

_ADMIT_ABOVE = 0.9  # Of alpha. Codes about to turn on are worth their place.
_GROSS = 20.0  # In median residuals. Beyond it the drift's loss is Huber's.
_LEAST_SKILL, _SKILL_WIDTH = 0.3, 12.0  # A share of the energy; in pixels.


class CodeStep(NamedTuple):
    """One step of the codes."""

    atoms: Array  # Which stay fixed during it.
    alpha: PerSample
    beta: PerSample
    tau_per_lipschitz: float
    renew: bool  # Whether all positions are searched first.
    weights: Array | None = None  # Of each sample's penalty, in place of the model's.
    symmetric: bool = False  # Whether the second sweep runs backward, as inertia needs.


class CodedSamples(Protocol):
    """What learning needs of a workspace, or of several on other machines."""

    def energy(self) -> float: ...
    def step_codes(self, step: CodeStep) -> None: ...
    def atom_terms(self, k: int) -> tuple[Array, Array]: ...
    def try_atoms(self, atoms: Array) -> tuple[float, float]: ...
    def overlaps(self, k: int) -> list[float]: ...
    def pieces(self, finder: Finder, count: int, seed: int) -> list[Array]: ...
    def places(self, k: int) -> Places: ...
    def edges(self, k: int) -> tuple[Array, ...]: ...
    def rearrange(self, dropped: Array, shifts: Array) -> None: ...
    def impute(self) -> int: ...


class Workspace:
    """The codes in a working set, each a block whose L is its atom's energy."""

    def __init__(
        self, target: Target, model: Objective, support: CodeSupport, x: Array
    ) -> None:
        self.target, self.canvas, self.model = target, target.canvas, model
        self.support, self.x, self.previous = support, x, x
        self.residual = target.values  # Of the atoms that were tried last.
        self._after_codes = target.values  # Of the atoms in the last step of the codes.
        self.live: Array | None = None  # In a batch, the samples still running.
        self._observed = target.observed  # Even once the gaps have been imputed.

    def keep(self, kept: Array) -> None:
        self.support = self.support[kept]
        self.x, self.previous = self.x[kept], self.previous[kept]

    def energy(self) -> float:
        """Return the objective of zero codes."""
        return inner(self.target.values, self.target.values) / 2

    def highest_correlations(self, atoms: Array) -> Array:
        """Return each sample's highest correlation, or 0 if it is below alpha."""
        values = self.target.values.astype(np.float32, copy=False)
        found, heights = peaks(
            self.canvas, values, atoms, self.model, above=self.model.alpha
        )
        highest = np.zeros(len(self.canvas.shapes))
        np.maximum.at(highest, self.canvas.sample_of(found.position), heights)
        return highest

    def _at(self, support: CodeSupport, by_sample: Array) -> Array:
        """Return the value for each code, or one for all if the samples share it."""
        if (by_sample == by_sample[0]).all():
            return by_sample[:1]
        return by_sample[self.canvas.sample_of(support.position)]

    def _admit(self, atoms: Array, weights: Array) -> None:
        """Drop the idle codes, and admit the local peaks of the correlation."""
        self.keep((self.x != 0) | (self.previous != 0))
        old = self.support
        descent = self.target.weigh(self.target.residual(atoms, old, self.x))
        new, heights = peaks(
            self.canvas,
            descent.astype(np.float32, copy=False),
            atoms,
            self.model,
            above=_ADMIT_ABOVE * weights.min(),
            live=self.live,
        )
        new = new[heights > _ADMIT_ABOVE * self._at(new, weights)]
        keys, new_keys = (s.position * len(atoms) + s.atom for s in (old, new))
        at = np.searchsorted(keys, new_keys)
        absent = np.append(keys, -1)[at] != new_keys
        at, new = at[absent], new[absent]
        self.support = CodeSupport(
            np.insert(old.position, at, new.position), np.insert(old.atom, at, new.atom)
        )
        self.x, self.previous = (np.insert(a, at, 0) for a in (self.x, self.previous))

    def step_codes(self, step: CodeStep) -> None:
        """Extrapolate the codes, and sweep over them."""
        weights = np.array([self.model.alpha]) if step.weights is None else step.weights
        if step.renew:
            self._admit(step.atoms, weights)
        alpha, beta, dtype = step.alpha, step.beta, self.x.dtype
        move = self.x - self.previous
        if np.ndim(beta):
            alpha = beta = self._at(self.support, beta)
        x = np.maximum(self.x + beta * move, self.model.floor).astype(dtype, copy=False)
        lead = ((alpha - beta) * move if np.any(alpha != beta) else x[:0]).astype(dtype)
        residual = self.target.residual(step.atoms, self.support, x)
        # Sweeps forget where they began, so what alpha adds to beta goes into the last.
        leads = [x[:0], lead]
        self._sweep(step, residual, x, leads, self._at(self.support, weights))
        self.previous, self.x = self.x, x
        self.residual = self._after_codes = residual

    def _sweep(
        self,
        step: CodeStep,
        residual: Array,
        x: Array,
        leads: list[Array],
        weights: Array,
    ) -> None:
        """Update ``x`` and ``residual`` in place, once for each of ``leads``."""
        grid, rows = self.canvas.grid, self.canvas.padded(step.atoms)
        position, atom = self.support.position, self.support.atom
        rule = step.tau_per_lipschitz, weights, self.model.floor
        descend: Callable[..., None]
        if self.target.observed is None:
            descend = kernels.descend
            metric = np.square(step.atoms).sum(axis=(1, 2, 3), dtype=np.float64)
        else:
            descend, metric = kernels.descend_with_gaps, self.target.observed
        state = residual, grid, rows, metric, position, atom, x
        for lead, backward in zip(leads, (False, step.symmetric), strict=True):
            task = partial(descend, *state, lead, rule, backward)
            self.canvas.over_strips(self.support, task, backward)

    def step_drift(self, baseline: Baseline | None) -> None:
        """Minimise over the drift: move the residual's spline out of the target.

        It suits codes that are not shrunk, or it would take what the penalty leaves.
        """
        if baseline is None or baseline.from_below or not baseline.width:
            return
        canvas, observed = self.canvas, self.target.observed
        left = self.target.weigh(self.residual)
        if observed is not None:
            left = np.where(observed == 0, np.nan, left)
        limits = (_GROSS * medians(abs(v[:, 0]))[:, None] for v in canvas.views(left))
        parts = (v.clip(-s, s) for v, s in zip(canvas.views(left), limits, strict=True))
        drift = canvas.paint(baseline.of_each(parts, 0), left.dtype)
        drift = self.target.weigh(drift)
        self.target = replace(self.target, values=self.target.values - drift)
        self.residual = self._after_codes = self.residual - drift

    def atom_terms(self, k: int) -> tuple[Array, Array]:
        """Return the energy of each atom's codes, and minus the atoms' gradient."""
        usage = np.bincount(self.support.atom, np.square(self.x), k).astype(float)
        descent = self.target.weigh(self._after_codes)
        return usage, self.canvas.collect(descent, k, self.support, self.x)

    def try_atoms(self, atoms: Array) -> tuple[float, float]:
        """Adopt ``atoms``; return the objective, and how far the residual moved."""
        self.residual = self.target.residual(atoms, self.support, self.x)
        change = self.residual - self._after_codes
        penalty = self.model.alpha * float(abs(self.x).sum(dtype=np.float64))
        return inner(self.residual, self.residual) / 2 + penalty, inner(change, change)

    def _each_plane(self, values: Array, apply: Callable[[Array], Array]) -> Array:
        """Apply a function to each channel of each sample, with NaN in its gaps."""
        items = self.canvas.views(np.where(self._observed == 0, np.nan, values))
        results = (np.array([apply(plane) for plane in item]) for item in items)
        return self.canvas.paint(results, values.dtype)

    def impute(self) -> int:
        """Put what the codes draw in the gaps, plus the interpolated residual.

        In textures, which interpolation cannot predict, gaps stay gaps. Return the
        number of the others, which from now on count as observed.
        """
        target = self.target
        if self._observed is None:
            return 0
        if target.observed is self._observed:
            skill = partial(interpolation_skill, width=_SKILL_WIDTH)
            smooth = self._each_plane(target.values, skill) > _LEAST_SKILL
            target = replace(target, observed=np.maximum(self._observed, smooth))
        residual = self._each_plane(self.residual, interpolate_gaps) * target.observed
        self.target = replace(target, values=target.values + (residual - self.residual))
        self.residual = self._after_codes = residual
        return int(np.count_nonzero(target.observed != self._observed))

    def overlaps(self, k: int) -> list[float]:
        """Return the most codes that reach one cell."""
        ones = np.ones((k, *self.canvas.atom_shape), self.x.dtype)
        on, blank = (self.x != 0).astype(self.x.dtype), np.zeros_like(self.residual)
        return [-float(self.canvas.subtract(blank, ones, self.support, on).min())]

    def pieces(self, finder: Finder, count: int, seed: int) -> list[Array]:
        """Draw pieces of the residual."""
        rng = np.random.RandomState(seed)
        return list(finder.pieces(self.canvas, self.residual, count, rng))

    def places(self, k: int) -> Places:
        return Places.of(self.canvas, self.support, self.x, k)

    def edges(self, k: int) -> tuple[Array, ...]:
        descent = self.target.weigh(self.residual)
        return edge_statistics(self.canvas, descent, k, self.support, self.x)

    def rearrange(self, dropped: Array, shifts: Array) -> None:
        """Drop the codes of some atoms, and shift those of others."""
        atom = self.support.atom
        position = self.support.position + (shifts @ [self.canvas.pitch, 1])[atom]
        stays = ~np.isin(atom, dropped) & (
            self.canvas.grid.kind[position] != kernels.OUTSIDE
        )
        order = np.argsort(position * len(shifts) + atom, kind="stable")
        self.support = CodeSupport(position, atom)
        self.keep(order[stays[order]])
