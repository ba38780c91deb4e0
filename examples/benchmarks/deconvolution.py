"""BlindDeconvolver on real camera shake, on simulated blur, and against the paper."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from blurs import cases, trail
from common import main, table, timed
from scipy import fft, ndimage
from skimage import draw

from skipalm import BlindDeconvolver, deblur
from skipalm.metrics import aligned_psnr


def levin(folder: Path) -> None:
    """Levin's 32 photographs, with kernel_size=(31, 31)"""
    record = dict(np.load(folder / "levin2009.npz"))
    deblur(record["blurred"][0, 0, :99, :99], 9)
    probe = np.ones((288, 288), np.float32)
    results = np.zeros((4, 8, 5))
    for i, j in np.ndindex(4, 8):
        blurred = record["blurred"][i, j]
        unit = timed(lambda: [fft.rfft2(probe) is None for _ in range(200)], 1)[0] / 200
        seconds, (sharp, _) = timed(partial(deblur, blurred, (31, 31)), 1)
        psnr = aligned_psnr(record["sharp"][i, j], sharp, data_range=1)
        ratio = 225**2 / 10 ** (psnr / 10) / record["true_kernel_ssd"][i, j]
        true, none = (
            BlindDeconvolver(kernel_init=k, max_iter=0).fit(blurred).score(blurred)
            for k in (record["kernels"][j], np.ones((1, 1)))
        )
        results[i, j] = psnr, ratio, true > none, seconds, seconds / unit

    def row(name: str, part: Any) -> list[Any]:
        psnr, ratio, ranked, seconds, calls = part.reshape(-1, 5).T
        counts = [f"{int(good.sum())} of {len(good)}" for good in (ratio < 2, ranked)]
        return [
            name,
            f"{psnr.mean():.2f}",
            ratio.mean(),
            *counts,
            seconds.mean(),
            round(calls.max()),
        ]

    table(
        [
            "scenes",
            "PSNR",
            "error ratio",
            "under 2",
            "score right",
            "seconds",
            "most rfft2",
        ],
        [row("1 and 2", results[:2]), row("3 and 4", results[2:]), row("all", results)],
    )


def simulated(folder: Path) -> None:
    """the gain in dB on 36 simulated cases"""
    simulate(seed=1)


def redrawn(folder: Path) -> None:
    """the same with other crops, kernels and noise"""
    simulate(seed=2)


def simulate(seed: int) -> None:
    gains: dict[str, float] = {}
    for case in cases(seed):
        before, after = (
            aligned_psnr(case.sharp, image, data_range=255)
            for image in (case.blurred, deblur(case.blurred, 31)[0])
        )
        gains[case.name] = after - before

    def row(word: str) -> list[Any]:
        chosen = [gain for name, gain in gains.items() if word in name]
        return [
            word or "all",
            len(chosen),
            f"{np.mean(chosen):.2f}",
            f"{min(chosen):.2f}",
        ]

    table(
        ["blur", "cases", "mean", "worst"],
        map(row, ["shake", "straight", "defocus", "JPEG", ""]),
    )


def paper(folder: Path) -> None:
    """the paper's table, on 160 x 160 flat shapes under an S-shaped blur"""
    picture = draw.random_shapes(
        (160, 160), 30, 30, 12, 60, channel_axis=None, allow_overlap=True, rng=0
    )[0]
    turn = np.linspace(-1, 1, 400)
    kernel = trail(np.array([14 * turn, 9 * np.sin(np.pi * turn)]), 31)
    blurred = ndimage.convolve(picture / 255, kernel, mode="wrap")
    model = BlindDeconvolver((31, 31), data_weight=1e6, theta=1e4, boundary="circular")
    model.set_params(solver="classic", step_scale={"kernel": 0.2}, tol=0, max_iter=5000)
    stops = np.array([100, 500, 1000, 5000])

    def rows() -> Iterator[list[Any]]:
        for inertia in (0.0, 0.4, 0.8, "dynamic"):
            history = model.set_params(inertia=inertia).fit(blurred).history_
            yield [inertia, *map(round, history.objective[stops - 1])]

    table(["inertia", *map(str, stops)], rows())


if __name__ == "__main__":
    main(__doc__, levin, simulated, redrawn, paper)
