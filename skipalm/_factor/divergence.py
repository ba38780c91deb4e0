"""The beta divergence and its gradient, entry by entry. NaN marks a missing entry."""

import numpy as np

from .._compute.elementary import exp, log
from .._compute.jit import kernel
from .._typing import Array


@kernel
def divergence(x: Array, model: Array, beta: float, out: Array) -> None:
    """Write the divergence of each entry of ``x`` from that of ``model``."""
    tiny = 1e-60 if model.itemsize == 8 else 1e-24
    if beta == 2:
        for i in range(x.size):
            error = np.float64(x[i]) - model[i]
            out[i] = error * error / 2 if x[i] == x[i] else 0.0
    elif beta == 1:
        for i in range(x.size):
            ratio = max(np.float64(x[i]), 1e-200) / max(model[i], tiny)
            out[i] = x[i] * (log(ratio) - 1) + model[i] if x[i] == x[i] else 0.0
    elif beta == 0:
        for i in range(x.size):
            ratio = max(np.float64(x[i]), 1e-200) / max(model[i], tiny)
            out[i] = ratio - log(ratio) - 1 if x[i] == x[i] else 0.0
    else:
        for i in range(x.size):
            y = max(np.float64(model[i]), tiny)
            own = exp(beta * log(max(x[i], 1e-300))) if x[i] > 0 else 0.0
            rest = exp((beta - 1) * log(y)) * ((beta - 1) * model[i] - beta * x[i])
            out[i] = (own + rest) / (beta * (beta - 1)) if x[i] == x[i] else 0.0


@kernel
def split_gradient(x: Array, model: Array, beta: float, push: Array) -> None:
    """Write the gradient as ``push - pull``, with ``pull`` in place of ``model``.

    For beta = 2 only ``pull`` is written: it is x, completed by the model.
    """
    real = model.dtype.type  # Keeps the arithmetic in the model's dtype.
    zero, one, tiny = real(0), real(1), real(1e-60 if model.itemsize == 8 else 1e-24)
    if beta == 2:
        for i in range(x.size):
            model[i] = x[i] if x[i] == x[i] else model[i]
    elif beta == 1:
        for i in range(x.size):
            model[i] = x[i] / max(model[i], tiny) if x[i] == x[i] else zero
            push[i] = one if x[i] == x[i] else zero
    else:
        for i in range(x.size):
            y = max(model[i], tiny)
            power = exp((beta - 1) * log(y))
            model[i] = x[i] * power / y if x[i] == x[i] else 0.0
            push[i] = power if x[i] == x[i] else 0.0
