"""A dictionary with its geometry: all that is needed to encode and to draw."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, repeat

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from .._checks.samples import Samples
from .._checks.warnings import warn
from .._factor.table import unit_for
from .._signal.interpolation import interpolate_gaps
from .._typing import Array, Matrix
from ..engine._driver import Run
from ..engine._settings import Settings
from ._coder import LocalCoder
from ._full.coder import FullCoder
from ._objective import Objective
from ._outputs import by_atom
from ._recordings.baseline import Baseline, find_level
from ._recordings.glitches import impulses
from ._recordings.survey import (
    Survey,
    glitch_rule,
    is_recording,
    with_noise_levels,
    with_own_noise_levels,
)
from ._recordings.twins import doublets, leaders
from ._recordings.whitening import WhitenedCoder, Whitener, whitened
from ._refit import refit_rows
from ._sliding.canvas import Canvas
from ._sliding.coder import SlidingCoder
from ._sliding.events import Events
from ._sliding.lowpass import filled, low_pass
from ._sliding.target import Target

_PIXELS_PER_BATCH = 1 << 21
_LEAST_WORK_FOR_FLOAT32 = 1e7  # Positions times the values of all atoms.
_LEAST_FLOAT32_ALPHA = 1e-4  # Of the data's peak; rounding is then a thousandth of it.


def to_public(atoms: Array, ndim: int, has_channels: bool) -> Array:
    """Return atoms as ``components_`` holds them: channels last, if there are any."""
    atoms = np.moveaxis(atoms if ndim == 2 else atoms[:, :, 0], 1, -1)
    return np.ascontiguousarray(atoms if has_channels else atoms[..., 0])


def from_public(components: Array, atom_shape: tuple[int, ...]) -> Array:
    """Undo ``to_public``."""
    channels_last = components.reshape(-1, *atom_shape[1:], atom_shape[0])
    return np.ascontiguousarray(np.moveaxis(channels_last, -1, 1))


def count_gaps(samples: Samples) -> int:
    """Return the number of entries that are missing."""
    return sum(int(np.count_nonzero(np.isnan(a))) for a in samples.arrays)


@dataclass(frozen=True)
class Dictionary:
    """Atoms of shape (n_atoms, channels, height, width); low-pass ones come first."""

    atoms: Array
    n_fixed: int
    full: bool
    circular: bool
    baseline: Baseline | None = None
    # Whether encoding may cool, mix channels, sweep backward and use float32. Smooth
    # atoms have many codes within tol of the best, and a model saved in format 1 must
    # reach its own.
    shortcuts: bool = True
    # The noise of the fit, if it met glitches. Encoding then makes gaps of them too, as
    # smooth atoms could draw one only by ringing far to either side.
    glitch_noise: float | None = None
    least_glitch: float = 0.0  # Smaller impulses are the peaks of events.
    whitening: Array | None = None  # The filter through which the misfit is measured.
    channel_whitening: Array | None = None  # Likewise over the channels, in a refit.
    merges_twins: bool = False  # Learned atoms may be copies; given ones are meant.
    of_noise: bool = (
        False  # Whether their fit explained no more than it could of noise.
    )
    weighs_noise: bool = False  # Whether coding weighs by each sample's lasting noise.

    @property
    def learned(self) -> Array:
        return self.atoms[self.n_fixed :].astype(np.float64)

    def with_learned(self, learned: Array) -> "Dictionary":
        return replace(
            self, atoms=np.concatenate([self.atoms[: self.n_fixed], learned])
        )

    def noting(self, found: Survey | None, unit: float) -> "Dictionary":
        """Return the dictionary with what later calls need of a survey."""
        if found is None:
            return self
        noted = replace(self, channel_whitening=found.channels.whitening)
        return noted._with_glitch_rule(found.scaled(unit))

    def noting_glitches(self, samples: Samples) -> "Dictionary":
        """Do so for the glitches alone, as they are before the filter spreads them."""
        if not is_recording(samples.shapes, self.atoms.shape[1:]):
            return self
        coder = replace(self, whitening=None).sliding_coder(samples, np.float64)
        return self._with_glitch_rule(glitch_rule(coder.target).scaled(coder.unit))

    def _with_glitch_rule(self, rule: Survey) -> "Dictionary":
        if rule.glitch == np.inf:
            return self
        return replace(self, glitch_noise=rule.noise, least_glitch=rule.glitch)

    @property
    def whitener(self) -> Whitener | None:
        taps = self.whitening
        return None if taps is None else Whitener(taps, self.atoms.shape[3])

    def _as_coded(self, atoms: Array) -> tuple[Array, Array]:
        """Return ``atoms`` as a sliding coder takes them, and its codes' gains."""
        if (whitener := self.whitener) is None:
            return atoms, np.ones(len(atoms))
        return whitener.filtered(atoms), whitener.gains(atoms)

    def sizes(self, shapes: Array) -> Array:
        """Return the number of positions in samples of these shapes."""
        return np.ones(len(shapes), int) if self.full else shapes.prod(axis=1)

    def work_dtype(self, samples: Samples, n_positions: float, tol: float) -> type:
        """Return float32 if that is enough, and there is enough work to gain."""
        large = n_positions * self.atoms.size > _LEAST_WORK_FOR_FLOAT32
        return np.float32 if large and not tol < 1e-6 else samples.dtype

    def baselines(self, samples: Samples) -> Iterator[Array | float]:
        """Yield the baseline of each sample."""
        if self.baseline is None:
            return repeat(0.0, len(samples))
        return self.baseline.of_each(samples.items)

    def _details(self, samples: Samples, unit: float) -> Iterator[Array]:
        """Yield what the learned atoms have to explain of each sample."""
        for item, baseline in zip(samples.items, self.baselines(samples), strict=True):
            if self.n_fixed:
                baseline = low_pass(filled(item), self.atoms, self.circular)
            detail = np.subtract(item, baseline, dtype=np.float64)
            detail /= unit
            yield detail

    def _filtered(
        self, samples: Samples, taps: Array, dtype: DTypeLike, unit: float
    ) -> tuple[Target, Array | None]:
        """Return the whitened target, and the cells of the glitches left out of it."""
        shapes, (*others, length) = samples.shapes, self.atoms.shape[1:]
        canvas = Canvas(shapes, (*others, length + len(taps) - 1), self.circular)
        details: Iterable[Array] = self._details(samples, unit)
        cells = None
        if self.glitch_noise is not None:
            details = list(details)
            plain = Canvas(shapes, self.atoms.shape[1:], self.circular)
            rule = self.glitch_noise / unit, self.least_glitch / unit
            found = list(plain.views(impulses(Target.of(plain, details, dtype), *rule)))
            for detail, glitches in zip(details, found, strict=True):
                np.copyto(detail, np.nan, where=glitches)
            cells = canvas.with_channels(1).paint(found, bool)
        items = (whitened(detail, taps, self.circular) for detail in details)
        return Target.of(canvas, items, dtype), cells

    def sliding_coder(
        self, samples: Samples, dtype: DTypeLike, size: int = 0, unit: float = 0.0
    ) -> SlidingCoder:
        """Return the coder of ``samples``, with ``size`` columns to an atom or more."""
        shapes, unit = samples.shapes, unit or unit_for(samples.peak)
        if self.whitening is None:
            canvas = Canvas(shapes, self.atoms.shape[1:], self.circular)
            target, cells = Target.of(canvas, self._details(samples, unit), dtype), None
        else:
            target, cells = self._filtered(samples, self.whitening, dtype, unit)
        size = max(size, int(self.sizes(shapes).max()))
        return SlidingCoder(
            target, size, unit, self.baseline, screened=cells, shortcuts=self.shortcuts
        )

    def coder(self, samples: Samples, dtype: DTypeLike, size: int = 0) -> LocalCoder:
        if self.full:
            return FullCoder(np.asarray(samples.items, samples.dtype))
        coder = self.screened_coder(samples, dtype, size)
        return coder if self.whitener is None else WhitenedCoder(coder, self.whitener)

    def screened_coder(
        self, samples: Samples, dtype: DTypeLike, size: int = 0
    ) -> SlidingCoder:
        """Return the sliding coder with the weights that hold after a fit."""
        coder = self.sliding_coder(samples, dtype, size)
        if self.glitch_noise is not None and self.whitening is None:
            rule = Survey(self.glitch_noise, self.least_glitch)
            coder = coder.guided_by(rule.scaled(1 / coder.unit))
        if self.weighs_noise and is_recording(samples.shapes, self.atoms.shape[1:]):
            coder = replace(coder, target=with_own_noise_levels(coder.target))
        return coder

    def batches(self, samples: Samples) -> Iterator[Samples]:
        """Split the samples, so that working memory does not grow with their number."""
        for start, stop in pairwise(self.batch_edges(samples.shapes)):
            yield replace(samples, items=samples.items[start:stop])

    @staticmethod
    def batch_edges(shapes: Array) -> list[int]:
        batch = np.cumsum(shapes.prod(axis=1)) // _PIXELS_PER_BATCH
        return [0, *(np.flatnonzero(np.diff(batch)) + 1), len(shapes)]

    @staticmethod
    def first_batch_size(sample_shape: Array) -> int:
        """Return the most samples of one shape that the first of ``batches`` holds."""
        return max(_PIXELS_PER_BATCH // int(sample_shape.prod()), 1)

    def encode(
        self, samples: Samples, model: Objective, settings: Settings, size: int = 0
    ) -> tuple[Matrix, float]:
        """Return the lasso codes of all atoms, and their objective."""
        atoms = self.learned
        scale = unit_for(float(abs(atoms).max()))  # Given atoms may have any norm.
        # By the least sample, so that its codes do not depend on the size of its batch.
        dtype = self.work_dtype(
            samples, samples.shapes.prod(axis=1).min(), settings.tol
        )
        if not self.shortcuts or (
            not self.full and model.alpha < _LEAST_FLOAT32_ALPHA * scale * samples.peak
        ):
            dtype = samples.dtype
        coder = self.coder(samples, dtype, size)
        codes, objective, run = coder.encode(atoms / scale, model.over(scale), settings)
        run.warn_if_unconverged("transform_max_iter")
        self.warn_of_offset(samples, run)
        return self.with_fixed(samples, codes / scale), objective

    def warn_of_offset(self, samples: Samples, run: Run) -> None:
        """Name an offset that the codes must draw, if ``run`` ran out of iterations."""
        ended = run.converged or run.interrupted or run.rose_to is not None
        if ended or not (run.settings.tol and run.n_iter):
            return
        if self.full or self.n_fixed or self.baseline or samples.ndim != 1:
            return
        shape = self.atoms.shape[1:]
        if is_recording(samples.shapes, shape) and find_level(
            samples.items, shape[2], from_below=False
        ):
            warn(
                "X stands on an offset, which the atoms have to draw with codes all "
                "along it. That converges slowly, and leaves fewer atoms for events. "
                "Subtract it, or learn the atoms with baseline and lowpass_sigma at "
                "'auto'.",
                ConvergenceWarning,
            )

    def refit(
        self, samples: Samples, codes: Matrix, model: Objective, settings: Settings
    ) -> Matrix:
        """Return the codes of the same support that fit best, without the penalty."""
        if self.full:
            rows = np.asarray(samples.items, np.float64).reshape(len(samples), -1)
            atoms = self.learned.reshape(len(self.atoms), -1)
            return refit_rows(rows, atoms, codes, model.positive_code)
        size = codes.shape[1] // len(self.atoms)
        atoms, gains = self._as_coded(self.learned)
        scale = unit_for(float(abs(atoms).max()))
        start = by_atom(codes[:, self.n_fixed * size :], scale / gains)
        coder = self.screened_coder(samples, np.float64, size)
        codes = coder.refit(
            atoms / scale, start, model, settings, self.channel_whitening
        )
        return self.with_fixed(samples, by_atom(codes, gains / scale))

    def leaders(self) -> Array:
        """Return the atom that each counts as: itself, or the first of its twins."""
        leader = np.arange(len(self.atoms))
        if self.merges_twins and not self.full and self.atoms.shape[2] == 1:
            leader[self.n_fixed :] = self.n_fixed + leaders(self.learned)
        return leader

    def events(self, samples: Samples, model: Objective, robust: bool) -> Events:
        """Return the events of the learned atoms, numbered as among all atoms."""
        used = (self.leaders() == np.arange(len(self.atoms)))[self.n_fixed :]
        if self.merges_twins and self.atoms.shape[2] == 1:
            used[used] = ~doublets(self.learned[used])
        learned = self.learned[used]
        atoms, gains = self._as_coded(learned)
        dtype = self.work_dtype(samples, samples.shapes.prod(axis=1).min(), 1.0)
        coder = self.screened_coder(samples, dtype)
        if robust and is_recording(samples.shapes, self.atoms.shape[1:]):
            coder = replace(coder, target=with_noise_levels(coder.target))
        # A whitened atom is longer at both ends, and may peak elsewhere.
        ends = [(atoms.shape[3] - learned.shape[3]) // 2] * 2
        power = np.pad(np.square(learned).sum(axis=1), [(0, 0), (0, 0), ends])
        found = coder.events(atoms, power, model, self.merges_twins, self.of_noise)
        return found._replace(
            atom=np.flatnonzero(used)[found.atom] + self.n_fixed,
            amplitude=found.amplitude * gains[found.atom],
        )

    def with_fixed(self, samples: Samples, codes: Matrix) -> Matrix:
        """Put the code maps of the low-pass atoms before ``codes``."""
        if not self.n_fixed:
            return codes
        size = codes.shape[1] // (len(self.atoms) - self.n_fixed)
        maps = np.zeros((len(samples), self.n_fixed, size))
        for row, item in zip(maps, samples.items, strict=True):
            row[:, : item[0].size] = filled(item).reshape(self.n_fixed, -1)
        fixed = sparse.csr_matrix(maps.reshape(len(maps), -1))
        return sparse.hstack([fixed, codes], format="csr")

    def whole(self, samples: Samples, codes: Matrix, refit: bool) -> Iterator[Array]:
        """Yield what ``codes`` draw on the baseline of each sample.

        With ``refit`` that is fitted again under them.
        The gaps of an image also get the smooth interpolation of the residual.
        """
        drawn = self.draw(codes, samples.shapes)
        if refit and self.baseline is not None:
            left = [
                item - part for item, part in zip(samples.items, drawn, strict=True)
            ]
            baselines = self.baselines(replace(samples, items=left))
        else:
            baselines = self.baselines(samples)
        for given, item, baseline in zip(samples.items, drawn, baselines, strict=True):
            whole = item + baseline
            if samples.ndim == 2 and not self.full and (gaps := np.isnan(given)).any():
                whole += gaps * np.array([interpolate_gaps(c) for c in given - whole])
            yield whole

    def draw(self, codes: Matrix, shapes: Array) -> list[Array] | Array:
        """Return the samples that ``codes`` stand for, without a baseline."""
        if self.full:
            flat = codes @ self.atoms.reshape(len(self.atoms), -1)
            return flat.reshape(-1, *self.atoms.shape[1:])
        first = self.n_fixed * codes.shape[1] // len(self.atoms)
        canvas = Canvas(shapes, self.atoms.shape[1:], self.circular)
        items = canvas.drawn(self.learned, codes[:, first:])
        for i, item in enumerate(items if self.n_fixed else ()):
            maps = codes[i, :first].toarray().reshape(self.n_fixed, -1)
            maps = maps[:, : item[0].size].reshape(item.shape)
            item += low_pass(maps, self.atoms, self.circular)
        return items
