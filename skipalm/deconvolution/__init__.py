"""Blind deconvolution."""

from ._deblur import deblur
from ._estimator import BlindDeconvolver

__all__ = ["BlindDeconvolver", "deblur"]
