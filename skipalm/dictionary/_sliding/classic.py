"""The paper's two blocks for sliding atoms: all atoms, and all dense code maps."""

import numpy as np
from scipy import fft

from ..._compute.dense import inner
from ..._typing import Array
from ...engine._problem import BaseBlock, Problem, Stepper, along
from .._objective import Objective
from .canvas import CodeSupport
from .correlation import correlate
from .target import Target


def _nonzeros(maps: Array) -> tuple[CodeSupport, Array]:
    atom, position = np.divmod(np.flatnonzero(maps != 0), maps.shape[1])
    order = np.argsort(position, kind="stable")
    atom, position = atom[order], position[order]
    return CodeSupport(position, atom.astype(np.int32)), maps[atom, position]


class Atoms(BaseBlock):
    """All atoms, given the non-zero ``codes`` at ``support``."""

    backtracks, capped = True, False

    def __init__(
        self,
        target: Target,
        model: Objective,
        atoms: Array,
        support: CodeSupport,
        codes: Array,
    ) -> None:
        super().__init__("components", atoms, model.on_atoms)
        self.target, self.support, self.codes = target, support, codes

    def gradient(self, z: Array) -> Array:
        residual = self.target.weigh(self.target.residual(z, self.support, self.codes))
        return -self.target.canvas.collect(residual, len(z), self.support, self.codes)

    def lipschitz(self) -> float:
        """Bound L by the norms of the rows and columns of the code matrix."""
        blank, ones = np.zeros_like(self.target.values), np.ones_like(self.x)
        sizes = abs(self.codes)
        by_cell = -self.target.canvas.subtract(blank, ones, self.support, sizes).min()
        return float(by_cell * np.bincount(self.support.atom, sizes, 1).max())

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        return along(x - z, self.target.energy_drawn(x - z, self.support, self.codes))


class CodeMaps(BaseBlock):
    """All codes, as an array of shape (n_atoms, positions), for fixed ``atoms``."""

    backtracks, capped = True, False

    def __init__(
        self,
        target: Target,
        model: Objective,
        atoms: Array,
        support: CodeSupport,
        codes: Array,
    ) -> None:
        maps = np.zeros((len(atoms), target.canvas.plane), codes.dtype)
        maps[support.atom, support.position] = codes
        super().__init__("codes", maps, model.on_codes)
        self.target, self.atoms = target, atoms
        self._listed = maps, (support, codes)

    def entries(self) -> tuple[CodeSupport, Array]:
        """Return the non-zero codes, which are listed once for each iterate."""
        if self._listed[0] is not self.x:
            self._listed = self.x, _nonzeros(self.x)
        return self._listed[1]

    def gradient(self, z: Array) -> Array:
        support, codes = _nonzeros(z)
        residual = self.target.residual(self.atoms, support, codes)
        return correlate(self.target.canvas, -self.target.weigh(residual), self.atoms)

    def lipschitz(self) -> float:
        """Bound L by the peak of the atoms' summed power spectra."""
        grid = [16 * n if n > 1 else 1 for n in self.atoms.shape[2:]]
        power = sum(np.square(abs(fft.rfft2(a, grid))).sum(axis=0) for a in self.atoms)
        # Between these frequencies, the peak is at most 2% higher along each axis.
        return 1.05 * float(np.max(power))

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        support, move = _nonzeros(x - z)
        return along(move, self.target.energy_drawn(self.atoms, support, move))


class ClassicSliding(Problem):
    """The convolutional lasso as in section 5.3 of the paper: atoms, then codes."""

    blocks: list[BaseBlock]

    def __init__(
        self,
        target: Target,
        model: Objective,
        atoms: Array,
        support: CodeSupport,
        codes: Array,
    ) -> None:
        self.target = target
        self.components = Atoms(target, model, atoms, support, codes)
        self.codes = CodeMaps(target, model, atoms, support, codes)
        self.blocks = [self.components, self.codes]
        self._scale = inner(target.values, target.values) / 2

    def prepare(self, block: Stepper) -> None:
        if block is self.codes:
            self.codes.atoms = self.components.x
        else:
            self.components.support, self.components.codes = self.codes.entries()

    def objective(self) -> float:
        support, x = self.codes.entries()
        residual = self.target.residual(self.components.x, support, x)
        return inner(residual, residual) / 2 + self.codes.prox.value(x)
