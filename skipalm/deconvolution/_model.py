"""The model of every measurement: a blur, and a data term that compares it with X.

All of it serves any number of axes. Arrays may have further axes in front, for samples
and channels.
"""

from functools import cached_property, lru_cache, partial, reduce
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .._compute.elementary import log32
from .._compute.fourier import Fourier
from .._compute.jit import kernel
from .._compute.threads import parallel_sum
from .._typing import Array


@lru_cache(64)
def around_origin(shape: tuple[int, ...], grid: tuple[int, ...]) -> tuple[Array, ...]:
    """Return the index that wraps a centred ``shape`` round the origin of ``grid``."""
    offsets = (np.arange(n) - n // 2 for n in shape)
    return np.ix_(*(o % size for o, size in zip(offsets, grid, strict=True)))


class Grid:
    """The places of the sharp data, and their Fourier transform.

    Around what was ``seen`` lies a margin, of at least ``spare`` entries on both sides
    together, which holds the unseen light that blurs into the data. Without one the
    data wrap round.
    """

    def __init__(
        self, seen: tuple[int, ...], spare: Any = None, dtype: Any = np.float32
    ) -> None:
        self.shape, self.ndim, self.dtype = seen, len(seen), dtype
        self.corner = (0,) * len(seen)
        if spare is not None:
            sizes = np.add(seen, spare).tolist()
            self.shape = tuple(fft.next_fast_len(n, real=True) for n in sizes)
            self.corner = tuple(int(n) // 2 for n in spare)
        spans = list(zip(self.corner, seen, self.shape, strict=True))
        self.margins = [(first, size - first - n) for first, n, size in spans]
        self.inside: tuple[EllipsisType | slice, ...] = (
            ...,
            *(slice(first, first + n) for first, n, _ in spans),
        )
        if self.ndim > 1:
            self.planes = Fourier(self.shape[-2:], dtype)

    @cached_property
    def frequencies(self) -> list[Array]:
        """For each axis, the cycles per entry. They broadcast to a spectrum."""
        if self.ndim == 1:
            return [fft.rfftfreq(self.shape[0])]
        leading = [
            fft.fftfreq(n).reshape(-1, *[1] * (self.ndim - 1 - axis))
            for axis, n in enumerate(self.shape[:-2])
        ]
        return [*leading, self.planes.down, self.planes.right]

    def padded(self, seen: Array, mode: Any = "constant") -> Array:
        """Return ``seen`` with the margins, filled as by ``numpy.pad``."""
        return np.pad(seen, [(0, 0)] * (seen.ndim - self.ndim) + self.margins, mode)

    def forward(self, values: Array) -> Array:
        """Return the spectrum."""
        if self.ndim == 1:
            return fft.rfft(values)
        spectrum = self.planes.forward(values)
        for axis in range(values.ndim - self.ndim, values.ndim - 2):
            spectrum = self.planes.across(spectrum, axis)
        return spectrum

    def backward(self, spectrum: Array) -> Array:
        """Return the values. ``spectrum`` may be overwritten."""
        if self.ndim == 1:
            return fft.irfft(spectrum, self.shape[0])
        for axis in range(spectrum.ndim - self.ndim, spectrum.ndim - 2):
            spectrum = self.planes.across(spectrum, axis, inverse=True)
        return self.planes.backward(spectrum)

    def filter(self, values: Array, transfer: Array) -> Array:
        """Return ``values`` with their spectrum multiplied by ``transfer``."""
        spectrum = self.forward(values)
        spectrum *= transfer
        return self.backward(spectrum)

    def transfer(self, kernel: Array) -> Array:
        """Return the spectrum of a centred kernel, or those of a stack."""
        placed = np.zeros(kernel.shape[: -self.ndim] + self.shape, self.dtype)
        index: Any = ..., *around_origin(kernel.shape[-self.ndim :], self.shape)
        placed[index] = kernel
        return self.forward(placed)

    def lags(self, spectra: Array, shape: tuple[int, ...]) -> Array:
        """Sum ``spectra`` over the samples; return the lags in a centred ``shape``."""
        total = spectra.sum(axis=tuple(range(spectra.ndim - self.ndim)))
        return self.backward(total)[around_origin(shape, self.shape)]

    def window(self, widths: Array | float) -> Array:
        """Return the spectrum of a Gaussian with these standard deviations."""
        pairs = zip(self.frequencies, np.broadcast_to(widths, self.ndim), strict=True)
        factors = [
            np.exp((np.cos(2 * np.pi * f) - 1) * s**2).astype(self.dtype)
            for f, s in pairs
        ]
        window = reduce(np.multiply, factors)
        # Subnormal numbers would slow the FFT down many times.
        return np.where(window > 1e-12, window, self.dtype(0))


class Convolution:
    """The blur operator K, for one kernel everywhere.

    Blocks need only ``apply``, ``adjoint`` and ``transfer``. For a blur that varies
    over the picture, the last is that of a typical kernel, and serves as a metric.
    """

    def __init__(self, grid: Grid, kernel: Array) -> None:
        self.grid, self.kernel, self.transfer = grid, kernel, grid.transfer(kernel)

    @cached_property
    def _conjugate(self) -> Array:
        return self.transfer.conj()

    def apply(self, sharp: Array) -> Array:
        """Return ``K sharp``."""
        return self.grid.filter(sharp, self.transfer)

    def adjoint(self, residual: Array) -> Array:
        """Return ``K' residual``, the correlation with the kernel."""
        return self.grid.filter(residual, self._conjugate)


class Noise(NamedTuple):
    """The variance of a value is ``max(gain * mean + constant, floor)``.

    ``gain`` is the value of one photon, or 0 for Gaussian noise. A camera's offset
    makes ``constant`` negative, and its read noise makes it positive. Noise that
    neighbours share has a ``colour``, the coefficients of its log spectrum. Its
    variance is then that of white noise with its power where the signal fades into it.
    """

    gain: float
    constant: float
    floor: float = 0.0  # It is never below the variance of a tenth of a photon.
    colour: tuple[float, ...] = ()

    @property
    def least(self) -> float:
        return max(self.floor, 0.1 * self.gain**2)

    def variance(self, mean: Array | float) -> Array:
        return np.maximum(self.gain * mean + self.constant, self.least)

    def in_units(self, origin: float, unit: float) -> "Noise":
        """Return the noise of ``(x - origin) / unit``."""
        constant = self.constant + self.gain * origin
        return self._replace(
            gain=self.gain / unit,
            constant=constant / unit**2,
            floor=self.floor / unit**2,
        )


@kernel
def _squares(
    arrays: tuple[Array, ...], ceiling: float, scale: float, start: int, stop: int
) -> float:
    """Cover a range of each plane. The planes of the weights repeat."""
    model, data, weights, out = arrays
    total, factor = 0.0, data.dtype.type(scale)
    for plane in range(len(data)):
        seen, drawn, target = data[plane], model[plane], out[plane]
        counts = weights[plane % len(weights)]
        for i in range(np.uintp(start), np.uintp(stop)):
            error = drawn[i] - seen[i]
            weighted = error * counts[i] * factor
            target[i] = 0 if (seen[i] >= ceiling) & (error > 0) else weighted
            total += np.float64(target[i]) * error
    return total


@kernel
def _deviance(
    model: Array, data: Array, weights: Array, ceiling: float, noise: Array, out: Array
) -> float:
    """The variance is ``least`` up to the mean ``knee``, and rises by ``gain``."""
    real = np.float32
    total, gain, knee, least = 0.0, noise[0], noise[1], noise[2]
    for plane in range(len(data)):
        values, means, target = data[plane], model[plane], out[plane]
        counts = weights[plane % len(weights)]
        for i in range(values.size):
            seen, mean = values[i], means[i]
            weight = real(0) if (seen >= ceiling) & (mean > seen) else counts[i]
            first, last = max(seen, knee), max(mean, knee)
            base, variance = least + gain * (first - knee), least + gain * (last - knee)
            target[i] = weight * (mean - seen) / variance
            # The integral of that from ``seen`` to ``mean``, below and above the knee.
            low, high = min(seen, knee) - seen, min(mean, knee) - seen
            below = (high - low) * (high + low) / least
            length = (last - first) / base
            growth = gain * length
            series = real(1 / 3) - growth * (real(1 / 4) - growth * real(1 / 5))
            exact = (growth - log32(variance / base)) / (growth * growth + real(1e-20))
            half = real(0.5) - growth * series if abs(growth) < real(0.08) else exact
            above = base * length * half + (first - seen) * (real(1) - growth * half)
            total += weight * (below + real(2) * length * above)
    return total


class DataTerm:
    """The deviance of a model m of the data x, for noise of the variance V::

        D(m) = 2 sum_i w_i integral from x_i to m_i of (t - x_i) / V(t) dt

    It is the weighted sum of squares if V is constant, and Poisson's deviance if V(t)
    is t (Wedderburn's quasi-likelihood). The weight w is 0 in the margins and where
    ``known`` is False. An x of ``ceiling`` or more is saturated: any larger m fits it.

    ``data``, ``weights`` and ``residual`` cover the whole grid.
    """

    def __init__(
        self,
        grid: Grid,
        data: Array,
        known: Array,
        ceiling: float = np.inf,
        noise: Noise = Noise(0.0, 1.0),  # noqa: B008
    ) -> None:
        self.grid, self.data = grid, np.ascontiguousarray(data)
        self.ceiling, self.noise = ceiling, noise
        if known.all():
            known = known[(slice(1),) * (known.ndim - grid.ndim)]
        self.weights = grid.padded(known.astype(data.dtype))
        self.residual = np.zeros_like(self.data)

    @property
    def seen(self) -> Array:
        """The data without the margins."""
        return self.data[self.grid.inside]

    def errors(self, model: Array) -> Array:
        """Return ``model - x`` without the margins; it is 0 where any value fits."""
        errors = model[self.grid.inside] - self.seen
        counted = self.weights[self.grid.inside] > 0
        errors *= counted & ((self.seen < self.ceiling) | (errors < 0))
        return errors

    def deviance(self, model: Array) -> float:
        """Return D, and set ``residual`` to the gradient of D / 2."""
        size, (gain, constant, *_) = int(np.prod(self.grid.shape)), self.noise
        model, data, weights, out = arrays = tuple(
            np.ascontiguousarray(a).reshape(-1, size)
            for a in (model, self.data, self.weights, self.residual)
        )
        if not gain:
            task = partial(_squares, arrays, self.ceiling, 1 / constant)
            return parallel_sum(task, size, work=15 * data.size)
        least = self.noise.least
        noise = np.array([gain, (least - constant) / gain, least], np.float32)
        return _deviance(model, data, weights, self.ceiling, noise, out)
