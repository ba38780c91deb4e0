"""Exact lasso codes for full atoms, by an active-set method on the Gram matrix.

The dual of the lasso projects x on the polytope ``|d_j . r| <= alpha``, and its
multipliers are the codes. The method of Goldfarb and Idnani (1983) takes the most
violated constraint, and raises its multiplier until it holds. The other codes follow so
that theirs stay tight, and one that reaches zero on the way leaves the support. A
sample takes about as many steps as it has codes, however alike the atoms are.

Each step costs more than the last, so very large supports are left to coordinate
descent.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from sklearn.utils import Bunch

from ..._compute.dense import product
from ..._compute.jit import helper, kernel
from ..._compute.threads import parallel_for, serial_blas
from ..._compute.vectors import (
    LINE,
    NATIVE,
    aligned_zeros,
    load,
    maximum,
    splat,
    store,
    total,
)
from ..._factor.data import Data
from ..._factor.encode import encode
from ..._factor.penalty import Penalty
from ..._factor.quadratic import independence_of
from ..._typing import Array, Matrix
from ...engine._driver import Run
from ...engine._settings import Settings

_BROAD = 4 * NATIVE  # Four registers hide the latency of a multiply-add.
_LANES, _BROAD_LANES = LINE // 8, _BROAD // 8
_BLOCK = 1 << 15  # Correlations held at a time, which then stay in the second cache.
_RIDGE = 1e-10  # Of the diagonal. With less, nearly dependent atoms spoil the root.
_ROUNDING = 1e-9  # Of the first correlation. A smaller violation is none.
_SPOILT = 1e4  # Times that, on the support.
_STEPS_PER_ITERATION = 8  # An iteration of coordinate descent has as many sweeps.
_PROBED = 8  # Samples that tell how dense the codes are.
# Of a support's squared size, per atom. Sweeps draw level at the first for orthogonal
# atoms, and their number grows as the root of the condition. The second is a cap.
_BREAK_EVEN = 12, 130
# So few atoms and so little work take milliseconds by sweeps, which a fit has compiled.
_FEW, _TRIFLE = 32, 2e6
_SWEPT = 1 << 17  # Codes that are swept at a time.


class _Sample(NamedTuple):
    """What one sample works in."""

    root: Array  # Times its transpose, the inverse of the support's Gram matrix.
    support: Array  # The atoms of the rows of ``root``, of ``shares`` and of ``x``.
    correlations: Array  # Of the residual with each atom.
    violations: Array
    weights: Array  # One over each atom's norm, but 0 on the support.
    tops: Array
    direction: Array  # A row in the coordinates of ``root``.
    shares: Array  # The coefficients of the entering atom's projection on the support.
    x: Array


@helper
def _most_violated(
    s: _Sample, n: int, G: Array, products: Array, i: int, alpha: float, mirror: float
) -> int:
    """Renew the correlations; return the atom whose own is furthest beyond alpha."""
    width, top = G.shape[1], splat(0, G, _BROAD)
    for b in range(0, width, _BROAD_LANES):
        r = load(products, (i, b), _BROAD)
        for a in range(n):
            r -= load(G, (s.support[a], b), _BROAD) * s.x[a]
        store(s.correlations, (b,), r)
        violation = (maximum(r, r * mirror) - alpha) * load(s.weights, (b,), _BROAD)
        store(s.violations, (b,), violation)
        top = maximum(top, violation)
    store(s.tops, (0,), top)
    best, j = 0.0, 0
    for lane in range(_BROAD_LANES):
        value = s.tops[lane]
        j, best = (lane, value) if value > best else (j, best)
    for b in range(j, width, _BROAD_LANES):
        j = b if s.violations[b] == best else j
    return j


@helper
def _times_root(s: _Sample, n: int) -> None:
    """Set the shares to ``root @ direction``."""
    for a in range(n):
        value = splat(0, s.root, LINE)
        for b in range(0, n, _LANES):
            value += load(s.root, (a, b), LINE) * load(s.direction, (b,), LINE)
        s.shares[a] = total(value)


@helper
def _project(s: _Sample, n: int, G: Array, j: int) -> float:
    """Set the shares of atom ``j``, and return its projection's energy."""
    energy = splat(0, s.root, LINE)
    for b in range(0, n, _LANES):
        value = splat(0, s.root, LINE)
        for a in range(n):
            value += load(s.root, (a, b), LINE) * G[j, s.support[a]]
        store(s.direction, (b,), value)
        energy += value * value
    _times_root(s, n)
    return total(energy)


