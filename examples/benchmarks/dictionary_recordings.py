"""Dictionaries on data as they come: many channels, drift, artefacts and gaps.

Every fit has the default settings, with only the atoms' number, size and channel axis
given. Figures are medians of five seeds, which are the same for every part.
"""

import time
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from common import load_image, main, table, timed
from dictionary_speed import beats_found, load_ecg
from scipy import ndimage, signal

from skipalm import ConvolutionalDictionaryLearning

SEEDS = range(100, 105)
CHANNELS = (30, 0.02), (30, 0.06), (100, 0.06)  # Their number, and the noise.
FAULTS = {
    "none": (),
    "drift": ("drift",),
    "artefact": ("artefact",),
    "gaps": ("gaps",),
    "all three": ("drift", "artefact", "gaps"),
}


def planted(
    rng: np.random.Generator, n_atoms: int, n_channels: int, noise: float
) -> tuple[Any, Any]:
    """Return ten trials of 2,000 times, and their rank-one atoms of 75 and norm 1.

    Each atom occurs about 40 times, with sizes from 0.7 to 1.3. Channels come last.
    """
    t = np.linspace(-1, 1, 75)
    waves = np.array(
        [
            np.exp(-((t / 0.45) ** 2)) * np.sin(12 * t),
            (1 - (t / 0.15) ** 2) * np.exp(-((t / 0.15) ** 2) / 2),
            np.maximum(1 - 2 * abs(t), 0),
            signal.square(7 * t) * np.hanning(75),
        ]
    )[:n_atoms]
    atoms = waves[:, :, None] * rng.normal(size=(n_atoms, 1, n_channels))
    atoms /= np.linalg.norm(atoms, axis=(1, 2), keepdims=True)
    shape = 10, n_atoms, 2000, 1
    codes = (rng.random(shape) < 0.002) * rng.uniform(0.7, 1.3, shape)
    X = signal.fftconvolve(codes, atoms[None], axes=2).sum(axis=1)[:, 37:-37]
    return X + noise * rng.normal(size=X.shape), atoms


