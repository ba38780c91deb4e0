"""One step of ``ConvolutionalDictionaryLearning.partial_fit``."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._compute.dense import gram, product
from .._factor.stream import fit_statistics
from .._typing import Array
from ..engine._driver import Run, solve
from ..engine._settings import Settings
from ._coders import FullCoder
from ._objective import Objective
from ._start import replace_unused

_ITERATIONS = 12  # On each batch.


def learn_batch(
    coder: Any,
    atoms: Array,
    model: Objective,
    settings: Settings,
    past: tuple[Array, ...] | None,
    earlier: float,
    fade: float,
    rng: np.random.RandomState,
) -> tuple[Array, tuple[Array, ...], float, Run]:
    """Return new atoms and statistics, and the objective of the batch.

    Statistics are in the units of X. After a plain fit there are none; the earlier
    data then count as ``earlier`` batches like this one, best fitted by ``atoms``.
    """
    problem, square = coder.problem(atoms, None, model, False, rng), coder.unit**2
    block, k = problem.components, len(atoms)
    brief = replace(settings, max_iter=_ITERATIONS, tol=0)
    if not isinstance(coder, FullCoder):
        # The surrogate of the earlier loss is a weighted distance from each atom.
        if past is None and earlier:
            codes = coder.encode(atoms, model, Settings(max_iter=_ITERATIONS)).codes
            usage = np.bincount(codes.indices // coder.size, codes.data**2, k)
            past = (earlier * usage,)
        if past is not None:
            block.past = fade * past[0] / square
        run = solve(problem, brief)
        objective = run.history.objective[-1]
        return block.x, ((block.past + block.usage) * square,), objective, run
    codes, objective, _ = coder.encode(atoms, model, Settings(max_iter=_ITERATIONS))
    codes = np.ascontiguousarray(codes.T.toarray())
    G, B = gram(codes), coder.data.project(codes, 1) * coder.unit
    if past is None:
        past = earlier * G, product(earlier * G, atoms.reshape(k, -1))
    G, B = G + fade * past[0], B + fade * past[1]
    run = fit_statistics(block, G / square, B / square, settings)
    atoms = block.x.reshape(atoms.shape)
    replace_unused(atoms, np.diag(G) == 0, coder.pieces(), block.prox.model, rng)
    return atoms, (G, B), objective, run
