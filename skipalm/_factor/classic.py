"""The paper's two blocks for the Frobenius loss."""

from weakref import proxy

import numpy as np

from .._compute.dense import gram, inner, product
from .._typing import Array
from ..engine._problem import BaseBlock, Problem, along
from .data import Data
from .penalty import Penalty


class Factor(BaseBlock):
    """W or H. With the other one fixed, the loss is ``x'Gx / 2 - B'x`` + constant."""

    prox: Penalty
    other: "Factor"
    G: Array
    B: Array

    def __init__(self, x: Array, penalty: Penalty, data: Data) -> None:
        super().__init__("components" if penalty.axis else "codes", x, penalty)
        self.data = data

    def prepare(self) -> None:
        self.face(self.other.x)

    def face(self, other: Array) -> None:
        """Cache the loss for the given value of the other factor."""
        self.B = np.empty(0)  # Free the old one first.
        self.G, self.B = gram(other), self.data.project(other, self.prox.axis)

    def gradient(self, z: Array) -> Array:
        return product(self.G, z) - self.B

    def lipschitz(self) -> float:
        finite = np.isfinite(self.G).all()
        return float(np.linalg.eigvalsh(self.G)[-1]) if finite else np.inf

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        move = x - z
        return along(move, inner(self.G, gram(move)))

    def statistics(self) -> tuple[Array, Array]:
        """Return the G and the B that the other factor has when it faces this one."""
        return gram(self.x), self.data.project(self.x, 1 - self.prox.axis)

    def sizes(self) -> tuple[Array, Array]:
        """Return the sum and the sum of squares of each row."""
        return self.x.sum(axis=1), np.einsum("ji,ji->j", self.x, self.x)

    def penalty(self) -> float:
        return self.prox.value(self.x)

    def rescale(self, by: Array) -> None:
        self.x *= by
        self.previous *= by

    def residuals(self, count: int, rng: np.random.RandomState) -> Array:
        return self.data.residuals(self.x, self.other.x, count, rng)

    def varying_loss(self) -> float:
        return inner(self.G, gram(self.x)) / 2 - inner(self.B, self.x)

    def loss(self) -> float:
        """Return half the squared error, from the cache."""
        return self.data.loss(self.varying_loss())


class ClassicProblem(Problem):
    """Sparse NMF as in section 5.1 of the paper: components first, then codes."""

    blocks: list[Factor]
    can_collapse = True

    def __init__(self, data: Data, codes: Factor, components: Factor) -> None:
        self.codes, self.components = codes, components
        codes.other, components.other = proxy(components), proxy(codes)
        self.blocks = [components, codes]
        self.scale, self.unit = data.squared_norm / 2, data.unit**2
        self.noise = 1e-14 * self.scale

    def objective(self) -> float:
        penalties = sum(block.penalty() for block in self.blocks)
        return self.blocks[-1].loss() + penalties
