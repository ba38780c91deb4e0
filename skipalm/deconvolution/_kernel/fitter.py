"""The tuned fit: a search, a verdict on its result, and the weights for restoring."""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from ...engine._settings import Settings
from .._poses import Camera, Poses
from .._task import FoundBlur, Task
from . import constants
from .likelihood import Likelihood
from .pyramid import Pyramid
from .scene import Scene
from .shapes import centred, cropped, padded, trimmed, widened
from .sharpness import sharpest
from .verdict import evidence, simplest


class SearchFitter:
    """Finds the blur of a task from coarse to fine, or takes the given one."""

    def __init__(self, task: Task, settings: Settings) -> None:
        self.task, self.scene = task, Scene(task)
        self.problem = Pyramid(self.scene, task, settings)
        self.n_iter = self.problem.most_rounds

    def so_far(self) -> FoundBlur:
        blur, gamma = self.problem.leader()
        if isinstance(blur, Poses):
            return self._turning_blur(blur, gamma)
        return self._blur(self._placed(blur), gamma)

    def conclude(self) -> FoundBlur:
        task, scene = self.task, self.scene
        known = None if self.problem.rounds else task.start
        kernel, gamma = self.problem.leader() if known is None else self._known(known)
        if isinstance(kernel, Poses):
            if self._is_credible(kernel, gamma):
                return self._turning_blur(kernel, gamma)
            return self._blur(self._placed(np.ones((1, 1))), task.gamma or 1.0)
        side = max(*kernel.shape, constants.SIMPLE_SIDE)
        level = scene.level(1.0, gamma, side, constants.REFINE_PIXELS)
        shape = tuple(min(side, n) for n in task.shape)
        likelihood = Likelihood(level.data, max(shape), level.noise)
        varies = False
        if known is None:
            free = cropped(kernel, shape)
            kernel, gamma = self._judged(free, gamma, likelihood)
            if kernel is free and scene.is_grainy:
                # Noise thins a trail, but the mean of several is too wide already.
                # Clipping would fill the spectrum's gaps as well.
                most = constants.VARYING_NOISE * level.noise
                whole = bool(np.mean(level.data < level.white) > 0.999)
                varies = whole and likelihood.fit(free).noise > most
                kernel = free if varies else widened(free, constants.WIDENING)
            kernel = kernel if kernel is task.start else self._placed(kernel)
        noise = likelihood.fit(kernel).noise * scene.statistics(gamma).contrast
        return self._blur(kernel, gamma, noise, varies)

    def _known(self, kernel: Array) -> tuple[Array, float]:
        """Return a given kernel, with the gamma that suits it."""
        core = trimmed(kernel)
        levels = {
            gamma: self.scene.level(
                1.0, gamma, max(core.shape), constants.REFINE_PIXELS
            )
            for gamma in self.problem.gammas
        }
        return kernel, sharpest(levels, [core])[1]

    def _judged(
        self, free: Array, gamma: float, likelihood: Likelihood
    ) -> tuple[Array, float]:
        """Return the kernel to keep, given the search's, and its gamma."""
        task, kernel = self.task, simplest(likelihood, free)
        # The spectrum alone would take the lens's own small disc for a fainter shake.
        if kernel is not free:
            simple, full = (evidence(self.scene, k, gamma) for k in (kernel, free))
            kernel = kernel if simple >= constants.SIMPLE_SHARE * full else free
        if task.start is not None:
            gain = likelihood.fit(task.start).cost - likelihood.fit(kernel).cost
            chance = np.count_nonzero(kernel) / likelihood.n_observed
            if gain < chance + constants.LEAST_REFINEMENT:
                return task.start, gamma
        elif not self._is_credible(kernel, gamma):
            return np.ones((1, 1)), task.gamma or 1.0
        return kernel, gamma

    def _is_credible(self, blur: Array | Poses, gamma: float) -> bool:
        if not self.task.check_blur or self.task.start is not None:
            return True
        return evidence(self.scene, blur, gamma) >= constants.LEAST_EVIDENCE

    def _turning_blur(self, poses: Poses, gamma: float) -> FoundBlur:
        task, inner = self.task, np.array(self.scene.grey.shape[2:])
        centre = self.scene.corner + (inner - 1) / 2
        camera = Camera(poses, task.items[0].shape[1:], centre, int(inner.max()))
        kernel = self._placed(camera.kernels([centre])[0])
        return replace(self._blur(kernel, gamma, varies=True), camera=camera)

    def _placed(self, kernel: Array) -> Array:
        """Centre ``kernel`` in the task's shape, or in the least square it needs."""
        kernel = centred(cropped(kernel, self.task.shape))
        if not self.task.trim:
            return kernel
        kernel = trimmed(kernel)
        return padded(kernel, tuple(min(max(kernel.shape), n) for n in self.task.shape))

    def _blur(
        self,
        kernel: Array,
        gamma: float,
        spectral_noise: float = 0.0,
        varies: bool = False,
    ) -> FoundBlur:
        light, fine = (self.scene.statistics(gamma, share) for share in (1.0, 0.0))
        # JPEG moves noise out of the finest scale. If resizing has erased its step,
        # the spectrum still shows some of that.
        hidden = max(spectral_noise, light.noise) ** 2 - fine.noise**2
        noise = float(np.sqrt(fine.noise**2 + constants.HIDDEN_NOISE * hidden))
        of_values = self.scene.statistics(1.0).noise
        to_values = of_values / light.noise if of_values > 0 < light.noise else 1.0
        if self.task.noise is not None:
            noise = self.task.noise / to_values
        error = varies * constants.VARYING_ERROR * light.contrast
        weight, theta = light.weights(float(np.hypot(noise, error)))
        noise *= to_values
        return FoundBlur(
            kernel,
            gamma,
            noise,
            weight=self.task.weight or weight,
            theta=self.task.theta or theta,
        )
