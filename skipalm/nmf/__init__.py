"""Non-negative matrix factorisation."""

from ._estimator import SparseNMF

__all__ = ["SparseNMF"]
