"""The tuned path for sliding atoms: sparse codes on a working set.

With the residual ``r = x - sum_j d_j * v_j``, each code takes the step of coordinate
descent, ``v <- soft(v + d_j . r / |d_j|^2, alpha / |d_j|^2)`` (Kavukcuoglu et al.
2010), from an extrapolated point. The working set admits the codes that nearly break
the optimality condition ``|d_j . r| <= alpha`` (Johnson and Guestrin 2015). The atoms
take iPALM's step (Pock and Sabach 2016) in the diagonal metric ``|v_j|^2``.

The codes are swept forward and then backward. On a fixed support that is a gradient
step in the metric ``(D + L) D^-1 (D + L')``, which bounds their Gram matrix
``L + D + L'`` (symmetric Gauss-Seidel; Li, Sun and Toh 2019). Sweeps in one direction
have complex eigenvalues, near the unit circle if shifted atoms are nearly collinear,
and even a little inertia then makes them diverge. Learning still begins with those, and
turns at the first rise of its objective: they leave spare atoms fewer parts of events.
"""

from dataclasses import replace

import numpy as np

from ..._compute.dense import inner
from ..._typing import Array, Matrix, PerSample
from ...engine._problem import BaseBlock, Problem, Stepper
from ...engine._settings import EXACT_STEPS
from ...engine._steps import StepRule
from .._objective import Objective
from .._recordings.baseline import Baseline
from .._start import worth_a_code
from .canvas import CodeSupport
from .recentre import recentre
from .start import Finder
from .workspace import CodedSamples, CodeStep, Workspace

REVISE_EVERY = 5  # Iterations between chances to replace or move an atom.
_RECENTRE_UNTIL = 40  # On textures the moves would never end, nor pay after this.
# Encoding starts at this share of the weight that zeroes a sample's codes, but at most
# this many times the model's, and the weight falls by this factor in each iteration.
_START_SHARE, _MOST_EXCESS, _COOLING = 0.15, 300.0, 0.9
_IMPUTATIONS, _IMPUTE_EVERY = 4, 10
_MOST_SEARCHES = 3  # For recurring events, which the residual soon runs out of.


class _WorkingCodes(Stepper):
    """The codes in a workspace, for fixed ``atoms``."""

    capped = True
    honours = EXACT_STEPS

    def __init__(self, space: CodedSamples, atoms: Array) -> None:
        super().__init__("codes", convex=True)
        self.space, self.atoms = space, atoms
        self.stale = True  # Whether the working set is due for renewal.
        self.weights: Array | None = None  # See CodeStep.
        self.symmetric = True

    def step(self, rule: StepRule) -> None:
        step = CodeStep(
            atoms=self.atoms,
            alpha=self.alpha,
            beta=self.beta,
            tau_per_lipschitz=float(rule.fixed()),
            renew=self.stale,
            weights=self.weights,
            symmetric=self.symmetric,
        )
        self.space.step_codes(step)


class _ScaledAtoms(BaseBlock):
    """The atoms, each with a step in proportion to the energy of its codes.

    Earlier data, if any, tie each atom to its start with the weight ``past``.
    """

    capped = backtracks = True

    def __init__(self, space: CodedSamples, model: Objective, atoms: Array) -> None:
        super().__init__("components", atoms, model.on_atoms)
        self.space, self.start, self.past = space, atoms.copy(), np.zeros(len(atoms))
        self.usage = np.zeros(len(atoms))  # The energy of each atom's codes.
        self.value = np.inf  # The objective after the last step.

    def gradient(self, z: Array) -> Array:
        self.usage, descent = self.space.atom_terms(len(z))
        past = self.past.reshape(-1, 1, 1, 1)
        self.energies = past + self.usage.reshape(past.shape)
        self.metric = np.where(self.energies > 0, self.energies, 1)
        return past * (z - self.start) - descent

    def lipschitz(self) -> float:
        """By Cauchy and Schwarz, L is at most the most codes on one cell."""
        return 2.0 if self.searches else max(1, *self.space.overlaps(len(self.x)))

    def _past_term(self, move: Array) -> float:
        return inner(self.past.reshape(-1, 1, 1, 1) * move, move)

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        self.value, drawn = self.space.try_atoms(x)
        move = x - z
        length = inner(self.energies * move, move)
        visible = length > 100 * np.finfo(z.dtype).eps ** 2 * self.energies.sum()
        return (drawn + self._past_term(move)) / length if visible else 0.0

    def step(self, rule: StepRule) -> None:
        self.searches = rule.backtracks
        super().step(rule)
        if not self.searches:  # A search ends on the atoms that it tried last.
            self.value = self.space.try_atoms(self.x)[0]
        self.value += self._past_term(self.x - self.start) / 2


