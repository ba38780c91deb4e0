"""Fitting and encoding with atoms that slide, on samples in this process."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import sparse

from ..._compute.dense import inner
from ..._typing import Array, Matrix
from ...engine._driver import solve
from ...engine._settings import Settings
from .._coder import Alphas, Batch, Encoded, Learning, Past, Settled
from .._objective import Objective, mixed
from .._rank_one import factors
from .._recordings.baseline import Baseline
from .._recordings.evidence import (
    SHARE_OF_EVENTS,
    BackgroundNoise,
    automatic_alpha,
    background,
    by_place,
    normal_deviations,
)
from .._recordings.places import Places
from .._recordings.start import RecurringStart
from .._recordings.survey import Survey, discounted
from .._recordings.weights import runs
from . import narrow
from .canvas import CodeSupport
from .classic import ClassicSliding
from .correlation import peaks, separable
from .events import Events, find_events
from .problem import SlidingEncoding, SlidingProblem
from .start import Finder, Patches
from .target import Target
from .workspace import Workspace

_BATCH_ITERATIONS = 12


def _freedom(atoms: Array, model: Objective) -> int:
    """Return the number of values with which an atom can fit noise."""
    n_channels, length = atoms.shape[1], prod(atoms.shape[2:])
    if model.directions is not None:
        n_channels = len(model.directions)
    return n_channels + length if model.rank_one else n_channels * length


@dataclass(frozen=True)
class Guide:
    """The choices that follow from a survey. Images and short signals have none."""

    survey: Survey | None = None

    @property
    def finder(self) -> Finder:
        return (
            Patches()
            if self.survey is None
            else RecurringStart(self.survey.channels.directions)
        )

    def alphas(
        self, heights: Array, atoms: Array, noise: BackgroundNoise | None, unit: float
    ) -> Alphas:
        """Return the weights for the ``heights`` that ``atoms`` reach."""
        most = float(heights.max(initial=0))
        if self.survey is None or noise is None:
            return Alphas(most * unit, SHARE_OF_EVENTS * most * unit)
        norm = np.sqrt(np.square(atoms).sum(axis=(1, 2, 3)).max())
        alpha = automatic_alpha(heights, norm * self.survey.noise, noise.seen)
        return Alphas(most * unit, alpha * unit, noise.level * unit)

    def beats_noise(
        self,
        places: Places,
        atoms: Array,
        scaled: Objective,
        n_times: int,
        coloured: Array | None,
    ) -> bool:
        """Tell whether the codes explain more than they could of noise.

        It is white, or gives the atoms' correlations the deviations in ``coloured``.
        """
        if self.survey is None:
            return True
        noise = np.maximum(self.survey.noise, 0 if coloured is None else coloured)
        return places.beat_noise(scaled.alpha, noise, _freedom(atoms, scaled), n_times)


@dataclass(frozen=True)
class SlidingCoder:
    """Samples, less their low-pass part or baseline, for atoms that slide over them."""

    target: Target  # Divided by the unit.
    size: int
    unit: float
    baseline: Baseline | None = None  # Which has been taken from the target.
    guide: Guide = Guide()
    screened: Array | None = None  # The cells of artefacts, which count little.
    shortcuts: bool = True  # See Dictionary.

    def guided_by(
        self, survey: Survey, weighted: Target | None = None
    ) -> "SlidingCoder":
        """Return the coder that weighs by the noise, and seeks recurring events."""
        weighted = weighted or survey.weighted(self.target)
        screened = self.screened
        if weighted is not self.target:
            low = discounted(self.target, weighted)
            low = np.delete(low, survey.noisy_channels, axis=0).max(axis=0)
            screened = low if screened is None else screened | low
        return replace(self, target=weighted, guide=Guide(survey), screened=screened)

    def artefacts(self) -> Array:
        planes = (
            () if self.screened is None else self.target.canvas.views(self.screened)
        )
        spans = [(i, *s) for i, cells in enumerate(planes) for s in runs(cells[0, 0])]
        return np.array(spans, np.intp).reshape(-1, 3)

    def pieces(self, count: int, rng: np.random.RandomState) -> Array:
        return self.guide.finder.pieces(
            self.target.canvas, self.target.values, count, rng
        )

    def first_atoms(
        self, count: int, model: Objective, rng: np.random.RandomState
    ) -> Array:
        return self.guide.finder.atoms(self.pieces, count, model, rng)[0]

    def _peaks(self, atoms: Array, model: Objective) -> tuple[CodeSupport, Array]:
        return peaks(self.target.canvas, self.target.values, atoms, model, above=0.0)

    def _by_place(self, support: CodeSupport, heights: Array) -> Array:
        if self.guide.survey is None:
            return heights.max(initial=0, keepdims=True)
        return by_place(self.target.canvas, support, heights)

    def heights(self, atoms: Array, model: Objective) -> Array:
        """Return the best correlation in each place; without a survey, in all."""
        return self._by_place(*self._peaks(atoms, model))

    def background(
        self,
        atoms: Array,
        model: Objective,
        found: tuple[CodeSupport, Array] | None = None,
    ) -> BackgroundNoise | None:
        """Measure a recording's noise, with the peaks that were ``found``, if any."""
        survey = self.guide.survey
        if survey is None or survey.keeps_slow_part:
            return None if survey is None else BackgroundNoise(survey.noise, 0.0)
        found = found or self._peaks(atoms, model)
        return background(self.target, atoms, *found, survey.noise)

    def coloured(self, atoms: Array) -> Array | None:
        """Return the deviations of a recording's correlations, if it could be noise."""
        survey = self.guide.survey
        if survey is None or survey.keeps_slow_part:
            return None
        return normal_deviations(self.target, atoms)

    def alphas(self, atoms: Array, model: Objective) -> Alphas:
        found = self._peaks(atoms, model)
        noise = self.background(atoms, model, found)
        return self.guide.alphas(self._by_place(*found), atoms, noise, self.unit)

    def workspace(self, k: int, codes: Matrix | None, model: Objective) -> Workspace:
        """Return the samples with ``codes``, or with none, in scaled units."""
        canvas = self.target.canvas
        if codes is None:
            codes = sparse.csr_matrix((len(canvas.shapes), k * self.size))
        support, x = canvas.from_matrix(codes, k)
        x = (x / self.unit).astype(self.target.values.dtype)
        return Workspace(self.target, model.over(self.unit), support, x)

    def codes_of(self, support: CodeSupport, x: Array, k: int) -> Matrix:
        values = x.astype(np.float64) * self.unit
        return self.target.canvas.to_matrix(support, values, k, self.size)

    def _tuned(
        self, space: Workspace, atoms: Array, rng: np.random.RandomState
    ) -> tuple[SlidingProblem, Workspace | narrow.NarrowWorkspace]:
        """Return the problem, and what holds its codes."""
        atoms = atoms.astype(space.x.dtype)
        model = space.model
        finder = self.guide.finder
        mixable = model.rank_one and not model.positive_dict
        holder: Workspace | narrow.NarrowWorkspace = space
        if mixable and narrow.pays(self.target, 2 * len(atoms)):
            holder = narrow.NarrowWorkspace(space, atoms)
            problem: SlidingProblem = narrow.NarrowProblem(
                holder, model, atoms, finder, rng
            )
        else:
            problem = SlidingProblem(space, model, atoms, finder, rng)
        problem._unit = self.unit**2
        return problem, holder

    def learning(
        self,
        atoms: Array,
        codes: Matrix | None,
        model: Objective,
        *,
        classic: bool,
        rng: np.random.RandomState,
    ) -> Learning:
        space, k = self.workspace(len(atoms), codes, model), len(atoms)
        if not classic:
            tuned, holder = self._tuned(space, atoms, rng)
            if codes is None:
                tuned.impute_images()
            return Learning(
                tuned,
                lambda: (
                    tuned.components.x.copy(),
                    self.codes_of(holder.support, holder.x, k),
                ),
            )
        atoms = atoms.astype(space.x.dtype)
        paper = ClassicSliding(self.target, space.model, atoms, space.support, space.x)
        paper._unit = self.unit**2

        def solution() -> tuple[Array, Matrix]:
            support, x = paper.codes.entries()
            return paper.components.x.copy(), self.codes_of(support, x, k)

        return Learning(paper, solution)

    def encode(
        self,
        atoms: Array,
        model: Objective,
        settings: Settings,
        start: Matrix | None = None,
    ) -> Encoded:
        """Solve the lasso. A fit gives its ``start``, and needs just the objective."""
        model = replace(model, rank_one=self.shortcuts and separable(atoms))
        coder, outside = self, 0.0
        if model.rank_one and narrow.pays(self.target, len(atoms)):
            basis, wide = narrow.spanning(factors(atoms)[0]), self.target.values
            coder = replace(self, target=self.target.along(basis))
            atoms = mixed(basis, atoms)
            kept = coder.target.values
            outside = max(inner(wide, wide) - inner(kept, kept), 0) / 2
        space = coder.workspace(len(atoms), start, model)
        problem = SlidingEncoding(
            space,
            atoms.astype(space.x.dtype),
            settings.max_iter,
            cools=self.shortcuts and start is None,
        )
        problem._unit, problem.codes.symmetric = self.unit**2, self.shortcuts
        tol = np.clip(settings.tol**1.5, 1e-15, 1e-6) * (1 if start is None else 10)
        run = solve(problem, replace(settings, tol=tol))
        codes = problem.matrix(self.size).astype(np.float64) * self.unit
        return Encoded(
            codes, float(problem.values.sum() + outside) * problem._unit, run
        )

    def refit(
        self,
        atoms: Array,
        codes: Matrix,
        model: Objective,
        settings: Settings,
        mixing: Array | None,
    ) -> Matrix:
        """Return the least-squares values of the codes that are not zero.

        The misfit is that of the channels times ``mixing``, at the times at which they
        have the same weight. At others, mixing would spread the noise of the worst.
        """
        if mixing is not None:
            if self.target.gaps_are_shared:
                target = self.target.along(mixing)
            else:  # The gain gives both parts the same mean variance.
                gain = float(np.mean(1 / np.square(mixing).sum(axis=1)) ** -0.5)
                target = self.target.parted(mixing, gain)
                mixing = np.vstack([mixing, gain * np.eye(mixing.shape[1])])
            coder = replace(self, target=target)
            return coder.refit(mixed(mixing, atoms), codes, model, settings, None)
        space = self.workspace(len(atoms), codes, replace(model, alpha=0.0))
        problem = SlidingEncoding(
            space,
            atoms.astype(space.x.dtype),
            settings.max_iter,
            cools=False,
            admits=False,
            baseline=self.baseline,
        )
        solve(problem, replace(settings, tol=max(settings.tol, 1e-12)))
        return problem.matrix(self.size).astype(np.float64) * self.unit

    def events(
        self,
        atoms: Array,
        power: Array,
        model: Objective,
        merges: bool,
        of_noise: bool,
    ) -> Events:
        model = replace(model, rank_one=separable(atoms)).over(self.unit)
        by_heart = np.sqrt(_freedom(atoms, model)) if of_noise else 0.0
        found = find_events(
            self.target, atoms, power, model, merges, self.baseline, by_heart
        )
        return found._replace(amplitude=found.amplitude.astype(np.float64) * self.unit)

    def places(self, codes: Matrix, k: int) -> Places:
        support, x = self.target.canvas.from_matrix(codes, k)
        return Places.of(self.target.canvas, support, x / self.unit, k)

    def settle(
        self, atoms: Array, codes: Matrix | None, model: Objective, settings: Settings
    ) -> Settled:
        codes, objective, _ = self.encode(atoms, model, settings, codes)
        if self.guide.survey is None:
            return Settled(codes, objective, not codes.count_nonzero())
        places = self.places(codes, len(atoms))
        beats_noise = self.guide.beats_noise(
            places,
            atoms,
            model.over(self.unit),
            n_times=self.target.canvas.shapes[:, 1].sum(),
            coloured=self.coloured(atoms),
        )
        blank = not codes.count_nonzero()
        return Settled(
            codes, objective, blank, beats_noise, signs=np.sign(places.signed)
        )

    def learn_batch(
        self,
        atoms: Array,
        model: Objective,
        settings: Settings,
        past: Past,
        rng: np.random.RandomState,
    ) -> Batch:
        """The surrogate of the earlier loss is a weighted distance from each atom."""
        problem = self._tuned(self.workspace(len(atoms), None, model), atoms, rng)[0]
        block = problem.components
        if past.statistics is not None:
            block.past = past.fade * past.statistics[0] / problem._unit
        elif past.n_batches:
            codes = self.encode(
                atoms, model, Settings(max_iter=_BATCH_ITERATIONS)
            ).codes
            usage = np.bincount(codes.indices // self.size, codes.data**2, len(atoms))
            block.past = past.fade * past.n_batches * usage / problem._unit
        run = solve(problem, replace(settings, max_iter=_BATCH_ITERATIONS, tol=0))
        weights = (block.past + block.usage) * problem._unit
        return Batch(block.x, (weights,), run.history.objective[-1], run)
