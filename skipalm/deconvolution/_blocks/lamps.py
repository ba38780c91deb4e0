"""What the kernel does not explain.

A found kernel is a little wrong, and so is the gamma of a real camera. Beside a lamp
that error outweighs the noise, and a picture that was made to fit it would ring.
"""

import numpy as np
from scipy import ndimage

from ..._signal.box import box_means
from ..._typing import Array

_PATCH = 5  # Residuals are judged over squares of this side.
# One that is this many times the picture's upper quartile is more than lost texture.
_UNUSUAL = 3.0
_AMPLIFIED = 2.0  # The error of the sharp light, over the residual.
_WIDEST_TOE = 0.3  # Of the blurred light.


def beside_lamps(clipped: Array, kernel_shape: tuple[int, ...]) -> Array:
    """Return where a lamp that ``clipped`` some pixel may have left its trail."""
    mask, sides = (
        np.asarray(clipped.any(axis=1))[:, None],
        2 * np.array(kernel_shape) + 1,
    )
    return ndimage.maximum_filter(mask, sides, axes=(2, 3)) if mask.any() else mask


def plausibility(residual: Array, variance: float) -> Array:
    """Return how far each pixel should count, from 0 to 1, as (n, 1, height, width).

    It is the weight of a heavy-tailed misfit: the expected variance over the one seen.
    Only light that the model lacks counts less. If the dark beside a trail were too,
    nothing would keep a clipped lamp from swelling.
    """
    squares = np.square(residual).mean(axis=1, keepdims=True)
    seen = box_means(squares, _PATCH)
    expected = max(variance, _UNUSUAL * float(np.percentile(seen[..., ::3, ::3], 75)))
    lacking = box_means(residual.mean(axis=1, keepdims=True), 3) < 0
    return expected / np.maximum(seen * lacking, expected)


def with_toe(sharp: Array, blurred: Array, residual: Array, reach: int) -> Array:
    """Ease the ``sharp`` light into black, over the width of its own error.

    Gamma would turn the slightest dip in a shadow into a black blot.
    """
    error = ndimage.uniform_filter(np.square(residual), reach, axes=(2, 3)).clip(0)
    width = np.minimum(_AMPLIFIED**2 * error, np.square(_WIDEST_TOE * blurred))
    return (sharp + np.sqrt(np.square(sharp) + 4 * width)) / 2
