"""SparseNMF against scikit-learn's NMF, with the Frobenius loss."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import cache, partial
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
from joblib import cpu_count
from nmf_paper import start as paper_start
from nmf_workloads import objective as formula
from scipy import io, sparse, stats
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
    options = {"n_components": RANKS.get(name), "random_state": 0, **options}
    peer = NMF(**options).fit(X)
    target = 1.0001 * objective(peer)
    peer_time, peer_n = peer_time_to(target, peer, X)
    our_time, our_n = time_to(target, partial(SparseNMF, **options), X, 400)
    return [
        name,
        f"{target:.8g}",
        f"{peer_time:.3g} s ({peer_n})",
        f"{our_time:.3g} s ({our_n})",
        peer_time / our_time,
    ]


@cache
def races(folder: Path) -> list[list[Any]]:
    return [race(name, load_matrix(folder, name)) for name in RANKS]


def quality(folder: Path) -> None:
    """time (iterations) to 1.0001 times scikit-learn's default objective"""
    table(["data", "target", "scikit-learn", "skipalm", "speed-up"], races(folder))
    print(f"\nGeometric mean: {stats.gmean([row[-1] for row in races(folder)]):.1f}")


def rcppml(folder: Path) -> None:
    """RcppML's time (iterations) to the same targets; it needs Rscript"""
    if shutil.which("Rscript") is None:
        print("Install R and its package RcppML.")
        return

    def row(name: str, target: str, _: str, ours: str, *__: object) -> list[str]:
        X, script = load_matrix(folder, name), Path(__file__).with_name("rcppml.R")
        with tempfile.TemporaryDirectory() as temporary:
            path = Path(temporary, "X.mtx" if sparse.issparse(X) else "X.bin")
            io.mmwrite(path, X.T) if sparse.issparse(X) else X.tofile(path)
            arguments = [script, path, X.shape[1], X.shape[0], RANKS[name], target]
            said = subprocess.check_output(["Rscript", *map(str, arguments)], text=True)
        return [name, said.strip(), ours]

    table(["data", "RcppML", "skipalm"], (row(*race) for race in races(folder)))


def _by_planc(X: Any, W: Any, H: Any, n_iter: int) -> tuple[Any, Any]:
    import pyplanc

    starts = {"Winit": np.asfortranarray(W), "Hinit": np.asfortranarray(H.T)}
    found = pyplanc.nmf(X, len(H), n_iter, "hals", cpu_count(), **starts)
    return found.W, found.H.T


def _by_rust(X: Any, W: Any, H: Any, n_iter: int) -> tuple[Any, Any]:
    import nmf_rs

    found = nmf_rs.nmf(X, len(H), "ehals", W0=W, H0=H, max_iter=n_iter)
    return found.W, found.H


def compiled(folder: Path) -> None:
    """the same for the packages pyplanc and nmf-rs, which must be installed"""

    def charged(peer: Any, X: Any, start: Any, target: float) -> str:
        """Return the last run that misses, as the iterations double."""
        said, n_iter, seconds = "at once", 4, 0.0
        while seconds < 5 and n_iter < 2000:
            seconds, factors = timed(partial(peer, X, *start, n_iter), 1)
            if (above := formula(X, *factors, {}) / target - 1) <= 0:
                return said
            said, n_iter = f"over {seconds:.3g} s ({n_iter})", 2 * n_iter
        return f"{said}, still {above:.2%} above"

    def row(name: str, target: str, _: str, ours: str, *__: object) -> list[str]:
        X = load_matrix(folder, name)
        first = NMF(RANKS[name], max_iter=1, random_state=0)
        start = first.fit_transform(X), first.components_
        by_columns = sparse.csc_matrix if sparse.issparse(X) else np.asfortranarray
        planc = charged(_by_planc, by_columns(X), start, float(target))
        if sparse.issparse(X) and np.prod(X.shape) > 1e8:
            return [name, planc, "takes no sparse X", ours]
        X = X.toarray() if sparse.issparse(X) else X
        return [name, planc, charged(_by_rust, X, start, float(target)), ours]

    header = ["data", "pyplanc", "nmf-rs", "skipalm"]
    table(header, (row(*race) for race in races(folder)))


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


if __name__ == "__main__":
    main(__doc__, quality, rcppml, compiled, limit, memory)
