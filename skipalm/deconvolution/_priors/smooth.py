"""Priors on differences of the root: for smooth peaks and filaments, and for edges.

Along each axis and each diagonal of two axes, a difference d pays ``w d^2 / 2``. The
weight w falls where d is large nearby in that direction, so a filament is smoothed
along itself but not across, and a bright peak hardly at all.
"""

from functools import reduce
from itertools import combinations
from math import prod

import numpy as np

from ..._compute.jit import kernel
from ..._typing import Array
from .._blocks.measurement import Measurement
from .._inspect.gaps import filled
from .._inspect.spectrum import Spectrum, standardised
from .._model import Noise

# A weight is that of the whole data where the squared differences nearby are 1 / _THETA
# of their expected size, and this many times larger where they vanish.
_THETA, _FLATTEST = 2.0, 16.0
# The squares are taken after smoothing by this share of the PSF's width. Finer detail
# is inferred, not seen, and would otherwise feed its own growth into spikes.
_UNSEEN = 0.5
_WINDOW = 1.1  # They are averaged over this many times the resolution.
_STEEPENING = 0.045, 2.0  # Its range, over the PSF's mean squared frequency.
_MOST_STEEPENING = 16.0  # Beyond this, float32 loses the differences.
_LEAK = 0.1  # The least gain of the PSF, in the metric.
_DAMPING = 0.1  # Of the start, at least. Ringing would take long to die down.
_TAPS = {1: (0.0, -1.0, 1.0), 2: (1.0, -2.0, 1.0)}
_CHUNK = 2048  # Entries that stay in the first cache while all directions pass.


@kernel
def _add_stencils(
    x: Array, weights: Array, strides: Array, taps: Array, edge: int, out: Array
) -> None:
    """Add ``D' W D x`` for the three ``taps`` D along each stride, to ``out``.

    ``x`` and the rows of ``weights`` have ``edge`` more entries at each end. A single
    row serves every stride.
    """
    a, b, c = taps[0], taps[1], taps[2]
    for first in range(0, out.size, _CHUNK):
        target, at = out[first : first + _CHUNK], first + edge
        for j in range(strides.size):
            s, w = strides[j], weights[j % len(weights)]
            x0, x1, x2 = x[at - 2 * s :], x[at - s :], x[at:]
            x3, x4 = x[at + s :], x[at + 2 * s :]
            w1, w2, w3 = w[at - s :], w[at:], w[at + s :]
            for i in range(target.size):
                target[i] += (
                    c * w1[i] * (a * x0[i] + b * x1[i] + c * x2[i])
                    + b * w2[i] * (a * x1[i] + b * x2[i] + c * x3[i])
                    + a * w3[i] * (a * x2[i] + b * x3[i] + c * x4[i])
                )


def directions(ndim: int) -> Array:
    """Return the axes, and then the diagonals of each pair of them, as rows."""
    axes = np.eye(ndim, dtype=int)
    pairs = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
    return np.array([*axes, *pairs])


def _response(frequencies: list[Array], order: int) -> tuple[Array, Array]:
    """Return the power of all the differences together, and that of the Laplacian."""
    rows = directions(len(frequencies)).tolist()
    turns = [
        sum(n * w for n, w in zip(row, frequencies, strict=True) if n) for row in rows
    ]
    powers = [4 * np.sin(turn / 2) ** 2 for turn in turns]
    lengths = [sum(map(abs, row)) for row in rows]
    terms = [(p / n) ** order for p, n in zip(powers, lengths, strict=True)]
    return reduce(np.add, terms), reduce(np.add, powers[: len(frequencies)])


def _stationary(
    data: Measurement, seen: Array, typical: float, order: int
) -> tuple[float, ...]:
    """Return the weight and the steepening that suit the data as a whole.

    They bring the prior closest to the scene's spectrum, at the frequencies where the
    choice matters. Also return the share of the frequencies that the data then decide.
    """
    noise = data.noise
    if noise.gain:  # Anscombe's transform.
        photons = np.maximum(noise.gain * seen + noise.constant, 0) / noise.gain**2
        even = 2 * np.sqrt(photons + 0.375)
    else:
        even = seen / np.float32(np.sqrt(noise.constant))
    spectrum = Spectrum(standardised([even], Noise(0.0, 1.0), cleanest=0.0))
    cells = spectrum.cells(data.psf)
    scene = spectrum.fit(cells, colour=noise.colour).power + 1e-30
    response, laplacian = _response(list(np.sqrt(cells.squares)), order)
    response, counts, gain = response + 1e-30, spectrum.counts, cells.gain
    kept = scene * gain / (1 + scene * gain)
    matters = counts * kept**2 * (1 - kept) / gain + 1e-300
    band = spectrum.band(cells)
    options = np.zeros(1)
    if order == 2 and seen.ndim > 1:
        options = np.minimum(np.geomspace(*_STEEPENING, 12) / band, _MOST_STEEPENING)
    shapes = response * (1 + options[:, None] * laplacian) ** 2
    logs = -np.log(scene * shapes)
    means = logs @ matters / matters.sum()
    best = np.argmin((logs - means[:, None]) ** 2 @ matters)
    # With nothing but noise, smooth over some tens of the PSF's widths.
    weight = min(np.exp(means[best]), 1 / (band / 100) ** order)
    decided = counts @ (gain / (gain + weight * shapes[best])) / (counts.sum() or 1)
    return 4 * typical * weight, options[best], max(decided, 1 / seen.size)


