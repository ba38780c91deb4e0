"""The tuned kernel block: a fit to the edges of the sharp images."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..._compute.dense import inner
from ..._compute.fourier import Fourier
from ..._typing import Array
from ...engine._problem import BaseBlock, along
from ...prox import Box
from .._model import DataTerm, around_origin
from .._poses import Poses
from .._priors.edges import Edges
from . import constants
from .constants import KernelPrior, Style
from .scene import Level


class Moments(NamedTuple):
    """The misfit of derivatives, as a function of the kernel."""

    lags: Array  # Its Hessian is a convolution with these.
    gradient: Array  # At the present kernel. Both have a first axis for the kernels.
    variance: float  # Of one residual.


def emphasis(term: DataTerm, spectra: Array, style: Style, each: bool) -> Array:
    """Return how much each frequency counts, given the ``spectra`` of the data.

    With ``each``, that depends on the sample, as a patch may show edges of one angle.
    """
    down, right = term.grid.frequencies
    power = np.square(abs(spectra)).sum(axis=1)
    power = power if each else power.sum(axis=0, keepdims=True)
    power *= Edges(2).power(down, right)
    power = ndimage.gaussian_filter(power, constants.WHITENING_BLUR, axes=(1, 2))
    floor = np.median(power, (1, 2), keepdims=True) + (1e-12 * power.max() or 1.0)
    weights = (1 + power / floor) ** -style.whitening
    if term.grid.shape[0] > 1:
        a, b = np.sin(np.pi * down) ** 2, np.sin(np.pi * right) ** 2
        oblique = 4 * a * b / np.maximum(a + b, 1e-12) ** 2
        weights *= (oblique + constants.AXIS_FLOOR) ** style.axes
    return weights


def moments(
    term: DataTerm,
    kernel: Array,
    images: Array,
    weights: Array,
    evenness: float,
) -> Moments:
    """Correlate the derivatives of ``images`` with themselves and with the residual.

    Intensities would give nearly all the weight to the lowest frequencies. ``kernel``
    serves all samples, or is a stack with one for each.
    """
    shape, (height, width) = kernel.shape[-2:], term.seen.shape[2:]
    used = np.s_[
        ..., : height + 2 * term.grid.corner[0], : width + 2 * term.grid.corner[1]
    ]
    sources = (images, used), (term.residual, term.grid.inside)
    axes = (3, 2) if height > 1 else (3,)
    derivatives = np.zeros((2, len(axes), *term.data.shape), np.float32)
    for (source, part), outs in zip(sources, derivatives, strict=True):
        for axis, out in zip(axes, outs, strict=True):
            values, out = source[part].swapaxes(axis, 3), out[part].swapaxes(axis, 3)
            np.subtract(values[..., 1:], values[..., :-1], out=out[..., :-1])
    if evenness:
        busy = np.square(derivatives[0]).sum(axis=0)
        busy = ndimage.uniform_filter(busy, shape, axes=(2, 3)).clip(0)
        counts = 1 / (1 + evenness * busy / (busy.mean() or 1))
        derivatives *= np.sqrt(counts / counts.mean())
    variance = inner(derivatives[1], derivatives[1]) / len(axes) / term.seen.size
    spectra = term.grid.forward(derivatives)
    spectra *= spectra[0].conj()
    spectra = spectra.sum(axis=(1, 3))
    if kernel.ndim == 2:
        spectra = spectra.sum(axis=1, keepdims=True)
    power = spectra[0].real
    spectra *= weights * (power.sum() / ((weights * power).sum() or 1))
    lags, cross = term.grid.backward(spectra)
    wide = around_origin(tuple(2 * n - 1 for n in shape), term.grid.shape)
    own = around_origin(shape, term.grid.shape)
    return Moments(lags[:, *wide], cross[:, *own], variance)


class KernelBlock(BaseBlock):
    """The kernel, which is non-negative but free in its sum.

    Projecting on the simplex instead would spread lost mass over the background.
    """

    capped = True

    def __init__(
        self, start: Array, fit: Moments, prior: KernelPrior, noise: float
    ) -> None:
        super().__init__("kernel", self._entries(start), Box(0, np.inf))
        n, height, width = self.shape = fit.gradient.shape
        # Dividing by the diagonal keeps every quantity near 1.
        diagonals = fit.lags[:, height - 1, width - 1, None, None]
        unit = float(diagonals.sum()) or 1.0
        grid = tuple(fft.next_fast_len(n, real=True) for n in fit.lags.shape[1:])
        self.fourier = fourier = Fourier(grid, np.float32)
        self.placed = np.zeros((n, *grid), np.float32)
        self.corner = np.s_[:, :height, :width]
        rows, columns = around_origin(fit.lags.shape[1:], grid)
        self.placed[:, rows, columns] = fit.lags / unit
        self.power = fourier.forward(self.placed)
        self.placed.fill(0)
        self.offset = self._gather(fit.gradient / unit) - self._hessian(self.x)
        strength = ndimage.gaussian_filter(start, constants.STRENGTH_BLUR) / start.max()
        cut = prior.cut * np.sqrt(fit.variance / abs(unit))
        self.offset += cut / (1 + prior.relief * self._entries(strength))
        # Without this, noise breaks a trail into dots.
        noisiness = min(noise, constants.MOST_NOISE) / constants.SMOOTH_NOISE
        roughness = Edges(2).power(fourier.down, fourier.right)
        penalty = prior.ridge + prior.smoothness * noisiness**2 * roughness
        self.power += diagonals / unit * penalty.astype(np.float32)

    def _entries(self, kernel: Array) -> Array:
        """Return the entries that are free."""
        return kernel.astype(np.float32)

    def _spread(self, x: Array) -> Array:
        """Return the kernel of each sample."""
        return x

    def _gather(self, kernels: Array) -> Array:
        """Apply the adjoint of ``_spread``."""
        return kernels[0]

    def _hessian(self, x: Array) -> Array:
        self.placed[self.corner] = self._spread(x)
        spectrum = self.power * self.fourier.forward(self.placed)
        return self._gather(self.fourier.backward(spectrum)[self.corner])

    @cached_property
    def bound(self) -> float:
        return float(abs(self.power).max())

    def gradient(self, z: Array) -> Array:
        return self._hessian(z) + self.offset

    def lipschitz(self) -> float:
        return self.bound

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        return along(x - z, inner(x - z, self._hessian(x - z)))


class PoseBlock(KernelBlock):
    """The same for the weights of poses, on a level in patches.

    Only the poses near those in use are free, which keeps the map to kernels small.
    """

    def __init__(
        self,
        start: Array,
        fit: Moments,
        prior: KernelPrior,
        level: Level,
        perspective: float,
    ) -> None:
        self.free = ndimage.maximum_filter(start > 0, 3)
        poses = Poses.of(start, perspective, self.free)
        self.matrix = poses.matrix(level.places, fit.gradient.shape[1:], fair=True)
        self.adjoint = self.matrix.T
        super().__init__(start, fit, prior, level.noise)

    def _entries(self, kernel: Array) -> Array:
        return kernel[self.free].astype(np.float32)

    def _spread(self, x: Array) -> Array:
        return (self.matrix @ x).reshape(self.shape)

    def _gather(self, kernels: Array) -> Array:
        return self.adjoint @ kernels.ravel()

    @cached_property
    def bound(self) -> float:
        """The largest eigenvalue, by the power method, with some to spare."""
        vector = self.x
        for _ in range(6):
            vector = self._hessian(vector / (np.linalg.norm(vector) or 1))
        return 1.2 * float(np.linalg.norm(vector))
