"""SparseNMF on a Dask array."""

from typing import Any

import numpy as np

from .._dense import gram, product
from .._factor.data import Data
from .._factor.tuned import SweptFactor
from .._typing import Array
from ..engine._driver import Callback, Run, solve
from ..engine._settings import Settings
from ..nmf import _start
from ..nmf._objective import Objective
from ..nmf._problem import NMFProblem
from .table import ChunkedData, RemoteCodes


def _normal(data: Data, _: Any, basis: Array) -> Array:
    return data.project(data.project(basis, 0), 1)


def _gram(data: Data, _: Any, basis: Array) -> Array:
    return gram(data.project(basis, 0))


def _squares(data: Data, _: Any, V: Array) -> Array:
    return _start.squares_by_sign(data.project(V, 0))


def _first_components(data: ChunkedData, k: int, init: str | None, rng: Any) -> Array:
    """Return the components of the named start. The codes are then fitted to them."""
    init = _start.resolve(init, k, data.shape)
    if init == "random":
        return np.sqrt(data.mean / k) * abs(rng.standard_normal((k, data.shape[1])))
    basis = _start.leading_subspace(
        lambda b: data.ask(_normal, b), k, data.shape[1], np.float64, rng
    )
    rotation, values = _start.principal_axes(data.ask(_gram, basis), k)
    V = product(rotation, basis)
    left = data.ask(_squares, V) / np.where(values > 0, values, 1)[:, None] ** 2
    _start.keep_larger_sign(V, _start.squares_by_sign(V), left, values)
    _start.fill_zeros(V, data, init, rng)
    return V


def fit(
    model: Any,
    data: ChunkedData,
    settings: Settings,
    H: Array | None,
    fixed: Array | None,
    k: int,
    rng: Any,
    progress: Callback,
) -> tuple[Array, Run]:
    """Return the best scaled components of all starts, and their run."""
    objective = Objective.of(model)
    on_W, on_H = objective.penalties(data.shape, data.unit, k, fixed)
    shuffler, results = rng if model.shuffle else None, []
    for i in range(model.n_init if H is None else 1):
        if H is not None:
            start = on_H.pinned(H / np.float64(data.unit**0.5))
        else:
            start = _first_components(data, k, "random" if i else model.init, rng)
            if on_H.fixed is not None:
                start = _start.with_known_rows(np.empty((k, 0)), start, on_H.fixed)[1]
        start = start.astype(data.rough_dtype(k, start))
        codes = RemoteCodes(start, on_W, data, shuffler, 20)
        components = SweptFactor(start, on_H, data, shuffler)
        run = solve(
            NMFProblem(data, codes, components, settings.max_iter), settings, progress
        )
        results.append((components.x, run))
    return min(results, key=lambda result: result[1].history.objective[-1])
