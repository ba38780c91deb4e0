"""The paper's two blocks: the image in its range, and the kernel on the simplex."""

from weakref import proxy

import numpy as np

from .._compute.dense import inner
from .._typing import Array
from ..engine._problem import BaseBlock, Problem, Stepper, along
from ..prox import Box, Simplex
from ._edges import prior_gradient, prior_value
from ._frame import Frame


class Image(BaseBlock):
    """The sharp images."""

    backtracks = True

    def __init__(self, problem: "ClassicProblem") -> None:
        super().__init__("image", problem.frame.start.clip(0, 1), Box(0, 1))
        self.problem = problem

    def prepare(self) -> None:
        self.transfer = self.problem.frame.transfer(self.problem.kernel.x)

    def _misfit(self, u: Array) -> float:
        frame = self.problem.frame
        return frame.misfit(frame.backward(self.transfer * frame.forward(u)))

    def smooth(self, x: Array) -> float:
        problem = self.problem
        return prior_value(x, problem.theta) + problem.weight / 2 * self._misfit(x)

    def gradient(self, z: Array) -> Array:
        problem, frame = self.problem, self.problem.frame
        self._misfit(z)
        back = frame.backward(self.transfer.conj() * frame.forward(frame.residual))
        return prior_gradient(z, problem.theta) + problem.weight * back

    def lipschitz(self) -> float:
        """Bound L: a difference of length r has a squared norm of at most 4 / r^2."""
        return self.problem.weight + 2 * self.problem.theta * 4 * (2 + 2 / 2 + 4 / 5)


class Kernel(BaseBlock):
    """The blur that all images share."""

    backtracks = True

    def __init__(self, problem: "ClassicProblem", start: Array) -> None:
        super().__init__("kernel", start, Simplex())
        self.problem = problem

    def prepare(self) -> None:
        self.spectra = self.problem.frame.forward(self.problem.image.x)

    def _blurred(self, kernel: Array) -> Array:
        frame = self.problem.frame
        return frame.backward(self.spectra * frame.transfer(kernel))

    def gradient(self, z: Array) -> Array:
        frame = self.problem.frame
        frame.misfit(self._blurred(z))
        cross = self.spectra.conj() * frame.forward(frame.residual)
        return self.problem.weight * frame.lags(cross, z.shape)

    def lipschitz(self) -> float:
        """Bound L by the peak of the images' power spectrum."""
        return self.problem.weight * float(
            np.square(abs(self.spectra)).sum((0, 1)).max()
        )

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        seen = self._blurred(x - z)[self.problem.frame.inside]
        return along(x - z, self.problem.weight * inner(seen, seen))


class ClassicProblem(Problem):
    """Blind deconvolution as in section 5.2 of the paper: image, then kernel."""

    def __init__(
        self, frame: Frame, kernel: Array, weight: float, theta: float, blind: bool
    ) -> None:
        self.frame, self.weight, self.theta = frame, weight, theta
        self.image, self.kernel = Image(proxy(self)), Kernel(proxy(self), kernel)
        self.blocks = [self.image, self.kernel] if blind else [self.image]
        self.scale = frame.data.size

    def prepare(self, block: Stepper) -> None:
        getattr(block, "prepare", lambda: None)()

    def objective(self) -> float:
        self.image.prepare()
        return self.image.smooth(self.image.x)
