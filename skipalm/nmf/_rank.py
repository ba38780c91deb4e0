"""The choice of the rank, by the error on held-out entries."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import Bunch, check_array, check_random_state
from sklearn.utils.parallel import Parallel, delayed

from .._checks.arrays import standardise
from .._checks.parameters import NONE, POSITIVE, Kind, check_parameters, integer
from .._factor.data import INPUT_RULES
from .._factor.divergence import divergence
from .._typing import Array
from ._estimator import SparseNMF
from ._objective import Objective

_KINDS = {
    "candidates": Kind(
        "one or more ints of at least 1",
        lambda v: v and all(map(integer(1).accepts, v)),
    ),
    "estimator": Kind("a SparseNMF", lambda v: isinstance(v, SparseNMF)) | NONE,
    "holdout": Kind("a float in (0, 1)", lambda v: POSITIVE.accepts(v) and v < 1),
    "n_repeats": integer(1),
}


def select_rank(
    X: Any,
    candidates: Iterable[int],
    estimator: SparseNMF | None = None,
    *,
    holdout: float = 0.1,
    n_repeats: int = 3,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> tuple[int, Bunch]:
    """Choose ``n_components`` by how well each value predicts hidden entries.

    Hiding whole rows would not do: their error falls with the rank even on noise.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        Non-negative data. NaN marks a missing value.
    candidates : iterable of int
        The ranks to try.
    estimator : SparseNMF or None, default=None
        The model, which is cloned. Its ``beta_loss`` also measures the error.
    holdout : float, default=0.1
        The share of the entries to hide, zeros included. For sparse X, at most
        twice as many are hidden as are stored.
    n_repeats : int, default=3
        How often to draw the hidden entries.
    n_jobs : int or None, default=None
        The number of fits that joblib runs at once.
    random_state : int, RandomState or None, default=None
        Seeds the draws, and the estimator if that has no seed.

    Returns
    -------
    rank : int
        The candidate with the least mean error.
    curve : Bunch
        Arrays with an entry for each candidate: ``ranks``, and the mean ``error``
        per hidden entry with its ``std`` over the repeats.

    Examples
    --------
    >>> import numpy as np
    >>> from skipalm import select_rank
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((60, 3)) @ rng.random((3, 40)) + 0.1 * rng.random((60, 40))
    >>> select_rank(X, [1, 3, 9], random_state=0)[0]
    3
    """
    candidates = list(candidates)
    check_parameters("select_rank", locals(), _KINDS)
    model = SparseNMF() if estimator is None else clone(estimator)
    model._settings()
    X = check_array(standardise(X), input_name="X", **INPUT_RULES)
    X = Objective.of(model).data(X).X
    seeds = check_random_state(random_state).randint(2**31, size=n_repeats)
    errors = Parallel(n_jobs)(
        delayed(_held_out_error)(X, model, rank, holdout, seed)
        for rank in candidates
        for seed in seeds
    )
    errors = np.reshape(errors, (len(candidates), n_repeats))
    curve = Bunch(
        ranks=np.array(candidates), error=errors.mean(axis=1), std=errors.std(axis=1)
    )
    return int(candidates[np.argmin(curve.error)]), curve


def _hide(X: Any, share: float, seed: int) -> tuple[Any, Array, Array, Array]:
    """Return X with NaN in random places, and those places with their values."""
    size = X.shape[0] * X.shape[1]
    count = min(share * size, 2 * X.nnz if sparse.issparse(X) else size)
    places = np.random.default_rng(seed).choice(size, max(int(count), 1), replace=False)
    rows, columns = np.divmod(places, X.shape[1])
    values = np.asarray(X[rows, columns]).ravel()
    if sparse.issparse(X):
        holes = np.full(len(rows), np.nan, X.dtype)
        X = X + sparse.csr_array((holes, (rows, columns)), X.shape)
    else:
        X = X.copy()
        X[rows, columns] = np.nan
    known = ~np.isnan(values)
    if not known.any():
        raise ValueError("No observed entry was held out. Raise holdout.")
    return X, rows[known], columns[known], values[known].astype(np.float64)


def _held_out_error(
    X: Any, model: SparseNMF, rank: int, share: float, seed: int
) -> float:
    X, rows, columns, values = _hide(X, share, seed)
    model = clone(model).set_params(n_components=rank)
    if model.random_state is None:
        model.set_params(random_state=seed)
    W, beta = model._fit(X, None, None), Objective.of(model).beta
    guesses = np.zeros(len(values))
    for codes, component in zip(W.T, model.components_, strict=True):
        guesses += codes[rows] * component[columns]
    if beta <= 1:  # One guess of zero must not make the error infinite.
        guesses = np.maximum(guesses, 1e-3 * values.mean())
    errors = np.empty(len(values))
    divergence(values, guesses, beta, errors)
    return float(errors.mean())
