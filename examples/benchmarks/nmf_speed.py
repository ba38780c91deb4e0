"""SparseNMF against scikit-learn's NMF, with the Frobenius loss."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import (
    RANKS,
    least_iterations,
    load_matrix,
    main,
    peak_megabytes,
    table,
    timed,
)
from nmf_paper import start as paper_start
from scipy import sparse, stats
from sklearn.decomposition import NMF

from skipalm import SparseNMF


def objective(model: Any) -> float:
    return model.reconstruction_err_**2 / 2


def time_to(target: float, make: Any, X: Any, most: int = 1000) -> tuple[float, Any]:
    """Time a whole fit of ``make(max_iter=n)``, at the least n that reaches target."""
    n = least_iterations(lambda n: objective(make(max_iter=n).fit(X)) <= target, most)
    if n is None:
        return np.inf, "never"
    return timed(lambda: make(max_iter=n).fit(X), 5)[0], n


def peer_time_to(target: float, peer: Any, X: Any) -> tuple[float, int]:
    """Do the same for scikit-learn, whose run can be continued a step at a time."""
    options = peer.get_params()
    model = NMF(**{**options, "max_iter": 1})
    W, n = model.fit_transform(X), 1
    for stride in (10, 1):
        while objective(model) > target:
            later = NMF(**{**options, "init": "custom", "max_iter": stride, "tol": 0})
            later_W = later.fit_transform(X, W=W.copy(), H=model.components_.copy())
            if stride > 1 and objective(later) <= target:
                break
            model, W, n = later, later_W, n + stride
    return timed(lambda: NMF(**{**options, "max_iter": n}).fit(X))[0], n


def race(name: str, X: Any, **options: Any) -> list[Any]:
    """Return one row of the table of times."""
    options.update(n_components=RANKS[name], random_state=0)
    peer_default, peer = timed(partial(NMF(**options).fit, X), 2)
    our_default, ours = timed(partial(SparseNMF(**options).fit, X))
    target = 1.0001 * objective(peer)
    peer_time, peer_n = peer_time_to(target, peer, X)
    our_time, our_n = time_to(target, partial(SparseNMF, **options), X, 400)
    return [
        name,
        f"{peer_time:.3g} s ({peer_n})",
        f"{our_time:.3g} s ({our_n})",
        peer_time / our_time,
        peer_default / our_default,
        f"{objective(ours) / objective(peer) - 1:+.2%}",
    ]


RACE = [
    "data",
    "scikit-learn",
    "skipalm",
    "speed-up",
    "defaults: speed-up",
    "objective",
]


def quality(folder: Path) -> None:
    """time (iterations) to 1.0001 times scikit-learn's default objective"""
    rows = [race(name, load_matrix(folder, name)) for name in RANKS]
    table(RACE, rows)
    print(f"\nGeometric mean: {stats.gmean([row[3] for row in rows]):.1f}")


def limit(folder: Path) -> None:
    """time to objective 3,950 on the faces with n_nonzero_H=0.33"""
    X = load_matrix(folder, "orl")
    make = partial(SparseNMF, 25, n_nonzero_H=0.33)

    def measure(seed: int) -> list[float]:
        tuned = partial(make, random_state=seed)
        # The classic solver does better from the paper's start than from NNDSVD.
        W, H = paper_start(X, seed)
        classic = partial(
            make, solver="classic", inertia="dynamic", tol=0, init="custom"
        )
        history = classic(max_iter=1000).fit(X, W=W, H=H).history_.objective
        n = int(np.argmax(history <= 3950)) + 1
        slow = timed(partial(classic(max_iter=n).fit, X, W=W, H=H), 2)[0]
        fast = time_to(3950, tuned, X, 400)[0]
        ends = history[-1], objective(tuned().fit(X))
        return [slow if history[-1] <= 3950 else np.inf, fast, *ends]

    slow, fast, *ends = np.median([measure(seed) for seed in range(5)], axis=0)
    table(
        ["classic, s", "default, s", "speed-up", "classic ends", "default ends"],
        [[slow, fast, slow / fast, *map(round, ends)]],
    )


def memory(folder: Path) -> None:
    """peak MB allocated during a fit"""

    def rows() -> Iterator[list[Any]]:
        for name, k in RANKS.items():
            X = load_matrix(folder, name)
            ours = partial(SparseNMF(k, random_state=0).fit, X)
            ours()
            peer = partial(NMF(k, max_iter=3, random_state=0).fit, X)
            yield [name, peak_megabytes(peer), peak_megabytes(ours)]

    table(["data", "scikit-learn", "skipalm"], rows())


def rows(folder: Path) -> None:
    """time per iteration with ten times the rows, over that with the rows once"""

    def per_iteration(X: Any, k: int) -> float:
        model = SparseNMF(k, max_iter=12, tol=0, random_state=0)
        return min(np.median(np.diff(model.fit(X).history_.time)) for _ in range(3))

    def ratio(name: str) -> list[Any]:
        X = load_matrix(folder, name)
        tall = (sparse.vstack if sparse.issparse(X) else np.vstack)([X] * 10)
        return [name, per_iteration(tall, RANKS[name]) / per_iteration(X, RANKS[name])]

    table(["data", "ratio"], map(ratio, RANKS))


_FIRST_FIT = """
import time, numpy as np
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    import skipalm
    on_import, start = len(compiled.buffer), time.perf_counter()
    X = np.random.default_rng(0).random((2000, 300))
    skipalm.SparseNMF(10, max_iter=5, tol=0).fit(X)
print(on_import // 2, len(compiled.buffer) // 2, round(time.perf_counter() - start, 1))
"""


def compilation(folder: Path) -> None:
    """functions compiled by two processes, from an empty cache"""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.check_output,
            [sys.executable, "-c", _FIRST_FIT],
            env={**os.environ, "NUMBA_CACHE_DIR": cache},
            text=True,
        )
        table(
            ["process", "on import", "by the end of a fit", "fit, s"],
            ([name, *run().split()] for name in ("first", "second")),
        )


if __name__ == "__main__":
    main(__doc__, quality, limit, memory, rows, compilation)
