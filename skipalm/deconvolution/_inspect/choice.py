"""The prior that ``"auto"`` stands for. Where the data leave doubt, it is "smooth"."""

import numpy as np
from scipy import fft, ndimage

from ..._typing import Array
from .noise import RISING, NoiseSurvey
from .sources import COMPACT_SIZE, Sources, weighted_quantile

PRIORS = "texture", "edges", "smooth", "points", "mixed"

_LEVELS = 256  # Of a picture that was stored for display.
_ON_THE_LINE = 0.02  # The most misfit of photon noise that leaves no doubt.
_ROUND, _ELONGATED = 0.85, 4.0  # The least cosine with a Gaussian, and its most aspect.
_DIP = 0.2
# Sources that add less than this to the PSF's variance are points. Those that are
# nearly so bear that much less smoothing.
_POINT_SIZE, _COMPACT_BOOST = 0.1, 8.0
_ALL_THE_LIGHT = 0.7  # With this share of it in sources, no smooth part is needed.


def has_texture(
    window: Array, noise: NoiseSurvey, psf: Array | None, is_sparse: bool, is_rgb: bool
) -> bool:
    """Whether an image is like a photograph, rather than a count of light.

    Counts show as sparse light, or as photon noise under the PSF of optics. What is
    stored for display must show photon noise in either case, and beyond its rounding.
    """
    if not (is_sparse or (psf is not None and is_round(psf))):
        return True
    levels = np.unique(window[~np.isnan(window)])
    if len(levels) < 2:
        return True
    if len(levels) > _LEVELS and not is_rgb:
        return not (is_sparse or noise.rise > RISING)
    is_grainy = noise.poisson.variance(levels[-1]) > 4 * np.diff(levels).min() ** 2
    return not (is_grainy and noise.rise > RISING and noise.misfit < _ON_THE_LINE)


def is_round(psf: Array) -> bool:
    """Tell the PSF of optics, which a Gaussian is much like, from a camera's shake."""
    lags = np.indices(psf.shape).reshape(psf.ndim, -1)
    weights = psf.ravel() ** 4
    spread = 4 * np.cov(lags, aweights=weights, ddof=0) + 0.01 * np.eye(psf.ndim)
    lags = lags - np.average(lags, 1, weights)[:, None]
    bell = np.exp(-np.sum(lags * np.linalg.solve(spread, lags), axis=0) / 2)
    likeness = bell @ psf.ravel() / np.linalg.norm(bell) / np.linalg.norm(psf)
    return bool(likeness > _ROUND and np.linalg.cond(spread) < _ELONGATED**2)


def has_steps(signals: Array, finest: float) -> bool:
    """Tell steps from peaks, in signals whose noise has a variance of 1.

    At a peak the derivative is followed at once by its opposite. So its autocorrelation
    dips, to -0.45 for Gaussian peaks, but not for steps, whatever their blur.
    Detail below the width ``finest`` is smoothed away.
    """
    length = signals.shape[1]
    for width in finest * 2.0 ** np.arange(0, np.log2(max(length / finest / 16, 2))):
        first = ndimage.gaussian_filter1d(signals, width, order=1, mode="nearest")
        of_noise = 1 / (4 * np.sqrt(np.pi) * width**3)
        if np.mean(first**2) > 10 * of_noise:
            break
    power = np.square(abs(fft.rfft(first, 2 * length))).sum(axis=0)
    lags = fft.irfft(power)[:length]
    if not lags[0] > 0:
        return True
    half_width = int(np.argmax(lags < lags[0] / 2))
    return bool(lags[: 4 * half_width + 1].min() > -_DIP * lags[0])


def prior_of_sources(
    sources: Sources, core: Sources, light: float, roughly: bool
) -> tuple[str, float]:
    """Return the prior that their sizes call for, and a factor for the data's weight.

    ``core`` is the PSF's, and ``light`` is all that lies above the background.
    ``roughly`` gives points the benefit of the doubt.
    """
    if not len(sources.heights):
        return "smooth", 1.0
    weights = sources.weights
    excesses = (sources.variances - core.variances).mean(axis=1)
    excess = weighted_quantile(excesses, weights, 0.5)
    error = core.variances.mean() / np.sqrt(weights.sum())
    margin = -error if roughly else error
    # Sources that are narrower than the PSF refute it, so it must not be trusted more.
    if excess + margin > COMPACT_SIZE or excess + error < -2 * _POINT_SIZE:
        return "smooth", 1.0
    fluxes = sources.heights * np.sqrt(np.prod(sources.variances / core.variances, 1))
    is_all = fluxes.sum() / core.heights[0] > _ALL_THE_LIGHT * light
    if is_all and excess < _POINT_SIZE + error:
        return "points", 1.0
    return ("mixed", 1.0) if excess < _POINT_SIZE else ("smooth", _COMPACT_BOOST)
