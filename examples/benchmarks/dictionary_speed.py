"""ConvolutionalDictionaryLearning against SPORCO, alphacsc, SPAMS and scikit-learn.

Each side reports the same objective; that of SPAMS is computed from its atoms. The
target is 1.0001 times the peer's last.
"""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import least_iterations, load_image, main, peak_megabytes, table, timed
from dictionary_paper import paper_model
from scipy import ndimage
from sklearn.decomposition import DictionaryLearning, sparse_encode
from sklearn.feature_extraction.image import extract_patches_2d

from skipalm import ConvolutionalDictionaryLearning

SPAMS_THREADS = int(os.environ.get("OMP_NUM_THREADS", -1))  # It must be told.
HEADER = ["peer", "objective", "peer, s", "skipalm, s", "iterations", "speed-up"]
ecg_model = partial(
    ConvolutionalDictionaryLearning,
    4,
    kernel_size=(360,),
    channel_axis=-1,
    positive_code=True,  # As in alphacsc.
    lowpass_sigma=None,  # So that both have the same objective.
    random_state=0,
)


def race(name: str, objective: float, seconds: float, make: Any, X: Any) -> list[Any]:
    """Time our whole fit at the least max_iter that reaches the peer's objective."""
    target = 1.0001 * objective
    n = least_iterations(lambda n: make(max_iter=n).fit(X).error_[-1] <= target, 512)
    ours = timed(partial(make(max_iter=n).fit, X))[0] if n else np.inf
    return [name, f"{objective:.2f}", seconds, ours, n, seconds / ours]


def first_within(objectives: Any, best: float) -> int:
    return int(np.argmax(np.asarray(objectives) <= 1.0001 * best))


def sporco(folder: Path) -> None:
    """Barbara's lower right quarter, 32 learned atoms, 200 iterations of SPORCO"""
    from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn

    image = load_image(folder, "barbara")[256:, 256:]
    detail = image - ndimage.gaussian_filter(image, 4, mode="wrap", radius=4)
    methods = {"xmethod": "admm", "dmethod": "pgm"}

    def run(n_iter: int, accurate: bool) -> Any:
        settings = {
            "MaxMainIter": n_iter,
            "AccurateDFid": accurate,
            "CBPDN": {"rho": 50 * 0.2 + 0.5, "AutoRho": {"Enabled": True}},
            "CCMOD": {"L": 50, "ZeroMean": True},
        }
        start = np.random.default_rng(0).normal(size=(9, 9, 32))
        options = ConvBPDNDictLearn.Options(settings, **methods)
        learner = ConvBPDNDictLearn(start, detail, 0.2, options, dimK=0, **methods)
        learner.solve()
        return learner.getitstat().ObjFun

    objectives = run(200, accurate=True)
    n = first_within(objectives, objectives[-1]) + 1
    seconds = timed(partial(run, n, accurate=False), 1)[0]
    make = partial(paper_model, n_components=33)
    table(HEADER, [race("SPORCO", objectives[-1], seconds, make, image)])


def classic(folder: Path) -> None:
    """all of Barbara, against 100 classic iterations with dynamic inertia"""
    image = load_image(folder, "barbara").astype(np.float32)
    slow = partial(paper_model, solver="classic", inertia="dynamic", tol=0)
    slow(max_iter=2).fit(image)
    seconds, model = timed(partial(slow(max_iter=100).fit, image), 1)
    table(HEADER, [race("classic", model.error_[-1], seconds, paper_model, image)])
    peak = peak_megabytes(partial(paper_model().fit, image.astype(float)))
    print(f"\nA default fit in float64 allocates at most {peak:.0f} MB.")


def ecg(folder: Path) -> None:
    """the two-lead ECG, with 4 atoms of one second"""
    from alphacsc import learn_d_z_multi

    signal, beats = level_ecg(folder)
    model = ecg_model().fit(signal)
    recall, precision = beats_found(model, signal, beats)
    print(f"Within 150 ms: {recall:.1%} of the beats; precision {precision:.1%}.\n")

    def run(n_iter: int, X: Any) -> Any:
        return learn_d_z_multi(
            X.T[None].copy(),
            4,
            360,
            n_iter=n_iter,
            reg=model.alpha_ / X.std(),  # It solves for X over its deviation.
            lmbd_max="fixed",
            rank1=False,
            uv_constraint="auto",
            solver_d="auto",
            D_init="chunk",
            random_state=0,
            verbose=0,
        )

    signal = signal[: 360 * 120]  # On the whole half hour, alphacsc takes too long.
    run(1, signal[:2000])
    objectives, times, *_ = run(10, signal)
    seconds = float(np.cumsum(times)[first_within(objectives, objectives[-1])])
    make = partial(ecg_model, alpha=model.alpha_)
    objective = objectives[-1] * signal.var()
    print(f"At alpha {model.alpha_:.4f}:\n")
    table(HEADER, [race("alphacsc", objective, seconds, make, signal)])


