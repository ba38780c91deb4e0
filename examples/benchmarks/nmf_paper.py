"""The two NMF tables of Pock and Sabach, on the ORL faces."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import load_matrix, main, table

from skipalm import SparseNMF
from skipalm.engine import Block, minimize
from skipalm.prox import NonNegativeTopS, Prox

RANK, N_NONZERO, SEEDS = 25, 1351, range(3)
STOPS = np.array([100, 500, 1000, 5000])
INERTIA = {
    "0": 0.0,
    "0.2": 0.2,
    "0.4": 0.4,
    "0.2, 0.4": {"components": 0.2, "codes": 0.4},
    "0.4, 0.8": {"components": 0.4, "codes": 0.8},
    "dynamic": "dynamic",
}
PAPER_EXACT = [
    [12968, 7298, 5640, 4088],
    [12097, 8453, 6811, 4482],
    [12343, 11497, 9277, 5617],
    [12112, 8488, 6823, 4466],
    [12358, 11577, 9350, 5594],
    [5769, 3877, 3871, 3871],
]
PAPER_BACKTRACKING = [
    [8926, 5038, 4357, 4006],
    [8193, 4777, 4181, 4000],
    [8668, 4697, 4250, 4061],
    [8078, 4861, 4274, 3951],
    [8269, 4734, 4243, 4067],
    [5072, 3903, 3896, 3869],
]
PAPER_IPIANO = [14565, 12201, 11911, 7116]
HEADER = ["inertia", *(f"{stop}: ours / paper" for stop in STOPS), "worst to 1000"]


def start(X: Any, seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    return rng.random((len(X), RANK)), rng.random((RANK, X.shape[1]))


def ipalm(X: Any, seed: int, n_iter: int, **options: Any) -> Any:
    model = SparseNMF(
        init="custom", solver="classic", n_nonzero_H=N_NONZERO, tol=0, max_iter=n_iter
    )
    W, H = start(X, seed)
    return model.set_params(**options).fit(X, W=W, H=H).history_.objective


def ipiano(X: Any, seed: int, n_iter: int) -> Any:
    """Step both factors as one block, with the heavy-ball method."""
    n = len(X)

    class Constraints(Prox):
        def __call__(self, v: Any, step: float = 1.0) -> Any:
            H = NonNegativeTopS(N_NONZERO, axis=1)(v[:, n:])
            return np.hstack([np.maximum(v[:, :n], 0), H])

        def value(self, x: Any) -> float:
            return 0.0

    def smooth(x: Any) -> float:
        W, H = x[:, :n], x[:, n:]
        return np.vdot(W @ W.T, H @ H.T) / 2 - np.vdot(W @ X, H) + constant

    def gradient(x: Any) -> Any:
        W, H = x[:, :n], x[:, n:]
        return np.hstack([H @ H.T @ W - H @ X.T, W @ W.T @ H - W @ X])

    constant = np.vdot(X, X) / 2
    W, H = start(X, seed)
    block = Block("x", np.hstack([W.T, H]), gradient, prox=Constraints())
    options = {"inertia": 0.4, "gradient_inertia": 0.0, "max_iter": n_iter, "tol": 0}
    return minimize(smooth, [block], **options).history.objective


def row(name: str, paper: list[int], run: Any, X: Any, **options: Any) -> list[str]:
    """Average the seeds; only the first of them runs to the last column."""
    runs = [run(X, seed, STOPS[-2 if seed else -1], **options) for seed in SEEDS]
    ours = [*np.mean([r[STOPS[:-1] - 1] for r in runs], axis=0), runs[0][-1]]
    worst = np.abs(np.divide(ours, paper) - 1)[:-1].max()
    cells = [f"{a:.0f} / {b}" for a, b in zip(ours, paper, strict=True)]
    return [name, *cells, f"{worst:.1%}"]


def rows(X: Any, paper: list[list[int]], lipschitz: str) -> Iterator[list[str]]:
    for (name, inertia), figures in zip(INERTIA.items(), paper, strict=True):
        yield row(name, figures, ipalm, X, inertia=inertia, lipschitz=lipschitz)
    if lipschitz == "backtracking":
        yield row("iPiano, 0.4", PAPER_IPIANO, ipiano, X)


def exact(folder: Path) -> None:
    """the objective by iteration, with exact Lipschitz constants"""
    table(HEADER, rows(load_matrix(folder, "orl"), PAPER_EXACT, "exact"))


def backtracking(folder: Path) -> None:
    """the objective by iteration, with backtracking"""
    table(HEADER, rows(load_matrix(folder, "orl"), PAPER_BACKTRACKING, "backtracking"))


if __name__ == "__main__":
    main(__doc__, exact, backtracking)