def spoiled(
    X: Any,
    faults: tuple[str, ...],
    rng: np.random.Generator,
    *,
    height: float,
    length: int,
    n_artefacts: int = 1,
) -> Any:
    """Add faults to trials whose events have this height, and atoms this length."""
    X, (n_trials, n_times, n_channels) = X.copy(), X.shape
    if "drift" in faults:
        drift = ndimage.gaussian_filter1d(rng.normal(size=X.shape), 2 * length, axis=1)
        X += 5 * height * drift / drift.std()
    for _ in range(n_artefacts if "artefact" in faults else 0):
        pattern, first = rng.normal(size=n_channels), rng.integers(n_times - length)
        bump = np.hanning(length // 2)[:, None] * pattern / abs(pattern).max()
        X[rng.integers(n_trials), first : first + len(bump)] += 10 * height * bump
    if "gaps" in faults:
        lost = rng.random((n_trials, n_times // 40, n_channels)) < 0.15
        X[np.repeat(lost, 40, axis=1)] = np.nan
    return X


def match(found: Any, atoms: Any) -> float:
    """Return the mean over the true atoms of their best cosine, at any shift."""
    found = found / np.maximum(np.linalg.norm(found, axis=(1, 2), keepdims=True), 1e-9)
    sums = signal.fftconvolve(found[:, None], atoms[None, :, ::-1], axes=2).sum(axis=3)
    return float(abs(sums).max(axis=(0, 2)).mean())


def learner(n_atoms: int, length: int, seed: int, **options: Any) -> Any:
    return ConvolutionalDictionaryLearning(
        n_atoms, kernel_size=(length,), channel_axis=-1, random_state=seed, **options
    )


class _Enough(Exception):
    """Ends a run of alphacsc, which has no other way to be stopped by a callback."""


def _alphacsc(X: Any, atoms: Any, seed: int, n_iter: int = 20) -> tuple[float, float]:
    """Return the match and the seconds of its rank-one learner.

    It is stopped at a match of 0.97, which no user could know to do.
    """
    from alphacsc import learn_d_z_multi

    trials, trace = X.transpose(0, 2, 1).copy(), []

    def watch(encoder: Any, objectives: Any) -> None:
        patterns, waves = np.hsplit(encoder.D_hat, [X.shape[2]])
        found = waves[:, :, None] * patterns[:, None]
        trace.append((match(found, atoms), time.perf_counter() - began))
        if trace[-1][0] >= 0.97:
            raise _Enough

    began = time.perf_counter()
    with suppress(_Enough), redirect_stdout(None):
        learn_d_z_multi(
            trials,
            n_atoms=len(atoms),
            n_times_atom=atoms.shape[1],
            n_iter=n_iter,
            reg=0.2,
            lmbd_max="scaled",
            solver_z="lgcd",
            D_init="chunk",
            callback=watch,
            random_state=seed,
            verbose=0,
        )
    return trace[-1]


def channels(folder: Path) -> None:
    """four planted atoms of rank one; the match, and seconds"""

    def run(n_channels: int, noise: float, seed: int) -> list[float]:
        X, atoms = planted(np.random.default_rng(seed), 4, n_channels, noise)
        figures = []
        for rank_one in (False, True):
            fit = partial(learner(4, 75, seed, rank_one=rank_one).fit, X)
            seconds, model = timed(fit)
            figures += [match(model.components_, atoms), seconds]
        reached, peer = _alphacsc(X, atoms, seed)
        return [*figures, reached, peer, peer / seconds]

    def rows() -> Iterator[list[Any]]:
        for n_channels, noise in CHANNELS:
            runs = [run(n_channels, noise, seed) for seed in SEEDS]
            yield [n_channels, noise, *np.median(runs, axis=0)]

    X, atoms = planted(np.random.default_rng(0), 4, 2, 0.02)
    _alphacsc(X[:2], atoms, seed=0, n_iter=1)  # It compiles too.
    sides = "default", "s", "rank_one", "s", "alphacsc", "s"
    table(["channels", "noise", *sides, "speed-up"], rows())


def alone(folder: Path) -> None:
    """skipalm's side of the races, which needs no peer; medians of five seeds"""

    def run(n_channels: int, noise: float, rank_one: bool, seed: int) -> list[float]:
        X, atoms = planted(np.random.default_rng(seed), 4, n_channels, noise)
        seconds, model = timed(partial(learner(4, 75, seed, rank_one=rank_one).fit, X))
        return [match(model.components_, atoms), seconds]

    def rows() -> Iterator[list[Any]]:
        for case, rank_one in product(CHANNELS, (False, True)):
            runs = [run(*case, rank_one, seed) for seed in SEEDS]
            yield [f"{case}, rank_one={rank_one}", *np.median(runs, axis=0)]
        runs = [_inpainted(folder, seed)[2:] for seed in SEEDS]
        yield ["inpainting, dB", *(f"{v:.2f}" for v in np.median(runs, axis=0))]

    table(["channels and noise", "match", "s"], rows())


def faults(folder: Path) -> None:
    """three planted atoms on two channels, at noise 0.03"""

    def run(names: tuple[str, ...], seed: int) -> float:
        rng = np.random.default_rng(seed)
        X, atoms = planted(rng, 3, 2, 0.03)
        X = spoiled(X, names, rng, height=abs(atoms).max(), length=75)
        return match(learner(3, 75, seed).fit(X).components_, atoms)

    def rows() -> Iterator[list[Any]]:
        for label, names in FAULTS.items():
            matches = [run(names, seed) for seed in SEEDS]
            yield [label, np.median(matches), min(matches)]

    table(["faults", "match", "worst seed"], rows())


def ecg(folder: Path) -> None:
    """the raw two-lead ECG, with 4 atoms of one second; 20 artefacts if any"""
    raw, beats = load_ecg(folder)
    height = np.median(raw[beats, 0]) - np.median(raw[:, 0])

    def run(names: tuple[str, ...], seed: int) -> tuple[float, float]:
        rng = np.random.default_rng(seed)
        X = spoiled(raw[None], names, rng, height=height, length=360, n_artefacts=20)[0]
        return beats_found(learner(4, 360, seed).fit(X), X, beats)

    def rows() -> Iterator[list[Any]]:
        for names in ((), ("drift", "artefact")):
            shares = np.median([run(names, seed) for seed in SEEDS], axis=0)
            yield [" and ".join(names) or "none", *(f"{s:.1%}" for s in shares)]

    table(["faults added", "beats found", "precision"], rows())


def _sporco_inpainting(X: Any, seed: int) -> Any:
    """Learn and fill in, with a masked total-variation low-pass as it advises."""
    from sporco.admm.tvl2 import TVL2Denoise
    from sporco.dictlrn.cbpdndlmd import ConvBPDNMaskDictLearn

    seen = np.pad(1.0 * ~np.isnan(X), (0, 8))  # The margin undoes the wrapping.
    image = seen * np.pad(np.nan_to_num(X), (0, 8))
    smoothing = {"MaxMainIter": 200, "DFidWeight": seen, "gEvalY": False}
    smoothing["AutoRho"] = {"Enabled": True}
    smooth = TVL2Denoise(image, 0.1, TVL2Denoise.Options(smoothing)).solve()
    methods = {"xmethod": "admm", "dmethod": "pgm"}
    settings = {
        "MaxMainIter": 200,
        "CBPDN": {"rho": 50 * 0.05 + 0.5, "AutoRho": {"Enabled": True}},
        "CCMOD": {"L": 50, "ZeroMean": True},
    }
    learner = ConvBPDNMaskDictLearn(
        np.random.default_rng(seed).normal(size=(9, 9, 32)),
        seen * (image - smooth),
        0.05,
        seen,
        ConvBPDNMaskDictLearn.Options(settings, **methods),
        dimK=0,
        **methods,
    )
    learner.solve()
    return (smooth + learner.reconstruct().squeeze())[:-8, :-8]


def psnr(estimate: Any, image: Any) -> float:
    return -10 * np.log10(np.mean((estimate - image) ** 2))


def _inpainted(folder: Path, seed: int) -> tuple[Any, Any, float, float]:
    """Return the image, what is left of it, and skipalm's PSNR and seconds."""
    image = load_image(folder, "barbara")[256:416, 352:]
    X = np.where(np.random.default_rng(seed).random(image.shape) < 0.5, np.nan, image)
    model = ConvolutionalDictionaryLearning(33, kernel_size=(9, 9), random_state=seed)
    seconds, ours = timed(lambda: model.fit(X).reconstruct(X), 2)
    return image, X, psnr(ours, image), seconds


def inpainting(folder: Path) -> None:
    """160 x 160 of Barbara with half of its pixels missing, 32 learned atoms; PSNR"""

    def run(seed: int) -> list[float]:
        image, X, ours, seconds = _inpainted(folder, seed)
        peer, theirs = timed(partial(_sporco_inpainting, X, seed), 1)
        return [psnr(theirs, image), peer, ours, seconds, peer / seconds]

    medians = np.median([run(seed) for seed in SEEDS], axis=0)
    cells = [f"{value:.2f}" for value in medians]
    table(["SPORCO, dB", "s", "skipalm, dB", "s", "speed-up"], [cells])


if __name__ == "__main__":
    main(__doc__, channels, alone, faults, ecg, inpainting)
