"""The SparseNMF estimator."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base import BaseIPALM
from .._docs import shared_docs
from .._factor.classic import ClassicProblem, Factor
from .._factor.data import Data
from .._factor.encode import encode
from .._factor.penalty import Penalty
from .._factor.tuned import SweptFactor
from .._params import (
    BOOLEAN,
    FRACTION,
    NON_NEGATIVE,
    NONE,
    UNIT_INTERVAL,
    Kind,
    integer,
    one_of,
)
from .._typing import Array
from .._warn import warn
from ..engine._driver import solve
from ._frobenius import FrobeniusProblem
from ._inputs import check_factor, nonzero_limit
from ._start import start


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
        ``"custom"`` takes the factors passed to ``fit``.
    solver : {"auto", "classic", "cd", "mu"}, default="auto"
        ``"classic"`` is the paper's algorithm, step for step. The others all mean
        the tuned path.
    beta_loss : "frobenius" or 2, default="frobenius"
        The loss: half the sum of squared errors.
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
        The root of twice the loss on the training data: the Frobenius norm of
        ``X - W H``.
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

    _kinds: ClassVar[dict[str, Kind]] = {
        **BaseIPALM._kinds,
        "n_components": integer(1) | one_of("auto") | NONE,
        "init": one_of("nndsvda", "nndsvd", "nndsvdar", "random", "custom") | NONE,
        "solver": one_of("auto", "classic", "cd", "mu"),
        "beta_loss": Kind("'frobenius' or 2", lambda v: v in ("frobenius", 2)),
        "alpha_W": NON_NEGATIVE,
        "alpha_H": NON_NEGATIVE | one_of("same"),
        "l1_ratio": UNIT_INTERVAL,
        "shuffle": BOOLEAN,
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
            Non-negative data.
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
            Non-negative data.
        y : None
            Ignored.
        W, H : array-like, default=None
            The start, as in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The matrix W.
        """
        return self._fit(X, W, H)

    def transform(self, X: Any) -> Array:
        """Return the codes that best fit each sample of X.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Non-negative data.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The matrix W, in float32 if X is.
        """
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        codes, _ = self._encode(Data(X), self.components_)
        return codes.T.astype(X.dtype, order="C")

    def inverse_transform(self, X: Any) -> Array:
        """Return the data that codes stand for.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_components)
            The matrix W. The code of one sample may be a vector.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The product ``W H``.
        """
        check_is_fitted(self)
        W = check_array(X, accept_sparse=True, ensure_2d=False)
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
            Non-negative data.
        y : None
            Ignored.

        Returns
        -------
        float
            The score; higher is better.
        """
        check_is_fitted(self)
        data = Data(self._validated(X, reset=False))
        codes, loss = self._encode(data, self.components_)
        return -self._objective(data, codes, self.components_, loss) / data.shape[0]

    def _validated(self, X: Any, reset: bool) -> Any:
        return validate_data(
            self,
            X,
            reset=reset,
            accept_sparse=("csr", "csc"),
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,  # Data checks that in the pass it makes anyway.
        )

    def _penalties(self, data: Data, k: int) -> tuple[Penalty, Penalty]:
        """Return the penalties of W and H, in the units of ``data``."""
        n_samples, n_features = data.shape
        alpha_H = self.alpha_W if self.alpha_H == "same" else self.alpha_H
        share = float(self.l1_ratio)
        on_W, on_H = n_features * float(self.alpha_W), n_samples * float(alpha_H)
        limit_W = nonzero_limit(self.n_nonzero_W, k)
        limit_H = nonzero_limit(self.n_nonzero_H, n_features)
        return (
            Penalty(0, on_W * share, on_W * (1 - share), limit_W).for_unit(data.unit),
            Penalty(1, on_H * share, on_H * (1 - share), limit_H).for_unit(data.unit),
        )

    def _objective(self, data: Data, codes: Array, H: Array, loss: float) -> float:
        on_W, on_H = self._penalties(data, len(H))
        return loss + on_W.value(codes) + on_H.value(H)

    def _encode(self, data: Data, H: Array) -> tuple[Array, float]:
        max_iter = self.transform_max_iter or self.max_iter
        penalty = self._penalties(data, len(H))[0]
        codes, loss, run = encode(data, H, penalty, max_iter, self.tol)
        run.warn_if_unconverged("transform_max_iter")
        return codes, loss

    def _start(
        self, data: Data, W: Any, H: Any, rng: np.random.RandomState
    ) -> tuple[Array, Array]:
        n_samples, n_features = data.shape
        k = n_features if self.n_components is None else self.n_components
        if self.init == "custom":
            H = check_factor(H, "H", (None if isinstance(k, str) else k, n_features))
            W = check_factor(W, "W", (n_samples, len(H)))
            return W.T / data.unit**0.5, H / data.unit**0.5
        if W is not None or H is not None:
            warn(
                "When init!='custom', provided W or H are ignored. Set  init='custom' "
                "to use them as initialization.",
                RuntimeWarning,
            )
        return start(data, n_features if isinstance(k, str) else int(k), self.init, rng)

    def _problem(self, data: Data, W: Any, H: Any) -> ClassicProblem:
        rng = check_random_state(self.random_state)
        factors = self._start(data, W, H, rng)
        k = len(factors[0])
        moderate = all(1e-5 < factor.max() < 1e5 for factor in factors)
        classic = self.solver == "classic"
        dtype = data.rough_dtype(k) if moderate and not classic else np.float64
        W, H = (np.ascontiguousarray(factor, dtype) for factor in factors)
        on_W, on_H = self._penalties(data, k)
        if classic:
            return ClassicProblem(data, Factor(W, on_W, data), Factor(H, on_H, data))
        shuffler = rng if self.shuffle else None
        codes = SweptFactor(W, on_W, data, shuffler)
        components = SweptFactor(H, on_H, data, shuffler)
        return FrobeniusProblem(data, codes, components, self.max_iter)

    def _fit(self, X: Any, W: Any, H: Any) -> Array:
        settings = self._settings()
        with self._fitting(settings.max_iter) as progress:
            X = self._validated(X, reset=True)
            data = Data(X, rescale=self.solver != "classic")
            problem = self._problem(data, W, H)
            run = solve(problem, settings, progress)
            root = data.unit**0.5
            H = problem.components.x
            self.components_ = np.multiply(H, root, dtype=np.float64).astype(X.dtype)
            self.n_components_ = len(H)
            if self.solver == "classic" and self.tol == 0:
                codes, loss = problem.codes.x, problem.codes.loss()
            else:
                del problem
                H = self.components_.astype(np.float64) / root
                codes, loss = self._encode(data, H)
                objective = self._objective(data, codes, H, loss)
                run.history.objective[-1] = objective * data.unit**2
            self.reconstruction_err_ = float(np.sqrt(2 * loss) * data.unit)
            self._record(run)
            return (codes.T * root).astype(X.dtype, order="C")

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.input_tags.sparse = True
        return tags
