"""The choice of gamma.

A blur leaves gaps in the spectrum of the light. Any other power of the light fills
them in, so the kernel explains less of its spectrum.
"""

import numpy as np

from ..._typing import Array
from .._statistics import NOISE_BELOW_BLACK
from . import constants
from .likelihood import Likelihood
from .scene import Scene
from .shapes import identity


def likelier_gamma(scene: Scene, kernel: Array, scale: float) -> float:
    """Return 1, unless ``kernel``, of this scale, is clearly likelier otherwise."""
    if (scene.sample < -NOISE_BELOW_BLACK).any():
        return 1.0
    side, gains = max(kernel.shape), []
    for gamma in (1.0, constants.CAMERA_GAMMA):
        level = scene.level(scale, gamma, side, constants.REFINE_PIXELS)
        likelihood = Likelihood(level.data, side, level.noise)
        gains.append(
            likelihood.fit(identity((1, 1))).cost - likelihood.fit(kernel).cost
        )
    linear, camera = gains
    chance = constants.GAMMA_CHANCE / np.sqrt(likelihood.n_observed)
    return constants.CAMERA_GAMMA if camera > max(linear, 0) + chance else 1.0
