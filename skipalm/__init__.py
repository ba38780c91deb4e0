"""Scikit-learn estimators on one engine for iPALM."""

from . import engine, prox
from .dictionary import ConvolutionalDictionaryLearning
from .nmf import SparseNMF

__version__ = "0.1.0"
__all__ = ["ConvolutionalDictionaryLearning", "SparseNMF", "engine", "prox"]

# Pickles name this path, so that moving a file breaks no saved model.
SparseNMF.__module__ = ConvolutionalDictionaryLearning.__module__ = __name__