def load_ecg(folder: Path) -> tuple[Any, Any]:
    """Return both leads in mV, and the times of the annotated beats."""
    record = np.load(folder / "ecg.npz")
    return (record["adc"] - 1024) / 200, record["beat_samples"]


def level_ecg(folder: Path) -> tuple[Any, Any]:
    """Do as ``load_ecg``, and take away the wander of the baseline."""
    signal, beats = load_ecg(folder)
    return signal - ndimage.uniform_filter1d(signal, 360, axis=0), beats


def beats_found(model: Any, signal: Any, beats: Any) -> tuple[float, float]:
    """Return the recall and the precision of the activations, to within 150 ms."""
    near = abs(activations(model, signal)[:, None] - beats) <= 54
    return near.any(axis=0).mean(), near.any(axis=1).mean()


def activations(model: Any, signal: Any) -> Any:
    """Return the times of the strong activations, each at its atom's peak."""
    strength = np.zeros(len(signal))
    for atom, codes in zip(model.components_, model.code_maps(signal)[0], strict=True):
        power = np.square(atom).sum(axis=1)
        shift = np.argmax(power) - (len(atom) - 1) // 2
        strength += np.roll(abs(codes), shift) * np.sqrt(power.max())
    strength = ndimage.convolve1d(strength, np.bartlett(19))
    peaks = (strength == ndimage.maximum_filter1d(strength, 145)) & (strength > 0)
    return np.flatnonzero(peaks & (strength > 0.3 * np.percentile(strength[peaks], 75)))


def load_patches(folder: Path) -> Any:
    image = load_image(folder, "barbara")
    X = extract_patches_2d(image, (8, 8), max_patches=2000, random_state=0)
    return X.reshape(2000, 64) - X.mean(axis=(1, 2))[:, None]


def patches(folder: Path) -> None:
    """2,000 centred 8 x 8 patches, 100 full atoms, alpha 0.2"""
    import spams

    X = load_patches(folder)
    make = partial(ConvolutionalDictionaryLearning, 100, alpha=0.2, random_state=0)

    def rows() -> Iterator[list[Any]]:
        peer = DictionaryLearning(100, alpha=0.2, fit_algorithm="cd", random_state=0)
        errors = peer.set_params(tol=1e-6).fit(X).error_
        peer.set_params(max_iter=first_within(errors, errors[-1]) + 1)
        yield race("scikit-learn", errors[-1], timed(partial(peer.fit, X))[0], make, X)
        columns = np.asfortranarray(X.T)
        for n in (100, 1000):
            train = partial(spams.trainDL, K=100, lambda1=0.2, iter=n, verbose=False)
            seconds, atoms = timed(partial(train, columns, numThreads=SPAMS_THREADS))
            codes = sparse_encode(X, atoms.T, algorithm="lasso_cd", alpha=0.2)
            objective = np.sum((X - codes @ atoms.T) ** 2) / 2 + 0.2 * abs(codes).sum()
            yield race(f"SPAMS, {n} batches", objective, seconds, make, X)

    table(HEADER, rows())


def growth(folder: Path) -> None:
    """20 iterations on 2 and on 20 images of 256 x 256"""
    images = [load_image(folder, name) for name in ("barbara", "boat")]
    pair = np.array([image[128:384, 128:384] for image in images])

    def row(copies: int) -> list[Any]:
        model = paper_model(n_components=33, max_iter=20, tol=0)
        fit = partial(model.fit, np.tile(pair, (copies, 1, 1)))
        return [2 * copies, timed(fit)[0], peak_megabytes(fit)]

    table(["images", "seconds", "MB"], map(row, (1, 10)))


if __name__ == "__main__":
    main(__doc__, sporco, classic, ecg, patches, growth)
