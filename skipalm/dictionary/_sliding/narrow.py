"""Rank-one atoms on many channels, fitted in a working set of directions.

The codes see the data only along the atoms' patterns. So a fit can run on a few
mixtures of the channels: those patterns, and the directions of their gradients.
"""

import numpy as np
from scipy import linalg

from ..._compute.dense import product
from ..._typing import Array, PerSample
from .._objective import Objective, mixed
from .._rank_one import factors
from .._recordings.places import Places
from .canvas import CodeSupport
from .problem import REVISE_EVERY, SlidingProblem
from .start import Finder
from .target import Target
from .workspace import CodeStep, Workspace

_EARLY_FOCUS = (1, 3)  # Iterations, in which the patterns still move much.


def pays(target: Target, n_directions: int) -> bool:
    """Tell whether so few mixtures of the channels are possible, and worth making."""
    return 3 * n_directions <= 2 * target.canvas.n_channels and target.gaps_are_shared


def spanning(vectors: Array) -> Array:
    """Return as many orthonormal rows, whose span holds the rows of ``vectors``."""
    return linalg.qr(vectors.T, mode="economic", check_finite=False)[0].T


class NarrowWorkspace:
    """A workspace on mixtures of the channels, which speaks of whole atoms."""

    def __init__(self, wide: Workspace, atoms: Array) -> None:
        self.wide, self.total = wide.target, wide.energy()
        self.inner, self.basis = wide, np.eye(wide.canvas.n_channels)
        self.outside = 0.0  # The objective in all other directions.
        self.focus(atoms)

    def focus(self, atoms: Array) -> None:
        """Choose the directions anew."""
        old, (patterns, waveforms) = self.inner, factors(atoms)
        moments = self.wide.canvas.collect(
            self.wide.weigh(self.wide.values), len(atoms), old.support, old.x
        )
        gradients = np.einsum("jchw,jhw->jc", moments, waveforms)
        self.basis = spanning(np.concatenate([patterns, gradients]))
        self.inner = Workspace(
            self.wide.along(self.basis), old.model, old.support, old.x
        )
        self.inner.previous = old.previous
        self.outside = max(self.total - self.inner.energy(), 0.0)

    def within(self, atoms: Array) -> Array:
        return mixed(self.basis.T, mixed(self.basis, atoms))

    @property
    def support(self) -> CodeSupport:
        return self.inner.support

    @property
    def x(self) -> Array:
        return self.inner.x

    def energy(self) -> float:
        return self.total

    def step_codes(self, step: CodeStep) -> None:
        self.inner.step_codes(step._replace(atoms=mixed(self.basis, step.atoms)))

    def atom_terms(self, k: int) -> tuple[Array, Array]:
        usage, descent = self.inner.atom_terms(k)
        return usage, mixed(self.basis.T, descent)

    def try_atoms(self, atoms: Array) -> tuple[float, float]:
        value, change = self.inner.try_atoms(mixed(self.basis, atoms))
        return value + self.outside, change

    def impute(self) -> int:
        return 0  # The mixtures are made anew from the target, with its gaps.

    def overlaps(self, k: int) -> list[float]:
        return self.inner.overlaps(k)

    def pieces(self, finder: Finder, count: int, seed: int) -> list[Array]:
        drawn = self.inner.target.planes - self.inner.residual.reshape(
            len(self.basis), -1
        )
        residual = self.wide.planes - product(self.basis.T, drawn, dtype=drawn.dtype)
        rng = np.random.RandomState(seed)
        return list(finder.pieces(self.wide.canvas, residual.ravel(), count, rng))

    def places(self, k: int) -> Places:
        return self.inner.places(k)

    def edges(self, k: int) -> tuple[Array, ...]:
        return tuple(
            mixed(self.basis.T, sums) if sums.ndim > 1 else sums
            for sums in self.inner.edges(k)
        )

    def rearrange(self, dropped: Array, shifts: Array) -> None:
        self.inner.rearrange(dropped, shifts)


class NarrowProblem(SlidingProblem):
    """The tuned path, with the directions renewed whenever atoms may have been."""

    space: NarrowWorkspace

    def __init__(
        self,
        space: NarrowWorkspace,
        model: Objective,
        atoms: Array,
        finder: Finder,
        rng: np.random.RandomState,
    ) -> None:
        super().__init__(space, model, atoms, finder, rng)
        # A difference of energies rounds more than a residual does.
        self._rounding = float(np.finfo(atoms.dtype).eps) * self._scale

    def _revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        afresh, atoms = super()._revise(k, progress, stalled), self.components
        if k in _EARLY_FOCUS or k % REVISE_EVERY == 0 or stalled:
            self.space.focus(atoms.x)
            atoms.previous = self.space.within(atoms.previous)
        return afresh
