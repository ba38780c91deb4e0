"""The image alone, for a known kernel."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array, PerSample
from ...engine._driver import Run, solve
from ...engine._problem import Problem
from ...engine._settings import Settings
from .._inspect.statistics import WEIGHT
from .._model import DataTerm
from .lamps import beside_lamps, plausibility
from .spectral import Prior, SpectralImage

_EASED_CURVATURE = 1.5  # A step of 4 / (3 L), the longest that full inertia bears.


class Easing(NamedTuple):
    """The data's weight and theta start so many times lower, and rise over some steps.

    Under a low weight what was not seen, beyond a border or under a lamp, settles
    before it can ring. Under a low theta steps are long, and edges form sooner.
    """

    weight: float = 300.0
    theta: float = 1.0
    haste: float = 1.0  # Above 1, the weight rises early and theta late.
    n_steps: int = 24
    weighed_after: tuple[int, ...] = (8, 16, 24, 32)  # Outliers are sought then.


class SpectralRestoration(Problem):
    """Eases the weight and theta in.

    Beside clipped lamps, pixels that fit far worse than most count less. Elsewhere
    that would erase stars, which fit badly until the last steps.
    """

    _window = 3

    def __init__(
        self,
        image: SpectralImage,
        weight: float,
        theta: float,
        easing: Easing,
        lamps: Array,
    ) -> None:
        self.image, self.blocks = image, [image]
        self.weight, self.theta, self.easing = weight, theta, easing
        self.lamps = lamps
        self._revise(0, np.inf, False)

    def objective(self) -> float:
        return self.image.objective()

    def _revise(self, k: int, progress: PerSample, stalled: PerSample) -> bool:
        image, easing = self.image, self.easing
        if (changed := k in easing.weighed_after) and self.lamps.any():
            self._weigh()
        left = max(1 - k / easing.n_steps, 0) if easing.n_steps else 0
        image.weight = self.weight / easing.weight ** (left**easing.haste)
        image.theta = self.theta / easing.theta ** (left ** (1 / easing.haste))
        changed |= easing.n_steps > 0 and k <= easing.n_steps + 1
        # A rise that comes from such a change is no reason to restart the inertia.
        self._rounding = np.inf if changed else 1e-7 * image.term.data.size
        return changed

    def _weigh(self) -> None:
        image, term = self.image, self.image.term
        share = plausibility(term.errors(image.blurred()), WEIGHT / image.weight)
        share = np.where(self.lamps, share, 1)
        term.weights = term.grid.padded(share) * (term.weights > 0)


def restore(
    term: DataTerm,
    kernel: Array,
    weight: float,
    theta: float,
    settings: Settings,
    prior: Prior,
    easing: Easing,
) -> tuple[Array, Run]:
    """Return the sharp images behind the data, and how the run went."""
    image = SpectralImage(term, kernel, prior)
    image.curvature = _EASED_CURVATURE
    easing = easing._replace(n_steps=min(easing.n_steps, settings.max_iter // 2))
    lamps = beside_lamps(term.seen >= term.ceiling, kernel.shape[-2:])
    run = solve(SpectralRestoration(image, weight, theta, easing, lamps), settings)
    return image.pixels()[term.grid.inside], run
