"""The priors of the root by name, and their sum for points on a smooth part.

In ``"mixed"``, points may lie only where a source is as narrow as the PSF. All else,
such as a knot in a galaxy or a broad line, is left to the smooth block.
"""

import numpy as np

from ..._typing import Array
from .._blocks.conjugate import RootPrior
from .._blocks.measurement import Measurement
from .._inspect.sources import core_of, find_sources
from .points import Points
from .smooth import Differences


def root_priors(
    name: str, data: Measurement, strength: float, theta: float
) -> list[RootPrior]:
    """Return one for each block. Both numbers are relative to the automatic ones."""
    if name == "points":
        return [Points(data, strength, theta)]
    if name == "mixed" and (split := _split(data)) is not None:
        light, between = split
        return [
            Points(data, strength, theta, light),
            Differences(data, 2, strength, theta, between),
        ]
    return [Differences(data, 1 if name == "edges" else 2, strength, theta)]


def _split(data: Measurement) -> tuple[Array, Array] | None:
    """Return a first light of the points, and the data with gaps in their places."""
    core, grid = core_of(data.psf), data.grid
    sources = find_sources(data.seen, core.spread, data.noise)
    sources = sources.taken(sources.are_points(core))
    if not len(sources.heights):
        return None
    places = sources.centres - core.centres + np.array(data.psf.shape) // 2
    places = np.clip(places + grid.corner, 0, np.subtract(grid.shape, 1))
    light = np.zeros(grid.shape, np.float32)
    for step in np.ndindex(*[3] * grid.ndim):
        at = np.rint(places) + step - 1
        shares = (1 - abs(at - places)).clip(0.01).prod(axis=1)
        index = (at.astype(int) % grid.shape).T
        np.add.at(light, tuple(index), shares * sources.heights / core.heights)
    blurred = data.operator.apply(light)[grid.inside]
    # What a source leaves after this first guess still outweighs the noise in its core.
    hidden = blurred > 10 * np.sqrt(data.noise.variance(data.seen - blurred))
    return light, np.where(hidden, np.float32("nan"), data.seen - blurred)
