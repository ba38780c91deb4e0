"""A trial restoration, for a kernel on which the spectrum alone leaves doubt."""

import numpy as np

from ..._typing import Array
from ...engine._settings import Settings
from .._frame import Frame
from .._image import restore
from .._statistics import Statistics

_BRIEF = Settings(max_iter=12, tol=0)
_MOST_OVERSHOOT = 0.04  # Lights and text overshoot under their true kernel too.


def evidence(data: Array, statistics: Statistics, kernel: Array) -> float:
    """Return how much a restoration speaks for ``kernel``; below 0 it speaks against.

    A pattern of the scene is explained as well by the kernel's mirror image, which has
    the same power spectrum, and its removal drives values out of the data's range.
    The two weights bring both signs to the scale of a share of explained structure.
    """
    frame = Frame(data, kernel.shape, circular=False)
    weights = statistics.weights(statistics.noise)
    image, run = restore(frame, kernel, *weights, _BRIEF)
    _, mirrored = restore(frame, kernel[::-1, ::-1], *weights, _BRIEF)
    margin = (mirrored.history.objective[-1] - run.history.objective[-1]) / data.size
    overshoot = np.mean(abs(image - image.clip(data.min(), data.max()))) / data.std()
    return float(2 * margin - 9 * min(overshoot, _MOST_OVERSHOOT))