class Differences:
    """The prior, with differences of ``order`` 1 for edges or 2 for smooth scenes.

    ``strength`` multiplies it, and ``theta`` divides the squared difference from which
    on the weights fall. Scenes whose spectrum falls faster than the differences allow
    for are sharpened by a Laplacian first. ``seen`` is the part of the data that this
    prior is to explain, if not all.
    """

    n_rounds = 3

    def __init__(
        self,
        data: Measurement,
        order: int,
        strength: float,
        theta: float,
        seen: Array | None = None,
    ) -> None:
        self.data, self.strength, self.theta = data, strength, theta
        grid, self.excess = data.grid, data.excess
        if seen is not None:
            whole = grid.padded(filled(seen, seen.ndim), "symmetric")
            self.excess = whole - data.background
        smoothed = np.maximum(data.operator.adjoint(self.excess), 0) + np.float32(1e-6)
        self.typical = float(np.average(data.information(smoothed), weights=smoothed))
        self.weight, self.steepening, self.decided = map(
            float,
            _stationary(data, data.seen if seen is None else seen, self.typical, order),
        )
        response, laplacian = _response(
            [(2 * np.pi * f).astype(np.float32) for f in grid.frequencies], order
        )
        self.response = response * (1 + self.steepening * laplacian) ** 2
        resolution = self.decided ** (-1 / grid.ndim) / np.sqrt(2 * np.pi)
        self.window = grid.window(_WINDOW * resolution)
        self.seen = grid.window(_UNSEEN * data.widths) * (
            1 + self.steepening * laplacian
        )

        rows = directions(grid.ndim)
        self.shares = (1 / abs(rows).sum(axis=1) ** order).tolist()
        self.strides = rows @ [prod(grid.shape[i + 1 :]) for i in range(grid.ndim)]
        self.taps = np.array(_TAPS[order], np.float32)
        self.edge = 2 * int(self.strides.max())
        size = prod(grid.shape) + 2 * self.edge
        self.weights = np.zeros((len(rows), size), np.float32)
        self._padded = np.zeros(size, np.float32)
        self._steep = np.full((1, size), self.steepening, np.float32)
        # Differences are taken along the flat array, and must not cross its seams.
        self.valid = np.pad(np.ones(np.subtract(grid.shape, 4), np.float32), 2).ravel()
        # The root modulates the PSF's spectrum, and so widens that of the curvature.
        passed = (
            4
            * data.most_information
            * (abs(data.operator.transfer) + np.float32(_LEAK))
        )
        stiffness = np.float32(_FLATTEST * strength * self.weight)
        self.inverse_metric = 1 / (passed + stiffness * self.response)

    def start(self) -> Array:
        """Return the root of Wiener's estimate."""
        data = self.data
        damping = np.float32(self.weight / 4 / self.typical) * self.response
        power = (data.operator.transfer * data.operator.transfer.conj()).real
        damping = damping + _DAMPING * (1 - np.sqrt(power))
        light = data.grid.filter(
            self.excess, data.operator.transfer.conj() / (power + damping)
        )
        variance = self.decided * data.dark_variance
        return np.sqrt((light + np.sqrt(light * light + variance)) / 2 + 1e-12)

    def _stencils(
        self, x: Array, weights: Array, n: int, taps: Array, out: Array
    ) -> Array:
        self._padded[self.edge : -self.edge] = x.ravel()
        _add_stencils(
            self._padded, weights, self.strides[:n], taps, self.edge, out.ravel()
        )
        return out

    def _sharpened(self, x: Array) -> Array:
        if not self.steepening:
            return x
        first = np.array(_TAPS[1], np.float32)
        return self._stencils(x, self._steep, x.ndim, first, x.copy())

    def adapt(self, root: Array, blurred: Array) -> None:
        grid, edge, size = self.data.grid, self.edge, root.size
        x = self._padded
        x[edge:-edge] = grid.filter(root, self.seen).ravel()
        expected = self.decided / self.weight / len(self.strides)
        a, b, c = self.taps
        for row, s, share in zip(self.weights, self.strides, self.shares, strict=True):
            d = a * x[edge - s :][:size] + b * x[edge:-edge] + c * x[edge + s :][:size]
            d *= d
            d *= self.valid
            energy = grid.filter(d.reshape(root.shape), self.window).ravel()
            energy *= np.float32(_THETA * share / expected)
            np.abs(energy, out=energy)
            energy += 1 / (_FLATTEST * self.theta)
            weights = np.divide(self.valid, energy, out=row[edge:-edge])
            weights *= self.strength * self.weight * share

    def gradient(self, root: Array) -> Array:
        total = np.zeros_like(root)
        n = len(self.strides)
        self._stencils(self._sharpened(root), self.weights, n, self.taps, total)
        return self._sharpened(total)

    def direction(self, gradient: Array) -> Array:
        return self.data.grid.filter(gradient, self.inverse_metric)

    def light(self, root: Array, blurred: Array) -> Array:
        return root * root
