"""SparseNMF with the Kullback-Leibler loss, and select_rank."""

import contextlib
import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import RANKS, load_matrix, main, table
from first_release import evaluate
from nmf_speed import objective, time_to
from nmf_workloads import WORKLOADS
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


def dense_kullback_leibler(folder: Path) -> None:
    """the same for dense data, where scikit-learn is timed as a whole"""

    def row(name: str) -> list[Any]:
        X, options = WORKLOADS[name].load(folder), WORKLOADS[name].options
        peer, model = (
            partial(kind, random_state=0, **options) for kind in (NMF, SparseNMF)
        )
        target = 1.0001 * objective(peer().fit(X))
        slow, peer_n = time_to(target, peer, X, 200)
        fast, n = time_to(target, model, X, 200)
        return [name, f"{slow:.3g} s ({peer_n})", f"{fast:.3g} s ({n})", slow / fast]

    names = [name for name in WORKLOADS if name.endswith("KL")]
    table(["data, rank", "scikit-learn", "skipalm", "speed-up"], map(row, names))


def rank_time(folder: Path) -> None:
    """select_rank on the cells, beside the first release; it needs a git clone"""
    program = f"""
        from pathlib import Path
        from common import load_matrix, timed
        from skipalm import select_rank

        X = load_matrix(Path({str(folder.resolve())!r}), "pbmc")
        select_rank(X[:900], [5], n_repeats=1)
        ranks = [5, 10, 15, 20]
        result = timed(lambda: select_rank(X, ranks, random_state=0)[0], 1)
    """
    (slow, before), (fast, now) = (evaluate(program, released=r) for r in (True, False))
    table(
        ["first release (rank)", "now (rank)", "speed-up"],
        [[f"{slow:.3g} s ({before})", f"{fast:.3g} s ({now})", slow / fast]],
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
    main(__doc__, kullback_leibler, dense_kullback_leibler, rank_time, rank)
