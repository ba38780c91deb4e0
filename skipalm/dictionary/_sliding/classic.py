"""The paper's two blocks for sliding atoms: all atoms, and all dense code maps."""

from weakref import proxy

import numpy as np
from scipy import fft

from ..._compute.dense import inner
from ..._typing import Array
from ...engine._problem import BaseBlock, Problem, Stepper, along
from .._objective import Objective
from .canvas import Canvas, Support


class Scene:
    """The samples on their canvas, and the blocks that explain them."""

    atoms: "Atoms"
    codes: "CodeMaps"

    def __init__(self, canvas: Canvas, target: Array, model: Objective) -> None:
        self.canvas, self.target, self.model = canvas, target, model

    def residual_of(self, atoms: Array, support: Support, x: Array) -> Array:
        return self.canvas.subtract(self.target.copy(), atoms, support, x)


def _nonzeros(maps: Array) -> tuple[Support, Array]:
    atom, position = np.divmod(np.flatnonzero(maps != 0), maps.shape[1])
    order = np.argsort(position, kind="stable")
    atom, position = atom[order], position[order]
    return Support(position, atom.astype(np.int32)), maps[atom, position]


def _energy_drawn(scene: Scene, atoms: Array, codes: tuple[Support, Array]) -> float:
    drawn = scene.canvas.subtract(np.zeros_like(scene.target), atoms, *codes)
    return inner(drawn, drawn)


class Atoms(BaseBlock):
    """All atoms."""

    backtracks = True

    def __init__(self, scene: Scene, atoms: Array) -> None:
        super().__init__("components", atoms, scene.model.on_atoms)
        self.scene = scene

    def prepare(self) -> None:
        self.codes = self.scene.codes.entries()

    def gradient(self, z: Array) -> Array:
        residual = self.scene.residual_of(z, *self.codes)
        return -self.scene.canvas.collect(residual, len(z), *self.codes)

    def lipschitz(self) -> float:
        """Bound L by the norms of the rows and columns of the code matrix."""
        support, x = self.codes
        blank, ones = np.zeros_like(self.scene.target), np.ones_like(self.x)
        by_cell = -self.scene.canvas.subtract(blank, ones, support, abs(x)).min()
        return float(by_cell * np.bincount(support.atom, abs(x), 1).max())

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        return along(x - z, _energy_drawn(self.scene, x - z, self.codes))


class CodeMaps(BaseBlock):
    """All codes, as an array of shape (n_atoms, positions)."""

    backtracks = True

    def __init__(self, scene: Scene, n_atoms: int, support: Support, x: Array) -> None:
        maps = np.zeros((n_atoms, scene.canvas.plane), x.dtype)
        maps[support.atom, support.position] = x
        super().__init__("codes", maps, scene.model.on_codes)
        self.scene = scene
        self._listed = maps, (support, x)

    def entries(self) -> tuple[Support, Array]:
        if self._listed[0] is not self.x:
            self._listed = self.x, _nonzeros(self.x)
        return self._listed[1]

    def gradient(self, z: Array) -> Array:
        atoms = self.scene.atoms.x
        residual = self.scene.residual_of(atoms, *_nonzeros(z))
        return self.scene.canvas.correlate(-residual, atoms)

    def lipschitz(self) -> float:
        """Bound L by the peak of the atoms' summed power spectra."""
        atoms = self.scene.atoms.x
        grid = [16 * n if n > 1 else 1 for n in atoms.shape[2:]]
        power = sum(np.square(abs(fft.rfft2(atom, grid))).sum(axis=0) for atom in atoms)
        # Between these frequencies, the peak is at most 2% higher along each axis.
        return 1.05 * float(np.max(power))

    def curvature(self, z: Array, gradient: Array, x: Array) -> float:
        move = _nonzeros(x - z)
        return along(move[1], _energy_drawn(self.scene, self.scene.atoms.x, move))


class ClassicSliding(Problem):
    """The convolutional lasso as in section 5.3 of the paper: atoms, then codes."""

    can_collapse = True

    def __init__(
        self, scene: Scene, atoms: Array, codes: tuple[Support, Array]
    ) -> None:
        self.scene = scene
        scene.atoms = Atoms(proxy(scene), atoms)
        scene.codes = CodeMaps(proxy(scene), len(atoms), *codes)
        self.blocks = [scene.atoms, scene.codes]
        self.scale = inner(scene.target, scene.target) / 2

    def prepare(self, block: Stepper) -> None:
        getattr(block, "prepare", lambda: None)()

    def objective(self) -> float:
        scene, (support, x) = self.scene, self.scene.codes.entries()
        residual = scene.residual_of(scene.atoms.x, support, x)
        return inner(residual, residual) / 2 + scene.codes.prox.value(x)
