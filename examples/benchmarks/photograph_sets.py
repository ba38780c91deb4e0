"""The sets of blurred pictures, and a run of ``deblur`` over one of them.

It imports only what the first release has, so that either version can run it.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from blurs import as_jpeg, shake, turned
from photograph_scores import shifted_psnr, warped_psnr
from PIL import Image
from scipy import signal

from skipalm import deblur
from skipalm.metrics import aligned_psnr


class Case(NamedTuple):
    name: str
    blurred: Any
    score: Callable[[Any], float]  # Of an estimate, in dB.
    kernel_size: Any = "auto"


class Outcome(NamedTuple):
    name: str
    before: float
    after: float
    seconds: float  # Of the processor.


def read(file: Path) -> Any:
    return np.asarray(Image.open(file).convert("RGB"))


def compressed(cases: Iterator[Case]) -> Iterator[Case]:
    """Yield the cases as JPEG at quality 75. Floats have their white at 1."""
    for case in cases:
        if case.blurred.dtype == np.uint8:
            yield case._replace(blurred=as_jpeg(case.blurred))
        else:
            stored = np.rint(255 * case.blurred.clip(0, 1)).astype(np.uint8)
            yield case._replace(blurred=as_jpeg(stored) / 255)


def lai(folder: Path) -> Iterator[Case]:
    for file in sorted((folder / "lai" / "blurred").glob("*.png")):
        sharp = read(folder / "lai" / "sharp" / f"{file.stem.split('_kernel')[0]}.png")
        yield Case(file.stem, read(file), partial(shifted_psnr, sharp))


def lai_sample(folder: Path) -> Iterator[Case]:
    """Yield each of Lai's scenes once, with the four kernels in turn."""
    return (case for i, case in enumerate(lai(folder)) if i % 4 == i // 4 % 4)


def lai_jpeg(folder: Path) -> Iterator[Case]:
    """Yield that sample as JPEG, without the saturated scenes."""
    return compressed(c for c in lai_sample(folder) if "saturated" not in c.name)


def gyro(folder: Path, step: int = 1) -> Iterator[Case]:
    """Yield Lai's unsaturated scenes under each of his four recorded camera paths."""
    paths = np.load(folder / "lai" / "gyro.npz")
    for path in (1, 2, 3, 4):
        files = sorted((folder / "lai" / "sharp").glob("[!s]*.png"))
        for file in files[(path - 1) % step :: step]:
            sharp, rng = read(file), np.random.default_rng(path)
            blurred = turned(sharp, paths[f"path_{path}"], rng)
            yield Case(f"{file.stem}_path_{path}", blurred, partial(warped_psnr, sharp))


def gyro_sample(folder: Path) -> Iterator[Case]:
    """Yield each of those scenes once, with the paths in turn."""
    return gyro(folder, step=4)


def koehler(folder: Path) -> Iterator[Case]:
    for file in sorted((folder / "koehler").glob("blurred_*.png")):
        _, scene, path = file.stem.split("_")
        sharp = read(file.with_name(f"sharp_{scene}.png"))
        yield Case(f"{scene}_{path}", read(file), partial(warped_psnr, sharp))


def levin(folder: Path) -> Iterator[Case]:
    record = dict(np.load(folder / "levin2009.npz"))
    for i, j in np.ndindex(4, 8):
        score = partial(aligned_psnr, record["sharp"][i, j], data_range=1)
        yield Case(f"{i + 1}_{j + 1}", record["blurred"][i, j], score, (31, 31))


def standard(folder: Path, seed: int = 2026) -> Iterator[Case]:
    """Yield four standard pictures under new shake, with and without gamma."""
    rng = np.random.default_rng(seed)
    for file in sorted((folder / "images").glob("*.png")):
        sharp = read(file)[..., :1] / 255
        for size, gamma in [(21, 1.0), (35, 2.2), (49, 1.0), (63, 2.2)]:
            kernel, inside = shake(rng, size), slice(size // 2, -(size // 2))
            light = signal.fftconvolve(sharp**gamma, kernel[..., None], "valid")
            values = light.clip(0) ** (1 / gamma) + 0.01 * rng.normal(size=light.shape)
            blurred = np.rint(255 * values.clip(0, 1)).astype(np.uint8).repeat(3, 2)
            truth = 255 * sharp[inside, inside].repeat(3, 2)
            yield Case(f"{file.stem}_{size}", blurred, partial(shifted_psnr, truth))


def run(cases: Iterator[Case]) -> list[Outcome]:
    """Deblur each case, once the compiling is done."""
    outcomes: list[Outcome] = []
    for case in cases:
        if not outcomes:
            deblur(case.blurred[:200, :200], kernel_init=np.eye(5))
        start = time.process_time()
        sharp, _ = deblur(case.blurred, case.kernel_size)
        seconds = time.process_time() - start
        before, after = case.score(case.blurred), case.score(sharp)
        outcomes.append(Outcome(case.name, before, after, seconds))
    return outcomes
