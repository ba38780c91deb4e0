"""The tuned path for sliding atoms: sparse codes on a working set."""

from typing import Any

import numpy as np

from ..._compute.dense import inner
from ..._typing import Array, PerSample
from ...engine._problem import BaseBlock, Problem
from ...engine._steps import StepRule
from .._objective import Objective
from .._start import Source, replace_unused
from .canvas import Support
from .recentre import recentre
from .workspace import Workspace

_RECENTRE_UNTIL = 40  # On textures the moves would never end, nor pay after this.


class _Codes(BaseBlock):
    """The block that stands for the codes in a workspace."""

    capped = True

    def __init__(self, space: Workspace, model: Objective, atoms: BaseBlock) -> None:
        super().__init__("codes", np.empty(0), model.on_codes)
        self.space, self.atoms, self.stale = space, atoms, True

    def step(self, rule: StepRule) -> None:
        # As in a table, the codes face the extrapolated atoms.
        atoms = self.atoms.extrapolated(self.atoms.beta)
        self.space.step_codes(
            atoms, self.alpha, self.beta, float(rule.fixed()), self.stale
        )


class _Atoms(BaseBlock):
    """The atoms, each with a step in proportion to the energy of its codes.

    Earlier data, if any, pull each atom towards its start with the weight ``past``.
    """

    capped = backtracks = True

    def __init__(self, space: Workspace, model: Objective, atoms: Array) -> None:
        super().__init__("components", atoms, model.on_atoms)
        self.space, self.start, self.past = space, atoms.copy(), np.zeros(len(atoms))

    def step(self, rule: StepRule) -> None:
        y, z = self.extrapolated(self.alpha), self.extrapolated(self.beta)
        self.usage, descent = self.space.atom_terms(len(y))
        past, metric = (
            w.reshape(-1, 1, 1, 1) for w in (self.past, self.past + self.usage)
        )
        descent = (descent + past * (self.start - z)) / np.where(metric > 0, metric, 1)

        def attempt(tau: float) -> tuple[Array, float, float]:
            x = self.prox((y + descent / tau).astype(y.dtype))
            return x, *self.space.try_atoms(x)

        def curvature(trial: tuple[Array, float, float]) -> float:
            move = trial[0] - z
            length = inner(metric * move, move)
            visible = length > 100 * np.finfo(y.dtype).eps ** 2 * metric.sum()
            return (trial[2] + inner(past * move, move)) / length if visible else 0.0

        def bound() -> float:
            """By Cauchy and Schwarz, L is at most the most codes on one cell."""
            return 2.0 if rule.backtracks else max(1, *self.space.overlaps(len(y)))

        x, value, _ = rule.search(bound, attempt, curvature)
        self.value = value + inner(past * (x - self.start), x - self.start) / 2
        self.previous, self.x = self.x, x


def source_of(space: Workspace) -> Source:
    """Return the source of patches of the residual."""

    def draw(count: int, rng: np.random.RandomState) -> Array:
        return np.array(space.pieces(count, rng.randint(2**31)))

    return draw


class SlidingProblem(Problem):
    """Codes and atoms, with the working set renewed every few iterations."""

    can_collapse = True

    def __init__(
        self,
        space: Workspace,
        model: Objective,
        atoms: Array,
        rng: np.random.RandomState,
    ) -> None:
        self.space, self.model, self.rng = space, model, rng
        self.components = _Atoms(space, model, atoms)
        self.codes = _Codes(space, model, self.components)
        self.blocks = [self.codes, self.components]
        self.scale = space.energy()
        self.noise = float(np.finfo(atoms.dtype).eps) ** 2 * 100 * self.scale

    def objective(self) -> float:
        return self.components.value

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        self.codes.stale = k <= 4 or k % (2 if k <= 16 else 5) == 0
        if k % 5 and not stalled:
            return False
        atoms, model = self.components, self.model
        unused = atoms.usage + atoms.past == 0
        fresh = replace_unused(atoms.x, unused, source_of(self.space), model, self.rng)
        shifts = np.zeros((len(unused), 2), np.int64)
        if k <= _RECENTRE_UNTIL and not atoms.past.any():
            floor = 0.0 if model.positive_dict else -np.inf
            shifts = recentre(
                atoms.x, atoms.usage, self.space.edges(len(unused)), floor
            )
        moved = np.union1d(fresh, np.flatnonzero(shifts.any(axis=1)))
        if moved.size:
            atoms.x[moved] = atoms.previous[moved] = atoms.prox(atoms.x[moved])
            self.space.rearrange(fresh, shifts)
            self.codes.stale = True
        return bool(moved.size and stalled)


class SlidingEncoding(Problem):
    """A batch of lasso problems for fixed atoms, one for each sample."""

    patience = 6

    def __init__(self, space: Workspace, atoms: Array) -> None:
        self.space, self.n_atoms = space, len(atoms)
        still = BaseBlock("components", atoms, space.model.on_atoms)
        self.codes = _Codes(space, space.model, still)
        self.blocks = [self.codes]
        self.values = self.scale = space.canvas.energies(space.target) / 2
        self.live = space.live = np.ones(len(self.values), bool)
        self.cold = not space.x.size  # The working set then changes much at first.
        self.set_aside: list[tuple[Support, Array]] = []

    def objective(self) -> Array:
        space = self.space
        sample = space.canvas.sample_of(space.support.position)
        penalty = space.model.alpha * np.bincount(sample, abs(space.x), len(self.live))
        values = space.canvas.energies(space.residual) / 2 + penalty
        self.values = np.where(self.live, values, self.values)
        self.noise = float(np.finfo(space.x.dtype).eps) * self.values
        return self.values

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        self.codes.stale = (self.cold and k <= 4) or k % 4 == 0
        if np.any(stalled & self.live):
            self.live &= ~stalled
            space = self.space
            stay = self.live[space.canvas.sample_of(space.support.position)]
            self.set_aside.append((space.support[~stay], space.x[~stay]))
            space.keep(stay)
        return False

    def matrix(self, size: int) -> Any:
        """Return all codes as CSR, with ``size`` columns for each atom."""
        space = self.space
        supports, values = zip(*self.set_aside, (space.support, space.x), strict=True)
        support = Support(
            np.concatenate([s.position for s in supports]),
            np.concatenate([s.atom for s in supports]),
        )
        return space.canvas.to_matrix(
            support, np.concatenate(values), self.n_atoms, size
        )
