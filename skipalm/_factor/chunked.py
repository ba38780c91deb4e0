"""A table in chunks: its codes stay on the workers, and their statistics travel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import check_array

from .._compute.chunks import Shards
from .._compute.dense import gram
from .._typing import Array
from ..engine._settings import Settings
from ..engine._steps import StepRule
from .data import INPUT_RULES, Data, unit_for
from .encode import encode
from .penalty import Penalty
from .tuned import SweptFactor


def _matrix(chunk: Any) -> Any:
    rows = chunk if chunk.ndim == 2 else chunk.reshape(len(chunk), -1)
    return check_array(rows, **INPUT_RULES)


def _summary(chunk: Any, _: None, signed: bool) -> tuple[Any, ...]:
    data = Data(_matrix(chunk), signed=signed, missing=True)
    if data.n_missing:
        raise ValueError(
            "Input X contains NaN, which a Dask fit cannot serve. Use partial_fit."
        )
    return data.mean * data.n_observed, data.squared_norm, data.n_nonzero, [data.peak]


class _Chunk(Data):
    """A chunk that has been checked once, and is not scanned again in each step."""

    def __init__(self, chunk: Any, unit: float) -> None:
        self._hold(_matrix(chunk))
        self.unit, self.n_nonzero, self.n_missing = unit, self.X.size, 0


def _with_data(chunk: Any, state: Any, unit: float, function: Any, *args: Any) -> Any:
    return function(_Chunk(chunk, unit), state, *args)


class ChunkedData(Data):
    """The statistics of the whole table, and a way to reach its chunks."""

    def __init__(self, shards: Shards, signed: bool) -> None:
        self.shards = shards
        self.shape = shards.shape[0], int(np.prod(shards.shape[1:]))
        total, squares, self.n_nonzero, peaks = shards.ask(_summary, signed)
        self.peak, self.n_missing = max(peaks), 0
        self.unit = unit_for(self.peak)
        self.mean = total / self.unit / (self.shape[0] * self.shape[1])
        self.squared_norm = squares / self.unit**2

    def ask(self, function: Any, *args: Any) -> Any:
        """Return the sum of ``function(data, state, *args)`` over the chunks."""
        return self.shards.ask(_with_data, self.unit, function, *args)

    def update(self, function: Any, *args: Any) -> Any:
        return self.shards.update(_with_data, self.unit, function, *args)

    def encode(
        self, H: Array, penalty: Penalty, settings: Settings
    ) -> tuple[float, float, Array]:
        """Return the loss and the penalty of the best codes, and their summed sizes."""
        change, value, sums = self.ask(_encode, H, penalty, settings)
        return self.loss(change), value, sums


def _encode(data: Data, _: Any, H: Array, penalty: Penalty, settings: Settings) -> Any:
    codes, change, _ = encode(data, H, penalty, settings.max_iter, settings.tol)
    return change, penalty.value(codes), abs(codes).sum(axis=1)


def _residuals(data: Data, state: Any, H: Array, count: int, seed: int) -> list[Array]:
    return list(data.residuals(state[0], H, count, np.random.RandomState(seed)))


@dataclass
class _Order:
    """What a worker needs for one step. It also stands in for the step rule."""

    other: Array
    penalty: Penalty
    inertia: tuple[float, float]
    tau: float
    order: Array
    n_sweeps: int
    rescale: Array

    def fixed(self) -> float:
        return self.tau


def _start(data: Data, _: None, H: Array, penalty: Penalty, n_iter: int) -> Any:
    codes = encode(data, H, penalty, n_iter, 1e-4)[0]
    return (codes, codes), None


def _step(data: Data, state: Any, order: Any) -> Any:
    x, previous = ((a * order.rescale).astype(order.other.dtype) for a in state)
    block = SweptFactor(x, order.penalty, data)
    block.previous, block.order, block.n_sweeps = previous, order.order, order.n_sweeps
    block.alpha, block.beta = order.inertia
    block.face(order.other)
    block.step(order)
    statistics = (
        gram(block.x),
        data.project(block.x, 1),
        abs(block.x).sum(axis=1, dtype=float),
    )
    return (block.x, block.previous), statistics


class RemoteCodes(SweptFactor):
    """The block that stands for the codes of all chunks."""

    data: ChunkedData

    def __init__(
        self, H: Array, penalty: Penalty, data: ChunkedData, shuffler: Any, n_iter: int
    ) -> None:
        """Start from the codes that ``n_iter`` iterations find for ``H``."""
        super().__init__(np.empty((len(H), 0), H.dtype), penalty, data, shuffler)
        self._pending = np.ones((len(H), 1))
        data.update(_start, H, penalty, n_iter)

    def prepare(self) -> None:
        pass

    def step(self, rule: StepRule) -> None:
        if self.shuffler is not None:
            self.order = self.shuffler.permutation(self.order)
        how = (self.alpha, self.beta), rule.fixed(), self.order, self.n_sweeps
        order = _Order(self.other.ahead(), self.prox, *how, self._pending)
        self._gram, self._projection, self._sums = self.data.update(_step, order)
        self._pending = np.ones_like(self._pending)

    def statistics(self) -> tuple[Array, Array]:
        return self._gram, self._projection

    def sizes(self) -> tuple[Array, Array]:
        return self._sums, np.diag(self._gram)

    def penalty(self) -> float:
        return self.prox.l1 * self._sums.sum() + self.prox.l2 * np.trace(self._gram) / 2

    def rescale(self, by: Array) -> None:
        self._pending = self._pending * by

    def residuals(self, count: int, rng: np.random.RandomState) -> Array:
        share, seed = self.data.shards.share(count), rng.randint(2**31)
        return np.array(self.data.ask(_residuals, self.other.x, share, seed))
