"""Atoms from the events that recur in a recording.

One piece of a noisy recording is mostly noise, and an atom that starts from it learns
that noise by heart. The mean of several pieces that resemble each other is not.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import fft, ndimage, signal

from ..._compute.dense import gram
from ..._typing import Array
from .._objective import Objective, mixed
from .._sliding.canvas import Canvas
from .._start import Source, varied_atoms
from .places import LEAST_PLACES

_PIECES_PER_ATOM, _LEAST_PIECES, _MOST_PIECES = 24, 96, 512
_ALIKE = 0.85  # Of the cosine of those best pieces.
_ALIGNMENTS = 2
_WHOLE, _HOLLOW = 0.97, 0.2  # Of a waveform's energy.
_NEARLY = 0.7  # Of the best group's score. The seed chooses among those above it.


def local_peaks(profile: Array, reach: int) -> Array:
    """Return the positive peaks of ``profile``, more than ``reach`` apart."""
    # A running maximum first, as sorting all the small peaks would take longer.
    highest = profile == ndimage.maximum_filter1d(profile, 2 * reach + 1)
    padded = np.pad(np.maximum(profile, 0) * highest, 1)
    return signal.find_peaks(padded, distance=reach + 1)[0] - 1


def cut(planes: Array, centres: Array, length: int) -> Array:
    """Return the pieces round ``centres``, of shape (n, channels, length)."""
    cells = centres[:, None] + np.arange(length) - length // 2
    return planes.take(cells, axis=1, mode="clip").swapaxes(0, 1).astype(np.float64)


def unit(atom: Array) -> Array:
    """Return ``atom`` with the norm 1, unless it is zero."""
    return atom / (np.linalg.norm(atom) or 1)


class Pieces:
    """Pieces twice as long as an atom, within which an atom is sought."""

    def __init__(self, values: Array) -> None:
        self.values, self.length = values, values.shape[2] // 2
        self.n_fft = fft.next_fast_len(values.shape[2], real=True)
        self.spectra = fft.rfft(values.astype(np.float32), self.n_fft)

    @property
    def cores(self) -> Array:
        first = (self.length + 1) // 2
        return self.values[:, :, first : first + self.length]

    def windows(self, chosen: Array, lags: Array) -> Array:
        view = np.lib.stride_tricks.sliding_window_view(
            self.values, self.length, axis=2
        )
        return view[chosen, :, lags]

    def match(self, atom: Array, floor: float) -> tuple[Array, Array, Array]:
        """Return each piece's best lag, and the correlation and the cosine there."""
        spectrum = fft.rfft(atom.astype(np.float32), self.n_fft).conj()
        products = np.einsum("ncf,cf->nf", self.spectra, spectrum)
        correlations = np.maximum(
            fft.irfft(products, self.n_fft)[:, : self.length + 1], floor
        )
        every, lags = np.arange(len(correlations)), abs(correlations).argmax(axis=1)
        heights = correlations[every, lags].astype(np.float64)
        windows = self.windows(every, lags)
        norms = np.sqrt(np.einsum("nct,nct->n", windows, windows))
        return (
            lags,
            heights,
            abs(heights) / np.maximum(norms, 1e-6 * norms.max() + 1e-300),
        )

    def subtract(self, atom: Array, chosen: Array, lags: Array, heights: Array) -> None:
        for i in chosen:
            self.values[i, :, lags[i] : lags[i] + self.length] -= heights[i] * atom
        self.spectra[chosen] = fft.rfft(
            self.values[chosen].astype(np.float32), self.n_fft
        )


def _most_typical(
    cores: Array, n_neighbours: int, floor: float, rng: np.random.RandomState
) -> Array:
    """Return the mean of a group of pieces that explain nearly most of each other."""
    products = np.maximum(gram(cores.reshape(len(cores), -1)), floor)
    norms = np.sqrt(np.diag(products)) + 1e-150
    cosines = products / np.outer(norms, norms)
    # No piece counts for more than a strong one, so that a loud pair cannot win.
    support = np.square(np.square(cosines)) * np.minimum(norms, np.quantile(norms, 0.8))
    np.fill_diagonal(support, 0)
    scores = np.sort(support, axis=1)[:, -n_neighbours:].sum(axis=1)
    best = np.argmax(scores * rng.uniform(_NEARLY, 1, len(scores)))
    group = np.union1d(np.argsort(-support[best])[: LEAST_PLACES - 1], best)
    return unit(np.tensordot(cosines[best, group] ** 3 / norms[group], cores[group], 1))


