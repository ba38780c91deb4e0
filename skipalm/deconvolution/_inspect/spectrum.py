"""What the power spectrum of blurred data says about the scene, and about the noise.

The scene's power is ``S = A w^(-2 exponent) exp(-sum(size_i w_i^2))``. Points have an
exponent of 0, lines 1/2, and steps 1 or more. ``size`` is the variance of the finest
features along each axis, and is negative if the PSF is too wide. The noise's power N
is flat, or falls smoothly towards the highest frequency of each axis. The data's power
is ``|K|^2 S + N``, and Whittle's likelihood fits it to their tapered periodogram.
"""

from collections.abc import Sequence
from copy import copy
from functools import lru_cache, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, linalg, ndimage

from ..._signal.whittle import PowerModel, fit_power, periodogram, power_of, taper
from ..._typing import Array
from .._model import Noise
from .gaps import filled
from .noise import order_of_differences

_CELL_RATIO = {1: 1.08, 2: 1.18}  # Between a cell's frequencies; with more axes, 1.3.
_SHORT = 128  # Along longer axes, a taper moves too little power to matter.
_STEEPEST = 4.0
_MODEL_ERROR = 0.2  # Of a cell's power, however many frequencies it holds.
_CLEANEST = 3e-3  # A spectrum is trusted down to this share of the data's deviation.
_MOST_COLOUR = 4.0  # Of each coefficient.
_LOWEST = 0.3  # Of a PSF's band. Below lies the layout of a scene, and its background.


class Cells(NamedTuple):
    """A PSF's view of the cells: its mean power, and where in each cell that lies."""

    gain: Array
    squares: Array  # Of the frequency along each axis.


class SceneFit(NamedTuple):
    cost: float  # Minus the log-likelihood.
    n_informative: float  # The number of frequencies at which signal beats noise.
    size: Array
    power: Array  # Of the sharp scene in each cell, over the noise's given spectrum.
    colour: Array  # The coefficients of log N.
    signal_share: Array  # Of the power in each cell.

    def loses_to(self, other: "SceneFit", margin: float = 1.0) -> bool:
        """Whether ``other`` is better by more than chance and a crude model explain."""
        return self.cost - other.cost > 5 + margin * 0.01 * other.n_informative


class _Axis(NamedTuple):
    sums: Array  # The matrix that sums frequencies into cells.
    leaks: Array  # The same, with the power that the taper moves between cells.
    squares: Array  # Of the frequencies.


