"""The tuned path for sliding atoms: sparse codes on a working set."""

from typing import Any

import numpy as np

from .._dense import inner
from .._typing import Array, PerSample
from ..engine._problem import BaseBlock, Problem
from ..engine._steps import StepRule
from . import _kernels
from ._canvas import Canvas, Support
from ._model import Model
from ._recentre import recentre
from ._start import patches_of, replace_unused

_ADMIT_ABOVE = 0.9  # Of alpha. Codes about to turn on are worth their place.
_SWEEPS = 2
_RECENTRE_UNTIL = 40  # On textures the moves would never end, nor pay after this.


class Scene:
    """The samples on their canvas, and the blocks that explain them."""

    codes: Any
    atoms: BaseBlock
    residual: Array

    def __init__(self, canvas: Canvas, target: Array, model: Model) -> None:
        self.canvas, self.target, self.model = canvas, target, model

    def residual_of(self, atoms: Array, support: Support, x: Array) -> Array:
        return self.canvas.subtract(self.target.copy(), atoms, support, x)


class WorkingCodes(BaseBlock):
    """The codes in a working set, each a block whose L is its atom's energy."""

    capped = True

    def __init__(self, scene: Scene, support: Support, x: Array) -> None:
        super().__init__("codes", x, scene.model.on_codes)
        self.scene, self.support = scene, support
        self.live: Array | None = None  # In a batch, the samples still running.
        self.stale = True

    def entries(self) -> tuple[Support, Array]:
        return self.support, self.x

    def keep(self, kept: Array) -> None:
        self.support = self.support[kept]
        self.x, self.previous = self.x[kept], self.previous[kept]

    def _admit(self, atoms: Array) -> None:
        """Drop the idle codes, and admit the local peaks of the correlation."""
        scene, k = self.scene, len(atoms)
        self.keep((self.x != 0) | (self.previous != 0))
        residual = scene.residual_of(atoms, self.support, self.x)
        new, _ = scene.canvas.peaks(
            residual.astype(np.float32, copy=False),
            atoms,
            scene.model.floor,
            _ADMIT_ABOVE * scene.model.alpha,
            self.live,
        )
        old = self.support
        keys, new_keys = (s.position * k + s.atom for s in (old, new))
        at = np.searchsorted(keys, new_keys)
        absent = np.append(keys, -1)[at] != new_keys
        at, new = at[absent], new[absent]
        self.support = Support(
            np.insert(old.position, at, new.position), np.insert(old.atom, at, new.atom)
        )
        self.x, self.previous = (
            np.insert(self.x, at, 0),
            np.insert(self.previous, at, 0),
        )
        self.stale = False

    def step(self, rule: StepRule) -> None:
        scene, canvas, model = self.scene, self.scene.canvas, self.scene.model
        # As in a table, the codes face the extrapolated atoms.
        atoms = scene.atoms.extrapolated(scene.atoms.beta)
        if self.stale:
            self._admit(atoms)
        support, alpha, beta = self.support, self.alpha, self.beta
        if np.ndim(beta):
            alpha = beta = beta[canvas.sample_of(support.position)]
        x = np.maximum(self.extrapolated(beta), model.floor, dtype=self.x.dtype)
        lead = x[:0] if alpha is beta else (alpha - beta) * (self.x - self.previous)
        residual = scene.residual_of(atoms, support, x)
        energies = np.square(atoms).sum(axis=(1, 2, 3), dtype=np.float64)
        state = residual, canvas.grid, canvas.padded(atoms), energies
        codes = support.position, support.atom, x
        how = float(rule.fixed()), model.alpha, model.floor
        for shift in (lead.astype(x.dtype), *[x[:0]] * (_SWEEPS - 1)):
            canvas.over_strips(
                support,
                lambda spans, shift=shift: _kernels.descend(  # type: ignore[misc]
                    *state, *codes, shift, how, spans
                ),
            )
        self.previous, self.x, scene.residual = self.x, x, residual


class ScaledAtoms(BaseBlock):
    """The atoms, each with a step in proportion to the energy of its codes."""

    capped = backtracks = True

    def __init__(self, scene: Scene, atoms: Array) -> None:
        super().__init__("components", atoms, scene.model.on_atoms)
        self.scene = scene

    def step(self, rule: StepRule) -> None:
        scene, (support, codes) = self.scene, self.scene.codes.entries()
        k, at_z = len(self.x), scene.residual
        y, z = self.extrapolated(self.alpha), self.extrapolated(self.beta)
        usage = np.bincount(support.atom, np.square(codes), k).reshape(k, 1, 1, 1)
        descent = scene.canvas.collect(at_z, k, support, codes)
        descent = (descent / np.where(usage > 0, usage, 1)).astype(y.dtype)

        def attempt(tau: float) -> tuple[Array, Array]:
            x = self.prox(y + descent / tau)
            return x, scene.residual_of(x, support, codes)

        def curvature(trial: tuple[Array, Array]) -> float:
            move, change = trial[0] - z, trial[1] - at_z
            length = inner(usage * move, move)
            visible = length > 100 * np.finfo(y.dtype).eps ** 2 * usage.sum()
            return inner(change, change) / length if visible else 0.0

        def bound() -> float:
            """Return the most codes that reach one cell (by Cauchy and Schwarz)."""
            if rule.backtracks:
                return 2.0
            on = (codes != 0).astype(y.dtype)
            blank = np.zeros_like(at_z)
            return -scene.canvas.subtract(blank, np.ones_like(y), support, on).min()

        x, scene.residual = rule.search(bound, attempt, curvature)
        self.previous, self.x = self.x, x


