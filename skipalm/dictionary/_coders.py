"""One interface to fitting, encoding and drawing, for full and for sliding atoms.

Atoms are (n_atoms, channels, height, width). Codes are CSR, with a row for each sample
and ``size`` columns for each atom. Both are in the units of X.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._factor.classic import ClassicProblem, Factor
from .._factor.data import Data
from .._factor.encode import encode
from .._factor.tuned import SweptFactor
from .._typing import Array
from ..engine._driver import Run, solve
from ..engine._problem import Problem
from ..engine._settings import Settings
from ._full.problem import SweptAtoms, TableProblem, strongest, table_terms
from ._objective import Objective
from ._sliding.canvas import Canvas, Support
from ._sliding.classic import ClassicSliding, Scene
from ._sliding.problem import SlidingEncoding, SlidingProblem
from ._sliding.workspace import Workspace
from ._start import Source, patches_of


class Encoded(NamedTuple):
    codes: Any
    objective: float
    run: Run


@dataclass
class FullCoder:
    """Samples for atoms that have one position."""

    items: Array
    size = 1

    def __post_init__(self) -> None:
        self.atom_shape = self.items.shape[1:]
        self.table = self.items.reshape(len(self.items), -1)
        self.data = Data(self.table, rescale=True, signed=True)
        self.unit = self.data.unit

    def pieces(self) -> Source:
        def rows(count: int, rng: np.random.RandomState) -> Array:
            return self.data.rows(rng.randint(len(self.items), size=count))

        return strongest(rows, self.atom_shape)

    def alpha_max(self, atoms: Array, model: Objective) -> float:
        pull = self.data.project(atoms.reshape(len(atoms), -1), 0)
        return float(abs(np.maximum(pull, model.floor)).max() * self.unit)

    def problem(
        self, atoms: Array, codes: Any, model: Objective, classic: bool, rng: Any
    ) -> Problem:
        data, k = self.data, len(atoms)
        dtype: Any = np.float64 if classic else data.rough_dtype(k)
        x = np.zeros((k, len(self.items)), dtype)
        if codes is not None:
            x[:] = codes.T.toarray() / self.unit
        flat = atoms.reshape(k, -1).astype(dtype)
        on_codes, ball = table_terms(model, self.unit, self.atom_shape)
        if not classic:
            blocks = SweptFactor(x, on_codes, data), SweptAtoms(flat, ball, data)
            return TableProblem(data, *blocks, rng)
        problem = ClassicProblem(
            data, Factor(x, on_codes, data), Factor(flat, ball, data)
        )
        for block in problem.blocks:
            block.backtracks = True
        return problem

    def solution(self, problem: Any) -> tuple[Array, Any]:
        atoms = problem.components.x.reshape(-1, *self.atom_shape).copy()
        return atoms, sparse.csr_matrix(problem.codes.x.T, dtype=np.float64) * self.unit

    def encode(
        self, atoms: Array, model: Objective, settings: Settings, start: Any = None
    ) -> Encoded:
        """Solve the lasso. A start would save little here, and is not used."""
        penalty = table_terms(model, self.unit, self.atom_shape)[0]
        flat = atoms.reshape(len(atoms), -1)
        tol = min(settings.tol, 1e-5)
        codes, change, run = encode(self.data, flat, penalty, settings.max_iter, tol)
        objective = (self.data.loss(change) + penalty.value(codes)) * self.unit**2
        return Encoded(sparse.csr_matrix(codes.T * self.unit), objective, run)


@dataclass
class SlidingCoder:
    """Samples, less their low-pass part, for atoms that slide over them."""

    target: Array  # On the canvas, and divided by the unit.
    canvas: Canvas
    size: int
    unit: float

    def pieces(self) -> Source:
        return patches_of(self.canvas, self.target)

    def alpha_max(self, atoms: Array, model: Objective) -> float:
        heights = self.canvas.peaks(self.target, atoms, model.floor, 0.0)[1]
        return float(heights.max(initial=0)) * self.unit

    def workspace(self, k: int, codes: Any, model: Objective) -> Workspace:
        """Return the samples with ``codes``, or with none, in scaled units."""
        if codes is None:
            codes = sparse.csr_matrix((len(self.canvas.shapes), k * self.size))
        support, x = self.canvas.from_matrix(codes, k)
        scaled, x = replace(model, alpha=model.alpha / self.unit), x / self.unit
        return Workspace(
            self.canvas, self.target, scaled, support, x.astype(self.target.dtype)
        )

    def problem(
        self, atoms: Array, codes: Any, model: Objective, classic: bool, rng: Any
    ) -> Problem:
        space = self.workspace(len(atoms), codes, model)
        atoms = atoms.astype(self.target.dtype)
        problem: Problem
        if classic:
            scene = Scene(self.canvas, self.target, space.model)
            problem = ClassicSliding(scene, atoms, (space.support, space.x))
        else:
            problem = SlidingProblem(space, space.model, atoms, rng)
        problem.unit = self.unit**2
        return problem

    def codes_of(self, support: Support, x: Array, k: int) -> Any:
        return self.canvas.to_matrix(
            support, x.astype(np.float64) * self.unit, k, self.size
        )

    def solution(self, problem: Any) -> tuple[Array, Any]:
        if isinstance(problem, ClassicSliding):
            atoms, (support, x) = problem.scene.atoms.x, problem.scene.codes.entries()
        else:
            atoms = problem.components.x
            support = problem.space.support
            x = problem.space.x
        return atoms.copy(), self.codes_of(support, x, len(atoms))

    def encode(
        self, atoms: Array, model: Objective, settings: Settings, start: Any = None
    ) -> Encoded:
        """Solve the lasso. A fit gives its ``start``, and needs just the objective."""
        space = self.workspace(len(atoms), start, model)
        problem = SlidingEncoding(space, atoms.astype(self.target.dtype))
        problem.unit = self.unit**2
        tol = np.clip(settings.tol**1.5, 1e-15, 1e-6) * (1 if start is None else 10)
        run = solve(problem, replace(settings, tol=tol))
        codes = problem.matrix(self.size).astype(np.float64) * self.unit
        return Encoded(codes, float(problem.values.sum()) * problem.unit, run)


def draw(canvas: Canvas, atoms: Array, codes: Any) -> list[Array]:
    """Return the samples that ``codes`` stand for, with sliding atoms."""
    support, x = canvas.from_matrix(codes, len(atoms))
    blank = np.zeros(canvas.n_channels * canvas.plane)
    canvas.subtract(blank, atoms.astype(np.float64), support, -x.astype(np.float64))
    return list(canvas.views(blank))


def atoms_for_codes(coder: Any, atoms: Array, codes: Any, model: Objective) -> Array:
    """Fit the atoms to given codes, so that a start from codes alone is honoured."""
    problem = coder.problem(atoms, codes, model, True, None)
    problem.blocks = problem.blocks[:1]
    solve(problem, Settings(max_iter=100, tol=1e-6))
    return coder.solution(problem)[0]
