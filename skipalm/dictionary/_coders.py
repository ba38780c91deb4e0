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
from .._factor.penalty import Penalty
from .._factor.tuned import SweptFactor
from .._typing import Array
from ..engine._driver import Run, solve
from ..engine._problem import Problem
from ..engine._settings import Settings
from ._canvas import Canvas, Support
from ._classic import ClassicSliding
from ._model import Model
from ._sliding import Scene, SlidingEncoding, SlidingProblem
from ._start import Source, patches_of
from ._table import OnRows, SweptAtoms, TableProblem, rows_of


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
        return rows_of(self.data, self.atom_shape)

    def alpha_max(self, atoms: Array, model: Model) -> float:
        pull = self.data.project(atoms.reshape(len(atoms), -1), 0)
        return float(abs(np.maximum(pull, model.floor)).max() * self.unit)

    def _on_codes(self, model: Model) -> Penalty:
        return Penalty(0, model.alpha / self.unit, positive=model.positive_code)

    def problem(
        self, atoms: Array, codes: Any, model: Model, classic: bool, rng: Any
    ) -> Problem:
        data, k = self.data, len(atoms)
        dtype: Any = np.float64 if classic else data.rough_dtype(k)
        x = np.zeros((k, len(self.items)), dtype)
        if codes is not None:
            x[:] = codes.T.toarray() / self.unit
        flat = atoms.reshape(k, -1).astype(dtype)
        on_codes = self._on_codes(model)
        scaled = replace(model, alpha=on_codes.l1)
        ball = OnRows(
            1, positive=model.positive_dict, model=scaled, atom_shape=self.atom_shape
        )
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
        self, atoms: Array, model: Model, settings: Settings, start: Any = None
    ) -> Encoded:
        """Solve the lasso. A start would save little here, and is not used."""
        penalty, flat = self._on_codes(model), atoms.reshape(len(atoms), -1)
        tol = min(settings.tol, 1e-5)
        codes, loss, run = encode(self.data, flat, penalty, settings.max_iter, tol)
        objective = (loss + penalty.value(codes)) * self.unit**2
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

    def alpha_max(self, atoms: Array, model: Model) -> float:
        heights = self.canvas.peaks(self.target, atoms, model.floor, 0.0)[1]
        return float(heights.max(initial=0)) * self.unit

    def _state(
        self, atoms: Array, codes: Any, model: Model
    ) -> tuple[Scene, Array, tuple[Support, Array]]:
        if codes is None:
            codes = sparse.csr_matrix((len(self.canvas.shapes), len(atoms) * self.size))
        support, x = self.canvas.from_matrix(codes, len(atoms))
        scene = Scene(
            self.canvas, self.target, replace(model, alpha=model.alpha / self.unit)
        )
        return (
            scene,
            atoms.astype(self.target.dtype),
            (support, (x / self.unit).astype(self.target.dtype)),
        )

    def problem(
        self, atoms: Array, codes: Any, model: Model, classic: bool, rng: Any
    ) -> Problem:
        state = self._state(atoms, codes, model)
        problem = ClassicSliding(*state) if classic else SlidingProblem(*state, rng)
        problem.unit = self.unit**2
        return problem

    def solution(self, problem: Any) -> tuple[Array, Any]:
        atoms = problem.scene.atoms.x.copy()
        support, x = problem.scene.codes.entries()
        codes = self.canvas.to_matrix(support, x, len(atoms), self.size)
        return atoms, codes.astype(np.float64) * self.unit

    def encode(
        self, atoms: Array, model: Model, settings: Settings, start: Any = None
    ) -> Encoded:
        """Solve the lasso."""
        problem = SlidingEncoding(*self._state(atoms, start, model))
        problem.unit = self.unit**2
        run = solve(
            problem, replace(settings, tol=np.clip(settings.tol**1.5, 1e-15, 1e-6))
        )
        codes = problem.matrix(self.size).astype(np.float64) * self.unit
        return Encoded(codes, float(problem.values.sum()) * problem.unit, run)


def draw(canvas: Canvas, atoms: Array, codes: Any) -> list[Array]:
    """Return the samples that ``codes`` stand for, with sliding atoms."""
    support, x = canvas.from_matrix(codes, len(atoms))
    blank = np.zeros(canvas.n_channels * canvas.plane)
    canvas.subtract(blank, atoms.astype(np.float64), support, -x.astype(np.float64))
    return list(canvas.views(blank))


def atoms_for_codes(coder: Any, atoms: Array, codes: Any, model: Model) -> Array:
    """Fit the atoms to given codes, so that a start from codes alone is honoured."""
    problem = coder.problem(atoms, codes, model, True, None)
    problem.blocks = problem.blocks[:1]
    solve(problem, Settings(max_iter=100, tol=1e-6))
    return coder.solution(problem)[0]
