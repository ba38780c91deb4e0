"""ConvolutionalDictionaryLearning on a Dask array, through the interface of a coder."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.sizeof import sizeof
from scipy import sparse
from sklearn.base import clone

from .._checks.arrays import peak_of
from .._checks.samples import Samples, read_samples
from .._compute.chunks import Shards, by_samples
from .._factor.chunked import ChunkedData, RemoteCodes
from .._typing import Array
from ..engine._problem import Problem
from ..engine._settings import Settings
from ._atoms import Dictionary
from ._full.problem import SweptAtoms, TableProblem, table_terms
from ._objective import Objective
from ._sliding.problem import SlidingProblem
from ._sliding.workspace import Workspace
from ._start import Source


@sizeof.register(Workspace)
def _workspace_bytes(space: Workspace) -> int:
    """Let the workers spill a workspace to disk when memory runs short."""
    return 3 * space.target.nbytes + 5 * space.canvas.plane + 28 * space.x.size


def first_sample(estimator: Any, X: Any, fitted_ndim: int | None = None) -> Samples:
    """Read one sample, which shows how all are laid out."""
    return read_samples(
        estimator, by_samples(X)[:1].compute(), fitted_ndim, stacked=True
    )


def _local(chunk: Any, reader: Any, ndim: int, blank: Dictionary, dtype: type) -> Any:
    return blank.coder(read_samples(reader, chunk, ndim, stacked=True), dtype)


def _peak(chunk: Any, _: None) -> list[float]:
    return [peak_of(chunk)]


def _ask_coder(chunk: Any, _: Any, make: Any, method: str, *args: Any) -> list[Any]:
    return [getattr(make(chunk), method)(*args)]


def _pieces(chunk: Any, _: Any, make: Any, count: int, seed: int) -> list[Array]:
    return list(make(chunk).pieces()(count, np.random.RandomState(seed)))


def _open(chunk: Any, _: Any, make: Any, atoms: Array, model: Objective) -> Any:
    return make(chunk).workspace(len(atoms), None, model), None


def _on_workspace(_: None, space: Workspace, method: str, *args: Any) -> Any:
    space = copy.copy(space)
    return space, getattr(space, method)(*args)


def _encode(chunk: Any, space: Any, make: Any, atoms: Array, *how: Any) -> Any:
    coder, start = make(chunk), None
    if isinstance(space, Workspace):
        start = coder.codes_of(space.support, space.x, len(atoms))
    codes, objective, _ = coder.encode(atoms, *how, start)
    return codes.count_nonzero(), objective


class _RemoteWorkspace:
    """Calls a method on the workspace of every chunk, and adds the answers."""

    def __init__(self, shards: Shards) -> None:
        self.shards = shards

    def __getattr__(self, method: str) -> Any:
        return partial(self.shards.update, _on_workspace, method, reads=False)

    def pieces(self, count: int, seed: int) -> list[Array]:
        return self.__getattr__("pieces")(self.shards.share(count), seed)


class ChunkedCoder:
    """Has the methods of a coder, but holds no samples and returns no codes."""

    def __init__(
        self, estimator: Any, X: Any, layout: Samples, blank: Dictionary, dtype: type
    ) -> None:
        self.shards, self.full, self.dtype = Shards(X), blank.full, dtype
        self.blank = blank.for_peak(max(self.shards.ask(_peak)))
        # Rows of the table have their channels first, as atoms do.
        X = by_samples(X)
        X = X.reshape(len(X), *estimator.image_shape) if estimator.image_shape else X
        self.rows = (
            X if layout.channel_axis is None else da.moveaxis(X, layout.channel_axis, 1)
        )
        reader = clone(estimator).set_params(callback=None, dict_init=None)
        self.make = partial(
            _local, reader=reader, ndim=layout.ndim, blank=self.blank, dtype=dtype
        )

    def pieces(self) -> Source:
        def draw(count: int, rng: np.random.RandomState) -> Array:
            share = self.shards.share(count)
            return np.array(
                self.shards.ask(_pieces, self.make, share, rng.randint(2**31))
            )

        return draw

    def alpha_max(self, atoms: Array, model: Objective) -> float:
        return max(self.shards.ask(_ask_coder, self.make, "alpha_max", atoms, model))

    def problem(
        self, atoms: Array, codes: None, model: Objective, classic: bool, rng: Any
    ) -> Problem:
        self.atom_shape = atoms.shape[1:]
        if self.full:
            data = ChunkedData(Shards(self.rows), signed=True)
            flat: Array = atoms.reshape(len(atoms), -1).astype(
                data.rough_dtype(len(atoms))
            )
            on_codes, ball = table_terms(model, data.unit, self.atom_shape)
            blocks = (
                RemoteCodes(flat, on_codes, data, None, 0),
                SweptAtoms(flat, ball, data),
            )
            return TableProblem(data, *blocks, rng)
        self.shards.update(_open, self.make, atoms, model)
        space: Any = _RemoteWorkspace(self.shards)
        scaled = replace(model, alpha=model.alpha / self.blank.unit)
        problem = SlidingProblem(space, scaled, atoms.astype(self.dtype), rng)
        problem.unit = self.blank.unit**2
        return problem

    def solution(self, problem: Any) -> tuple[Array, None]:
        return problem.components.x.reshape(-1, *self.atom_shape).copy(), None

    def encode(
        self, atoms: Array, model: Objective, settings: Settings, start: None
    ) -> Any:
        """Return the number of non-zero codes as a matrix, and their objective."""
        count, objective = self.shards.ask(_encode, self.make, atoms, model, settings)
        return sparse.csr_matrix([[count]]), objective, None
