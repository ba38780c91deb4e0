"""The search for the kernel, from coarse to fine. One iteration is one round."""

from collections.abc import Callable
from copy import copy
from itertools import combinations

import numpy as np

from ..._compute.threads import parallel_for
from ..._typing import Array, PerSample
from ...engine._problem import Problem, Stepper
from ...engine._settings import EXACT_STEPS, Settings
from ...engine._steps import StepRule
from .._poses import Poses
from .._task import Task
from . import constants
from .candidate import Candidate
from .constants import Style
from .plan import Phase, Round, plan, stretched, turning_rounds
from .scene import Level, Scene
from .shapes import boxed, likeness, seed, zoomed
from .sharpness import Sharpness, sharpest
from .turning import Turning
from .verdict import evidence


def _side_by_side(
    step: Callable[[Candidate, StepRule], None],
    candidates: list[Candidate],
    rule: StepRule,
) -> None:
    """Share the candidates among threads; their own steps are too small to share."""

    def task(start: int, stop: int) -> None:
        for candidate in candidates[start:stop]:
            step(candidate, copy(rule))

    work = sum(candidate.image.x.size for candidate in candidates)
    parallel_for(task, len(candidates), 100 * work)


class _Images(Stepper):
    """The image of each candidate. A step here is a run of steps on each."""

    honours, capped = EXACT_STEPS, True

    def __init__(self, candidates: list[Candidate]) -> None:
        super().__init__("image", convex=True)
        self.candidates = candidates
        self.weight = 0.0  # Of the data, in this round.

    def step(self, rule: StepRule) -> None:
        def step(candidate: Candidate, own: StepRule) -> None:
            alpha = candidate.step_image(own, self.weight)
            if candidate is self.candidates[-1]:
                self.alpha = alpha

        _side_by_side(step, self.candidates, rule)


class _Kernels(Stepper):
    """The kernel of each candidate. A step here is a run of steps on each."""

    capped = True

    def __init__(self, candidates: list[Candidate]) -> None:
        super().__init__("kernel", convex=True)
        self.candidates = candidates

    def step(self, rule: StepRule) -> None:
        _side_by_side(lambda each, own: each.step_kernel(own), self.candidates, rule)


