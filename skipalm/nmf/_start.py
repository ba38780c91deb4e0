"""Starting points: random, and NNDSVD of Boutsidis and Gallopoulos (2008)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._dense import gram, product
from .._factor.data import Data
from .._jit import kernel
from .._typing import Array

_POWER_ITERATIONS = 4  # With fewer, fits of text end in other and worse minima.


def resolve(init: str | None, k: int, shape: tuple[int, int]) -> str:
    """Return the name of the start, after checking that it exists for this shape."""
    if init is None:
        return "nndsvda" if k <= min(shape) else "random"
    if init != "random" and k > min(shape):
        raise ValueError(
            f"init = {init!r} can only be used when n_components <= min(n_samples, "
            f"n_features). Got {k} components for X of shape {shape}: use fewer, or "
            "init='random'."
        )
    return init


def start(
    data: Data, k: int, init: str | None, rng: np.random.RandomState
) -> tuple[Array, Array]:
    """Return the codes and the components from which to start."""
    init = resolve(init, k, data.shape)
    if init == "random":
        size = np.sqrt(data.mean / k)
        H = size * np.abs(rng.standard_normal((k, data.shape[1])))
        W = size * np.abs(rng.standard_normal((data.shape[0], k)))
        return W.T, H
    W, values, H = _rough_svd(data, k, rng)
    left, right = squares_by_sign(W), squares_by_sign(H)
    for factor, own, other in ((W, left, right), (H, right, left)):
        keep_larger_sign(factor, own, other, values)
        fill_zeros(factor, data, init, rng)
    return W, H


def fill_zeros(
    factor: Array, data: Data, init: str, rng: np.random.RandomState
) -> None:
    """Fill in the units of a factor, so that the start scales with X."""
    size = np.sqrt(data.peak / data.unit)
    fill, zeros = data.mean / (size or 1), factor <= 1e-6 * size
    if init == "nndsvdar":
        factor[zeros] = fill / 100 * np.abs(rng.standard_normal(zeros.sum()))
    else:
        np.copyto(factor, fill if init == "nndsvda" else 0, where=zeros)


def leading_subspace(
    normal: Callable[[Array], Array],
    k: int,
    n: int,
    dtype: Any,
    rng: np.random.RandomState,
) -> Array:
    """Return orthonormal rows that span the first ``k`` eigenvectors of ``normal``."""
    size = min(n, -(-(k + 7) // 8) * 8)
    fast = np.random.default_rng(rng.randint(2**31))
    basis = fast.random((size, n), np.float32).astype(dtype) - 0.5
    for power in range(_POWER_ITERATIONS):
        image = normal(basis)
        if power:  # A shift centres the unwanted spectrum, which is flat for text.
            ritz = product(basis, image.T, dtype=np.float64)
            image -= float(np.linalg.eigvalsh(ritz)[0] / 2) * basis
        basis = _orthonormal(image)
    return _orthonormal(basis)


def principal_axes(G: Array, k: int) -> tuple[Array, Array]:
    """Return the first ``k`` eigenvectors, as rows, and the roots of their values."""
    squares, rotation = np.linalg.eigh(G)
    squares = squares[::-1][:k]
    return rotation.T[::-1][:k], np.sqrt(
        np.where(squares > 1e-13 * squares[0], squares, 0)
    )


def _rough_svd(
    data: Data, k: int, rng: np.random.RandomState
) -> tuple[Array, Array, Array]:
    """Return ``U.T``, the singular values and ``V.T``, by subspace iteration."""
    short, dtype = int(data.shape[1] < data.shape[0]), data.rough_dtype(k)
    basis = leading_subspace(
        lambda rows: data.project(data.project(rows, 1 - short), short),
        *(k, data.shape[short], dtype, rng),
    )
    image = data.project(basis, 1 - short)
    rotation, values = principal_axes(gram(image), k)
    inverse = (values > 0) / np.where(values > 0, values, 1)
    near = product(rotation.astype(dtype), basis)
    far = product((rotation * inverse[:, None]).astype(dtype), image)
    return (far, values, near) if short else (near, values, far)


def _orthonormal(rows: Array) -> Array:
    """Whiten ``rows``. If they are nearly dependent, a second call completes it."""
    G = gram(rows)
    norms = np.sqrt(np.diag(G))
    norms[norms == 0] = 1
    squares, rotation = np.linalg.eigh(G / norms / norms[:, None])
    whitening = rotation / norms[:, None] / np.sqrt(np.maximum(squares, 1e-13))
    return product(whitening.T.astype(rows.dtype), rows)


@kernel
def squares_by_sign(rows: Array) -> Array:
    """Return the sums of squares of the positive and the negative part of each row."""
    out = np.empty((len(rows), 2))
    for j in range(len(rows)):
        positive = negative = 0.0
        for i in range(rows.shape[1]):
            square = np.float64(rows[j, i]) * rows[j, i]
            positive += square if rows[j, i] > 0 else 0.0
            negative += square if rows[j, i] < 0 else 0.0
        out[j, 0], out[j, 1] = positive, negative
    return out


def keep_larger_sign(vectors: Array, own: Array, other: Array, values: Array) -> None:
    """Turn one side of each singular pair, in place, into its best non-negative part.

    ``own`` and ``other`` are the squares by sign of this side and of the other.
    """
    for row, mine, theirs, value in zip(vectors, own, other, values, strict=True):
        side = np.argmax(mine * theirs)
        size = np.sqrt(value * np.sqrt(mine[side] * theirs[side]) / (mine[side] or 1))
        row *= float(-size if side else size)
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
