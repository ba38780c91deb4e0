"""Conversion of arrays, in the forms in which people hold them, to plain floats."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._typing import Array, Input, Matrix


def is_dask(X: Input) -> bool:
    """Tell a Dask collection, without importing Dask."""
    return hasattr(X, "__dask_graph__") and X.__dask_graph__() is not None


def standardise(X: Input) -> Input:
    """Undo the forms that scikit-learn's validation refuses or misreads.

    Masked entries become NaN, instead of showing the values under the mask.
    """
    if is_dask(X):
        raise ValueError(
            "This call would gather a whole Dask collection in memory. Pass "
            "X.compute() if that is meant, or a slice of it, or use map_blocks."
        )
    if getattr(X, "mode", None) in ("P", "PA", "CMYK", "YCbCr", "HSV", "LAB"):
        raise ValueError(
            f"This PIL image has mode {X.mode!r}, whose values are not intensities. "
            "Pass image.convert('RGB')."
        )
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float_dtype(X)), np.nan) if X.mask.any() else X.data
    if isinstance(X, np.matrix) or hasattr(X, "getbands"):
        X = np.asarray(X)
    if isinstance(X, np.ndarray) and not X.dtype.isnative:
        X = X.astype(X.dtype.newbyteorder("="))
    if sparse.issparse(X) and X.dtype.kind in "biu" and not _canonical(X):
        X = X.copy()  # Casting would sum the duplicates in the caller's matrix.
    return X


def _canonical(X: Matrix) -> bool:
    return getattr(X, "has_canonical_format", True)


def float_dtype(*arrays: Array) -> type:
    """Return float32 if all of ``arrays`` are, and otherwise float64."""
    return np.float32 if all(a.dtype == np.float32 for a in arrays) else np.float64


def peak_of(array: Array) -> float:
    """Return the largest magnitude, without a temporary array. NaN is left out."""
    ends = np.fmax.reduce(array, axis=None), np.fmin.reduce(array, axis=None)
    return 0.0 if np.isnan(ends[0]) else max(float(ends[0]), -float(ends[1]))


def data_range_of(arrays: Sequence[Array]) -> float:
    """Return the value of white.

    It is 1, 255 or 65535 if the peak is from a quarter of that to a little over it,
    and always 255 for uint8. Otherwise the units are unknown, and it is the peak.
    """
    if all(a.dtype == np.uint8 for a in arrays):
        return 255.0
    peak = max(map(peak_of, arrays))
    for white in (1.0, 255.0, 65535.0):
        if white / 4 <= peak <= 1.2 * white:
            return white
    return peak or 1.0