@helper
def _remove(s: _Sample, n: int, leaver: int) -> None:
    """Reflect the leaver's row of the root onto the last column, and delete both."""
    last, energy = n - 1, splat(0, s.root, LINE)
    for b in range(0, n, _LANES):
        value = load(s.root, (leaver, b), LINE)
        store(s.direction, (b,), value)
        store(s.root, (leaver, b), load(s.root, (last, b), LINE))
        energy += value * value
    s.x[leaver], s.support[leaver] = s.x[last], s.support[last]
    length = np.sqrt(total(energy))
    length = -length if s.direction[last] < 0 else length
    s.direction[last] += length
    scale = 1 / (length * s.direction[last])
    _times_root(s, n)
    for a in range(last):
        for b in range(0, n, _LANES):
            change = load(s.direction, (b,), LINE) * (scale * s.shares[a])
            store(s.root, (a, b), load(s.root, (a, b), LINE) - change)
        s.root[a, last] = 0.0


@helper
def _enter(s: _Sample, n: int, j: int, G: Array, weights: Array, alpha: float) -> int:
    """Raise the code of atom ``j`` to its best, and return the size of the support."""
    sign = 1.0 if s.correlations[j] > 0 else -1.0
    excess, code = sign * s.correlations[j] - alpha, 0.0
    while True:
        curvature = max(G[j, j] - _project(s, n, G, j), _RIDGE * G[j, j])
        step, leaver = excess / curvature, -1
        for a in range(n):
            if (s.x[a] - sign * step * s.shares[a]) * s.x[a] < 0:
                step, leaver = sign * s.x[a] / s.shares[a], a
        for a in range(n):  # The sign of a code must outlast a tie with the leaver.
            moved = s.x[a] - sign * step * s.shares[a]
            s.x[a] = moved if moved * s.x[a] > 0 else 1e-20 * s.x[a]
        code, excess = code + step, max(excess - step * curvature, 0.0)
        if leaver < 0:
            break
        s.weights[s.support[leaver]] = weights[s.support[leaver]]
        _remove(s, n, leaver)
        n -= 1
    scale = 1 / np.sqrt(curvature)
    for b in range(0, n + 1, _LANES):
        store(s.root, (n, b), splat(0, s.root, LINE))
    for a in range(n):
        if n % _LANES == 0:
            store(s.root, (a, n), splat(0, s.root, LINE))
        s.root[a, n] = -scale * s.shares[a]
    s.root[n, n], s.x[n], s.support[n], s.weights[j] = scale, sign * code, j, 0.0
    return n + 1


@kernel
def _solve_each(
    G: Array,
    weights: Array,
    products: Array,
    terms: tuple[float, float, int],
    s: _Sample,
    out: tuple[Array, Array, Array, Array],
) -> int:
    """Write the codes that are not zero, row after row, and return their number.

    ``terms`` are alpha, -1 if codes may be negative or else 1, and the most steps.
    ``out`` gets the codes, their atoms, their number in each sample, and what they add
    to its objective. That is NaN, with no codes, for a sample that runs out of steps or
    ends on a support whose conditions rounding has spoilt.
    """
    (alpha, mirror, most_steps), (codes, chosen, counts, changes) = terms, out
    end = 0
    for i in range(len(counts)):
        n, step, least, change = 0, 0, 0.0, 0.0
        while True:
            j = _most_violated(s, n, G, products, i, alpha, mirror)
            if not step:
                least = _ROUNDING * abs(products[i, j]) * weights[j]
            solved = not s.violations[j] > least
            if solved or step == most_steps:
                break
            n, step = _enter(s, n, j, G, weights, alpha), step + 1
        for a in range(n):
            j, x = s.support[a], s.x[a]
            error = s.correlations[j] - (alpha if x > 0 else -alpha)
            solved &= abs(error) * weights[j] <= _SPOILT * least
            gradient = products[i, j] + s.correlations[j] + _RIDGE * G[j, j] * x
            change += alpha * abs(x) - x * gradient / 2
            codes[end + a], chosen[end + a], s.weights[j] = x, j, weights[j]
        counts[i], changes[i] = n * solved, change if solved else np.nan
        end += n * solved
    return end


