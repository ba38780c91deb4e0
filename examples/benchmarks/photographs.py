"""deblur(photo) on published sets. Timing the first release needs a git clone."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import photograph_sets as sets
from blurs import shake
from common import main, table
from first_release import evaluate
from photograph_sets import Outcome
from PIL import Image
from scipy import signal
from skimage import data

from skipalm import BlindDeconvolver

RUN = """
from pathlib import Path
import photograph_sets as sets
result = sets.run(sets.{name}(Path({folder!r})))
"""
LARGE = """
import re, time
import numpy as np
from skipalm import deblur

photo, start = np.load({file!r}), time.perf_counter()
kernel = deblur(photo)[1]
seconds = time.perf_counter() - start
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
result = seconds, len(kernel), round(int(peak) * 1024 / 1e6)
"""


def measured(name: str, folder: Path, released: bool = False) -> list[Outcome]:
    program = RUN.format(name=name, folder=str(folder.resolve()))
    return [Outcome(*row) for row in evaluate(program, released=released)]


def summarise(outcomes: list[Outcome], groups: dict[str, str]) -> None:
    """Print a row for each group: the cases whose names contain its word."""

    def row(title: str) -> list[Any]:
        before, after = np.transpose(
            [(o.before, o.after) for o in outcomes if groups[title] in f"_{o.name}"]
        )
        gains = after - before
        means = [f"{x:.2f}" for x in (before.mean(), after.mean())]
        return [title, len(gains), *means, (gains >= 2).sum(), f"{gains.min():.2f}"]

    header = ["cases", "count", "input", "result", "gain 2 dB", "least gain"]
    table(header, map(row, groups))


def lai(folder: Path) -> None:
    """PSNR on 40 of Lai's cases, with no arguments"""
    classes = ["manmade", "natural", "people", "saturated", "text"]
    halves = {"tuning half": "_01_kernel", "other half": "_02_kernel", "all": ""}
    summarise(measured("lai", folder), {**{c: c for c in classes}, **halves})


def koehler(folder: Path) -> None:
    """PSNR on 6 of Koehler's cases, with no arguments, beside PMP's pictures"""
    scores = [
        [o.before, o.after, case.score(sets.read(folder / f"koehler/pmp_{o.name}.png"))]
        for o, case in zip(
            measured("koehler", folder), sets.koehler(folder), strict=True
        )
    ]
    parts = {"tuning half": scores[:3], "other half": scores[3:], "all": scores}
    table(
        ["cases", "input", "result", "PMP"],
        ([name, *(f"{x:.2f}" for x in np.mean(parts[name], axis=0))] for name in parts),
    )


def unseen(folder: Path) -> None:
    """PSNR on four standard pictures under new shake, with no arguments"""
    sizes = {f"kernel of {n}": f"_{n}" for n in (21, 35, 49, 63)}
    summarise(measured("standard", folder), {**sizes, "all": ""})


def real(folder: Path) -> None:
    """ten blurred photographs, which have no truth: look at the results"""
    out = Path(tempfile.mkdtemp(prefix="deblurred-"))

    def row(file: Path) -> list[Any]:
        photo, model = sets.read(file), BlindDeconvolver(channel_axis=-1)
        sharp = model.fit_transform([photo])[0]
        Image.fromarray(np.rint(sharp).astype(np.uint8)).save(out / f"{file.stem}.png")
        size = "{} x {}".format(*photo.shape)
        return [file.stem, size, model.blur_found_, len(model.kernel_), model.gamma_]

    files = sorted((folder / "photographs").glob("*.*"))
    table(["photograph", "size", "blur found", "kernel", "gamma"], map(row, files))
    print(f"\nThe results are in {out}.")


def times(folder: Path) -> None:
    """seconds for a picture, beside the first release"""

    def row(name: str, average: Callable[[Any], Any]) -> Iterator[Any]:
        runs = [measured(name, folder, released) for released in (True, False)]
        then, now = (float(average([o.seconds for o in run])) for run in runs)
        yield from [f"{name}, {average.__name__}", then, now, now / then]
        yield from (f"{np.mean([o.after for o in run]):.2f}" for run in runs)

    table(
        ["set", "first release", "now", "ratio", "PSNR then", "PSNR now"],
        map(list, map(row, ["lai_sample", "levin"], [np.median, np.mean])),
    )


def memory(_: Path) -> None:
    """a colour photograph of 12 megapixels, with no arguments (Linux)"""
    kernel = shake(np.random.default_rng(0), 61)[..., None]
    scene = np.pad(data.astronaut(), [(0, 2548), (0, 3548), (0, 0)], "symmetric")
    photo = np.rint(signal.oaconvolve(scene, kernel, "valid", axes=(0, 1)))
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, photo.astype(np.uint8))
        row = evaluate(LARGE.format(file=file.name), released=False)
    table(["seconds", "kernel", "MB of the process"], [row])


if __name__ == "__main__":
    main(__doc__, lai, koehler, unseen, real, times, memory)
