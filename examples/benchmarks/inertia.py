"""What the default inertia buys on each default path, against PALM."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import load_image, load_matrix, main, table, timed
from scipy import signal
from sklearn.base import clone
from sklearn.feature_extraction.image import extract_patches_2d

from skipalm import BlindDeconvolver, ConvolutionalDictionaryLearning, SparseNMF

PALM = {"inertia": 0.0, "step_rule": "inverse_lipschitz"}


def paths(folder: Path) -> dict[str, tuple[Any, Any, Any]]:
    """Return an estimator, its data and its start for each path."""
    faces, picture = load_matrix(folder, "cbcl"), load_image(folder, "boat")
    piano = np.load(folder / "piano.npz")["X"].astype(float)
    rng = np.random.default_rng(0)
    holed = np.where(rng.random(faces.shape) < 0.5, np.nan, faces)
    patches = extract_patches_2d(picture, (8, 8), max_patches=2000, random_state=0)
    patches = patches.reshape(2000, -1) - patches.mean(axis=(1, 2))[:, None]
    # A custom start leaves out the cheap first stage, whose iterations are not counted.
    start = {"H": faces[rng.choice(len(faces), 16)]}
    learner = ConvolutionalDictionaryLearning
    return {
        "NMF, Frobenius": (SparseNMF(init="custom"), faces, start),
        "NMF, half missing": (SparseNMF(8), holed, {}),
        "NMF, Kullback-Leibler": (SparseNMF(16, beta_loss=1), faces, {}),
        "NMF, Itakura-Saito": (SparseNMF(6, beta_loss=0), piano**2, {}),
        "Full atoms": (learner(64, alpha=0.2), patches, {}),
        "Sliding atoms": (learner(16, kernel_size=(7, 7)), picture[:256, :256], {}),
    }


def against_palm(folder: Path) -> None:
    """time (iterations) to the objective that PALM has after 100 iterations"""

    def row(name: str, model: Any, X: Any, start: Any) -> list[Any]:
        model.set_params(tol=0, max_iter=100, random_state=0)
        palm = clone(model).set_params(**PALM)
        slow = timed(partial(palm.fit, X, **start))[0]
        reached = (
            model.fit(X, **start).history_.objective <= palm.history_.objective[-2]
        )
        if not reached.any():
            return [name, f"{slow:.2g} s", "not in 100", ""]
        n = int(np.argmax(reached)) + 1
        fast = timed(partial(model.set_params(max_iter=n).fit, X, **start))[0]
        return [name, f"{slow:.2g} s", f"{fast:.2g} s ({n})", slow / fast]

    rows = (row(name, *path) for name, path in paths(folder).items())
    table(["path", "PALM", "adaptive inertia", "speed-up"], rows)


def kernels(folder: Path) -> None:
    """the deconvolver runs a fixed plan, so compare its kernels: four of Levin's"""
    levin = np.load(folder / "levin2009.npz")

    def likeness(found: Any, truth: Any) -> float:
        peak = signal.correlate(found, truth).max()
        return peak / np.linalg.norm(found) / np.linalg.norm(truth)

    def row(name: str, options: dict[str, Any]) -> list[Any]:
        model, scores = BlindDeconvolver((31, 31), **options), []
        for i in range(4):
            seconds = timed(partial(model.fit, levin["blurred"][i, 2 * i + 1]), 2)[0]
            match = likeness(model.kernel_, levin["kernels"][2 * i + 1])
            scores.append([model.n_iter_, seconds, match])
        return [name, *np.mean(scores, axis=0)]

    header = ["inertia", "iterations", "seconds", "cosine to the true kernel"]
    table(header, [row("PALM", PALM), row("default", {})])


if __name__ == "__main__":
    main(__doc__, against_palm, kernels)