class SlidingProblem(Problem):
    """Codes and atoms, with the working set renewed every few iterations."""

    def __init__(
        self,
        space: CodedSamples,
        model: Objective,
        atoms: Array,
        finder: Finder,
        rng: np.random.RandomState,
    ) -> None:
        self.space, self.model, self.finder, self.rng = space, model, finder, rng
        self.components = _ScaledAtoms(space, model, atoms)
        self.codes = _WorkingCodes(space, atoms)
        self.blocks = [self.codes, self.components]
        self._scale = space.energy()
        self._rounding = float(np.finfo(atoms.dtype).eps) ** 2 * 100 * self._scale
        self.searches_left = _MOST_SEARCHES if finder.finds_recurring else np.inf
        self.imputations_left = 0
        self.codes.symmetric, self.last_value = False, np.inf

    def impute_images(self) -> None:
        """Learn on images whose gaps are imputed, a few times over, as in EM.

        Atoms that saw only the observed pixels would be free to be rough in the gaps,
        and fill them in worse than plain interpolation does.
        """
        if self.components.x.shape[2] > 1 and self.space.impute():
            self.imputations_left = _IMPUTATIONS

    def prepare(self, block: Stepper) -> None:
        if block is self.codes:  # As in a table, they use the extrapolated atoms.
            self.codes.atoms = self.components.extrapolated(self.components.beta)

    def objective(self) -> float:
        return self.components.value

    def _restart(self) -> None:
        """Drop the codes, which belong to later atoms; the closing solve finds new."""
        k = len(self.components.x)
        self.space.rearrange(np.arange(k), np.zeros((k, 2), np.int64))

    def _pieces(self, count: int, rng: np.random.RandomState) -> Array:
        return np.array(self.space.pieces(self.finder, count, rng.randint(2**31)))

    def _replace_idle(self) -> Array:
        """Renew the atoms that are unused, or used in a place or two; return which."""
        atoms = self.components
        idle = atoms.usage + atoms.past == 0
        if self.finder.finds_recurring:
            idle |= self.space.places(len(idle)).memorised & (atoms.past == 0)
        if not (idle.any() and self.searches_left):
            return np.empty(0, np.intp)
        self.searches_left -= 1
        weakest = np.flatnonzero(idle)[np.argsort(atoms.usage[idle], kind="stable")]
        found, strengths = self.finder.atoms(
            self._pieces, len(weakest), self.model, self.rng
        )
        found = found[worth_a_code(strengths, self.model)]
        atoms.x[weakest[: len(found)]] = found
        return weakest[: len(found)]

    def _widen(self) -> bool:
        """Let the atoms into the directions that their events turn out to reach."""
        known, k = self.model.directions, len(self.components.x)
        if known is None:
            return False
        descent = self.space.atom_terms(k)[1]
        missed = self.space.places(k).missed_directions(
            descent, known, self.model.noise
        )
        if len(missed):
            self.model = replace(self.model, directions=np.vstack([known, missed]))
            self.components.prox = self.model.on_atoms
        return len(missed) > 0

    def _revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        self.codes.symmetric |= bool(
            self.objective() > self.last_value + self._rounding
        )
        self.last_value = self.objective()
        self.codes.stale = k <= 4 or k % (2 if k <= 16 else 5) == 0
        if k % REVISE_EVERY and not stalled:
            return False
        imputes = self.imputations_left and (stalled or k % _IMPUTE_EVERY == 0)
        if imputes:
            self.imputations_left -= 1
            self.space.impute()
        widened = self._widen()
        atoms, fresh = self.components, self._replace_idle()
        shifts = np.zeros((len(atoms.x), 2), np.int64)
        if k <= _RECENTRE_UNTIL and not atoms.past.any():
            settled = np.setdiff1d(np.arange(len(shifts)), fresh)
            edges = tuple(sums[settled] for sums in self.space.edges(len(shifts)))
            shifted = atoms.x[settled]
            shifts[settled] = recentre(shifted, atoms.usage[settled], edges, self.model)
            atoms.x[settled] = shifted
        moved = np.union1d(fresh, np.flatnonzero(shifts.any(axis=1)))
        if moved.size:
            atoms.x[moved] = atoms.previous[moved] = atoms.prox(atoms.x[moved])
            self.space.rearrange(fresh, shifts)
            self.last_value = np.inf  # A rise is then no fault of the sweeps.
            self.codes.stale = True
        # An atom that was used in a place or two takes their share of the fit with it.
        forgot = fresh.size and self.finder.finds_recurring
        return bool(forgot or imputes or ((moved.size or widened) and stalled))