def _best_window(long: Array, length: int) -> Array:
    """Return the window that holds most of ``long``, and has it nearest its middle."""
    taper = 1 - 0.5 * np.linspace(-1, 1, length) ** 2
    # Further off, a window would reach for the next event of a regular train.
    least = length // 2 - length // 3
    long = long[:, least : long.shape[1] - least]
    power = np.square(long).sum(axis=0)
    first = np.argmax(np.correlate(power, taper, "valid"))
    # Centring must not cut the end off a lopsided waveform that would fit whole. But a
    # window with a hollow middle holds two events.
    held = np.correlate(power, np.ones(length), "valid")
    whole = np.argmax(held)
    middle = power[whole + length // 4 : whole + length - length // 4].sum()
    fits = held[whole] > _WHOLE * power.sum() and middle > _HOLLOW * held[whole]
    if fits and held[first] < _WHOLE * held[whole]:
        first = whole
    return long[:, first : first + length]


def _recurring_atom(
    pieces: Pieces, n_neighbours: int, floor: float, rng: np.random.RandomState
) -> tuple[Array, float]:
    """Find an event, take it out of ``pieces``, and return it with its strength."""
    length = pieces.length
    atom = _most_typical(pieces.cores, n_neighbours, floor, rng)
    for turn in range(_ALIGNMENTS + 1):
        lags, heights, cosines = pieces.match(atom, floor)
        reference = np.sort(cosines)[-min(LEAST_PLACES + 1, len(cosines))]
        group = np.flatnonzero(cosines >= _ALIKE * reference)
        if turn == _ALIGNMENTS:
            break
        padded = np.pad(pieces.values[group], ((0, 0), (0, 0), (length // 2, length)))
        aligned = [
            p[:, lag : lag + 2 * length]
            for p, lag in zip(padded, lags[group], strict=True)
        ]
        weights = np.sign(heights[group]) * np.minimum(
            abs(heights[group]), np.median(abs(heights[group]))
        )
        atom = unit(_best_window(np.tensordot(weights, aligned, 1), length))
    # Each piece is judged by the mean of the others, which holds none of its noise.
    signed = np.sign(heights[group])[:, None] * pieces.windows(
        group, lags[group]
    ).reshape(len(group), -1)
    others = signed.sum(axis=0) - signed
    held_out = np.einsum("ni,ni->n", signed, others) / (
        np.linalg.norm(others, axis=1) + 1e-300
    )
    pieces.subtract(atom, group, lags, heights)
    atom = atom if np.median(heights[group]) >= 0 else -atom
    return atom, float(np.median(held_out)) if len(group) >= LEAST_PLACES else 0.0


@dataclass(frozen=True)
class RecurringStart:
    """Finds recurring events, in some ``directions`` over the channels or in all."""

    directions: Array | None
    finds_recurring: ClassVar[bool] = True

    def pieces(
        self, canvas: Canvas, values: Array, count: int, rng: np.random.RandomState
    ) -> Array:
        """Draw from the peaks of the energy, the higher the sooner, and none twice."""
        planes, length = values.reshape(-1, canvas.plane), canvas.atom_shape[2]
        if self.directions is not None:
            planes = self.directions.astype(values.dtype) @ planes
        profile = np.einsum("ci,ci->i", planes, planes, dtype=np.float64)
        for _ in range(2):
            profile = ndimage.uniform_filter1d(profile, length // 2 | 1)
        centres = local_peaks(profile, max(length // 2, 1))
        if not centres.size:
            centres = np.array([length])
        excess = np.maximum(profile[centres] - np.quantile(profile[centres], 0.1), 0)
        keys = (excess + 1e-9 * profile[centres]) / rng.standard_exponential(
            len(excess)
        )
        return cut(planes, centres[np.argsort(-keys)[:count]], 2 * length)

    def atoms(
        self, source: Source, count: int, model: Objective, rng: np.random.RandomState
    ) -> tuple[Array, Array]:
        wanted = int(np.clip(_PIECES_PER_ATOM * count, _LEAST_PIECES, _MOST_PIECES))
        values = source(wanted, rng)
        scale = abs(values).max() or 1.0
        pieces = Pieces(values / scale)
        cores = self._lifted(pieces.cores.copy())
        n_neighbours = max(len(values) // (4 * count), LEAST_PLACES)
        found = [
            _recurring_atom(pieces, n_neighbours, model.floor, rng)
            for _ in range(count)
        ]
        atoms = self._lifted(np.array([atom for atom, _ in found]))
        if model.span is not None:  # It need not lie in the middle of the window.
            reach = np.square(model.span).sum(axis=0)
            shift = round(ndimage.center_of_mass(reach)[0] - (len(reach) - 1) / 2)
            atoms = ndimage.shift(atoms, (0, 0, 0, shift), order=0)
        if model.positive_dict and not model.positive_code:  # Codes restore the sign.
            atoms *= np.where(atoms.sum(axis=(1, 2, 3), keepdims=True) < 0, -1, 1)
        atoms = np.array([unit(atom) for atom in model.on_atoms.onto_cone(atoms)])
        blank = ~atoms.any(axis=(1, 2, 3))
        if blank.any():
            atoms[blank] = varied_atoms(lambda *_: cores, blank.sum(), model, rng)[0]
        return atoms, scale * np.array([strength for _, strength in found]) * ~blank

    def _lifted(self, atoms: Array) -> Array:
        atoms = atoms[:, :, None]
        return atoms if self.directions is None else mixed(self.directions.T, atoms)
