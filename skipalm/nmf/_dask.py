"""SparseNMF on a Dask array."""

from typing import Any

import numpy as np

from .._compute.dense import gram, product
from .._factor.chunked import ChunkedData, RemoteCodes
from .._factor.data import Data
from .._factor.tuned import SweptFactor
from .._typing import Array
from ..engine._driver import solve
from ..engine._settings import Settings
from . import _start
from ._fitting import Fitting, Result
from ._low_rank import leading_subspace, principal_axes
from ._problem import NMFProblem


def _normal(data: Data, _: Any, basis: Array) -> Array:
    return data.project(data.project(basis, 0), 1)


def _gram(data: Data, _: Any, basis: Array) -> Array:
    return gram(data.project(basis, 0))


def _squares(data: Data, _: Any, V: Array) -> Array:
    return _start.squares_by_sign(data.project(V, 0))


def _first_components(data: ChunkedData, k: int, init: str, rng: Any) -> Array:
    """Return the components of the named start. The codes are then fitted to them."""
    if init == "random":
        return np.sqrt(data.mean / k) * abs(rng.standard_normal((k, data.shape[1])))
    basis = leading_subspace(
        lambda b: data.ask(_normal, b), k, data.shape[1], np.float64, rng
    )
    rotation, values = principal_axes(data.ask(_gram, basis), k)
    V = product(rotation, basis)
    left = data.ask(_squares, V) / np.where(values > 0, values, 1)[:, None] ** 2
    _start.keep_larger_sign(V, _start.squares_by_sign(V), left, values)
    _start.fill_zeros(V, data, init, rng)
    return V


class ChunkedFitting(Fitting):
    """A fit whose codes stay on the workers. Those seen here are only their sums."""

    data: ChunkedData

    def __post_init__(self) -> None:
        self.penalties = self._penalties()

    def start(self, init: str) -> tuple[Array, Array]:
        W, known = np.empty((self.k, 0)), self.penalties[1].fixed
        H = _first_components(self.data, self.k, init, self.rng)
        return (W, H) if known is None else _start.with_known_rows(W, H, known)

    def given_start(self, W: Array | None, H: Array) -> tuple[Array, Array]:
        return super().given_start(np.empty((0, self.k)), H)

    def run(self, W: Array, H: Array) -> Result:
        data, settings, (on_W, on_H) = self.data, self.settings, self.penalties
        H = H.astype(data.rough_dtype(self.k, H))
        codes = RemoteCodes(H, on_W, data, self.shuffler, 20)
        components = SweptFactor(H, on_H, data, self.shuffler)
        problem = NMFProblem(data, codes, components, settings.max_iter)
        run = solve(problem, settings, self.progress)
        return Result(W, components.x, components.loss(), run)

    def settle(self, result: Result, H: Array, settings: Settings) -> Result:
        on_W, on_H = self.penalties
        loss, penalty, sums = self.data.encode(H, on_W, settings)
        value = (loss + penalty + on_H.value(H)) * self.data.unit**2
        result.run.history.objective[-1] = value
        return Result(sums[:, None], H, loss, result.run)
