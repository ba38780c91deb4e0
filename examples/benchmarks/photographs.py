"""deblur(photo) on published sets. Timing the last release needs a git clone."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import photograph_sets as sets
from blurs import as_jpeg, shake
from common import main, table
from crops import crops
from first_release import SECOND, evaluate
from photograph_sets import Outcome
from PIL import Image
from scipy import signal
from skimage import data

from skipalm import BlindDeconvolver, deblur
from skipalm.metrics import aligned_psnr

RUN = """
from pathlib import Path
import photograph_sets as sets
cases = sets.{name}(Path({folder!r}))
result = sets.run(sets.compressed(cases) if {jpeg} else cases)
"""
LARGE = """
import re, time
import numpy as np
from skipalm import deblur

photo = np.load({file!r})
deblur(photo[:200, :200], kernel_init=np.eye(5))  # Compile.
start = time.perf_counter()
kernel = deblur(photo)[1]
seconds = time.perf_counter() - start
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
result = seconds, len(kernel), round(int(peak) * 1024 / 1e6)
"""


def measured(
    name: str, folder: Path, released: bool = False, jpeg: bool = False
) -> list[Outcome]:
    program = RUN.format(name=name, folder=str(folder.resolve()), jpeg=jpeg)
    rows = evaluate(program, released=released, commit=SECOND)
    return [Outcome(*row) for row in rows]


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


def jpeg(folder: Path) -> None:
    """eight of Lai's cases as JPEG at quality 75, beside the true kernels"""

    def row(case: sets.Case) -> list[Any]:
        file = folder / "lai" / "kernels" / f"{case.name[-9:]}.png"
        true = sets.read(file)[::-1, ::-1, 0]
        known = deblur(case.blurred, kernel_init=true, max_iter=0)[0]
        images = case.blurred, deblur(case.blurred)[0], known
        return [case.name, *(f"{case.score(image):.2f}" for image in images)]

    table(["case", "input", "result", "true kernel"], map(row, sets.lai_jpeg(folder)))


def rotation(folder: Path) -> None:
    """PSNR under four recorded paths of a turning camera, with no arguments"""
    paths = {f"path {n}": f"_path_{n}" for n in (1, 2, 3, 4)}
    summarise(measured("gyro", folder), {**paths, "all": ""})


def other_jpeg(folder: Path) -> None:
    """the other sets as JPEG at quality 75, with eight cases of rotation"""
    for name in ("gyro_sample", "koehler", "standard", "levin"):
        summarise(measured(name, folder, jpeg=True), {name: ""})


def verdict(folder: Path) -> None:
    """both errors of the verdict, and the gamma, on crops that it was not set on"""
    warnings.filterwarnings("ignore", "No blur was found")
    records = []
    for crop in crops(folder, seed=3, repeats=2):
        model = BlindDeconvolver()
        sharp = model.fit_transform([crop.photo])[0]
        before, after = (
            aligned_psnr(crop.sharp, image, data_range=255)
            for image in (crop.photo, sharp)
        )
        groups = {crop.kind, "JPEG" if crop.is_jpeg else "not JPEG", "all"}
        right = model.gamma_ == crop.gamma
        records.append(
            (groups, crop.blur != "none", model.blur_found_, after - before, right)
        )

    def row(group: str) -> list[Any]:
        blurred, found, gain, right = map(
            np.array, zip(*(r[1:] for r in records if group in r[0]), strict=True)
        )
        shares = found[~blurred], ~found[blurred], gain[blurred] < -0.3
        counts = [f"{s.sum()} of {s.size}" for s in (*shares, ~right[blurred & found])]
        return [group, *counts, f"{gain[blurred].mean():.2f}"]

    header = ["crops", "sharp, changed", "blurred, unchanged", "blurred, lose 0.3 dB"]
    groups = ["texture", "text", "night", "other", "JPEG", "not JPEG", "all"]
    table([*header, "wrong gamma", "mean gain"], map(row, groups))


def sharp(folder: Path) -> None:
    """Lai's ten sharp pictures, whole, the second of each class as JPEG"""
    warnings.filterwarnings("ignore", "No blur was found")

    def row(file: Path) -> list[Any]:
        photo = sets.read(file)
        photo = as_jpeg(photo) if file.stem.endswith("2") else photo
        return [file.stem, BlindDeconvolver(channel_axis=-1).fit([photo]).blur_found_]

    files = sorted((folder / "lai" / "sharp").glob("*.png"))
    table(["picture", "blur found"], map(row, files))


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
    """fifty blurred photographs, which have no truth: look at the results"""
    out = Path(tempfile.mkdtemp(prefix="deblurred-"))

    def row(file: Path) -> list[Any]:
        photo, model = sets.read(file), BlindDeconvolver(channel_axis=-1)
        sharp = model.fit_transform([photo])[0]
        Image.fromarray(np.rint(sharp).astype(np.uint8)).save(out / f"{file.stem}.png")
        found = model.blur_found_, len(model.kernel_), model.rotation_, model.gamma_
        return [file.stem, files.index(file) % 3 == 1, *found]

    files = sorted((folder / "photographs" / "lai").glob("*.jpg"))
    header = ["photograph", "set aside", "blur found", "kernel", "roll", "gamma"]
    table(header, map(row, files))
    print(f"\nThe results are in {out}.")


def times(folder: Path) -> None:
    """processor seconds for a picture, beside the last release"""

    def row(name: str) -> Iterator[Any]:
        runs = [measured(name, folder, released) for released in (True, False)]
        then, now = (float(np.mean([o.seconds for o in run])) for run in runs)
        yield from [name, then, now, now / then]
        yield from (f"{np.mean([o.after for o in run]):.2f}" for run in runs)

    table(
        ["set", "last release", "now", "ratio", "PSNR then", "PSNR now"],
        map(list, map(row, ["lai_sample", "levin", "gyro_sample"])),
    )


def memory(_: Path) -> None:
    """a colour photograph of 12 megapixels, with no arguments (Linux)"""
    kernel = shake(np.random.default_rng(0), 61)[..., None]
    scene = np.pad(data.astronaut(), [(0, 2548), (0, 3548), (0, 0)], "symmetric")
    photo = np.rint(signal.oaconvolve(scene, kernel, "valid", axes=(0, 1)))
    with tempfile.NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, photo.astype(np.uint8))
        program = LARGE.format(file=file.name)
        rows = [
            [name, *evaluate(program, released=name != "now", commit=SECOND)]
            for name in ("second release", "now")
        ]
    table(["version", "seconds", "kernel", "MB of the process"], rows)


if __name__ == "__main__":
    scored = lai, jpeg, rotation, koehler, unseen, other_jpeg
    main(__doc__, *scored, verdict, sharp, real, times, memory)
