"""The SparseNMF estimator."""

from dataclasses import replace
from time import perf_counter
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks.arrays import float_dtype, is_dask, standardise
from .._checks.parameters import (
    ARRAY,
    BOOLEAN,
    FINITE,
    FRACTION,
    NON_NEGATIVE,
    NONE,
    UNIT_INTERVAL,
    Kind,
    integer,
    one_of,
)
from .._checks.warnings import warn
from .._estimator.base import BaseIPALM
from .._estimator.docs import shared_docs
from .._estimator.progress import with_callbacks
from .._factor.data import INPUT_RULES, Data
from .._typing import Array
from ._fitting import Fitting
from ._inputs import given_factors
from ._objective import BETAS, Objective
from ._streaming import learn_batch


@shared_docs
class SparseNMF(ClassNamePrefixFeaturesOutMixin, BaseIPALM):
    """Non-negative matrix factorisation, with optional limits on the non-zeros.

    Finds codes ``W >= 0`` and components ``H >= 0`` that minimise the objective of
    :class:`sklearn.decomposition.NMF`::

        loss(X, W H)
        + n_features * alpha_W * (l1_ratio |W|_1 + (1 - l1_ratio) |W|^2 / 2)
        + n_samples * alpha_H * (l1_ratio |H|_1 + (1 - l1_ratio) |H|^2 / 2)

    Its blocks are named ``"codes"`` and ``"components"``.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        The number of components. ``"auto"`` takes it from a custom start, and
        otherwise, like None, means ``n_features``.
    init : {"nndsvda", "nndsvd", "nndsvdar", "random", "custom"} or None, default=None
        The start. The first three are the non-negative double SVD, with its zeros
        set to the mean of X, left alone, or set to small random values. None is
        ``"nndsvda"``, or ``"random"`` if there are too many components for an SVD.
        ``"custom"`` takes the factors passed to ``fit``; H alone will do.
    solver : {"auto", "classic", "cd", "mu"}, default="auto"
        ``"classic"`` is the paper's algorithm, step for step. The others all mean
        the tuned path.
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito"} or float, \
default="frobenius"
        The beta divergence to minimise; the names stand for 2, 1 and 0. The non-zero
        limits and the classic solver need 2. At 0 or below, X must have no zeros.
    tol : float, default=1e-4
        Stop when ten iterations move the objective by less than this share of it.
        0 runs ``max_iter`` iterations.
    max_iter : int, default=200
        The most iterations of ``fit``.
    alpha_W : float, default=0.0
        The weight of the penalty on W.
    alpha_H : float or "same", default="same"
        The weight of the penalty on H. A penalty on one factor alone is undone by
        rescaling the other; for sparsity in one factor, use a non-zero limit.
    l1_ratio : float, default=0.0
        The share of the L1 norm in both penalties.
    shuffle : bool, default=False
        Whether the tuned path visits the components in random order.
    n_nonzero_H : int, float or None, default=None
        The most non-zeros in each component: a count, or a fraction in (0, 1] of
        ``n_features``, rounded down to at least one.
    n_nonzero_W : int, float or None, default=None
        The most components in each sample: a count, or a fraction in (0, 1] of
        ``n_components``, rounded down to at least one.
    fixed_components : array-like of shape (n_fixed, n_features), default=None
        Known components. They come back unchanged as the first rows of
        ``components_``, count in ``n_components``, and are free of ``n_nonzero_H``.
    n_init : int, default=1
        The number of starts, of which the best is kept. All but the first are
        random. A custom or warm start runs once.
    warm_start : bool, default=False
        Whether ``fit`` continues from the components that it has.
    {forget_factor}
    {engine_parameters}
    transform_max_iter : int or None, default=1000
        The most iterations in finding the codes of a sample. None is ``max_iter``.
    {run_parameters}

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The matrix H.
    n_components_ : int
        The number of components.
    reconstruction_err_ : float
        The root of twice the loss on the training data; by default, the Frobenius
        norm of ``X - W H``.
    component_shares_ : ndarray of shape (n_components,)
        Each component's share of the sum of ``W H``. It is 0 for a dead component.
    {streaming_attributes}
    {run_attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from skipalm import SparseNMF
    >>> model = SparseNMF(8, n_nonzero_H=12, random_state=0)
    >>> model.fit_transform(load_digits().data).shape
    (1797, 8)
    >>> int((model.components_ > 0).sum(axis=1).max())
    12
    """

    _past: Any  # The statistics of partial_fit, and the loss that they belong to.
    _past_beta: Any
    _kinds: ClassVar[dict[str, Kind]] = {
        **BaseIPALM._kinds,
        "n_components": integer(1) | one_of("auto") | NONE,
        "init": one_of("nndsvda", "nndsvd", "nndsvdar", "random", "custom") | NONE,
        "solver": one_of("auto", "classic", "cd", "mu"),
        "beta_loss": one_of(*BETAS) | FINITE,
        "alpha_W": NON_NEGATIVE,
        "alpha_H": NON_NEGATIVE | one_of("same"),
        "l1_ratio": UNIT_INTERVAL,
        "shuffle": BOOLEAN,
        "fixed_components": ARRAY | NONE,
        "n_init": integer(1),
        "forget_factor": FRACTION,
        "warm_start": BOOLEAN,
        "n_nonzero_H": integer(1) | FRACTION | NONE,
        "n_nonzero_W": integer(1) | FRACTION | NONE,
    }

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "auto",
        beta_loss: float | str = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        shuffle: bool = False,
        n_nonzero_H: float | None = None,
        n_nonzero_W: float | None = None,
        fixed_components: Any = None,
        n_init: int = 1,
        warm_start: bool = False,
        forget_factor: float = 0.99,
        inertia: Any = "adaptive",
        gradient_inertia: Any = "same",
        step_rule: str = "auto",
        lipschitz: str = "auto",
        step_scale: Any = 1.0,
        transform_max_iter: int | None = 1000,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.shuffle = shuffle
        self.n_nonzero_H = n_nonzero_H
        self.n_nonzero_W = n_nonzero_W
        self.fixed_components = fixed_components
        self.n_init = n_init
        self.warm_start = warm_start
        self.forget_factor = forget_factor
        self.inertia = inertia
        self.gradient_inertia = gradient_inertia
        self.step_rule = step_rule
        self.lipschitz = lipschitz
        self.step_scale = step_scale
        self.transform_max_iter = transform_max_iter
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Learn the components of X.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Non-negative data. NaN marks a missing value.
        y : None
            Ignored.
        W : array-like of shape (n_samples, n_components), default=None
            The start of the codes, if ``init="custom"``.
        H : array-like of shape (n_components, n_features), default=None
            The start of the components, if ``init="custom"``.

        Returns
        -------
        SparseNMF
            The fitted estimator.
        """
        self._fit(X, W, H)
        return self

    def fit_transform(
        self, X: Any, y: Any = None, W: Any = None, H: Any = None
    ) -> Array:
        """Learn the components of X, and return its codes.

        The codes are those that ``transform`` gives. Only with ``solver="classic"``
        and ``tol=0`` are they the paper's last iterate instead.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Non-negative data. NaN marks a missing value.
        y : None
            Ignored.
        W, H : array-like, default=None
            The start, as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The matrix W.
        """
        codes = self._fit(X, W, H)
        return self.transform(X) if is_dask(X) else codes

    @available_if(BaseIPALM._can_stream)
    @with_callbacks
    def partial_fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Learn from one more batch, with memory that does not grow with the data.

        ``reconstruction_err_``, ``component_shares_`` and ``history_`` then describe
        this batch, as it was fitted before the step.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Non-negative data. NaN marks a missing value.
        y : None
            Ignored.
        W, H : array-like, default=None
            The start, as in ``fit``. Only the first call uses it.

        Returns
        -------
        SparseNMF
            The fitted estimator.
        """
        settings = self._settings()
        objective = Objective.of(self)
        began = perf_counter()
        self._refuse("partial_fit", n_init=self.n_init > 1)
        warm = self.__sklearn_is_fitted__() and bool(self.components_.any())
        with self._fitting(0):
            X = self._validated(X, reset=not self.__sklearn_is_fitted__())
            data = objective.data(X, True, self._unit if warm else None)
            W, H = (None, None) if warm else (W, H)
            W, H, fixed, k = given_factors(self, data.shape, W, H, warm)
            n_seen, past = (self.n_samples_seen_, self._past) if warm else (0, None)
            if warm and self._past_beta != objective.beta:
                past = None
            if H is None:
                rng = check_random_state(self.random_state)
                brief = replace(settings, max_iter=5)
                fitting = Fitting(
                    data, objective, brief, k, fixed, False, False, rng, None
                )
                H = fitting.best(self.init, 1, None, None).components
            else:
                H = H / np.float64(data.unit**0.5)
            how = objective, settings, fixed, past, n_seen, self.forget_factor
            new, past, codes, loss, run = learn_batch(data, H, *how)
            self._adopt(
                new, data.unit, fixed, self.components_.dtype if warm else X.dtype
            )
            self._past, self._past_beta = past, objective.beta
            self._report(codes.sum(axis=1), loss, quiet=True)
            value = objective.value(data, codes, H, loss)
            self._record_batch(
                run, value, perf_counter() - began, n_seen + data.shape[0]
            )
        return self

    def transform(self, X: Any) -> Array:
        """Return the codes that best fit each sample of X.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Non-negative data. NaN marks a missing value.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The matrix W, in float32 if X is.
        """
        if is_dask(X):
            check_is_fitted(self)
            self._validated(np.ones((1, X.shape[-1])), reset=False)
            return self._transform_chunks(X, (self.n_components_,))
        return self._encoded(X)[0]

    def inverse_transform(self, X: Any) -> Array:
        """Return the data that codes stand for.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_components)
            The matrix W. The code of one sample may be a vector.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The product ``W H``, which also fills in missing values.
        """
        check_is_fitted(self)
        W = check_array(standardise(X), accept_sparse=True, ensure_2d=False)
        if W.shape[-1] != self.n_components_:
            raise ValueError(
                f"X has {W.shape[-1]} columns, but the model has {self.n_components_} "
                "components. Pass codes, as transform returns them."
            )
        return W @ self.components_

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the objective per sample, with the best codes for X.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Non-negative data. NaN marks a missing value.
        y : None
            Ignored.

        Returns
        -------
        float
            The score; higher is better.
        """
        if is_dask(X):
            return self._score_chunks(X)
        codes, objective = self._encoded(X)
        return -objective / len(codes)

    def _validated(self, X: Any, reset: bool) -> Any:
        return validate_data(self, standardise(X), reset=reset, **INPUT_RULES)

    def _encoded(self, X: Any) -> tuple[Array, float]:
        """Return the codes of X in its dtype, and their objective."""
        check_is_fitted(self)
        self._settings()
        objective, X = Objective.of(self), self._validated(X, reset=False)
        data, H = objective.data(X), self.components_
        codes, loss, run = objective.encode(data, H, self._transform_settings())
        run.warn_if_unconverged("transform_max_iter")
        return np.ascontiguousarray(codes.T, X.dtype), objective.value(
            data, codes, H, loss
        )

    def _adopt(self, H: Array, unit: float, fixed: Array | None, dtype: Any) -> Array:
        """Store scaled components, and return them as they now are, scaled again."""
        if fixed is not None and not np.array_equal(fixed.astype(dtype), fixed):
            dtype = np.float64  # They must come back bit for bit.
        components: Array = np.multiply(H, unit**0.5, dtype=np.float64).astype(dtype)
        if fixed is not None:
            components[: len(fixed)] = fixed
        self.components_, self.n_components_ = components, len(H)
        self._unit = unit  # What partial_fit continues from.
        self._past = self._past_beta = None
        return components / np.float64(unit**0.5)

    def _report(self, code_sums: Array, loss: float, quiet: bool = False) -> None:
        """Store the error and the shares, and warn of dead components."""
        totals = code_sums * self.components_.sum(axis=1, dtype=np.float64)
        self.component_shares_ = totals / (totals.sum() or 1)
        error = np.sqrt(2 * loss) * self._unit ** (Objective.of(self).beta / 2)
        self.reconstruction_err_ = float(error)
        dead = np.flatnonzero(totals == 0).tolist()
        if dead and not quiet and (error or totals.any()):
            warn(
                f"{len(dead)} of {len(totals)} components add nothing to the fit "
                f"(component_shares_ is 0 at {dead[:8]}). Lower n_components, alpha_W "
                "or alpha_H."
            )

    def _open(self, X: Any, W: Any, warm: bool) -> tuple[Data, type[Fitting], Any]:
        """Read X for a fit; return it, the kind of fit that it needs, and its dtype."""
        objective, classic = Objective.of(self), self.solver == "classic"
        if not is_dask(X):
            X = self._validated(X, reset=not warm)
            return objective.data(X, rescale=not classic), Fitting, X.dtype
        from .._compute.chunks import Shards
        from .._factor.chunked import ChunkedData
        from ._dask import ChunkedFitting

        self._refuse("A Dask fit", solver=classic, beta_loss=objective.beta != 2)
        if W is not None or X.ndim != 2:
            raise ValueError("A Dask fit takes a 2-D X, and H alone as a custom start.")
        data = ChunkedData(Shards(X), signed=False)
        self._validated(np.ones((1, data.shape[1])), reset=not warm)
        return data, ChunkedFitting, float_dtype(X)

    @with_callbacks
    def _fit(self, X: Any, W: Any, H: Any) -> Array:
        settings, objective = self._settings(), Objective.of(self)
        warm = bool(self.warm_start) and self.__sklearn_is_fitted__()
        classic = self.solver == "classic"
        with self._fitting(settings.max_iter * self.n_init) as progress:
            data, kind, dtype = self._open(X, W, warm)
            W, H, fixed, k = given_factors(self, data.shape, W, H, warm)
            rng = check_random_state(self.random_state)
            how = k, fixed, classic, self.shuffle, rng, progress
            fitting = kind(data, objective, settings, *how)
            result = fitting.best(self.init, self.n_init, W, H)
            H = self._adopt(result.components, data.unit, fixed, dtype)
            if not (classic and self.tol == 0):
                result = fitting.settle(result, H, self._transform_settings())
            self._report(result.codes.sum(axis=1), result.loss)
            self.n_samples_seen_ = data.shape[0]
            self._record(result.run)
            return np.ascontiguousarray(result.codes.T * data.unit**0.5, dtype)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        return tags
