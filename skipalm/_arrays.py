"""Conversion of arrays, in the forms in which people hold them, to plain floats."""

from typing import Any

import numpy as np
from scipy import sparse

from ._typing import Array


def standardise(X: Any) -> Any:
    """Undo the forms that scikit-learn's validation refuses or misreads.

    Masked entries become NaN, instead of showing the values under the mask.
    """
    if getattr(X, "mode", None) in ("P", "PA", "CMYK", "YCbCr", "HSV", "LAB"):
        raise ValueError(
            f"This PIL image has mode {X.mode!r}, whose values are not intensities. "
            "Pass image.convert('RGB')."
        )
    if isinstance(X, np.ma.MaskedArray):
        X = (
            np.ma.filled(X.astype(float_dtype(X)), np.nan)
            if (np.ma.is_masked(X))
            else X.data
        )
    if isinstance(X, np.matrix) or hasattr(X, "getbands"):
        X = np.asarray(X)
    if isinstance(X, np.ndarray) and not X.dtype.isnative:
        X = X.astype(X.dtype.newbyteorder("="))
    if sparse.issparse(X) and X.dtype.kind in "biu" and not _canonical(X):
        X = X.copy()  # Casting would sum the duplicates in the caller's matrix.
    return X


def _canonical(X: Any) -> bool:
    return getattr(X, "has_canonical_format", True)


def float_dtype(*arrays: Array) -> type:
    """Return float32 if all of ``arrays`` are, and otherwise float64."""
    return np.float32 if all(a.dtype == np.float32 for a in arrays) else np.float64


def peak_of(array: Array) -> float:
    """Return the largest magnitude, without a temporary array."""
    return max(float(array.max()), -float(array.min()))
