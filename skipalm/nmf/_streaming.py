"""One step of ``SparseNMF.partial_fit``."""

from typing import Any

import numpy as np

from .._compute.dense import gram, product
from .._factor.data import Data
from .._factor.stream import fit_statistics, forgetting
from .._factor.terms import Terms
from .._factor.tuned import SweptFactor
from .._typing import Array
from ..engine._driver import Run
from ..engine._settings import Settings
from ._blocks import exponent
from ._objective import Objective


def learn_batch(
    data: Data,
    H: Array,
    objective: Objective,
    settings: Settings,
    fixed: Array | None,
    past: tuple[float, Array, Array] | None,
    n_seen: int,
    forget_factor: float,
) -> tuple[Array, tuple[float, Array, Array], Array, float, Run]:
    """Return new components and statistics, and the batch's codes and loss.

    The statistics are a weighted count of samples, and the two terms of a surrogate of
    their loss. After a plain fit there are none; the ``n_seen`` earlier samples are
    then taken to be like the batch, and to be best fitted by ``H``.
    """
    (n_new, _), beta, k = data.shape, objective.beta, len(H)
    if beta != 2:  # Features that were never seen must be able to grow.
        H = np.maximum(H, 1e-2 * H.mean(axis=0) + 1e-6 * H.mean())
    codes, loss, run = objective.encode(
        data, H, Settings(max_iter=4 if beta == 2 else 20)
    )
    terms, power = Terms(data, beta), exponent(beta)
    dtype: Any = data.rough_dtype(k)
    if beta != 2:
        pull, bend = terms.split_gradient(codes, H, 1)
        pull *= H ** (1 / power)
    elif data.n_missing:
        bend, pull = gram(codes), terms.completed(codes, H, 1)
    else:
        bend, pull = gram(codes), data.project(codes.astype(dtype), 1)

    def penalty(count: float) -> Any:
        return objective.penalties((count, data.shape[1]), data.unit, k, fixed)[1]

    if past is None and n_seen:
        old, slope = bend * n_seen / n_new, penalty(n_seen).l1 + penalty(n_seen).l2 * H
        best = (
            product(old, H) + slope if beta == 2 else (old + slope) * H ** (1 / power)
        )
        past = n_seen, old, best
    count = float(n_new)
    if past is not None:
        fade = forgetting(n_seen, n_new, forget_factor)
        count = count + fade * past[0]
        bend = bend + fade * past[1]
        pull = pull + fade * past[2]
    on_H = penalty(count)
    if beta == 2:
        block = SweptFactor(H.astype(dtype), on_H, data)
        run = fit_statistics(block, bend, pull, settings)
        H = block.x
    else:
        push = bend + on_H.l1 + on_H.l2 * H
        H = np.divide(pull, push, out=H ** (1 / power), where=push > 0) ** power
    return on_H.pinned(H), (count, bend, pull), codes, loss, run
