"""One call for one photograph."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks.arrays import standardise
from .._typing import Array
from ._estimator import BlindDeconvolver
from ._inputs import KernelSize


def deblur(
    image: ArrayLike, kernel_size: KernelSize = "auto", **params: Any
) -> tuple[Array, Array]:
    """Find the blur of one photograph, and remove it.

    Parameters
    ----------
    image : array-like of shape (height, width) or (height, width, channels)
        Grey or RGB, as an image reader returns it. An alpha channel passes through.
    kernel_size : "auto", int or (int, int), default="auto"
        An upper bound on the size of the blur. ``"auto"`` finds the size.
    **params
        Further parameters of :class:`~skipalm.BlindDeconvolver`.

    Returns
    -------
    sharp : ndarray
        Floats in the shape and the units of ``image``.
    kernel : ndarray
        The blur, which sums to 1. If none was found it is a single 1, the image comes
        back as it was, and there is a warning.

    Examples
    --------
    >>> from scipy.ndimage import uniform_filter
    >>> from skimage.data import camera
    >>> from skipalm import deblur
    >>> shaken = uniform_filter(camera()[100:300, 150:350], (1, 9))
    >>> sharp, kernel = deblur(shaken, kernel_size=15)
    >>> int((kernel > 0.05).sum())
    9
    """
    image = np.asanyarray(standardise(image))
    if image.ndim == 3 and image.shape[-1] == 2 and "channel_axis" not in params:
        sharp, kernel = deblur(image[..., 0], kernel_size, **params)
        return np.dstack([sharp, image[..., 1].astype(sharp.dtype)]), kernel
    if image.ndim == 3 and image.shape[-1] <= 4:
        params.setdefault("channel_axis", -1)
    if image.ndim != 2 + (params.get("channel_axis") is not None):
        raise ValueError(
            f"deblur takes one grey, RGB or RGBA image, but got shape {image.shape}. "
            "Set channel_axis for other channels, or use BlindDeconvolver for a stack."
        )
    if np.ndim(params.get("kernel_init", 0)) == 1:
        raise ValueError(
            "kernel_init must have two axes, as the image has. For a level blur, pass "
            "kernel_init[None]."
        )
    if isinstance(kernel_size, int | np.integer):
        kernel_size = (kernel_size, kernel_size)
    model = BlindDeconvolver(kernel_size, **params)
    return model.fit_transform([image])[0], model.kernel_
