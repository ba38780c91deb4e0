"""The objective of NMF, apart from the data."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._factor.data import Data
from .._factor.encode import encode
from .._factor.penalty import Penalty
from .._factor.terms import Terms
from .._typing import Array
from ..engine._driver import Run
from ..engine._settings import Settings
from ._encode import encode_entrywise
from ._inputs import nonzero_limit

BETAS = {"frobenius": 2.0, "kullback-leibler": 1.0, "itakura-saito": 0.0}


@dataclass(frozen=True)
class Objective:
    """The loss, the penalties and the limits."""

    beta: float
    alpha_W: float
    alpha_H: float
    l1_ratio: float
    n_nonzero_W: float | None
    n_nonzero_H: float | None

    @classmethod
    def of(cls, model: Any) -> Self:
        """Read the parameters of an estimator."""
        beta = float(BETAS.get(model.beta_loss, model.beta_loss))
        limits = model.n_nonzero_W, model.n_nonzero_H
        if beta != 2 and (limits != (None, None) or model.solver == "classic"):
            raise ValueError(
                f"beta_loss={model.beta_loss!r} works neither with n_nonzero_W or "
                "n_nonzero_H nor with solver='classic'. Use beta_loss='frobenius', or "
                "get sparsity from alpha_W, alpha_H and l1_ratio."
            )
        alpha_H = model.alpha_W if model.alpha_H == "same" else model.alpha_H
        return cls(
            beta, float(model.alpha_W), float(alpha_H), float(model.l1_ratio), *limits
        )

    def data(self, X: Any, rescale: bool = False, unit: float | None = None) -> Data:
        """Check that the loss is defined for X."""
        data = Data(X, rescale=rescale, missing=True, unit=unit)
        if self.beta <= 0 and data.n_nonzero < data.n_observed:
            raise ValueError(
                "When beta_loss <= 0 and X contains zeros, the solver may diverge. "
                "Please add small values to X, or use a positive beta_loss. Or mark "
                "them as missing with NaN."
            )
        return data

    def penalties(
        self, shape: tuple[float, int], unit: float, k: int, fixed: Array | None = None
    ) -> tuple[Penalty, Penalty]:
        """Return those of W and H, for X over ``unit`` and factors over its root."""
        n_samples, n_features = shape
        l1 = self.l1_ratio * unit ** (0.5 - self.beta)
        l2 = (1 - self.l1_ratio) * unit ** (1 - self.beta)
        on_W, on_H = n_features * self.alpha_W, n_samples * self.alpha_H
        limit_H = nonzero_limit(self.n_nonzero_H, n_features)
        known = None if fixed is None else fixed / np.float64(unit**0.5)
        return (
            Penalty(0, on_W * l1, on_W * l2, nonzero_limit(self.n_nonzero_W, k)),
            Penalty(1, on_H * l1, on_H * l2, limit_H, fixed=known),
        )

    def value(self, data: Data, codes: Array, H: Array, loss: float) -> float:
        """Add the penalties to ``loss``, and return to the units of X."""
        on_W, on_H = self.penalties(data.shape, data.unit, len(H))
        return (loss + on_W.value(codes) + on_H.value(H)) * data.unit**self.beta

    def encode(
        self, data: Data, H: Array, settings: Settings, start: Array | None = None
    ) -> tuple[Array, float, Run]:
        """Return the best codes for ``H``, their loss, and how the run went."""
        penalty = self.penalties(data.shape, data.unit, len(H))[0]
        if self.beta == 2 and not data.n_missing:
            codes, change, run = encode(
                data, H, penalty, settings.max_iter, settings.tol
            )
            return codes, data.loss(change), run
        return encode_entrywise(Terms(data, self.beta), H, penalty, settings, start)
