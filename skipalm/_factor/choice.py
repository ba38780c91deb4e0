"""Which block serves an entry-wise loss soonest."""

from .._typing import Array
from .entrywise import Entrywise, ImputingFactor
from .multiplicative import MultiplicativeFactor
from .penalty import Penalty
from .scoring import ScoringFactor
from .table import Table
from .terms import Terms

_MOST_SCORED = 32  # Beyond this rank, cheap steps win by their number.
_FEW_MISSING = 0.3  # Up to this share, imputing needs hardly more steps than scoring.


def suits_imputing(data: Table) -> bool:
    """Tell whether filling in the gaps changes a least-squares problem but little."""
    few = data.n_missing <= _FEW_MISSING * data.shape[0] * data.shape[1]
    return few and data.weights.even


def entrywise_block(
    x: Array,
    penalty: Penalty,
    terms: Terms,
    lipschitz: str = "auto",
    *,
    coding: bool = False,
) -> Entrywise:
    """Return the block for ``x``. ``coding`` needs exact codes for every sample."""
    small = len(x) <= _MOST_SCORED
    if terms.beta != 2:
        constrained = penalty.total is not None or penalty.volume is not None
        scoring = constrained or {"auto": small, "exact": False}.get(lipschitz, True)
        return (ScoringFactor if scoring else MultiplicativeFactor)(x, penalty, terms)
    scorable = penalty.positive and not penalty.axis and small
    if penalty.limit is not None and penalty.total is None and not scorable:
        return ImputingFactor(x, penalty, terms)
    imputing = suits_imputing(terms.data) and not (coding and small)
    return (ImputingFactor if imputing else ScoringFactor)(x, penalty, terms)
