"""The search's other candidate: a kernel with a third axis, the camera's roll."""

import numpy as np

from ..._typing import Array
from .._poses import Poses
from . import constants
from .candidate import TurningCandidate
from .likelihood import Likelihood
from .scene import Level, Scene
from .shapes import boxed, zoomed
from .sharpness import Sharpness, leaning

_TYPICAL = np.array([[0.2, 0.3], [-0.2, 0.3]])  # Places with a kernel of typical size.


class Turning:
    """Carries the poses from level to level, with their gamma and their lens."""

    def __init__(self, scene: Scene, kernel: Array, scale: float, gamma: float) -> None:
        """Start from ``kernel`` at ``scale``, under a few small rolls."""
        self.scene, self.scale, self.gamma = scene, scale, gamma
        rolls = np.hanning(7)[1:-1, None, None]
        self.start, self.perspective = rolls * kernel / rolls.sum(), 1.0
        self.candidate: TurningCandidate | None = None

    @property
    def grid(self) -> Array:
        """The kernel of three axes."""
        return self.start if self.candidate is None else self.candidate.grid

    @property
    def poses(self) -> Poses:
        """The poses at the present scale, as they would be kept."""
        return Poses.of(self.grid, self.perspective).thinned()

    def enter(self, scale: float, bound: tuple[int, ...]) -> TurningCandidate:
        """Go on to another level, within the ``bound`` of a kernel there."""
        grid = zoomed(self.grid, scale / self.scale) ** constants.TURN_STYLE.flatten
        grid = boxed(grid, (max(bound), *bound), constants.REFINE_GROWTH)
        side = max(Poses.of(grid, self.perspective).box(_TYPICAL))
        level, self.scale = self.scene.patches(scale, self.gamma, side), scale
        level = level.evened(clipped_gaps=not self.scene.is_page)
        self.candidate = TurningCandidate(level, grid, self.perspective)
        return self.candidate

    def lead(self, gammas: list[float], rival: tuple[Array, float] | None) -> float:
        """Choose gamma and lens; return the lead over a kernel with its gamma."""
        poses, gains, judges = self.poses, {}, {}
        for gamma in gammas:
            level, kernels = in_patches(self.scene, poses, gamma, self.scale)
            box = np.maximum(kernels.shape[1:], rival[0].shape if rival else 1)
            judges[gamma] = Sharpness(level, tuple(box + 2)), level.places
            gains[gamma] = judges[gamma][0].gain(kernels)
        self.gamma = max(gammas, key=lambda gamma: leaning(gains[gamma], gamma))
        (judge, places), best = judges[self.gamma], gains[self.gamma]
        for perspective in set(constants.PERSPECTIVES) - {poses.perspective}:
            gain = judge.gain(poses._replace(perspective=perspective).kernels(places))
            if gain > best:
                best, self.perspective = gain, perspective
        if not rival:
            return best
        # Clipped trails speak against even the true kernel, and a dot would then lead.
        needed = max(judges[rival[1]][0].gain(rival[0]), 0)
        lead = best - needed
        if lead < -constants.CLEAR_GAIN:  # On a coarse level, thinning may be why.
            wide = Poses.of(self.grid, self.perspective).kernels(places)
            if judge.gain(wide) > needed - constants.LEAST_LEAD:
                return 0.0
        if self.scale == 1 and abs(lead) < constants.CLEAR_GAIN:
            zoom = 0.5 / self.scale
            ours, theirs = local_likelihoods(
                self.scene, self.poses.zoomed(zoom), self.gamma, zoomed(rival[0], zoom)
            )
            lead += constants.SPECTRUM_SHARE * (ours - theirs)
        return lead


def in_patches(
    scene: Scene, poses: Poses, gamma: float, scale: float
) -> tuple[Level, Array]:
    """Return patches with a rim, to judge ``poses`` on, and the kernel of each."""
    side = max(poses.box(_TYPICAL))
    level = scene.patches(scale, gamma, side, rim=2 * side // 3)
    return level, poses.kernels(level.places)


def local_likelihoods(
    scene: Scene, poses: Poses, gamma: float, *rivals: Array
) -> Array:
    """Return the gain at half size of ``poses``, and then of any single kernels.

    Each patch has its own spectrum. In their sum, one would fill the gaps of another.
    """
    side = max(poses.box(_TYPICAL))
    level, gains = scene.patches(0.5, gamma, side), []
    for data, kernel in zip(level.data, poses.kernels(level.places), strict=True):
        likelihood = Likelihood(data[None], side, level.noise)
        gains.append([likelihood.gain(k) for k in (kernel, *rivals)])
    return np.mean(gains, axis=0)
