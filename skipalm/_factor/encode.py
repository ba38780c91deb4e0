"""Codes for fixed components, each sample on its own."""

from dataclasses import replace

import numpy as np

from .._compute.dense import gram, inner, product
from .._typing import Array, PerSample
from ..engine._driver import Run, solve
from ..engine._problem import Problem, Stepper
from ..engine._settings import Settings
from .active_set import minimise_columns
from .data import Data
from .penalty import Penalty
from .quadratic import Quadratic, independence_of, packed
from .tuned import SweptFactor

_TINY = np.finfo(float).tiny ** 0.5
# From this independence up, sweeps alone are as quick as the active-set method, which
# takes longer to compile than all else in a fit.
_SWEEPABLE, _SWEEPS, _MOST_ROUNDS = 0.05, 40, 12
_PRECISION = 1e-10  # Of codes, relative to their sample.
_RIDGE = 1e-3  # Keeps that start sensible if components are nearly dependent.


def _clipped_solution(G: Array, B: Array, penalty: Penalty) -> Array:
    """Return the codes that ignore their sign, clipped; it halves the iterations."""
    diagonal = G.diagonal() + penalty.l2
    roots = (diagonal > _TINY) / np.sqrt(np.maximum(diagonal, _TINY))
    scales = roots * roots[:, None]
    scaled = G * scales
    scaled.flat[:: len(G) + 1] = (diagonal > _TINY) + _RIDGE
    inverse = np.linalg.inv(scaled) * scales
    x = product(inverse, B - penalty.l1 if penalty.l1 else B)
    return np.maximum(x, 0, out=x)


def start_codes(block: SweptFactor, n_features: int) -> None:
    """Move zero codes, which are conditioned on their components, to a good start."""
    penalty = block.prox
    if penalty.positive and penalty.limit is None and len(block.G) <= n_features:
        block.x = _clipped_solution(block.G, block.B, penalty).astype(
            block.x.dtype, copy=False
        )
    if penalty.total is not None:
        block.x = penalty(block.x, 0.0)
    block.previous = block.x


class _Encoding(Problem):
    """A batch of penalised least-squares problems with one Gram matrix.

    The block holds only the samples in ``active``.
    """

    _window = 2

    def __init__(self, data: Data, H: Array, penalty: Penalty) -> None:
        n = data.shape[0]
        self.codes, self.values = np.zeros((len(H), n)), np.zeros(n)
        self.block = block = SweptFactor(self.codes.copy(), penalty, data)
        self.blocks = [block]
        block.condition_on(H)
        self.active, block.n_sweeps = np.arange(n), 8
        self.running = np.ones(n, bool)
        self.half = block.G / 2
        self.half.flat[:: len(H) + 1] += penalty.l2 / 2
        start_codes(block, H.shape[1])

    def prepare(self, block: Stepper) -> None:
        if np.ndim(block.alpha):
            block.alpha = block.beta = block.alpha[self.active]

    def _mean_gradient(self) -> Array:
        """Return what gives each sample's objective, times its codes."""
        block, penalty = self.block, self.block.prox
        gradient = product(self.half, block.x)
        gradient -= block.B
        if penalty.l1:
            gradient += (
                penalty.l1 if penalty.positive else penalty.l1 * np.sign(block.x)
            )
        return gradient

    def objective(self) -> PerSample:
        """Return each sample's objective less that of a zero code."""
        block, gradient = self.block, self._mean_gradient()
        live = self.running[self.active]
        self.values = self.values.copy()
        self.values[self.active[live]] = np.einsum("ji,ji->i", gradient, block.x)[live]
        self._rounding = 4e-15 * np.abs(self.values)
        return self.values

    def _revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        if np.any(stalled):
            self._retire(stalled)
        return False

    def _retire(self, stalled: Array) -> None:
        block = self.block
        leaving = (stalled & self.running)[self.active]
        self.codes[:, self.active[leaving]] = np.compress(leaving, block.x, axis=1)
        self.running &= ~stalled
        keep = self.running[self.active]
        if 0 < keep.sum() < 0.7 * keep.size:
            self.active = self.active[keep]
            block.x, block.previous, block.B = (
                np.compress(keep, a, axis=1) for a in (block.x, block.previous, block.B)
            )

    def _finish(self) -> None:
        self._retire(self.running.copy())


