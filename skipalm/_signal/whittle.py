"""Whittle's likelihood of a periodogram P that holds a filtered signal and noise.

The expected power is ``M = G S + N``, where log S and log N are linear in their
coefficients. The cost is ``sum(count * (log M + P / M))``, plus a ridge.
"""

from collections.abc import Iterable
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize, signal

from .._compute.dense import gram
from .._typing import Array

_LEAST_FLANK = 16  # A steeper taper makes the sources on it look sharper.


@lru_cache(32)
def taper(n: int) -> Array:
    """Return Tukey's window, with a mean square of 1."""
    flanks = np.clip(2 * _LEAST_FLANK / n, 0.5, 1)
    values = signal.windows.tukey(n + 2, flanks)[1:-1] if n > 8 else np.ones(n)
    return (values / np.sqrt(np.mean(values**2))).astype(np.float32)


def power_of(values: Array, shape: tuple[int, ...]) -> Array:
    """Return the squared magnitudes of ``rfftn`` over the last axes."""
    spectrum = fft.rfftn(values.astype(np.float32, copy=False), shape)
    return spectrum.real**2 + spectrum.imag**2


def periodogram(windows: Iterable[Array], shape: tuple[int, ...]) -> Array:
    """Return Welch's estimate, in which white noise has its variance everywhere.

    SciPy's serves only one axis.
    """
    weights, total, count = reduce(np.multiply.outer, map(taper, shape)), np.zeros(1), 0
    for window in windows:
        centred = window - np.vdot(window, weights) / weights.sum()
        total, count = total + power_of(centred * weights, shape), count + 1
    return total / (max(count, 1) * weights.size)


class PowerModel(NamedTuple):
    """The coefficients of the noise come first, and then those of the signal."""

    terms: Array  # One row for each coefficient.
    n_noise: int
    ridge: Array
    lower: Array | float = -np.inf
    upper: Array | float = np.inf


class PowerFit(NamedTuple):
    cost: float
    coefficients: Array
    noise: Array  # N, at each frequency.
    signal: Array  # S, before the filter.


def fit_power(
    power: Array,
    counts: Array | float,
    gain: Array,
    model: PowerModel,
    start: Array,
    *,
    n_steps: int,
    tol: float,
) -> PowerFit:
    """Minimise the cost by Fisher scoring, until a step gains less than ``tol``."""
    terms, n, ridge, lower, upper = model

    def evaluate(x: Array) -> PowerFit:
        noise, scene = (
            np.exp(
                np.einsum("j,ji", x[at].astype(terms.dtype), terms[at]).clip(-60, 60)
            )
            for at in (slice(n), slice(n, None))
        )
        mean = gain * scene + noise
        cost = np.sum(counts * (np.log(mean) + power / mean), dtype=float)
        return PowerFit(float(cost + ridge @ x**2 / 2), x, noise, scene)

    fit, rows = evaluate(np.clip(start, lower, upper)), np.empty_like(terms)
    for _ in range(n_steps):
        x, before, mean = fit.coefficients, fit.cost, gain * fit.signal + fit.noise
        ratio, share = power / mean, fit.noise / mean
        # Power far above the model has more curvature than Fisher's mean.
        root = np.sqrt(counts * np.maximum(1, (ratio + 1) / 2))
        np.multiply(terms[:n], share * root, out=rows[:n])
        np.multiply(terms[n:], (1 - share) * root, out=rows[n:])
        residual = np.sqrt(counts / np.maximum(1, (ratio + 1) / 2)) * (1 - ratio)
        gradient = np.einsum("ji,i", rows, residual) + ridge * x
        hessian = gram(rows) + np.diag(ridge)
        hessian += np.diag(1e-5 * hessian.diagonal() + 1e-9 * hessian.max())
        move = _newton_step(hessian, gradient, lower - x, upper - x)
        move /= max(1, abs(move @ terms[:, :: 1 + len(mean) // 500]).max() / 10)
        for length in (1, 0.3, 0.1, 0.01):
            if (trial := evaluate(x + length * move)).cost < before:
                fit = trial
                break
        if not before - fit.cost >= tol:
            break
    return fit


def _newton_step(hessian: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Minimise the quadratic model within the bounds."""
    free = ~(((lower >= 0) & (gradient >= 0)) | ((upper <= 0) & (gradient <= 0)))
    move, hessian = (
        np.zeros(len(free)),
        hessian[free][:, free] + 1e-12 * np.eye(free.sum()),
    )
    move[free] = -np.linalg.solve(hessian, gradient[free])
    if ((move < lower) | (move > upper)).any():
        factor, bounds = np.linalg.cholesky(hessian).T, (lower[free], upper[free])
        move[free] = optimize.lsq_linear(factor, factor @ move[free], bounds, "bvls").x
    return move
