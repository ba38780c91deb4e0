"""The workloads on which NMF is compared at default settings, and their objective."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import load_matrix
from scipy import sparse, special
from sklearn.datasets import load_digits, load_iris


class Workload(NamedTuple):
    """How to get X from the data folder, and the arguments of both estimators."""

    load: Callable[[Path], Any]
    options: dict[str, Any]


def _named(name: str, counts: bool = False) -> Callable[[Path], Any]:
    return lambda folder: load_matrix(folder, name, counts)


def _stored(name: str, power: int = 1) -> Callable[[Path], Any]:
    return lambda folder: np.load(folder / f"{name}.npz")["X"].astype(float) ** power


def _large(_: Path) -> Any:
    rng = np.random.default_rng(0)
    X = rng.gamma(0.5, size=(10_000, 30)) @ rng.gamma(0.5, size=(30, 2_000))
    X += 4 * rng.random(X.shape)
    return X


def _of(load: Callable[[Path], Any], k: int, **options: Any) -> Workload:
    if "beta_loss" in options:
        options["solver"] = "mu"  # Scikit-learn needs it; to skipalm it is the default.
    return Workload(load, {"n_components": k, **options})


WORKLOADS = {
    "iris, 3": _of(lambda _: load_iris().data, 3),
    "digits, 16": _of(lambda _: load_digits().data, 16),
    "ORL, 25": _of(_named("orl"), 25),
    "ORL, 150": _of(_named("orl"), 150),
    "ORL, 25, float32": _of(lambda f: load_matrix(f, "orl").astype(np.float32), 25),
    "CBCL, 49": _of(_named("cbcl"), 49),
    "CBCL, 16, random": _of(_named("cbcl"), 16, init="random"),
    "Jasper, 4": _of(_named("jasper"), 4),
    "Moffett, 3": _of(_stored("moffett"), 3),
    "10,000 x 2,000, 30": _of(_large, 30),
    "text, 20": _of(_named("newsgroups"), 20),
    "text, 10, L1": _of(_named("newsgroups"), 10, alpha_W=2e-6, l1_ratio=1.0),
    "cells, 15": _of(_named("pbmc"), 15),
    "piano, 6, KL": _of(_stored("piano"), 6, beta_loss=1),
    "piano, 6, IS": _of(_stored("piano", 2), 6, beta_loss=0),
    "digits, 10, KL": _of(lambda _: load_digits().data, 10, beta_loss=1),
    "CBCL, 16, KL": _of(_named("cbcl"), 16, beta_loss=1),
}


def objective(X: Any, W: Any, H: Any, options: dict[str, Any]) -> float:
    """Return the objective from its formula, with the help of neither library."""
    W, H, beta = W.astype(float), H.astype(float), options.get("beta_loss", 2)
    if sparse.issparse(X):
        loss = (X.data @ X.data + np.sum(W.T @ W * (H @ H.T))) / 2 - np.sum(X @ H.T * W)
    elif beta == 2:
        loss = np.nansum((X - W @ H) ** 2) / 2
    elif beta == 1:
        loss = special.kl_div(X, np.maximum(W @ H, 1e-30)).sum()
    else:
        ratio = X / np.maximum(W @ H, 1e-30)
        loss = np.sum(ratio - np.log(ratio) - 1)
    n, m = X.shape
    return loss + options.get("alpha_W", 0) * (m * W.sum() + n * H.sum())
