"""The fits of dictionary_speed.py and the first call, beside an earlier version.

Each version runs in processes of its own, in turn. The targets are the objectives on
which the peers end, so no peer has to run. Times are processor time.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from common import least_iterations, load_image, table
from dictionary_paper import paper_model
from dictionary_speed import ecg_model, level_ecg, load_patches

import skipalm
from skipalm import ConvolutionalDictionaryLearning

ECG_ALPHA, ECG_OBJECTIVE = 0.5765, 294.94


def seconds(run: Callable[[], object]) -> float:
    began = time.process_time()
    run()
    return time.process_time() - began


def races(folder: Path) -> Iterator[tuple[str, Any, Any, float]]:
    """Yield the name, the maker of the model, the data and the peer's objective."""
    image = load_image(folder, "barbara")
    quarter_model = partial(paper_model, n_components=33)
    yield "A quarter of Barbara", quarter_model, image[256:, 256:], 135.16
    yield "Barbara", paper_model, image.astype("float32"), 321.51
    signal = level_ecg(folder)[0][: 360 * 120]
    yield "ECG", partial(ecg_model, alpha=ECG_ALPHA), signal, ECG_OBJECTIVE
    full = partial(ConvolutionalDictionaryLearning, 100, alpha=0.2, random_state=0)
    yield "Patches", full, load_patches(folder), 245.33


def time_to_reach(make: Any, X: Any, objective: float) -> float:
    target = 1.0001 * objective
    n = least_iterations(lambda n: make(max_iter=n).fit(X).error_[-1] <= target, 512)
    fit = partial(make(max_iter=n).fit, X)
    return min(seconds(fit) for _ in range(5)) if n else float("inf")


def measure(folder: Path) -> dict[str, float]:
    """Return the seconds of this process's version, whose cache must be empty."""
    corner = load_image(folder, "boat")[:64, :64]
    first = ConvolutionalDictionaryLearning(9, kernel_size=(7, 7), random_state=0)
    times = {"The first sliding fit": seconds(partial(first.fit, corner))}
    return times | {name: time_to_reach(*race) for name, *race in races(folder)}


def measure_apart(package: Path, folder: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        variables = {"PYTHONPATH": str(package), "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, __file__, "--data", str(folder)]
        return json.loads(subprocess.check_output(command, env=os.environ | variables))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--released", type=Path, help="the earlier version's checkout")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.released is None:
        print(json.dumps(measure(arguments.data)))
    else:
        then, now = (
            measure_apart(package, arguments.data)
            for package in (arguments.released, Path(skipalm.__file__).parents[1])
        )
        rows = ([name, then[name], now[name], now[name] / then[name]] for name in now)
        table(["fit", "earlier, s", "now, s", "ratio"], rows)