class Pyramid(Problem):
    """Leads candidates through the rounds of a plan, and keeps the best.

    If the survey's candidates end in disagreement, it is held again in other styles.
    The best goes on, and on each level takes the gamma under which it is sharper.
    Beside it runs a turning camera, until one of the two leads.
    """

    def __init__(self, scene: Scene, task: Task, settings: Settings) -> None:
        self.scene, self.task, self.max_iter = scene, task, settings.max_iter
        self.rounds = plan(
            scene.side,
            max(task.shape),
            coarse=task.start is None,
            polish=not scene.is_grainy,
        )
        self.cut_short = len(self.rounds) > settings.max_iter
        self.fixed_length = self.cut_short or settings.tol == 0
        if self.fixed_length:
            self.rounds = stretched(self.rounds, settings.max_iter)
        self.survey = [round_ for round_ in self.rounds if round_.phase is Phase.SURVEY]
        extra = turning_rounds(self.survey) * scene.may_turn
        self.most_rounds = min(len(self.rounds + self.survey + extra), self.max_iter)
        self.survey_styles: tuple[Style, ...] = constants.FIRST_SURVEY
        self.surveyed: list[Array] = []  # The kernels on which the surveys ended.
        self.gammas = [task.gamma or 1.0]
        if task.gamma is None and task.photographs and not scene.is_signed:
            self.gammas.append(constants.CAMERA_GAMMA)
        self.gamma = self.gammas[0]  # The likelier so far.
        self.levels: dict[float, Level] = {}  # Of the present round, by gamma.
        self.uniform: list[Candidate] = []  # With one kernel for the whole picture,
        self.scale = 1.0  # on a level of this scale.
        self.mirror_levels = 0  # On which the second of them is still to run.
        self.turnings: list[Turning] = []
        self.candidates: list[Candidate] = []  # Both blocks hold this list.
        self.images = _Images(self.candidates)
        self.blocks = [self.images, _Kernels(self.candidates)]
        self._window = int(self.cut_short)  # With none, the plan's end is convergence.
        if self.rounds:
            self.round = self.rounds[0]
            start = seed(task.shape) if task.start is None else task.start
            if task.rotation and scene.may_turn and not self.survey:
                self.turnings = [Turning(scene, start, self.round.scale, self.gamma)]
            self._enter([start] * (len(self.survey_styles) if self.survey else 1))

    def leader(self) -> tuple[Array | Poses, float]:
        """Return the best kernel or poses so far, at full size, and their gamma."""
        rival = self._sharpest() if self.uniform else None
        if self.turnings and self.round.phase is not Phase.TURN:
            lead, best = self._lead(rival)
            if not rival or self.task.rotation or lead > constants.LEAST_LEAD:
                return best.poses.zoomed(1 / best.scale), best.gamma
        assert rival
        return zoomed(rival[0], 1 / self.scale), rival[1]

    def prepare(self, block: Stepper) -> None:
        self.images.weight = self.round.weight

    def objective(self) -> float:
        """Return the first candidate's data term, with this round's size and weight."""
        image = self.candidates[0].image
        return image.weight / 2 * image.misfit

    def _revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        if k == len(self.rounds):
            return False
        idle = self.rounds[k].phase is Phase.POLISH and not self.uniform
        if idle and not self.fixed_length:  # Poses are not polished.
            return False
        if self.round.phase is Phase.SURVEY is not self.rounds[k].phase:
            if not (self.surveyed or self._agreed()) and self._add(k, self.survey):
                self.surveyed = [candidate.kernel for candidate in self.uniform]
                self.round, self.survey_styles = self.rounds[k], constants.SECOND_SURVEY
                self._enter([seed(self.task.shape)] * len(self.survey_styles))
                return True
            self._end_survey(k)
        if self.rounds[k] != self.round:
            self._advance(self.rounds[k])
        return True

    def _add(self, k: int, rounds: list[Round]) -> bool:
        """Hold these rounds next, if ``max_iter`` leaves room for them."""
        if has_room := len(self.rounds) + len(rounds) <= self.max_iter:
            self.rounds[k:k] = rounds
        return has_room

    def _agreed(self) -> bool:
        pairs = combinations((candidate.kernel for candidate in self.uniform), 2)
        return all(likeness(a, b) > constants.AGREEMENT for a, b in pairs)

    def _end_survey(self, k: int) -> None:
        """Keep the best kernel, and start the poses, a few levels back.

        That kernel may be a long one that they would miss, or a false one which they
        would keep. So they start both from it and afresh.
        """
        kernel, self.gamma = self._sharpest()
        gain = Sharpness(self.levels[self.gamma], kernel.shape).gain(kernel)
        self.mirror_levels = constants.MIRROR_LEVELS * (gain < constants.CLEAR_GAIN)
        self.uniform[0].kernel = kernel ** self._refining_style().flatten
        self.uniform[1].kernel = kernel[::-1, ::-1]
        del self.uniform[1 + bool(self.mirror_levels) :], self.surveyed[:]
        if self.scene.may_turn:
            went_back = self._add(k, turning_rounds(self.survey))
            scale = self.rounds[k].scale if went_back else self.scale
            self.turnings = [
                Turning(
                    self.scene, zoomed(kernel, scale / self.scale), scale, self.gamma
                ),
                Turning(self.scene, seed(self.task.shape), scale, self.gammas[0]),
            ]

    def _lead(self, rival: tuple[Array, float] | None) -> tuple[float, Turning]:
        """Return the lead of the best poses over the best kernel, and those poses."""
        leads = [turning.lead(self.gammas, rival) for turning in self.turnings]
        lead, best = max(leads), self.turnings[np.argmax(leads)]
        if rival and self.scale == 1 and 0 < lead < constants.CLEAR_GAIN:
            # Patches may be too small for a long kernel, which the verdict sees whole.
            ours = evidence(self.scene, best.poses, best.gamma)
            lead *= evidence(self.scene, *rival) < 2 * ours
        return lead, best

    def _advance(self, new: Round) -> None:
        """Carry the kernels over to the level of the round ``new``."""
        kernels = [candidate.kernel for candidate in self.uniform]
        if new.phase is Phase.SURVEY:
            kernels = [c.kernel**c.style.flatten for c in self.uniform]
        elif self.round.phase in (Phase.REFINE, Phase.POLISH):
            kernels = self._survivors(kernels)
        self.round = new
        if new.phase is Phase.TURN:
            self.candidates[:] = [
                t.enter(new.scale, self._bound) for t in self.turnings
            ]
            return
        kernels = [zoomed(kernel, new.scale / self.scale) for kernel in kernels]
        if new.phase is not Phase.SURVEY:
            kernels[1:] = [mirror**constants.MIRROR_FLATTEN for mirror in kernels[1:]]
        self._enter(kernels)

    def _survivors(self, kernels: list[Array]) -> list[Array]:
        """Drop what has lost on this level; return the single kernels that remain."""
        rival, last = self._sharpest() if kernels else None, self.scale == 1
        self.mirror_levels -= 1
        if rival:
            self.gamma = rival[1]
            kernels = [rival[0]] if last or self.mirror_levels <= 0 else kernels
        if not self.turnings:
            return kernels
        lead, best = self._lead(rival)
        needed = constants.LEAST_LEAD if last else constants.CLEAR_GAIN
        won = self.task.rotation or not rival or lead > needed
        lost = not won and (last or lead < -constants.CLEAR_GAIN)
        self.turnings = [] if lost else [best]
        return [] if won else kernels

    def _styles(self) -> list[tuple[Style, float]]:
        """Return the style and the gamma of each candidate in the present round."""
        if self.round.phase is Phase.SURVEY:
            return [(s, self.gammas[-1 if s.camera else 0]) for s in self.survey_styles]
        polish = self.round.phase is Phase.POLISH
        style = constants.POLISH_STYLE if polish else self._refining_style()
        return [(style, self.gamma)] * 2

    def _refining_style(self) -> Style:
        if self.scene.is_page:
            return constants.PRINT_STYLE
        return constants.REFINE_STYLE if self.scene.is_grainy else constants.CLEAN_STYLE

    @property
    def _bound(self) -> tuple[int, ...]:
        """A trail may grow to one side only, so coarse levels leave it spare room."""
        scale = self.round.scale
        return tuple(
            n if scale == 1 or n == 1 else (int(np.ceil(n * scale)) | 1) + 2
            for n in self.task.shape
        )

    def _enter(self, kernels: list[Array]) -> None:
        """Make a candidate of each kernel, on the level of the present round."""
        phase, self.scale, _ = self.round
        survey, polish = phase is Phase.SURVEY, phase is Phase.POLISH
        growth = constants.SURVEY_GROWTH if survey else constants.REFINE_GROWTH
        kernels = [boxed(kernel, self._bound, growth) for kernel in kernels]
        self.candidates.clear()
        side = max((max(kernel.shape) for kernel in kernels), default=0)
        n_pixels = constants.SURVEY_PIXELS if survey else constants.REFINE_PIXELS
        self.levels = {
            gamma: self.scene.level(self.scale, gamma, side, n_pixels)
            for gamma in (self.gammas if kernels else ())
        }
        self.uniform = [
            Candidate(self.levels[gamma], kernel, style, polish)
            for kernel, (style, gamma) in zip(kernels, self._styles(), strict=False)
        ]
        self.candidates += self.uniform
        self.candidates += [t.enter(self.scale, self._bound) for t in self.turnings]

    def _sharpest(self) -> tuple[Array, float]:
        """Return the best kernel for the whole picture, and its gamma."""
        kernels = [candidate.kernel for candidate in self.uniform] + self.surveyed
        return sharpest(self.levels, kernels, mirror=self.round.phase is Phase.SURVEY)
