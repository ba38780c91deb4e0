"""The fits of dictionary_speed.py, beside the first release. It needs a git clone.

The targets are the objectives on which the peers end, so no peer has to run.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from common import least_iterations, load_image, main, table, timed
from dictionary_paper import paper_model
from dictionary_speed import ecg_model, level_ecg, load_patches
from first_release import evaluate

from skipalm import ConvolutionalDictionaryLearning

ECG_ALPHA, ECG_OBJECTIVE = 0.5765, 294.94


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
    return timed(partial(make(max_iter=n).fit, X), 7)[0] if n else float("inf")


def released(folder: Path) -> None:
    """seconds to the peers' objectives; each version has a process of its own"""
    program = f"""
        from dictionary_released import Path, races, time_to_reach

        folder = Path({str(folder.resolve())!r})
        result = {{name: time_to_reach(*race) for name, *race in races(folder)}}
    """
    then, now = (evaluate(program, released=which) for which in (True, False))
    rows = ([name, then[name], now[name], now[name] / then[name]] for name in now)
    table(["fit", "first release", "now", "ratio"], rows)


if __name__ == "__main__":
    main(__doc__, released)
