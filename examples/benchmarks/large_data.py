"""Streaming against MiniBatchNMF, and fits on a local Dask cluster."""

import resource
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from common import load_matrix, main, peak_megabytes, table
from distributed import Client, LocalCluster
from sklearn.decomposition import MiniBatchNMF

from skipalm import (
    ConvolutionalDictionaryLearning,
    SparseNMF,
    non_negative_factorization,
)


def streaming(folder: Path) -> None:
    """time to the held-out error of MiniBatchNMF's default fit, on the newsgroups"""
    X = load_matrix(folder, "newsgroups")
    X = X[np.random.default_rng(0).permutation(X.shape[0])]
    train, test = X[:16384], X[16384:]
    batches = [train[i : i + 1024] for i in range(0, 16384, 1024)]

    def error(H: Any) -> float:
        W = non_negative_factorization(test, H=H, update_H=False)[0]
        cross = np.vdot(test @ H.T, W)
        return test.data @ test.data - 2 * cross + np.vdot(W.T @ W, H @ H.T)

    def time_to(target: float, model: Any) -> tuple[float, int]:
        seconds, n = 0.0, 0
        while n < 200 and not (n and error(model.components_) <= target):
            start = time.perf_counter()
            model.partial_fit(batches[n % 16])
            seconds, n = seconds + time.perf_counter() - start, n + 1
        return (seconds if n < 200 else np.inf), n

    start = time.perf_counter()
    peer = MiniBatchNMF(20, random_state=0).fit(train)
    whole, target = time.perf_counter() - start, 1.0001 * error(peer.components_)
    streamed, _ = time_to(target, MiniBatchNMF(20, random_state=0))
    SparseNMF(20).partial_fit(batches[0]).partial_fit(batches[1])
    ours, n = time_to(target, SparseNMF(20, random_state=0))
    table(
        ["its fit, s", "its partial_fit, s", "skipalm, s", "batches", "speed-up"],
        [[whole, streamed, ours, n, min(whole, streamed) / ours]],
    )


def memory(folder: Path) -> None:
    """peak MB over 10 and over 100 batches"""

    def stream(make: Any, shape: tuple[int, ...], n_batches: int) -> None:
        model, rng = make(8, random_state=0), np.random.default_rng(0)
        for _ in range(n_batches):
            model.partial_fit(rng.random(shape))

    def row(make: Any, shape: tuple[int, ...]) -> list[Any]:
        stream(make, shape, 2)
        peaks = [peak_megabytes(partial(stream, make, shape, n)) for n in (10, 100)]
        return [make.__name__, *peaks]

    cases = [SparseNMF, ConvolutionalDictionaryLearning], [(1000, 500), (2, 32, 32)]
    table(["estimator", "10", "100"], map(row, *cases))


def cluster(**options: Any) -> LocalCluster:
    options.update(host="127.0.0.1", dashboard_address=None)
    return LocalCluster(n_workers=2, threads_per_worker=1, **options)


def from_disk(folder: Path) -> None:
    """10 iterations on 4 GB, with two workers of 1 GB each"""
    with (
        tempfile.TemporaryDirectory() as store,
        cluster(memory_limit=1e9) as c,
        Client(c),
    ):
        rng = da.random.default_rng(0)
        da.to_npy_stack(store, rng.random((500_000, 1000), chunks=(10_000, -1)))
        start = time.perf_counter()
        SparseNMF(10, max_iter=10, random_state=0).fit(da.from_npy_stack(store, None))
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    table(["seconds", "peak MB of the driver"], [[round(seconds), round(peak)]])


def traffic(folder: Path) -> None:
    """one iteration on 8 chunks of 1,000 columns, with 10 components"""

    def received(dask_worker: Any) -> int:
        return sum(entry["total"] for entry in dask_worker.transfer_incoming_log)

    with cluster() as c, Client(c) as client:

        def row(n_rows: int) -> list[Any]:
            X = da.random.default_rng(0).random((8 * n_rows, 1000), chunks=(n_rows, -1))
            X, marks = X.persist(), []

            def inertia(k: int) -> float:
                marks.append(sum(client.run(received).values()))
                return 0.5

            model = SparseNMF(
                10, init="random", max_iter=20, tol=0, inertia={"codes": inertia}
            )
            seconds = np.median(np.diff(model.fit(X).history_.time))
            return [
                n_rows,
                round(np.median(np.diff(marks)) / 1e3),
                round(1e3 * seconds),
            ]

        table(
            ["rows in a chunk", "kB between workers", "ms"],
            map(row, [100, 1000, 10_000]),
        )


if __name__ == "__main__":
    main(__doc__, from_disk, traffic, streaming, memory)