class Lasso:
    """The problem ``|x / unit - v @ atoms|^2 / 2 + penalty(v)``, for any sample x.

    Samples in float32 meet the atoms in ``dtype``; all else is in float64.
    """

    def __init__(
        self, atoms: Array, penalty: Penalty, unit: float, dtype: DTypeLike = np.float64
    ) -> None:
        self.atoms, self.penalty, self.unit = atoms, penalty, unit
        k = len(atoms)
        width = -(-k // _BROAD_LANES) * _BROAD_LANES
        self.columns = np.array(atoms.T, np.float64, order="C")
        self.G, self.weights = aligned_zeros((k, width), np.float64), np.zeros(width)
        with serial_blas:
            np.matmul(self.columns.T, self.columns, out=self.G[:, :k])
        energies = self.G.diagonal().copy()
        self.weights[:k] = (energies > 1e-200) / np.sqrt(np.maximum(energies, 1e-200))
        np.fill_diagonal(self.G, energies * (1 + _RIDGE))
        self.columns = (self.columns / unit).astype(dtype, copy=False)

    def solve(
        self, X: Array, settings: Settings, support: float | None = None
    ) -> tuple[Matrix, Array, Run]:
        """Return the codes as unsorted CSR, what each adds to its objective, and a run.

        ``support`` is the expected number of codes in a sample, if that is known.
        """
        k, n = len(self.atoms), len(X)
        if support is None and k <= min(_FEW, X.shape[1]) and n * k * k < _TRIFLE:
            tight = replace(settings, max_iter=min(settings.max_iter, 300), tol=1e-8)
            if (found := self._by_sweeps(X, tight))[2].converged:
                return found
        steps = min(_STEPS_PER_ITERATION * int(settings.max_iter), 100 * k)
        if support is None and n > 4 * _PROBED:
            probe = X[np.linspace(0, n - 1, _PROBED, dtype=int)]
            support = self._by_active_set(probe, steps, 0)[0].nnz / _PROBED
        if support and self._sweeps_are_quicker(support):
            return self._by_sweeps(X, settings)
        codes, changes = self._by_active_set(X, steps, support or 0)
        left = np.flatnonzero(np.isnan(changes))
        if not left.size:
            history = Bunch(objective=np.zeros(0))
            return codes, changes, Run(history, True, False, 0.0, 0.0, settings)
        swept, changes[left], run = self._by_sweeps(X[left], settings)
        rows = sparse.csr_matrix(
            (np.ones(left.size), (left, np.arange(left.size))), (n, left.size)
        )
        return codes + rows @ swept, changes, run

    def _sweeps_are_quicker(self, support: float) -> bool:
        """With more atoms than features they converge too slowly."""
        (k, n_features), (least, most) = self.atoms.shape, _BREAK_EVEN
        if k > n_features or (work := support**2 / k) <= least:
            return False
        return work > most or independence_of(self.G[:, :k]) > (least / work) ** 2

    def _by_active_set(
        self, X: Array, steps: int, support: float
    ) -> tuple[Matrix, Array]:
        (n, n_features), (k, width) = X.shape, self.G.shape
        bounds, changes = np.zeros(n + 1, np.intp), np.empty(n)
        rows = min(max(_BLOCK // max(width, n_features // 8), 16), n)
        parts: dict[int, tuple[Array, Array]] = {}
        terms = float(self.penalty.l1), 1.0 if self.penalty.positive else -1.0, steps

        def task(start: int, stop: int) -> None:
            space = aligned_zeros((7 + k, width + _LANES), np.float64)
            space[2, :width] = self.weights
            s = _Sample(space[7:], np.empty(k, np.uintp), *space[:7])
            products = aligned_zeros((rows, width), np.float64)
            codes, chosen = np.empty(rows * k), np.empty(rows * k, np.int32)
            for first in range(start, stop, rows):
                part = slice(first, min(first + rows, stop))
                np.matmul(X[part], self.columns, out=products[: part.stop - first, :k])
                out = codes, chosen, bounds[1:][part], changes[part]
                end = _solve_each(self.G, self.weights, products, terms, s, out)
                parts[first] = codes[:end].copy(), chosen[:end].copy()

        work = n * (2 * width * n_features + support * (20 * width + 10 * support**2))
        with serial_blas:
            parallel_for(task, n, work + 2000 * n * support, rows)
        ordered = [parts[first] for first in sorted(parts)]
        codes, chosen = map(np.concatenate, zip(*ordered, strict=True))
        return sparse.csr_matrix((codes, chosen, bounds.cumsum()), (n, k)), changes

    def _by_sweeps(self, X: Array, settings: Settings) -> tuple[Matrix, Array, Run]:
        k, parts, changes, runs = len(self.atoms), [], [], []
        for rows in np.array_split(X, min(-(-len(X) * k // _SWEPT), len(X))):
            data = Data(rows, signed=True, unit=self.unit)
            codes, _, run = encode(
                data, self.atoms, self.penalty, settings.max_iter, settings.tol
            )
            gradient = product(self.G[:, :k], codes) / 2
            gradient -= data.project(self.atoms, 0)
            sizes = self.penalty.l1 * abs(codes).sum(axis=0)
            changes.append(np.einsum("ji,ji->i", gradient, codes) + sizes)
            parts.append(compressed(np.ascontiguousarray(codes.T)))
            runs.append(run)
        worst = min(runs, key=lambda run: run.converged)
        return sparse.vstack(parts, format="csr"), np.concatenate(changes), worst


def compressed(codes: Array) -> Matrix:
    """Return CSR, several times as fast as SciPy does by way of coordinates."""
    n, k = codes.shape
    places = np.flatnonzero(codes != 0)
    atoms = np.tile(np.arange(k, dtype=np.int32), n).take(places)
    bounds = np.searchsorted(places, np.arange(n + 1) * k)
    return sparse.csr_matrix((codes.take(places), atoms, bounds), (n, k))
