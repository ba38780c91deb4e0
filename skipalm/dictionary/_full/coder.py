"""Fitting and encoding with atoms that have one position, in this process."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._compute.dense import gram, product
from ..._compute.threads import serial_blas
from ..._factor.choice import entrywise_block
from ..._factor.classic import ClassicFactorisation, Factor, Factorisation
from ..._factor.data import Data
from ..._factor.encode_entrywise import encode_entrywise
from ..._factor.entrywise import MaskedFactor
from ..._factor.penalty import Penalty
from ..._factor.stream import fit_statistics
from ..._factor.table import Summary
from ..._factor.terms import Terms
from ..._factor.tuned import SweptFactor
from ..._typing import Array, Matrix
from ...engine._driver import solve
from ...engine._problem import Stepper
from ...engine._settings import Settings
from .._coder import Alphas, Batch, Encoded, Learning, Past, Settled
from .._objective import Objective
from .._start import replace_unused, varied_atoms
from .lasso import Lasso
from .problem import (
    BatchCoding,
    ExactCodes,
    ImputingAtoms,
    SweptAtoms,
    TableProblem,
    strongest,
    table_terms,
)
from .pursuit import require_gram

AUTOMATIC_ALPHA = 1.0  # As in scikit-learn.
_BATCH_ITERATIONS = 20  # Of the codes of a batch with gaps.
_BATCH_CODES = Settings(max_iter=1000)
_BY_BLAS = 10  # Dense products are the quicker if more than one code in this is used.
_PROJECTED = 1 << 17  # Values or correlations that are held at a time.


class BatchSums(NamedTuple):
    """What the atoms need to know of codes V for samples X, in the units of X."""

    G: Array  # V' V
    B: Array  # V' X, with gaps as the model fills them.
    sizes: Array  # The L1 norm of each atom's codes.
    objective: float
    codes: Matrix  # V itself, over the coder's unit.
    block: Stepper  # That which found them.


class FullCoder:
    """Samples of shape (n, channels, height, width), with NaN in their gaps."""

    def __init__(self, items: Array, summary: Summary | None = None) -> None:
        self.items, self.atom_shape, self.n_samples = items, items.shape[1:], len(items)
        table = items.reshape(len(items), -1)
        self.data = Data(
            table, rescale=True, signed=True, missing=True, summary=summary
        )
        self.unit = self.data.unit
        self.terms = Terms(self.data, 2) if self.data.n_missing else None

    @cached_property
    def lengths(self) -> Array:
        """The norm of each sample, or NaN if it has a gap."""
        return np.sqrt(np.einsum("ij,ij->i", self.data.X, self.data.X, dtype=float))

    def part(self, chosen: Array) -> "FullCoder":
        """Return the coder of some samples. Without gaps they need no new scan."""
        items, lengths = self.items[chosen], self.lengths[chosen]
        if self.terms is not None:
            return FullCoder(items)
        squares = float(np.square(lengths).sum())
        summary = Summary(squares=squares, peak=self.data.peak, n_nonzero=items.size)
        return FullCoder(items, summary)

    def artefacts(self) -> Array:
        return np.empty((0, 3), np.intp)

    def pieces(self, count: int, rng: np.random.RandomState) -> Array:
        def rows(count: int, rng: np.random.RandomState) -> Array:
            return self.data.rows(rng.randint(self.n_samples, size=count))

        return strongest(rows, self.atom_shape)(count, rng)

    def first_atoms(
        self, count: int, model: Objective, rng: np.random.RandomState
    ) -> Array:
        return varied_atoms(self.pieces, count, model, rng)[0]

    def alphas(self, atoms: Array, model: Objective) -> Alphas:
        flat = atoms.reshape(len(atoms), -1)
        longest, most = np.linalg.norm(flat, axis=1).max(), 0.0
        step = max(_PROJECTED // max(flat.shape), 16)
        for first in range(0, self.n_samples, step):
            part = slice(first, first + step)
            rows = self.data.X[part][~(self.lengths[part] * longest <= most)]
            if len(rows):
                found = product(flat, np.where(np.isnan(rows), 0, rows).T, dtype=float)
                most = max(most, found.max(), -max(found.min(), model.floor))
        return Alphas(float(most), AUTOMATIC_ALPHA)

    def _swept_codes(self, x: Array, penalty: Penalty) -> Factor:
        if self.terms is None:
            return SweptFactor(x, penalty, self.data)
        return entrywise_block(x, penalty, self.terms)

    def _classic(self, x: Array, penalty: Penalty) -> Factor:
        if self.terms is None:
            block = Factor(x, penalty, self.data)
        else:
            block = MaskedFactor(x, penalty, self.terms)
        block.backtracks = True
        return block

    def learning(
        self,
        atoms: Array,
        codes: Matrix | None,
        model: Objective,
        *,
        classic: bool,
        rng: np.random.RandomState,
    ) -> Learning:
        data, k = self.data, len(atoms)
        dtype = np.float64 if classic else data.rough_dtype(k)
        x = np.zeros((k, self.n_samples), dtype)
        if codes is not None:
            x[:] = codes.T.toarray() / self.unit
        flat = atoms.reshape(k, -1).astype(dtype)
        on_codes, ball = table_terms(model, self.unit, self.atom_shape)
        problem: Factorisation
        if classic:
            block = self._classic(x, on_codes)
            problem = ClassicFactorisation(data, block, self._classic(flat, ball))
        else:
            block = self._swept_codes(x, on_codes)
            swept = (
                SweptAtoms(flat, ball, data)
                if self.terms is None
                else ImputingAtoms(flat, ball, self.terms)
            )
            problem = TableProblem(data, block, swept, rng)

        def solution() -> tuple[Array, Matrix]:
            found = problem.components.x.reshape(atoms.shape).copy()
            return found, sparse.csr_matrix(block.x.T, dtype=np.float64) * self.unit

        return Learning(problem, solution)

    def encode(self, atoms: Array, model: Objective, settings: Settings) -> Encoded:
        require_gram(len(atoms), 0 if self.terms is None else self.n_samples)
        penalty = table_terms(model, self.unit, self.atom_shape)[0]
        flat, tol = atoms.reshape(len(atoms), -1), min(settings.tol, 1e-5)
        if self.terms is None:
            lasso = Lasso(flat, penalty, self.unit)
            codes, changes, run = lasso.solve(self.data.X, replace(settings, tol=tol))
            codes.data *= self.unit
            codes.sort_indices()
            return Encoded(codes, self.data.loss(changes.sum()) * self.unit**2, run)
        codes, loss, run = encode_entrywise(self.terms, flat, penalty, settings)
        objective = (loss + penalty.value(codes)) * self.unit**2
        return Encoded(sparse.csr_matrix(codes.T * self.unit), objective, run)

    def settle(
        self, atoms: Array, codes: Matrix | None, model: Objective, settings: Settings
    ) -> Settled:
        """A start from ``codes`` would save little here, and they are not used."""
        best, objective, _ = self.encode(atoms, model, settings)
        return Settled(best, objective, blank=not best.count_nonzero())

    def sums(
        self,
        atoms: Array,
        model: Objective,
        settings: Settings = _BATCH_CODES,
        support: float | None = None,
    ) -> BatchSums:
        """Code the samples. ``settings`` serve the sweeps that gaps need."""
        flat, k, unit = atoms.reshape(len(atoms), -1), len(atoms), self.unit
        on_codes = table_terms(model, unit, self.atom_shape)[0]
        if self.terms is not None:
            block = self._swept_codes(np.zeros((k, self.n_samples)), on_codes)
            brief = replace(settings, max_iter=_BATCH_ITERATIONS, tol=0)
            objective = solve(BatchCoding(block, flat), brief).history.objective[-1]
            G, B = gram(block.x), self.terms.completed(block.x, flat, 1)
            sizes, codes = abs(block.x).sum(axis=1), sparse.csr_matrix(block.x.T)
            return BatchSums(
                G * unit**2, B * unit**2, sizes * unit, objective, codes, block
            )
        X = self.data.X  # A large batch in float32 would take longer to cast.
        X = X.astype(np.result_type(X, self.data.rough_dtype(k)), copy=False)
        lasso = Lasso(flat, on_codes, unit, X.dtype)
        codes, changes, _ = lasso.solve(X, _BATCH_CODES, support)
        dense = codes.toarray()
        by_atom = dense.T if _BY_BLAS * codes.nnz > dense.size else codes.T
        with serial_blas:
            G, B = by_atom @ dense * unit**2, by_atom.astype(X.dtype) @ X
        sizes = np.bincount(codes.indices, abs(codes.data), k) * unit
        objective = self.data.loss(changes.sum()) * unit**2
        return BatchSums(G, B * np.float64(unit), sizes, objective, codes, ExactCodes())

    def learn_batch(
        self,
        atoms: Array,
        model: Objective,
        settings: Settings,
        past: Past,
        rng: np.random.RandomState,
    ) -> Batch:
        """The earlier loss is a quadratic, with gaps as the model filled them."""
        flat, square = atoms.reshape(len(atoms), -1), self.unit**2
        ball = table_terms(model, self.unit, self.atom_shape)[1]
        G, B, _, objective, _, codes = self.sums(atoms, model, settings)
        earlier = past.statistics or (
            past.n_batches * G,
            product(past.n_batches * G, flat),
        )
        G, B = G + past.fade * earlier[0], B + past.fade * earlier[1]
        block = SweptAtoms(flat.copy(), ball, self.data)
        run = fit_statistics(block, G / square, B / square, settings)
        atoms = block.x.reshape(atoms.shape)
        replace_unused(atoms, np.diag(G) == 0, self.pieces, ball.model, rng)
        run = replace(run, ignored=settings.ignored_by([codes, block]))
        return Batch(atoms, (G, B), objective, run)
