"""The ConvolutionalDictionaryLearning estimator: its parameters and its fits."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if

from .._checks.arrays import is_dask
from .._checks.parameters import (
    ARRAY,
    BOOLEAN,
    CALLABLE,
    FRACTION,
    NON_NEGATIVE,
    NONE,
    POSITIVE,
    Kind,
    integer,
    one_of,
)
from .._checks.samples import KERNEL_SIZE, SAMPLE_KINDS, Samples, read_samples
from .._estimator.base import BaseIPALM
from .._estimator.docs import shared_docs
from .._estimator.progress import with_callbacks
from .._factor.stream import forgetting
from .._typing import Array
from ..engine._driver import Callback, solve
from . import _inputs
from ._atoms import Dictionary
from ._objective import Objective
from ._streaming import learn_batch
from ._transformer import LASSO, SparseCoding


@shared_docs
class ConvolutionalDictionaryLearning(SparseCoding):
    """Learn atoms that, placed at a few positions, add up to signals or images.

    Minimises ``0.5 |x - sum_j d_j * v_j|^2 + alpha sum_j |v_j|_1``, summed over the
    samples, for atoms ``d_j`` of norm at most 1 and code maps ``v_j``. On a table, by
    default, it is :class:`sklearn.decomposition.DictionaryLearning`. Its blocks are
    named ``"codes"`` and ``"components"``.

    Parameters
    ----------
    n_components : int or None, default=None
        The number of atoms, low-pass ones included. None takes it from a given
        start. Otherwise it is the number of values in an atom; for sliding atoms,
        at most 32 plus the low-pass ones.
    kernel_size : {"auto", "full"}, int or tuple of int, default="auto"
        The size of an atom. ``"full"`` spans the sample, and has one position.
        ``"auto"`` is that for a table, and otherwise 9 along each axis, if it fits.
    alpha : float or "auto", default="auto"
        The weight of the penalty. ``"auto"`` is 1 for full atoms, and otherwise a
        tenth of ``alpha_max_``.
    lowpass_sigma : float, "auto" or None, default="auto"
        The width of a fixed Gaussian atom for each channel, whose code map is that
        channel itself and is not penalised. ``"auto"`` is half the kernel's side
        for images (4 for 9 x 9), and None for signals.
    zero_mean : bool or "auto", default="auto"
        Whether each channel of a learned atom sums to zero. ``"auto"`` is True for
        atoms that slide over images, unless ``positive_dict``.
    {sample_parameters}
    positive_code : bool, default=False
        Whether the codes must be non-negative.
    positive_dict : bool, default=False
        Whether the atoms must be non-negative.
    dict_init : array-like or None, default=None
        The first atoms, shaped like ``components_``. They are projected on the
        constraints. By default they are pieces of the data.
    code_init : array-like, sparse matrix or None, default=None
        The first codes, flat or as maps. If given alone, the first atoms are fitted
        to them.
    transform_algorithm : {"auto", "lasso_lars", "lasso_cd", "lars", "omp", \
"threshold"}, default="auto"
        The first three all solve the lasso of the fit, but ``"auto"`` is ``"omp"``
        if ``transform_n_nonzero_coefs`` is set. The others need full atoms, and are
        as in :func:`sklearn.decomposition.sparse_encode`.
    transform_alpha : float or None, default=None
        The weight of the penalty after the fit. None is ``alpha_``.
    transform_n_nonzero_coefs : int or None, default=None
        The non-zeros in each code, for ``"omp"`` and ``"lars"``.
    transform_max_iter : int or None, default=1000
        The most iterations in finding the codes of a sample. None is ``max_iter``.
    split_sign : bool, default=False
        Whether ``transform`` returns positive parts, followed by negative parts.
    pooling : {"max", "mean"} or None, default=None
        Make ``transform`` return one magnitude for each code map.
    sparse_output : bool, default=False
        Whether ``transform`` returns a CSR matrix.
    solver : {"auto", "classic"}, default="auto"
        The tuned path, or the paper's two blocks with dense code maps.
    {engine_parameters}
    max_iter : int, default=1000
        The most iterations of ``fit``. 0 keeps the first atoms.
    tol : float, default=1e-4
        Stop when ten iterations move the objective by less than this share of it.
        0 runs ``max_iter`` iterations. Lower values also make the codes more exact.
    fit_algorithm : {"lars", "cd"}, default="lars"
        Accepted for compatibility; it changes nothing.
    n_jobs : int or None, default=None
        Jobs for ``"omp"`` and ``"lars"``. All else uses threads by itself.
    callback : callable or None, default=None
        Called every fifth iteration with a dict of ``ii`` (the iteration, from 0),
        ``dictionary``, ``code``, ``errors``, ``current_cost``, ``X``, ``alpha`` and
        ``n_components``. For sliding atoms, ``code`` is a CSR matrix, and in a Dask
        fit it is None.
    {forget_factor}
    {run_parameters}

    Attributes
    ----------
    components_ : ndarray of shape (n_components, ...)
        The atoms, in the shape of the kernel with channels last. The low-pass ones
        come first.
    n_components_ : int
        The number of atoms.
    alpha_ : float
        The weight that the fit used.
    alpha_max_ : float
        The least weight at which all codes are zero for the first atoms.
    error_ : ndarray of shape (n_iterations,)
        The objective after each iteration.
    {streaming_attributes}
    {run_attributes}

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from skipalm import ConvolutionalDictionaryLearning
    >>> images = load_digits().images[:20]
    >>> model = ConvolutionalDictionaryLearning(5, kernel_size=3, random_state=0)
    >>> model.fit(images).components_.shape
    (5, 3, 3)
    >>> model.code_maps(images).shape
    (20, 5, 8, 8)
    """

    _kinds: ClassVar[dict[str, Kind]] = {
        **BaseIPALM._kinds,
        **SAMPLE_KINDS,
        "n_components": integer(1) | NONE,
        "kernel_size": one_of("auto", "full") | KERNEL_SIZE,
        "alpha": NON_NEGATIVE | one_of("auto"),
        "lowpass_sigma": POSITIVE | one_of("auto") | NONE,
        "zero_mean": BOOLEAN | one_of("auto"),
        "positive_code": BOOLEAN,
        "positive_dict": BOOLEAN,
        "dict_init": ARRAY | NONE,
        "code_init": ARRAY | NONE,
        "transform_algorithm": one_of(*LASSO, "lars", "omp", "threshold"),
        "transform_alpha": NON_NEGATIVE | NONE,
        "transform_n_nonzero_coefs": integer(1) | NONE,
        "transform_max_iter": integer(0) | NONE,
        "split_sign": BOOLEAN,
        "pooling": one_of("max", "mean") | NONE,
        "sparse_output": BOOLEAN,
        "max_iter": integer(0),
        "fit_algorithm": one_of("lars", "cd"),
        "n_jobs": Kind("an int", lambda v: isinstance(v, int | np.integer)) | NONE,
        "callback": CALLABLE | NONE,
        "forget_factor": FRACTION,
    }

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel_size: Any = "auto",
        alpha: float | str = "auto",
        lowpass_sigma: float | str | None = "auto",
        zero_mean: bool | str = "auto",
        channel_axis: int | None = None,
        image_shape: tuple[int, ...] | None = None,
        boundary: str = "free",
        positive_code: bool = False,
        positive_dict: bool = False,
        dict_init: Any = None,
        code_init: Any = None,
        transform_algorithm: str = "auto",
        transform_alpha: float | None = None,
        transform_n_nonzero_coefs: int | None = None,
        transform_max_iter: int | None = 1000,
        split_sign: bool = False,
        pooling: str | None = None,
        sparse_output: bool = False,
        solver: str = "auto",
        inertia: Any = "adaptive",
        gradient_inertia: Any = "same",
        step_rule: str = "auto",
        lipschitz: str = "auto",
        step_scale: Any = 1.0,
        max_iter: int = 1000,
        tol: float = 1e-4,
        fit_algorithm: str = "lars",
        n_jobs: int | None = None,
        callback: Callable[[dict[str, Any]], object] | None = None,
        forget_factor: float = 0.99,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.kernel_size = kernel_size
        self.alpha = alpha
        self.lowpass_sigma = lowpass_sigma
        self.zero_mean = zero_mean
        self.channel_axis = channel_axis
        self.image_shape = image_shape
        self.boundary = boundary
        self.positive_code = positive_code
        self.positive_dict = positive_dict
        self.dict_init = dict_init
        self.code_init = code_init
        self.transform_algorithm = transform_algorithm
        self.transform_alpha = transform_alpha
        self.transform_n_nonzero_coefs = transform_n_nonzero_coefs
        self.transform_max_iter = transform_max_iter
        self.split_sign = split_sign
        self.pooling = pooling
        self.sparse_output = sparse_output
        self.solver = solver
        self.inertia = inertia
        self.gradient_inertia = gradient_inertia
        self.step_rule = step_rule
        self.lipschitz = lipschitz
        self.step_scale = step_scale
        self.max_iter = max_iter
        self.tol = tol
        self.fit_algorithm = fit_algorithm
        self.n_jobs = n_jobs
        self.callback = callback
        self.forget_factor = forget_factor
        self.random_state = random_state
        self.verbose = verbose

    @shared_docs
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the atoms.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.

        Returns
        -------
        ConvolutionalDictionaryLearning
            The fitted estimator.
        """
        self._fit(X, transform=False)
        return self

    @shared_docs
    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Learn the atoms, and return the codes of X.

        The codes are those that ``transform`` gives. Only with ``solver="classic"``
        and ``tol=0`` are they the paper's last iterate instead.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.

        Returns
        -------
        {ndarray, sparse matrix}
            As from ``transform``.
        """
        return self._fit(X, transform=True)

    @available_if(BaseIPALM._can_stream)
    @with_callbacks
    @shared_docs
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from one more batch, with memory that does not grow with the data.

        The first batch that is not blank sets ``alpha_``. ``error_`` and ``history_``
        describe the last.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.

        Returns
        -------
        ConvolutionalDictionaryLearning
            The fitted estimator.
        """
        settings, began = self._settings(), perf_counter()
        self._refuse("partial_fit", code_init=self.code_init is not None)
        with self._fitting(0):
            rng = check_random_state(self.random_state)
            # Blank batches teach nothing, and would make an automatic alpha zero.
            if self.__sklearn_is_fitted__() and self.alpha_max_ > 1e-6 * self._unit:
                samples = self._read(X)
                self._check_same_atoms()
                blank = self._dictionary()
                n_seen = self.n_samples_seen_
                rng = np.random.RandomState((rng.randint(2**31) + n_seen) % 2**32)
                coder = self._coder(samples, blank)
                atoms = blank.learned
                past = self._past
                alpha = self.alpha_ if self.alpha == "auto" else float(self.alpha)
                model = Objective(
                    alpha,
                    bool(self.positive_code),
                    bool(self.positive_dict),
                    self._zero_mean,
                )
            else:
                samples, n_seen, past = read_samples(self, X), 0, None
                blank, model = _inputs.blank_dictionary(self, samples)
                coder = self._coder(samples, blank)
                atoms, _, model = self._start(samples, blank, coder, model, rng)
            self._algorithm(blank.full)
            fade = forgetting(n_seen, len(samples), self.forget_factor)
            how = settings, past, n_seen / len(samples), fade, rng
            atoms, past, objective, run = learn_batch(coder, atoms, model, *how)
            self._adopt(samples, blank, atoms)
            self._past = past
            self.alpha_ = model.alpha
            self.error_ = np.array([objective])
            self._record_batch(
                run, objective, perf_counter() - began, n_seen + len(samples)
            )
        return self

    def _check_same_atoms(self) -> None:
        k, size = self.n_components, self.kernel_size
        shape = self._atom_shape[-self._ndim :]
        if isinstance(size, str):
            same = size == "auto" or self._full
        else:
            same = (
                not self._full
                and np.size(size) in (1, self._ndim)
                and np.equal(size, shape).all()
            )
        if not same or k not in (None, self.n_components_):
            raise ValueError(
                f"The fit so far has {self.n_components_} atoms of size {shape}, but "
                f"n_components={k} and kernel_size={size!r}. To start afresh, call fit."
            )

    def _with_callback(
        self, progress: Callback, X: Any, state: Callable[[], tuple[Array, Any]]
    ) -> Callback:
        """Add scikit-learn's kind of callback to ``progress``."""
        errors: list[float] = []

        def report(k: int, objective: float) -> object:
            errors.append(objective)
            if self.callback is not None and k % 5 == 1:
                dictionary, code = state()
                self.callback(
                    {
                        "ii": k - 1,
                        "dictionary": dictionary,
                        "code": code.toarray()
                        if self._full and code is not None
                        else code,
                        "errors": list(errors),
                        "current_cost": objective,
                        "X": X,
                        "alpha": self.alpha_,
                        "n_components": len(dictionary),
                    }
                )
            return progress(k, objective)

        return report

    def _work_dtype(self, samples: Samples, blank: Dictionary, copies: int = 1) -> type:
        """Return float32 if that is enough, and the data are large enough to gain."""
        large = copies * samples.shapes.prod(axis=1).sum() * blank.atoms.size > 1e7
        rough = large and self.solver != "classic" and not 0 < self.tol < 1e-6
        return np.float32 if rough else samples.dtype

    def _coder(self, samples: Samples, blank: Dictionary) -> Any:
        return blank.coder(samples, self._work_dtype(samples, blank))

    def _open(self, X: Any) -> tuple[Samples, Dictionary, Objective, Any]:
        """Read X for a fit. Of a Dask array, the samples are just the first."""
        if not is_dask(X):
            samples = read_samples(self, X)
            blank, model = _inputs.blank_dictionary(self, samples)
            self.n_samples_seen_ = len(samples)
            return samples, blank, model, self._coder(samples, blank)
        from .._compute.chunks import by_samples
        from ._dask import ChunkedCoder, first_sample

        self._refuse(
            "A Dask fit",
            solver=self.solver == "classic",
            code_init=self.code_init is not None,
        )
        X = by_samples(X)
        samples, self.n_samples_seen_ = first_sample(self, X), len(X)
        blank, model = _inputs.blank_dictionary(self, samples)
        coder = ChunkedCoder(
            self, X, samples, blank, self._work_dtype(samples, blank, len(X))
        )
        return samples, coder.blank, model, coder

    def _start(
        self,
        samples: Samples,
        blank: Dictionary,
        coder: Any,
        model: Objective,
        rng: Any,
    ) -> tuple[Array, Any, Objective]:
        """Return the first atoms and codes, and the model with its alpha."""
        atoms, codes = _inputs.start(self, samples, blank, coder, model, rng)
        self.alpha_max_ = coder.alpha_max(atoms, model)
        self._zero_mean = model.zero_mean
        automatic = 1.0 if blank.full else self.alpha_max_ / 10
        self.alpha_ = automatic if self.alpha == "auto" else float(self.alpha)
        return atoms, codes, replace(model, alpha=self.alpha_)

    @with_callbacks
    def _fit(self, X: Any, transform: bool) -> Any:
        settings, classic = self._settings(), self.solver == "classic"
        with self._fitting(settings.max_iter) as progress:
            samples, blank, model, coder = self._open(X)
            algorithm = self._algorithm(blank.full)
            if transform:
                self._check_output(samples, blank)
            rng = check_random_state(self.random_state)
            atoms, codes, model = self._start(samples, blank, coder, model, rng)
            problem = coder.problem(atoms, codes, model, classic, rng)

            def state() -> tuple[Array, Any]:
                atoms, codes = coder.solution(problem)
                self._adopt(samples, blank, atoms)
                return self.components_, blank.with_fixed(samples, codes)

            run = solve(problem, settings, self._with_callback(progress, X, state))
            atoms, codes = coder.solution(problem)
            self._adopt(samples, blank, atoms)
            last_iterate = classic and self.tol == 0
            if run.n_iter and not last_iterate:
                atoms, how = self._dictionary().learned, self._transform_settings()
                codes, run.history.objective[-1], _ = coder.encode(
                    atoms, model, how, codes
                )
            if run.n_iter:
                self._warn_if_zero(codes, "alpha", self.alpha_)
            self.error_ = run.history.objective.copy()
            self._record(run)
            if not transform or is_dask(X):
                return self.transform(X) if transform else None
            same = algorithm == "lasso" and self.transform_alpha is None and run.n_iter
            known = same and (last_iterate or blank.full)
            return self._transform(
                samples, blank.with_fixed(samples, codes) if known else None
            )