@lru_cache(32)
def _axis(n: int, ratio: float, half: bool) -> _Axis:
    index = np.rint(abs(fft.fftfreq(n)) * n)
    cell = np.unique(np.log1p(index) // np.log(ratio), return_inverse=True)[1]
    kept = n // 2 + 1 if half else n
    sums = leaks = cell[:kept, None] == np.arange(cell.max() + 1)
    if n <= _SHORT:
        leaks = linalg.circulant(abs(fft.fft(taper(n)) / n) ** 2)[:, :kept] @ sums
        leaks[1 : n - kept + 1] += leaks[: kept - 1 : -1]  # From the other half.
    squares = (2 * np.pi * index[:kept] / n) ** 2
    return _Axis(*(a.astype(np.float32) for a in (sums, leaks[:kept], squares)))


def _summed(values: Array, matrices: Sequence[Array]) -> Array:
    for matrix in matrices:
        values = values.reshape(len(matrix), -1).T @ matrix
    return values.ravel().astype(float)


def _folded(psf: Array, shape: tuple[int, ...]) -> Array:
    """Wrap a PSF round a smaller ``shape``, which keeps its spectrum there."""
    for axis, n in enumerate(shape):
        if psf.shape[axis] > n:
            wrap = np.arange(psf.shape[axis]) % n == np.arange(n)[:, None]
            psf = np.moveaxis(np.tensordot(wrap, psf, (1, axis)), 0, axis)
    return psf


def standardised(
    windows: Sequence[Array], noise: Noise, cleanest: float = _CLEANEST
) -> Array:
    """Return the windows less their mean, in units of their noise, and without gaps.

    Margins that hold only gaps are cut off. Other gaps are filled, and get noise too,
    or they would pass for clean data.
    """
    stack = np.array(windows)
    known = ~np.isnan(stack)
    if not known.any():
        return np.zeros(stack.shape, np.float32)
    values = stack[known]
    mean = values.mean()
    unit = max(np.sqrt(noise.variance(mean)), cleanest * values.std()) or 1.0
    stack = ((stack - mean) / unit).astype(np.float32)
    if not known.all():
        box = ndimage.find_objects(known.astype(np.uint8))[0]
        stack, gaps = filled(stack[box], stack.ndim - 1), ~known[box]
        stack[gaps] += np.random.default_rng(0).standard_normal(gaps.sum())
    return stack


class Spectrum:
    """The mean periodogram of windows of one shape, whose noise has a variance of 1."""

    def __init__(self, windows: Array) -> None:
        self.shape = shape = windows[0].shape
        ratio = _CELL_RATIO.get(len(shape), 1.3)
        sums, self._leaks, self._squares = zip(
            *(_axis(n, ratio, i == len(shape) - 1) for i, n in enumerate(shape)),
            strict=True,
        )
        self._sizes = reduce(np.multiply.outer, [s.sum(0) for s in sums]).ravel()
        self.power = _summed(periodogram(windows, shape), sums) / self._sizes
        # A taper makes neighbours alike, and the mean says nothing.
        self.counts = self._sizes.astype(float) * len(windows) / 1.35 ** len(shape)
        self.counts[0] = 0
        self.trusted = self.counts / (1 + _MODEL_ERROR**2 * self.counts)

    def cells(self, psf: Array) -> Cells:
        power = power_of(_folded(psf, self.shape), self.shape) + np.float32(1e-20)
        gain, squares = _summed(power, self._leaks), []
        low, middle = np.quantile(power.ravel()[::7], [0.25, 0.6])
        # A measured PSF's spectrum ends on a plateau, which is only its own noise.
        plateau = 30 * middle if middle < min(5 * low, 1e-5) else 0.0
        for axis, square in enumerate(self._squares):
            matrices = list(self._leaks)
            matrices[axis] = matrices[axis] * square[:, None]
            squares.append(_summed(power, matrices) / gain)
        gain = np.maximum(gain / self._sizes - plateau, 1e-20)
        return Cells(gain, np.array(squares))

    def band(self, cells: Cells) -> float:
        """Return the mean squared frequency of what a PSF lets through."""
        weights = self.counts * cells.gain
        return float(weights @ cells.squares.sum(axis=0) / (weights.sum() or 1)) or 1.0

    def detail(self, psf: Array) -> Self:
        """Return the spectrum without the frequencies that are low for this PSF."""
        cells, result = self.cells(psf), copy(self)
        high = cells.squares.sum(axis=0) >= _LOWEST**2 * self.band(cells)
        result.trusted = self.trusted * high
        return result

    def fit(
        self,
        cells: Cells,
        least_size: Array | float = 0.0,
        colour: Sequence[float] | None = (),
    ) -> SceneFit:
        """Maximise the likelihood. A ``colour`` of None is fitted too."""
        squares, ndim, counts = cells.squares, len(self.shape), self.trusted
        radius = (squares.sum(axis=0) + 1e-12) / self.band(cells)
        shades, power, gain = _shades(squares), self.power, cells.gain
        given = np.exp(np.dot(colour, shades)) if colour else 1.0
        n = len(shades) if colour is None else 1
        power, gain = power / given, gain / given
        # Coefficients: the noise, the scene's level, its exponent and its sizes.
        terms = np.vstack([shades[:n], np.ones_like(radius), -np.log(radius), -squares])
        lower = np.r_[-12, np.zeros(n - 1), -30, 0, np.broadcast_to(least_size, ndim)]
        upper = np.r_[12, [_MOST_COLOUR] * (n - 1), 60, _STEEPEST, [np.inf] * ndim]
        level = (counts * gain) @ power / (counts @ gain**2 + 1e-30)
        start = np.r_[np.zeros(n), np.log(level + 1e-9), 0.5, np.zeros(ndim)]
        ridge = np.r_[20.0, np.ones(n - 1), np.zeros(2 + ndim)]
        model = PowerModel(terms, n, ridge, lower, upper)
        cost, x, noise, scene = fit_power(
            power, counts, gain, model, start, n_steps=25, tol=0.02
        )
        share = scene * gain / (scene * gain + noise)
        return SceneFit(
            cost, float(counts @ share), x[n + 2 :], scene / given, x[:n], share
        )

    def coloured(self, cells: Cells, fit: SceneFit) -> tuple[float, tuple[float, ...]]:
        """Return the noise's power where the signal fades, and its colour about there.

        That power is over the one in the differences in which noise is measured.
        """
        logs = fit.colour @ _shades(cells.squares)
        fading = self.counts * fit.signal_share**2 * (1 - fit.signal_share) + 1e-300
        level = np.average(logs, weights=fading)
        measured = self._as_surveyed(cells, self.power * (1 - fit.signal_share))
        colour = fit.colour[0] - level, *fit.colour[1:]
        return max(float(np.exp(level) / measured), 1.0), tuple(map(float, colour))

    def _as_surveyed(self, cells: Cells, power: Array) -> float:
        sines = np.sin(np.sqrt(cells.squares) / 2).prod(axis=0) + 1e-9
        passed = self._sizes * sines ** (2 * order_of_differences(len(self.shape)))
        return float(np.average(power, weights=passed)) + 1e-30

    def is_flat(self, cells: Cells) -> bool:
        """Whether the three quarters that the PSF passes least are plainly white."""
        order = cells.gain.argsort()
        blocked = order[self.counts[order].cumsum() <= 0.75 * self.counts.sum()]
        count = self.counts[blocked].sum() + 1e-9
        mean = self.counts[blocked] @ self.power[blocked] / count
        return mean < (1.15 + 4 / np.sqrt(count)) * self._as_surveyed(cells, self.power)


def _shades(squares: Array) -> Array:
    """Return the terms of log N: a level, a fall along each axis, and a steeper one."""
    falls = 1 - squares / np.pi**2
    return np.vstack([np.ones_like(falls[0]), falls, falls.prod(axis=0) ** 2])
