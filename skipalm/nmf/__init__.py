"""Non-negative matrix factorisation."""

from ._estimator import SparseNMF
from ._function import non_negative_factorization
from ._rank import select_rank

__all__ = ["SparseNMF", "non_negative_factorization", "select_rank"]
