"""The objective of dictionary learning, apart from the data."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..prox import L1, UnitBall


@dataclass(frozen=True)
class Objective:
    """The weight and the constraints. Atoms are (n_atoms, channels, height, width)."""

    alpha: float
    positive_code: bool
    positive_dict: bool
    zero_mean: bool

    @property
    def floor(self) -> float:
        return 0.0 if self.positive_code else -np.inf

    @property
    def on_codes(self) -> L1:
        return L1(self.alpha, positive=self.positive_code)

    @property
    def on_atoms(self) -> "AtomBall":
        return AtomBall(self.zero_mean, self.positive_dict)


class AtomBall(UnitBall):
    """Each atom has norm at most 1, and if asked, zero mean in every channel."""

    def __init__(self, centred: bool, positive: bool) -> None:
        super().__init__(axis=(1, 2, 3), positive=positive)
        self.centred = centred

    def onto_cone(self, v: Array) -> Array:
        """Apply every constraint but the norm."""
        if self.centred:
            return v - v.mean(axis=(2, 3), keepdims=True)
        return np.maximum(v, 0) if self.positive else v

    def __call__(self, v: Array, step: float = 1.0) -> Array:
        return super().__call__(self.onto_cone(v))
