"""One call for one photograph, or for one measurement."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn import config_context

from .._checks.arrays import read_any
from .._checks.labels import labels_of
from .._typing import Array
from ._estimator import BlindDeconvolver
from ._inputs import KernelSize, refuse_paths, refuse_psf_as_size
from ._inspect.alpha import looks_like_alpha


def deblur(
    image: ArrayLike, kernel_size: KernelSize = "auto", **params: Any
) -> tuple[Array, Array]:
    """Find the blur of one photograph, signal or volume, and remove it.

    Parameters
    ----------
    image : array-like of shape (height, width) or (height, width, channels)
        Grey or RGB, as an image reader returns it. An alpha channel passes through.
        A signal has one axis. A volume has three, and needs as many in
        ``kernel_size`` or ``kernel_init``.
    kernel_size : "auto", int or tuple of int, default="auto"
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
    refuse_paths(image)
    refuse_psf_as_size(kernel_size)
    if unknown := sorted(params.keys() - BlindDeconvolver().get_params().keys()):
        raise TypeError(
            f"deblur has no parameter {unknown[0]!r}; it takes those of "
            "BlindDeconvolver. A PSF goes in kernel_init, with max_iter=0 if known."
        )
    if labels_of(params.get("kernel_init")).dims:
        like = labels_of(image).names_only()
        params["kernel_init"] = read_any(params["kernel_init"], "kernel_init", like)
    image = read_any(image, "image")
    ndim = _axes_of_blur(image, kernel_size, params.get("kernel_init"))
    if 0 < image.ndim < ndim:
        psf = params.get("kernel_init")
        fault = f"kernel_size={kernel_size} has {ndim} entries"
        if psf is not None:
            fault = f"kernel_init has shape {np.shape(psf)}"
        is_table = psf is not None and image.ndim == 1
        raise ValueError(
            f"{fault}, but the data have shape {image.shape}. The blur cannot have "
            "more axes than the data."
            + is_table
            * " Of a table of places and values, pass only the values."
        )
    if image.ndim == ndim + 1 > 2 and image.shape[-1] <= 4:
        if ndim == image.shape[-1] == 2 and "channel_axis" not in params:
            params["alpha_channel"] = _has_alpha(image, params.get("alpha_channel"))
        params.setdefault("channel_axis", -1)
    if image.ndim != ndim + (params.get("channel_axis") is not None):
        if ndim == 1:
            raise ValueError(
                "kernel_init and kernel_size must have two axes, as the image has. For "
                "a level blur, pass kernel_init[None]."
            )
        raise ValueError(
            f"deblur takes one grey, RGB or RGBA image, but got shape {image.shape}. "
            "Set channel_axis for other channels, or use BlindDeconvolver for a stack. "
            "For a volume, give kernel_size or kernel_init as many axes as it has."
        )
    if isinstance(kernel_size, int | np.integer):
        kernel_size = (kernel_size,) * ndim
    model = BlindDeconvolver(kernel_size, **params)
    model._lists_outliers = False  # Nobody will see this model.
    with config_context(transform_output="default"):
        return model.fit_transform([image])[0], model.kernel_


def _axes_of_blur(
    image: Array, kernel_size: KernelSize, kernel_init: ArrayLike | None
) -> int:
    if kernel_init is not None and np.ndim(kernel_init):
        return np.ndim(kernel_init)
    if isinstance(kernel_size, tuple | list):
        return len(kernel_size)
    return 1 if image.ndim == 1 else 2


def _has_alpha(image: Array, alpha_channel: object) -> object:
    """Resolve ``alpha_channel`` for two channels, as a grey file with alpha has."""
    if alpha_channel not in (None, "auto"):
        return alpha_channel
    return image.dtype == np.uint8 or looks_like_alpha(np.moveaxis(image, -1, 0))
