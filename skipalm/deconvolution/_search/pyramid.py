"""The search for the kernel, from coarse to fine. One iteration is one round."""

import numpy as np

from ..._typing import Array, PerSample
from ...engine._problem import Problem, Stepper
from ...engine._settings import EXACT_STEPS, Settings
from ...engine._steps import StepRule
from .._task import Task
from . import constants
from .candidate import Candidate
from .gamma import likelier_gamma
from .likelihood import Likelihood
from .plan import Phase, Round, plan, stretched
from .scene import Level, Scene
from .shapes import boxed, seed, zoomed
from .trial import better_way_round


class _Images(Stepper):
    """The image of each candidate. A step here is a run of steps on each."""

    honours, capped = EXACT_STEPS, True

    def __init__(self, candidates: list[Candidate]) -> None:
        super().__init__("image", convex=True)
        self.candidates = candidates
        self.weight = 0.0  # Of the data, in this round.
        self.last_alpha = 0.0  # That of the last step taken.

    def step(self, rule: StepRule) -> None:
        for candidate in self.candidates:
            self.last_alpha = candidate.step_image(rule, self.weight)


class _Kernels(Stepper):
    """The kernel of each candidate. A step here is a run of steps on each."""

    capped = True

    def __init__(self, candidates: list[Candidate]) -> None:
        super().__init__("kernel", convex=True)
        self.candidates = candidates

    def step(self, rule: StepRule) -> None:
        for candidate in self.candidates:
            candidate.step_kernel(rule)


class Pyramid(Problem):
    """Leads candidates through the rounds of a plan, and keeps the best."""

    def __init__(self, scene: Scene, task: Task, settings: Settings) -> None:
        self.scene, self.task, self.scale = scene, task, scene.grey.size
        self.rounds = plan(scene.side, max(task.shape), coarse=task.start is None)
        self.cut_short = len(self.rounds) > settings.max_iter
        if self.cut_short or settings.tol == 0:
            self.rounds = stretched(self.rounds, settings.max_iter)
        self.gamma = task.gamma or 1.0
        self.gamma_is_open = task.gamma is None and task.photographs
        self.unpolished: list[Array] = []  # Polishing can overfit JPEG noise.
        self.candidates: list[Candidate] = []  # Both blocks hold this list.
        self.images = _Images(self.candidates)
        self.blocks = [self.images, _Kernels(self.candidates)]
        self.finished = len(self.rounds) == 1 and not self.cut_short
        if self.rounds:
            self.round = self.rounds[0]
            start = seed(task.shape) if task.start is None else task.start
            self._enter([start] * len(self._styles()))

    def leader(self) -> Array:
        """Return the likeliest kernel so far, at full size."""
        return zoomed(self._likeliest(), 1 / self.round.scale)

    def prepare(self, block: Stepper) -> None:
        self.images.weight = self.round.weight

    def inertia(self) -> float:
        return self.images.last_alpha

    def objective(self) -> float:
        """Return the first candidate's data term, with this round's size and weight."""
        image = self.candidates[0].image
        return image.weight / 2 * image.misfit

    def revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        if self.rounds[k] != self.round:
            self._advance(self.rounds[k])
        self.finished = k + 1 == len(self.rounds) and not self.cut_short
        return True

    def _advance(self, new: Round) -> None:
        """Carry the kernels over to the level of the round ``new``."""
        old = self.round
        if new.phase is Phase.SURVEY:
            kernels = [c.kernel**constants.FLATTEN for c in self.candidates]
        elif old.phase is Phase.SURVEY:
            kernels = [better_way_round(self.level, self._likeliest())]
        else:
            kernels = [self.candidates[0].kernel]
        if new.phase is Phase.POLISH and old.scale == 1:
            self.unpolished.append(kernels[0])
        if self.gamma_is_open and new.scale == 1:
            self.gamma = likelier_gamma(self.scene, kernels[0], old.scale)
            self.gamma_is_open = False
        self.round = new
        self._enter([zoomed(kernel, new.scale / old.scale) for kernel in kernels])

    def _styles(self) -> tuple[constants.Style, ...]:
        return {
            Phase.SURVEY: constants.SURVEY_STYLES,
            Phase.REFINE: (constants.REFINE_STYLE,),
            Phase.POLISH: (constants.POLISH_STYLE,),
        }[self.round.phase]

    def _enter(self, kernels: list[Array]) -> None:
        """Make a candidate of each kernel, on the level of the present round."""
        phase, scale, _ = self.round
        survey = phase is Phase.SURVEY
        # A trail may grow to one side only, so coarse levels leave it room to spare.
        bound = tuple(
            n if scale == 1 or n == 1 else (int(np.ceil(n * scale)) | 1) + 2
            for n in self.task.shape
        )
        growth = constants.SURVEY_GROWTH if survey else constants.REFINE_GROWTH
        kernels = [boxed(kernel, bound, growth) for kernel in kernels]
        self.candidates.clear()
        self.level: Level = self.scene.level(
            scale,
            self.gamma,
            kernel_side=max(max(kernel.shape) for kernel in kernels),
            n_pixels=constants.SURVEY_PIXELS if survey else constants.REFINE_PIXELS,
        )
        self.candidates += [
            Candidate(self.level, kernel, style, polish=phase is Phase.POLISH)
            for kernel, style in zip(kernels, self._styles(), strict=True)
        ]

    def _likeliest(self) -> Array:
        kernels = [candidate.kernel for candidate in self.candidates]
        if len(kernels) == 1:
            return kernels[0]
        side = max(max(kernel.shape) for kernel in kernels)
        likelihood = Likelihood(self.level.data, side, self.level.noise)
        return min(kernels, key=lambda kernel: likelihood.fit(kernel).cost)
