"""SparseNMF with the Kullback-Leibler loss, and select_rank."""

import contextlib
import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import RANKS, load_matrix, main, table
from nmf_speed import objective, time_to
from sklearn.decomposition import NMF

from skipalm import SparseNMF, select_rank


def kullback_leibler(folder: Path) -> None:
    """time (iterations) to 1.0001 times the default objective of solver="mu" """

    def row(name: str) -> list[Any]:
        X = load_matrix(folder, name, counts=True)
        options = {"n_components": RANKS[name], "beta_loss": 1, "random_state": 0}
        # The peer takes minutes, so it runs once. Its log has every tenth iteration,
        # and it is charged the last of them that misses the target, without its start.
        with contextlib.redirect_stdout(io.StringIO()) as log:
            peer = NMF(solver="mu", verbose=1, **options).fit(X)
        target = 1.0001 * objective(peer)
        lines = re.findall(
            r"Epoch (\d+) .* (\S+) seconds, error: (\S+)", log.getvalue()
        )
        n, seconds = [(n, float(t)) for n, t, e in lines if float(e) ** 2 / 2 > target][
            -1
        ]
        ours, our_n = time_to(target, partial(SparseNMF, **options), X, 200)
        return [
            name,
            f"{seconds:.3g} s ({n})",
            f"{ours:.3g} s ({our_n})",
            seconds / ours,
        ]

    table(
        ["data", "scikit-learn", "skipalm", "speed-up"],
        map(row, ["orl", "pbmc", "newsgroups"]),
    )


def rank(folder: Path) -> None:
    """ten planted ranks, in 200 x 100 matrices with noise of 30% of their deviation"""
    pairs = []
    for seed, planted in enumerate(range(3, 13)):
        rng = np.random.default_rng(seed)
        X = rng.gamma(1, size=(200, planted)) @ rng.gamma(1, size=(planted, 100))
        X = np.maximum(X + 0.3 * X.std() * rng.normal(size=X.shape), 0)
        pairs.append([planted, select_rank(X, range(1, 17), random_state=seed)[0]])
    print(f"Within one in {sum(abs(a - b) <= 1 for a, b in pairs)} of 10: {pairs}")


if __name__ == "__main__":
    main(__doc__, kullback_leibler, rank)
