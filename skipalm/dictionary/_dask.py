"""ConvolutionalDictionaryLearning on a Dask array: coders that hold no samples."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import TypeVar

import dask.array as da
import numpy as np
from dask.sizeof import sizeof
from sklearn.base import BaseEstimator, clone

from .._checks.axes import warn_of_axis_order
from .._checks.samples import Samples, read_samples
from .._compute.chunks import Shards
from .._factor.chunked import ChunkedData, RemoteCodes
from .._factor.table import unit_for
from .._typing import Array, Input
from ..engine._settings import Settings
from ._coder import Alphas, Learning, Settled
from ._dictionary import Dictionary, count_gaps
from ._full.coder import FullCoder
from ._full.problem import SweptAtoms, TableProblem, strongest, table_terms
from ._objective import Objective
from ._recordings.evidence import BackgroundNoise
from ._recordings.places import Places
from ._recordings.survey import Survey
from ._sliding.coder import Guide, SlidingCoder
from ._sliding.problem import SlidingProblem
from ._sliding.start import Finder, Patches
from ._sliding.workspace import CodeStep, Workspace
from ._start import varied_atoms
from ._transformer import require_whole_samples

T = TypeVar("T")

_SURVEYED_VALUES = 1 << 22  # Of signals, which are gathered for their robust measures.


@sizeof.register(Workspace)
def _workspace_bytes(space: Workspace) -> int:
    """Let the workers spill a workspace to disk when memory runs short."""
    copies = 3 + (space.target.observed is not None)
    return copies * space.residual.nbytes + 5 * space.canvas.plane + 28 * space.x.size


@dataclass(frozen=True)
class _Reader:
    """Reads a chunk by the rules for an array in memory."""

    estimator: BaseEstimator
    ndim: int

    def samples(self, chunk: Input) -> Samples:
        return read_samples(self.estimator, chunk, self.ndim, stacked=True)

    def __call__(self, chunk: Input) -> FullCoder:
        samples = self.samples(chunk)
        return FullCoder(np.asarray(samples.items, samples.dtype))


@dataclass(frozen=True)
class _Painter:
    """Makes the coder of a chunk for sliding atoms."""

    reader: _Reader
    blank: Dictionary
    dtype: type
    unit: float
    survey: Survey | None

    def __call__(self, chunk: Input) -> SlidingCoder:
        samples = self.reader.samples(chunk)
        coder = self.blank.sliding_coder(samples, self.dtype, unit=self.unit)
        return coder if self.survey is None else coder.guided_by(self.survey)


def _scan(chunk: Input, _: None, reader: _Reader) -> list[tuple[float, int]]:
    samples = reader.samples(chunk)
    return [(samples.peak, count_gaps(samples))]


def _require_a_stack(estimator: BaseEstimator, X: Input) -> None:
    """Raise if X has only the axes of one signal or image."""
    size, has_channels = estimator.kernel_size, estimator.channel_axis is not None
    ndim = len(size) if isinstance(size, tuple | list) else int(has_channels)
    require_whole_samples(estimator, X, ndim)


class Chunks:
    """The chunks of X, with a few samples from them that show how all are laid out."""

    def __init__(self, estimator: BaseEstimator, X: Input) -> None:
        _require_a_stack(estimator, X)
        self.shards = Shards(X)
        self.X, self.image_shape = self.shards.X, estimator.image_shape
        self.excerpt = read_samples(estimator, self.X[:1].compute(), stacked=True)
        if self.excerpt.form == "stack":
            warn_of_axis_order(
                np.broadcast_to(0.0, self.X.shape),  # The shape alone has to tell.
                estimator.channel_axis,
                self.excerpt.ndim,
                guessed=not isinstance(estimator.kernel_size, tuple | list),
            )
        reader = clone(estimator).set_params(callback=None, dict_init=None)
        self.reader = _Reader(reader, self.excerpt.ndim)
        size = estimator.kernel_size
        table = size == "full" or (size == "auto" and estimator.channel_axis is None)
        if self.excerpt.ndim == 1 and not table:
            step = -(-self.X.size // _SURVEYED_VALUES)
            self.excerpt = self.reader.samples(self.X[::step].compute())
        peaks, gaps = zip(*self.shards.ask(_scan, self.reader), strict=True)
        self.unit, self.has_values = unit_for(max(peaks)), sum(gaps) < self.X.size
        self.observed_share = 1 - sum(gaps) / self.X.size


def _alphas(
    chunk: Input, _: None, make: _Reader, atoms: Array, model: Objective
) -> list[Alphas]:
    return [make(chunk).alphas(atoms, model)]


class ChunkedTable:
    """The coder for full atoms."""

    def __init__(self, chunks: Chunks) -> None:
        self.chunks, X, axis = chunks, chunks.X, chunks.excerpt.channel_axis
        shards = chunks.shards
        if axis is not None:  # Rows must have their channels first, as atoms do.
            X = X.reshape(len(X), *chunks.image_shape) if chunks.image_shape else X
            shards = Shards(da.moveaxis(X, axis, 1))
        self.data = ChunkedData(shards, signed=True)

    def artefacts(self) -> Array:
        return np.empty((0, 3), np.intp)

    def _rows(self, count: int, rng: np.random.RandomState) -> Array:
        """Fetch the rows that a fit in memory draws."""
        chunks = self.chunks
        drawn = rng.randint(len(chunks.X), size=count)
        distinct, order = np.unique(drawn, return_inverse=True)
        items = chunks.reader.samples(chunks.X[distinct].compute()).items
        rows = np.asarray(items, np.float64).reshape(len(distinct), -1)
        return rows[order] / chunks.unit

    def first_atoms(
        self, count: int, model: Objective, rng: np.random.RandomState
    ) -> Array:
        source = strongest(self._rows, self.chunks.excerpt.items[0].shape)
        return varied_atoms(source, count, model, rng)[0]

    def alphas(self, atoms: Array, model: Objective) -> Alphas:
        return max(self.chunks.shards.ask(_alphas, self.chunks.reader, atoms, model))

    def learning(
        self,
        atoms: Array,
        codes: None,
        model: Objective,
        *,
        classic: bool,
        rng: np.random.RandomState,
    ) -> Learning:
        data = self.data
        flat = atoms.reshape(len(atoms), -1).astype(data.rough_dtype(len(atoms)))
        on_codes, ball = table_terms(model, data.unit, atoms.shape[1:])
        remote = RemoteCodes(flat, on_codes, data, shuffler=None, n_iter=0)
        block = SweptAtoms(flat, ball, data)
        problem = TableProblem(data, remote, block, rng)
        self.block = block
        return Learning(problem, lambda: (block.x.reshape(atoms.shape).copy(), None))

    def settle(
        self, atoms: Array, codes: None, model: Objective, settings: Settings
    ) -> Settled:
        data, flat = self.data, atoms.reshape(len(atoms), -1)
        on_codes = table_terms(model, data.unit, atoms.shape[1:])[0]
        loss, penalty, sums = data.encode(flat, on_codes, settings)
        objective, energies = (loss + penalty) * data.unit**2, np.diag(self.block.G)
        return Settled(None, objective, not sums.any(), energies=energies)


def _heights(
    chunk: Input, _: None, make: _Painter, atoms: Array, model: Objective
) -> list[Array]:
    return [make(chunk).heights(atoms, model)]


def _total_odds(chunk: Input, _: None, make: _Painter) -> list[float]:
    target = make(chunk).target
    return [Patches().odds(target.canvas, target.values).sum(dtype=np.float64)]


def _patches(chunk: Input, _: None, make: _Painter, draws: Array) -> list[Array]:
    target, finder = make(chunk).target, Patches()
    cumulative = np.cumsum(finder.odds(target.canvas, target.values), dtype=np.float64)
    position = np.searchsorted(cumulative[:-1], draws, "right")
    return list(finder.at(target.canvas, target.values, position))


def _artefacts(chunk: Input, _: None, make: _Painter) -> list[tuple[int, Array]]:
    return [(len(chunk), make(chunk).artefacts())]


def _open(
    chunk: Input, _: None, make: _Painter, k: int, model: Objective
) -> tuple[Workspace, None]:
    return make(chunk).workspace(k, None, model), None


def _settle(
    chunk: Input,
    space: Workspace,
    make: _Painter,
    atoms: Array,
    model: Objective,
    settings: Settings,
) -> tuple[float, Places]:
    coder = make(chunk)
    start = coder.codes_of(space.support, space.x, len(atoms))
    codes, objective, _ = coder.encode(atoms, model, settings, start)
    return objective, coder.places(codes, len(atoms))


def _on_a_copy(
    _: None, space: Workspace, method: Callable[..., object], *args: object
) -> tuple[Workspace, object]:
    space = copy.copy(space)
    return space, method(space, *args)


class _RemoteWorkspace:
    """Calls a method on the workspace of every chunk, and adds the answers."""

    def __init__(self, shards: Shards) -> None:
        self.shards = shards

    def _call(self, method: Callable[..., T], *args: object) -> T:
        return self.shards.update(_on_a_copy, method, *args, reads=False)

    def energy(self) -> float:
        return self._call(Workspace.energy)

    def step_codes(self, step: CodeStep) -> None:
        self._call(Workspace.step_codes, step)

    def atom_terms(self, k: int) -> tuple[Array, Array]:
        return self._call(Workspace.atom_terms, k)

    def try_atoms(self, atoms: Array) -> tuple[float, float]:
        return self._call(Workspace.try_atoms, atoms)

    def impute(self) -> int:
        return self._call(Workspace.impute)

    def overlaps(self, k: int) -> list[float]:
        return self._call(Workspace.overlaps, k)

    def pieces(self, finder: Finder, count: int, seed: int) -> list[Array]:
        return self._call(Workspace.pieces, finder, self.shards.share(count), seed)

    def places(self, k: int) -> Places:
        return Places._make(self._call(Workspace.places, k))

    def edges(self, k: int) -> tuple[Array, ...]:
        return self._call(Workspace.edges, k)

    def rearrange(self, dropped: Array, shifts: Array) -> None:
        self._call(Workspace.rearrange, dropped, shifts)


class ChunkedSliding:
    """The coder for sliding atoms."""

    def __init__(
        self,
        chunks: Chunks,
        blank: Dictionary,
        dtype: type,
        excerpt: SlidingCoder,
        survey: Survey | None,
    ) -> None:
        self.chunks, self.shards, self.unit = chunks, chunks.shards, chunks.unit
        self.make = _Painter(chunks.reader, blank, dtype, chunks.unit, survey)
        self.guide, self.excerpt = Guide(survey), excerpt

    def artefacts(self) -> Array:
        spans, first = [np.empty((0, 3), np.intp)], 0
        if self.guide.survey is not None:
            for n_samples, found in self.shards.ask(_artefacts, self.make):
                spans.append(found + np.array([first, 0, 0]))
                first += n_samples
        return np.concatenate(spans)

    def _patches(self, count: int, rng: np.random.RandomState) -> Array:
        """Fetch the patches that a fit in memory draws, each from its own chunk."""
        bounds = np.cumsum([0, *self.shards.ask(_total_odds, self.make)])
        draws = rng.random_sample(count) * bounds[-1]
        owners = np.searchsorted(bounds[1:-1], draws, "right")
        shares = [draws[owners == i] - low for i, low in enumerate(bounds[:-1])]
        args = [(self.make, share) if share.size else None for share in shares]
        patches = np.array(self.shards.ask_each(_patches, args))
        return patches[np.argsort(np.argsort(owners, kind="stable"))]

    def first_atoms(
        self, count: int, model: Objective, rng: np.random.RandomState
    ) -> Array:
        if self.guide.survey is not None:  # Events are sought where it was made.
            return self.excerpt.first_atoms(count, model, rng)
        return varied_atoms(self._patches, count, model, rng)[0]

    def alphas(self, atoms: Array, model: Objective) -> Alphas:
        heights = np.concatenate(self.shards.ask(_heights, self.make, atoms, model))
        noise = self.excerpt.background(atoms, model)
        factor = self.excerpt.unit / self.unit
        noise = noise and BackgroundNoise(noise.level * factor, noise.seen * factor)
        return self.guide.alphas(heights, atoms, noise, self.unit)

    def learning(
        self,
        atoms: Array,
        codes: None,
        model: Objective,
        *,
        classic: bool,
        rng: np.random.RandomState,
    ) -> Learning:
        self.shards.update(_open, self.make, len(atoms), model)
        problem = SlidingProblem(
            _RemoteWorkspace(self.shards),
            model.over(self.unit),
            atoms.astype(self.make.dtype),
            self.guide.finder,
            rng,
        )
        problem._unit = self.unit**2
        problem.impute_images()
        return Learning(problem, lambda: (problem.components.x.copy(), None))

    def settle(
        self, atoms: Array, codes: None, model: Objective, settings: Settings
    ) -> Settled:
        objective, sums = self.shards.ask(_settle, self.make, atoms, model, settings)
        places = Places._make(sums)
        n_times = len(self.chunks.X) * prod(self.chunks.excerpt.shapes[0])
        if (coloured := self.excerpt.coloured(atoms)) is not None:
            coloured = coloured * self.excerpt.unit / self.unit
        scaled = model.over(self.unit)
        beats = self.guide.beats_noise(places, atoms, scaled, n_times, coloured)
        signs = None if self.guide.survey is None else np.sign(places.signed)
        blank = not places.sizes.any()
        return Settled(None, objective, blank, beats, places.energies, signs)