class SlidingProblem(Problem):
    """Codes and atoms, with the working set renewed every few iterations."""

    def __init__(
        self,
        scene: Scene,
        atoms: Array,
        codes: tuple[Support, Array],
        rng: np.random.RandomState,
    ) -> None:
        self.scene, self.rng = scene, rng
        scene.codes, scene.atoms = (
            WorkingCodes(scene, *codes),
            ScaledAtoms(scene, atoms),
        )
        self.blocks = [scene.codes, scene.atoms]
        self.scale = inner(scene.target, scene.target) / 2
        self.noise = float(np.finfo(atoms.dtype).eps) ** 2 * 100 * self.scale

    def objective(self) -> float:
        scene = self.scene
        loss = inner(scene.residual, scene.residual) / 2
        return loss + scene.model.alpha * float(
            abs(scene.codes.x).sum(dtype=np.float64)
        )

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        self.scene.codes.stale = k <= 4 or k % (2 if k <= 16 else 5) == 0
        if k % 5 and not stalled:
            return False
        changed = self._replace_unused() | (k <= _RECENTRE_UNTIL and self._recentre())
        self.scene.codes.stale |= changed
        return bool(changed and stalled)

    def _replace_unused(self) -> bool:
        scene, codes, atoms = self.scene, self.scene.codes, self.scene.atoms
        used = np.bincount(codes.support.atom[codes.x != 0], minlength=len(atoms.x))
        source = patches_of(scene.canvas, scene.residual)
        fresh = replace_unused(atoms.x, used == 0, source, scene.model, self.rng)
        if fresh.size:
            atoms.previous[fresh] = atoms.x[fresh]
            codes.keep(~np.isin(codes.support.atom, fresh))
        return bool(fresh.size)

    def _recentre(self) -> bool:
        scene, codes, atoms = self.scene, self.scene.codes, self.scene.atoms
        floor = 0.0 if scene.model.positive_dict else -np.inf
        support, x = codes.entries()
        shifts = recentre(scene.canvas, scene.residual, atoms.x, support, x, floor)
        moved = shifts != 0
        if moved.any():
            atoms.x[moved] = atoms.previous[moved] = atoms.prox(atoms.x[moved])
            atom = codes.support.atom
            position = codes.support.position + shifts[atom]
            order = np.argsort(position * len(moved) + atom, kind="stable")
            codes.support = Support(position, atom)
            codes.keep(
                order[scene.canvas.grid.kind[position[order]] != _kernels.OUTSIDE]
            )
        return bool(moved.any())


class SlidingEncoding(Problem):
    """A batch of lasso problems for fixed atoms, one for each sample."""

    patience = 6

    def __init__(
        self,
        scene: Scene,
        atoms: Array,
        codes: tuple[Support, Array],
    ) -> None:
        self.scene = scene
        scene.atoms = BaseBlock("components", atoms, scene.model.on_atoms)
        scene.codes = self.codes = WorkingCodes(scene, *codes)
        self.blocks = [self.codes]
        self.values = self.scale = scene.canvas.energies(scene.target) / 2
        self.live = self.codes.live = np.ones(len(self.values), bool)
        self.set_aside: list[tuple[Support, Array]] = []

    def objective(self) -> Array:
        scene, codes = self.scene, self.codes
        sample = scene.canvas.sample_of(codes.support.position)
        penalty = scene.model.alpha * np.bincount(sample, abs(codes.x), len(self.live))
        values = scene.canvas.energies(scene.residual) / 2 + penalty
        self.values = np.where(self.live, values, self.values)
        self.noise = float(np.finfo(codes.x.dtype).eps) * self.values
        return self.values

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        self.codes.stale = k <= 4 or k % 4 == 0
        if np.any(stalled & self.live):
            self.live &= ~stalled
            self.finish()
        return False

    def finish(self) -> None:
        """Set the codes of the samples that are no longer live aside."""
        codes = self.codes
        stay = self.live[self.scene.canvas.sample_of(codes.support.position)]
        self.set_aside.append((codes.support[~stay], codes.x[~stay]))
        codes.keep(stay)

    def matrix(self, size: int) -> Any:
        """Return all codes as CSR, with ``size`` columns for each atom."""
        supports, values = zip(*self.set_aside, self.codes.entries(), strict=True)
        support = Support(
            np.concatenate([s.position for s in supports]),
            np.concatenate([s.atom for s in supports]),
        )
        k = len(self.scene.atoms.x)
        return self.scene.canvas.to_matrix(support, np.concatenate(values), k, size)
