"""One kernel, with the image that goes with it on one level."""

from collections import deque
from itertools import islice

import numpy as np

from ..._typing import Array
from ...engine._driver import iterate
from ...engine._problem import Problem, Stepper
from ...engine._steps import DivergenceError, StepRule
from .._blocks.spectral import Prior, SpectralImage, framed
from .._poses import Poses
from .._priors.bounded import Bounded
from .._priors.edges import Edges
from . import constants
from .constants import Style
from .kernel import KernelBlock, Moments, PoseBlock, emphasis, moments
from .scene import Level
from .shapes import length, tidied

_ABSURD = 1e6  # No sound step leaves a misfit this many times the data's energy.


class Candidate:
    """Alternates a cartoon of the image with the kernel that explains its edges."""

    def __init__(self, level: Level, kernel: Array, style: Style, polish: bool) -> None:
        self.kernel, self.style, self.polish = kernel, style, polish
        self.noise = level.noise
        self.term = framed(level.data, kernel.shape[-2:], level.circular, level.white)
        prior: Prior = Edges(4 if polish else 2)
        if stiffness := max(style.background, level.stiffness):
            prior = Bounded(prior, *level.bounds, stiffness=stiffness)
        self.image = SpectralImage(self.term, kernel, prior, refresh=constants.REFRESH)
        self.emphasis = emphasis(self.term, self.image.x, style, kernel.ndim > 2)
        self.pixels = self.term.data  # The sharp images, as of their last step.
        self.energy = float(np.square(self.term.seen).sum()) + self.term.seen.size

    def step_image(self, rule: StepRule, weight: float) -> float:
        """Take a run of steps while theta rises; return the alpha of the last."""
        image, thetas = self.image, self.style.thetas
        if self.polish:
            weight /= 1 + (self.noise / constants.POLISH_NOISE) ** 2
            if self.pixels is not self.term.data:
                thetas = thetas[-1:] * constants.POLISH_STEPS
        else:
            weight = 1 / (1 / (weight * self.style.weight) + 2 * self.noise**2)
            image.x = image.completed
        image.restart(self.kernel, weight)
        steps = iterate(_Alone(image), [rule])
        for k, theta in enumerate(thetas, 1):
            image.theta = theta
            # A long first step would turn the noise over, instead of removing it.
            long = k > 1 and not self.polish
            image.curvature = (
                constants.CARTOON_CURVATURE if long else SpectralImage.curvature
            )
            next(steps)
        self.pixels = image.pixels()
        if not image.misfit < _ABSURD * self.energy:
            raise _diverged(rule)
        return float(image.alpha)

    def step_kernel(self, rule: StepRule) -> None:
        """Take a run of steps, and tidy the result."""
        block = KernelBlock(self.kernel, self._moments(), self.style.prior, self.noise)
        if _run(block, rule).any():
            self.kernel = self._tidied(block.x)

    def _moments(self) -> Moments:
        evenness = self.style.evenness
        return moments(self.term, self.kernel, self.pixels, self.emphasis, evenness)

    def _tidied(self, kernel: Array) -> Array:
        return tidied(kernel, self.style.prior.faintest, self.style.prior.speck)


class TurningCandidate(Candidate):
    """The same for a level in patches, whose kernels come from a ``grid`` of poses."""

    def __init__(self, level: Level, grid: Array, perspective: float) -> None:
        self.level, self.perspective = level, perspective
        self.grid = grid.astype(np.float32)
        self.box = Poses.of(grid, perspective).box(level.places, constants.MARGIN - 1)
        super().__init__(level, self._kernels(), constants.TURN_STYLE, polish=False)

    def step_image(self, rule: StepRule, weight: float) -> float:
        """While the blur is short, only a low weight keeps it out of the cartoon."""
        most = constants.DOT_WEIGHT + constants.TRAIL_WEIGHT * length(self.kernel) ** 2
        return super().step_image(rule, min(weight, most))

    def _kernels(self) -> Array:
        poses = Poses.of(self.grid, self.perspective)
        return poses.kernels(self.level.places, self.box, fair=True)

    def step_kernel(self, rule: StepRule) -> None:
        fit, grid = self._moments(), np.zeros_like(self.grid)
        block = PoseBlock(
            self.grid, fit, self.style.prior, self.level, self.perspective
        )
        grid[block.free] = _run(block, rule)
        if grid.any():
            self.grid = self._tidied(grid)
            self.kernel = self._kernels()


def _run(block: KernelBlock, rule: StepRule) -> Array:
    """Take a run of steps, and return where it ends."""
    deque(islice(iterate(_Alone(block), [rule]), constants.KERNEL_STEPS), maxlen=0)
    if not block.x.sum() < _ABSURD:
        raise _diverged(rule)
    return block.x


class _Alone(Problem):
    """One block, for a run that is too short to pay for an objective."""

    def __init__(self, block: Stepper) -> None:
        self.blocks = [block]

    def objective(self) -> float:
        return 0.0


def _diverged(rule: StepRule) -> DivergenceError:
    return DivergenceError(
        f"The fit diverged in block {rule.name!r}. Lower step_scale (now "
        f"{rule.scale:g}) or inertia."
    )
