"""The misfit in the noise's own spectrum: generalised least squares.

For autoregressive noise with the prediction-error filter a, the loss is
``|a * (x - sum_j d_j * v_j)|^2 / 2``. That is the plain loss for the signal ``a * x``
and the atoms ``a * d_j``, which are longer, and lie in the range of that convolution.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg, ndimage

from ..._typing import Array, Matrix
from ...engine._settings import Settings
from .._coder import Alphas, Batch, Coder, Encoded, Learning, LocalCoder, Past, Settled
from .._objective import Objective
from .._outputs import by_atom
from .._sliding.problem import SlidingProblem
from .._sliding.target import Target
from .noise import spread_over

_MOST_ORDER = 16
_MOST_WINDOWS, _TRIMMINGS = 1 << 16, 3
_KEPT = 1 / 3  # Of the windows.
_FLOOR = 1e-3  # White noise, as a share of the variance. It keeps stop bands closed.


def whitening_filter(target: Target) -> Array:
    """Return the filter that whitens the noise, and keeps its variance.

    It regresses each value on those before it, as many as the gaps leave room for.
    Only the third of the windows with the least Mahalanobis distance count, to leave
    events out. That biases nothing, as the choice ignores the value to be predicted.
    """
    canvas, length = target.canvas, target.canvas.atom_shape[2]
    seen = target.seen
    room = canvas.shapes[:, 1].min() - length if canvas.circular else length
    order = min(_MOST_ORDER, max(length // 2, 2), room) // 2 * 2
    while (
        order > 0 and 2 * ndimage.minimum_filter1d(seen, order + 1).sum() < seen.sum()
    ):
        order -= 2
    if order < 2:
        raise ValueError(
            "whiten=True needs runs of observed values, in signals longer than the "
            "atoms. Interpolate the short gaps of X, or set whiten=False."
        )
    whole = ndimage.minimum_filter1d(seen, order + 1, mode="constant")
    centres = spread_over(np.flatnonzero(whole), _MOST_WINDOWS)
    windows = target.values[centres[:, None] + order // 2 - np.arange(order + 1)]
    windows = windows[windows.any(axis=1)].astype(np.float64)
    if len(windows) <= 4 * order:
        return np.ones(1)
    windows /= abs(windows).max()
    past = windows[:, 1:]
    distances = np.einsum("ij,ij->i", past, past)
    for _ in range(_TRIMMINGS):
        kept = windows[distances <= np.quantile(distances, _KEPT)]
        moments = kept.T @ kept / len(kept)
        moments += (_FLOOR * moments[0, 0] + 1e-30) * np.eye(order + 1)
        precision = np.linalg.inv(moments[1:, 1:])
        distances = np.einsum("ij,ij->i", past @ precision, past)
    taps = np.r_[1, -precision @ moments[1:, 0]]
    return taps * np.sqrt(moments[0, 0] / (taps @ moments[0]))


def whitened(item: Array, taps: Array, circular: bool) -> Array:
    """Filter signals. Where the filter reaches a gap or an end, the result is NaN."""
    mode = "wrap" if circular else "constant"
    return ndimage.convolve1d(item, taps, mode=mode, cval=np.nan)


def _norms(atoms: Array) -> Array:
    return np.sqrt(np.square(atoms).sum(axis=(1, 2, 3), keepdims=True)) + 1e-300


@dataclass(frozen=True)
class Whitener:
    """Filters atoms, and undoes that. Either way they keep their norms."""

    taps: Array
    length: int  # Of an atom, before the filter.

    @cached_property
    def _matrix(self) -> Array:
        return linalg.convolution_matrix(self.taps, self.length)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self._matrix)

    def filtered(self, atoms: Array) -> Array:
        return atoms @ self._matrix.T * self.gains(atoms)[:, None, None, None]

    def gains(self, atoms: Array) -> Array:
        """Return the factor from the codes of the filtered atoms to their own."""
        return (_norms(atoms) / _norms(atoms @ self._matrix.T)).ravel()

    def restored(self, filtered: Array) -> Array:
        atoms = filtered @ self._inverse.T
        return atoms * (_norms(filtered) / _norms(atoms))

    def denoised(self, atoms: Array, variances: Array, model: Objective) -> Array:
        """Shrink the parts of the atoms that the filter hid from the fit.

        This is Wiener's filter for atoms with a flat spectrum, if each value of a
        filtered one has an error of its entry in ``variances``.
        """
        _, gains, basis = np.linalg.svd(self._free(model), full_matrices=False)
        basis = basis @ self._allowed(model).T
        raw = result = atoms @ basis.T * self.gains(atoms)[:, None, None, None]
        n_values = self.length * (1 if model.rank_one else atoms.shape[1])
        for _ in range(3):
            signal = gains**2 * _norms(result) ** 2 / n_values
            result = raw * signal / (signal + variances[:, None, None, None] + 1e-300)
        used = result.any(axis=(1, 2, 3), keepdims=True)
        return np.where(used, result @ basis * (_norms(atoms) / _norms(result)), atoms)

    def _allowed(self, model: Objective) -> Array:
        """Return orthonormal columns that span the waveforms before the filter."""
        ones = np.ones((1, self.length))
        return linalg.null_space(ones) if model.zero_mean else np.eye(self.length)

    def _free(self, model: Objective) -> Array:
        return self._matrix @ self._allowed(model)

    def objective(self, model: Objective) -> Objective:
        """Return the objective of the filtered atoms."""
        span = linalg.qr(self._free(model), mode="economic")[0].T
        return replace(model, zero_mean=False, span=span)


def _scaled(codes: Matrix | None, factors: Array) -> Matrix | None:
    return None if codes is None else by_atom(codes, factors)


@dataclass(frozen=True)
class WhitenedCoder:
    """A coder of filtered samples, which speaks of unfiltered atoms and their codes."""

    inner: Coder
    whitener: Whitener
    noise: float = 0.0  # Its deviation after the filter, in the units of the target.

    def _inward(self, atoms: Array, model: Objective) -> tuple[Array, Objective]:
        return self.whitener.filtered(atoms), self.whitener.objective(model)

    def artefacts(self) -> Array:
        return self.inner.artefacts()

    def first_atoms(
        self, count: int, model: Objective, rng: np.random.RandomState
    ) -> Array:
        atoms = self.inner.first_atoms(count, self.whitener.objective(model), rng)
        return self.whitener.restored(atoms)

    def alphas(self, atoms: Array, model: Objective) -> Alphas:
        return self.inner.alphas(*self._inward(atoms, model))

    def learning(
        self,
        atoms: Array,
        codes: Matrix | None,
        model: Objective,
        *,
        classic: bool,
        rng: np.random.RandomState,
    ) -> Learning:
        whitener, (filtered, inward) = self.whitener, self._inward(atoms, model)
        codes = _scaled(codes, 1 / whitener.gains(atoms))
        inner = self.inner.learning(filtered, codes, inward, classic=classic, rng=rng)

        def solution() -> tuple[Array, Matrix | None]:
            filtered, codes = inner.solution()
            atoms = whitener.restored(filtered)
            if isinstance(inner.problem, SlidingProblem):
                usage = inner.problem.components.usage
                variances = self.noise**2 / np.where(usage > 0, usage, np.inf)
                atoms = whitener.denoised(atoms, variances, model)
            return atoms, _scaled(codes, whitener.gains(atoms))

        return Learning(inner.problem, solution)

    def settle(
        self, atoms: Array, codes: Matrix | None, model: Objective, settings: Settings
    ) -> Settled:
        gains = self.whitener.gains(atoms)
        filtered, model = self._inward(atoms, model)
        settled = self.inner.settle(
            filtered, _scaled(codes, 1 / gains), model, settings
        )
        return settled._replace(codes=_scaled(settled.codes, gains))

    def encode(self, atoms: Array, model: Objective, settings: Settings) -> Encoded:
        inner = cast(LocalCoder, self.inner)
        found = inner.encode(self.whitener.filtered(atoms), model, settings)
        return found._replace(codes=_scaled(found.codes, self.whitener.gains(atoms)))

    def learn_batch(
        self,
        atoms: Array,
        model: Objective,
        settings: Settings,
        past: Past,
        rng: np.random.RandomState,
    ) -> Batch:
        inner = cast(LocalCoder, self.inner)
        batch = inner.learn_batch(*self._inward(atoms, model), settings, past, rng)
        return batch._replace(atoms=self.whitener.restored(batch.atoms))