class SlidingEncoding(Problem):
    """A batch of lasso problems for fixed atoms, one for each sample.

    A small weight would turn on far too many codes at first, and they fade slowly. So
    if it ``cools``, each sample's weight starts higher and falls to the model's.
    """

    _window = 6

    def __init__(
        self,
        space: Workspace,
        atoms: Array,
        max_iter: int,
        *,
        cools: bool,
        admits: bool = True,
        baseline: Baseline | None = None,
    ) -> None:
        self.space, self.n_atoms, self.baseline = space, len(atoms), baseline
        self.codes = _WorkingCodes(space, atoms)
        self.admits = self.codes.stale = admits  # Whether further codes may turn on.
        self.blocks = [self.codes]
        self.values = self._scale = space.canvas.energies(space.target.values) / 2
        self.live = space.live = np.ones(len(self.values), bool)
        self.cold = not space.x.size  # The working set then changes much at first.
        self.set_aside: list[tuple[CodeSupport, Array]] = []
        self.excess = np.ones(len(self.values))  # Each weight, over the model's.
        self.renew_every = 3 if cools else 4
        if cools and space.model.alpha:
            highest = _START_SHARE * space.highest_correlations(atoms)
            self.excess = np.clip(highest / space.model.alpha, 1, _MOST_EXCESS)
        self.cooling = np.minimum(_COOLING, self.excess ** (-2 / max(max_iter, 1)))

    def prepare(self, block: Stepper) -> None:
        self.excess = np.maximum(self.excess * self.cooling, 1)
        self.codes.weights = self.excess * self.space.model.alpha

    def objective(self) -> Array:
        space = self.space
        sample = space.canvas.sample_of(space.support.position)
        penalty = space.model.alpha * np.bincount(sample, abs(space.x), len(self.live))
        values = space.canvas.energies(space.residual) / 2 + penalty
        self.values = np.where(self.live, values, self.values)
        self._rounding = float(np.finfo(space.x.dtype).eps) * self.values
        return self.values

    def _revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        due = (self.cold and k <= 4) or k % self.renew_every == 0
        self.codes.stale = due and self.admits
        self.space.step_drift(self.baseline)
        if np.any(stalled & self.live):
            self.live &= ~stalled
            space = self.space
            stay = self.live[space.canvas.sample_of(space.support.position)]
            self.set_aside.append((space.support[~stay], space.x[~stay]))
            space.keep(stay)
        return False

    def matrix(self, size: int) -> Matrix:
        """Return all codes as CSR, with ``size`` columns for each atom."""
        space = self.space
        supports, values = zip(*self.set_aside, (space.support, space.x), strict=True)
        support = CodeSupport(
            np.concatenate([s.position for s in supports]),
            np.concatenate([s.atom for s in supports]),
        )
        return space.canvas.to_matrix(
            support, np.concatenate(values), self.n_atoms, size
        )
