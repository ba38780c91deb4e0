"""Data, timing and tables for the benchmarks."""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from skimage.io import imread
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfTransformer

RANKS = {"orl": 25, "cbcl": 49, "jasper": 4, "newsgroups": 20, "pbmc": 15}


def main(description: str | None, *parts: Callable[[Path], None]) -> None:
    """Run the parts of a benchmark that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in arguments.only:
        print(f"\n## {name}: {by_name[name].__doc__}\n")
        by_name[name](arguments.data)


def load_matrix(folder: Path, name: str, counts: bool = False) -> Any:
    """Return one of the data sets in ``RANKS``; sparse ones as raw counts if asked."""
    if name == "orl":
        return np.load(folder / "orl_faces.npz")["images"].reshape(400, -1) / 242
    if name == "cbcl":
        return np.load(folder / "cbcl_faces.npz")["X"] / 255
    if name == "jasper":
        return np.load(folder / "jasper_ridge.npz")["X"] / 5000
    file = "newsgroups20.npz" if name == "newsgroups" else "pbmc3k.npz"
    X = sparse.load_npz(folder / file).astype(np.float64).tocsr()
    if counts:
        return X
    return TfidfTransformer().fit_transform(X) if name == "newsgroups" else X.log1p()


def load_image(folder: Path, name: str) -> Any:
    """Return a grey test image, in [0, 1]."""
    return imread(folder / "images" / f"{name}.png") / 255


def timed(run: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """Return the best time of a few runs, and the last result.

    Repeats end once they have taken five seconds.
    """
    times: list[float] = []
    time.sleep(0.2)  # Let the other side's threads stop spinning.
    while len(times) < repeats and sum(times) < 5:
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def least_iterations(reaches: Callable[[int], bool], most: int) -> int | None:
    """Bisect for the least iteration limit that reaches a target, if one does."""
    low, high = 0, 1
    while not reaches(high):
        if high == most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


def peak_megabytes(run: Callable[[], Any]) -> float:
    """Return the most memory that a call holds in arrays and Python objects."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        cells = [f"{c:.3g}" if isinstance(c, float) else str(c) for c in row]
        print("| " + " | ".join(cells) + " |", flush=True)
