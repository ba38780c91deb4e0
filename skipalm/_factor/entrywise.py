"""Least-squares blocks for a table in which entries count unequally, or not at all."""

from .._compute.dense import gram
from .._typing import Array
from .classic import Factor
from .penalty import Penalty
from .terms import Terms
from .tuned import SweptFactor


class Entrywise(Factor):
    """A factor whose loss is summed entry by entry."""

    live: Array | None = None  # In a batch, the samples still running.

    def __init__(self, x: Array, penalty: Penalty, terms: Terms) -> None:
        super().__init__(x, penalty, terms.data)
        self.terms = terms

    def face(self, other: Array) -> None:
        self.other = other

    def loss(self) -> float:
        H, codes = (self.x, self.other) if self.prox.axis else (self.other, self.x)
        return float(self.terms.losses(H, codes).sum())


class MaskedFactor(Entrywise):
    """The paper's block, with missing entries. The Gram matrix bounds its Hessian."""

    def face(self, other: Array) -> None:
        self.other, self.G = other, gram(other)

    def gradient(self, z: Array) -> Array:
        self.B = self.terms.completed(self.other, z, self.prox.axis)
        return super().gradient(z)


class ImputingFactor(Entrywise, SweptFactor):
    """Sweeps on the data as the model completes them, which majorises the loss."""

    def face(self, other: Array) -> None:
        z = self.extrapolated(self.beta)
        self.other, self.G = other, gram(other)
        self.B = self.terms.completed(other, z, self.prox.axis, self.live)
