"""The sums for one dense sample, which are quicker without tiles."""

import numpy as np

from .._typing import Array
from .data import Data
from .divergence import derivatives, divergence
from .quadratic import Quadratic, packed
from .terms import Terms


class OneRow(Terms):
    """The terms of a complete table of one row, for its codes in float64."""

    def __init__(self, data: Data, beta: float) -> None:
        super().__init__(data, beta)
        self.row = np.divide(data.X[0], data.unit, dtype=np.float64)
        self.ones, self.spare = np.ones_like(self.row), np.empty_like(self.row)

    def _loss(self, model: Array) -> Array:
        divergence(self.row, model, self.beta, self.spare)
        return np.array([max(self.spare.dot(self.ones), 0.0)])

    def column_losses(
        self, A: Array, x: Array, axis: int, live: Array | None = None
    ) -> Array:
        return self._loss(x[:, 0].dot(A))

    def quadratic(
        self, A: Array, x: Array, axis: int, live: Array | None = None, first: int = 0
    ) -> tuple[Array, Quadratic]:
        model = x[:, 0].dot(A)
        loss = self._loss(model)
        derivatives(self.row, self.ones, self.beta, False, model, self.spare)
        return loss, Quadratic(A.dot(model)[:, None], packed((A * self.spare).dot(A.T)))


def terms_for_coding(data: Data, beta: float) -> Terms:
    """Return the quickest terms that serve the codes of ``data``."""
    simple = not (data.is_sparse or data.n_missing) and data.weights.even
    return (OneRow if simple and data.shape[0] == 1 else Terms)(data, beta)