class _OneEncoding(_Encoding):
    """The same for one sample, which the engine serves with plain floats."""

    def prepare(self, block: Stepper) -> None:
        pass

    def objective(self) -> float:
        value = self.values[0] = float(np.vdot(self._mean_gradient(), self.block.x))
        self._rounding = 4e-15 * abs(value)
        return value

    def _revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        return False

    def _finish(self) -> None:
        self.codes = self.block.x


def _sweep_to_minimum(
    block: SweptFactor, codes: Array, hessian: Array, independence: float
) -> Array:
    """Sweep ``codes`` in place, and return the samples not shown to be at the minimum.

    A sample is within its projected gradient, over ``independence``, of the minimum.
    """
    left, lengths = np.arange(codes.shape[1]), np.sqrt(hessian.diagonal())[:, None]
    sizes = np.einsum("ji,ji,j->i", block.B, block.B, 1 / hessian.diagonal())
    block.x, block.alpha, block.beta, block.n_sweeps = codes, 0.0, 0.0, _SWEEPS
    for _ in range(_MOST_ROUNDS):
        block.previous = block.x
        block.advance(1.0)
        codes[:, left] = block.x
        gradient = product(hessian, block.x) - block.B + block.prox.l1
        gradient = np.minimum(gradient / lengths, block.x * lengths)
        squares = np.einsum("ji,ji->i", gradient, gradient)
        far = squares > (_PRECISION * independence) ** 2 * sizes[left]
        left = left[far]
        if not left.size:
            break
        block.x, block.B = (np.compress(far, a, axis=1) for a in (block.x, block.B))
    return left


def encode(
    data: Data,
    H: Array,
    penalty: Penalty,
    max_iter: int,
    tol: float,
    *,
    scrambled: bool = False,
    exhaustive: bool = False,
) -> tuple[Array, float, Run]:
    """Return the best codes for ``H``, what they add to the loss, and the run.

    Sweeps come first. Non-negative codes that they leave short end on the active set.
    """
    kind = _Encoding if data.shape[0] > 1 else _OneEncoding
    problem = kind(data, np.ascontiguousarray(H, np.float64), penalty)
    # Where the best codes are not unique, the order of the sweeps chooses among them.
    problem.block.scrambled = scrambled
    # Near a minimum, the objective's error is the square of the codes'.
    tol = 0.0 if exhaustive else min(max(tol**2, 1e-15), 1e-8)
    G, B = problem.block.G, problem.block.B
    exact = penalty.positive and max_iter > 0
    hessian, independence = G + penalty.l2 * np.eye(len(G)), 0.0
    if exact and not exhaustive and penalty.limit is None:
        independence = independence_of(hessian)
    if independence > 1e-12:  # There is one minimum, whichever way it is reached.
        max_iter = 1
    run = solve(problem, Settings(max_iter=max_iter, tol=tol))
    codes = problem.codes
    if not exact:
        return codes, problem.values.sum() - penalty.value(codes), run
    left: Array | slice = slice(None)
    if independence > _SWEEPABLE and penalty.total is None:
        left = _sweep_to_minimum(problem.block, codes, hessian, independence)
    if (x := np.ascontiguousarray(codes[:, left])).size:
        gradient = product(hessian, x)
        gradient -= B[:, left]
        minimise_columns(x, Quadratic(gradient, packed(hessian)), penalty)
        codes[:, left] = x
    change = inner(G, gram(codes)) / 2 - inner(B, codes)
    return codes, change, replace(run, converged=True)
