"""What a restoration assumes, and the scene that it starts from."""

from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from .measurement import Measurement
from .noise import Noise
from .points import Points
from .scene import Prior, Scene
from .smooth import Differences


@dataclass(frozen=True)
class Model:
    """Values of ``ceiling`` or more are saturated.

    ``strength`` and ``theta`` are relative to the automatic values.
    """

    prior: str
    ceiling: float = np.inf
    strength: float = 1.0
    theta: float = 1.0

    def scene(self, data: Array, psf: Array, noise: Noise) -> Scene:
        measurement = Measurement(data, psf, noise, self.ceiling)
        prior: Prior
        if self.prior == "points":
            prior = Points(measurement, self.strength, self.theta)
        else:
            order = 1 if self.prior == "edges" else 2
            prior = Differences(measurement, order, self.strength, self.theta)
        return Scene(measurement, prior)

    def inverted_scene(self, data: Array, psf: Array, noise: Noise) -> Scene:
        """Return that of ``-data``: dark lines on a bright ground are light lines."""
        even = Noise(0.0, float(noise.variance(np.nanmedian(data))))
        return replace(self, ceiling=np.inf).scene(-data, psf, even)
