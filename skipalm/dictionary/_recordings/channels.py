"""What the covariance of the channels tells of a recording and its noise."""

from typing import NamedTuple

import numpy as np

from ..._compute.dense import gram
from ..._typing import Array
from .._sliding.target import Target

_LEAST_CHANNELS = 6  # With fewer, there is little noise to leave out.
_EDGE_MARGIN = 2.5  # In the spread of the largest eigenvalue of white noise.


class Channels(NamedTuple):
    """Mixtures of the channels, as rows."""

    directions: Array | None = None  # Those that hold more than white noise.
    others_are_white: bool = False  # Whether all the others hold just that.
    whitening: Array | None = None  # If not, these make the channels uncorrelated.


def measure_channels(target: Target) -> Channels:
    """Compare the covariance with that of white noise, by the Marchenko-Pastur law."""
    n_channels, n_times = target.canvas.n_channels, target.counts().sum()
    n_times /= n_channels
    if n_channels < _LEAST_CHANNELS or n_times < 4 * n_channels:
        return Channels()
    covariance = gram(target.planes)
    if target.observed is not None:
        seen = target.seen
        covariance /= np.maximum(gram(seen.astype(target.values.dtype)), 1)
        n_times *= n_times / seen.any(axis=0).sum()  # For which a pair is observed.
    variances, vectors = np.linalg.eigh(covariance)
    typical = max(np.median(variances), 1e-10 * variances[-1])
    spread = np.sqrt(n_channels / n_times) * (1 + _EDGE_MARGIN / n_channels ** (2 / 3))
    strong = variances > typical * (1 + spread) ** 2
    if not strong.any():
        return Channels()
    # A dead channel, or a common reference, leaves a direction with nothing at all.
    faint = (variances < typical * (1 - spread) ** 2) & (variances > 1e-6 * typical)
    if not faint.any():
        return Channels(vectors[:, strong].T, others_are_white=True)
    gains = 1 / np.sqrt(np.maximum(variances / typical, 1))  # None is amplified.
    return Channels(vectors[:, strong].T, whitening=gains[:, None] * vectors.T)
