"""Starting points: random, and NNDSVD of Boutsidis and Gallopoulos (2008)."""

import numpy as np

from .._dense import gram, product
from .._factor.data import Data
from .._jit import kernel
from .._typing import Array

_POWER_ITERATIONS = 4  # With fewer, fits of text end in other and worse minima.


def start(
    data: Data, k: int, init: str | None, rng: np.random.RandomState
) -> tuple[Array, Array]:
    """Return the codes and the components from which to start."""
    if init is None:
        init = "nndsvda" if k <= min(data.shape) else "random"
    if init == "random":
        size = np.sqrt(data.mean / k)
        H = size * np.abs(rng.standard_normal((k, data.shape[1])))
        W = size * np.abs(rng.standard_normal((data.shape[0], k)))
        return W.T, H
    if k > min(data.shape):
        raise ValueError(
            f"init = {init!r} can only be used when n_components <= min(n_samples, "
            f"n_features). Got {k} components for X of shape {data.shape}: use fewer, "
            "or init='random'."
        )
    W, singular_values, H = _rough_svd(data, k, rng)
    _keep_larger_sign(W, singular_values, H)
    # In the units of a factor, so that the start scales with X.
    fill = data.mean / np.sqrt(data.peak / data.unit or 1)
    for factor in (W, H):
        zeros = factor <= 1e-6 * np.sqrt(data.peak / data.unit)
        if init == "nndsvdar":
            factor[zeros] = fill / 100 * np.abs(rng.standard_normal(zeros.sum()))
        else:
            np.copyto(factor, fill if init == "nndsvda" else 0, where=zeros)
    return W, H


def _rough_svd(
    data: Data, k: int, rng: np.random.RandomState
) -> tuple[Array, Array, Array]:
    """Return ``U.T``, the singular values and ``V.T``, by subspace iteration."""
    short = int(data.shape[1] < data.shape[0])
    size = min(data.shape[short], -(-(k + 7) // 8) * 8)
    dtype = data.rough_dtype(k)
    fast = np.random.default_rng(rng.randint(2**31))
    basis = fast.random((size, data.shape[short]), np.float32).astype(dtype) - 0.5
    for power in range(_POWER_ITERATIONS):
        image = data.project(data.project(basis, 1 - short), short)
        if power:  # A shift centres the unwanted spectrum, which is flat for text.
            ritz = product(basis, image.T, dtype=np.float64)
            image -= float(np.linalg.eigvalsh(ritz)[0] / 2) * basis
        basis = _orthonormal(image)
    basis = _orthonormal(basis)
    image = data.project(basis, 1 - short)
    squares, rotation = np.linalg.eigh(gram(image))
    squares, rotation = squares[::-1][:k], rotation.T[::-1][:k]
    alive = squares > 1e-13 * squares[0]
    singular_values = np.sqrt(np.where(alive, squares, 0))
    inverse = alive / np.where(alive, singular_values, 1)
    near = product(rotation.astype(dtype), basis)
    far = product((rotation * inverse[:, None]).astype(dtype), image)
    return (far, singular_values, near) if short else (near, singular_values, far)


def _orthonormal(rows: Array) -> Array:
    """Whiten ``rows``. If they are nearly dependent, a second call completes it."""
    G = gram(rows)
    norms = np.sqrt(np.diag(G))
    norms[norms == 0] = 1
    squares, rotation = np.linalg.eigh(G / norms / norms[:, None])
    whitening = rotation / norms[:, None] / np.sqrt(np.maximum(squares, 1e-13))
    return product(whitening.T.astype(rows.dtype), rows)


@kernel
def _squares_by_sign(row: Array) -> tuple[float, float]:
    positive = negative = 0.0
    for i in range(row.size):
        square = np.float64(row[i]) * row[i]
        positive += square if row[i] > 0 else 0.0
        negative += square if row[i] < 0 else 0.0
    return positive, negative


def _keep_larger_sign(U: Array, singular_values: Array, V: Array) -> None:
    """Turn each singular pair, in place, into its best non-negative part."""
    for u, value, v in zip(U, singular_values, V, strict=True):
        norms = np.sqrt([_squares_by_sign(u), _squares_by_sign(v)])
        side = np.argmax(norms[0] * norms[1])
        size = np.sqrt(value * norms[0, side] * norms[1, side])
        for row, norm in zip((u, v), norms[:, side], strict=True):
            row *= float((-size if side else size) / (norm or 1))
            np.maximum(row, 0, out=row)


def with_known_rows(W: Array, H: Array, known: Array) -> tuple[Array, Array]:
    """Put ``known`` first in a start, each in place of the component most like it."""
    norms = np.linalg.norm(H, axis=1) + 1e-30
    free, taken = list(range(len(H))), []
    for row in known:
        likeness = np.einsum("jf,f", H[free], row) / norms[free]
        taken.append(free.pop(np.argmax(likeness)))
    W, H = W[taken + free].astype(float), H[taken + free].astype(float)
    W[: len(known)] *= (norms[taken] / np.linalg.norm(known, axis=1))[:, None]
    H[: len(known)] = known
    return W, H
