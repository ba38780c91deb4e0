"""The BlindDeconvolver estimator."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.utils import check_array
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._checks.arrays import data_range_of, is_dask
from .._checks.memory import require_memory
from .._checks.parameters import ARRAY, NONE, POSITIVE, Kind, integer, one_of
from .._checks.samples import KERNEL_SIZE, SAMPLE_KINDS, Samples, read_samples
from .._estimator.base import BaseIPALM
from .._estimator.docs import shared_docs
from .._estimator.progress import Progress, with_callbacks
from .._typing import Array
from ..engine._driver import Run, solve
from ..engine._settings import Settings
from ._classic import ClassicProblem
from ._frame import Frame
from ._restoration.restorer import Restorer, blur
from ._search.choice import choose
from ._search.kernel import padded
from ._search.likelihood import Likelihood
from ._search.pyramid import Pyramid
from ._search.trial import evidence
from ._statistics import SATURATED, informative_parts, measure


@shared_docs
class BlindDeconvolver(OneToOneFeatureMixin, BaseIPALM):
    """Find the one blur that all samples share, and remove it.

    The model is that of Pock and Sabach, for an image u in its range and a kernel k
    that is non-negative and sums to 1::

        sum(log(1 + theta d^2)) + data_weight / 2 * |k * u - x|^2

    where d runs over the differences of u in eight directions, and intensities are
    divided by ``data_range``. The default solver restores images with d running over
    the cosine transform of 4 x 4 patches instead, which keeps more texture. Its blocks
    are named ``"image"`` and ``"kernel"``.

    Parameters
    ----------
    kernel_size : "auto", int or tuple of int, default="auto"
        An odd upper bound on the size of the blur. ``"auto"`` is that of
        ``kernel_init``, or else 31: less for samples under 155 pixels, and a
        twentieth of the side, up to 101, for large ones.
    data_weight : float or "auto", default="auto"
        The paper's lambda. Higher values give more detail, and more noise.
        ``"auto"`` follows the estimated noise.
    theta : float or "auto", default="auto"
        Differences above ``theta ** -0.5`` count as edges. ``"auto"`` follows the
        contrast. On the tuned path both weights act on ``transform`` alone, so a
        number set after ``fit`` needs no new fit.
    kernel_init : array-like or None, default=None
        A first kernel, odd-sized. With ``max_iter=0`` it is taken as known.
    data_range : float or "auto", default="auto"
        The value of white. ``"auto"`` is 1, 255 or 65535 if the data suggest one of
        them, and otherwise their largest magnitude. Results are clipped at a given
        value, and images also at those three, or at the top of 9 to 15 bits.
    {sample_parameters}
    solver : {"auto", "classic"}, default="auto"
        ``"auto"`` works from coarse to fine. ``"classic"`` is the paper's algorithm
        on one scale, which seldom finds the blur of a real photograph.
    {engine_parameters}
    max_iter : int, default=200
        The most iterations of ``fit``. On the tuned path an iteration is a round of
        steps on each block, and a kernel of 31 takes 78.
    tol : float, default=1e-4
        Stop when the objective moves by less than this share of it. The tuned
        ``fit`` follows a fixed plan instead. 0 runs ``max_iter`` iterations.
    transform_max_iter : int or None, default=1000
        The most iterations in restoring a sample. None is ``max_iter``.
    {run_parameters}

    Attributes
    ----------
    kernel_ : ndarray of shape kernel_size
        The blur: centred as far as its tails allow, summing to 1, and oriented for
        true convolution. It is a single 1 if no blur was found; with automatic
        weights, ``transform`` then changes nothing.
    data_weight_ : float
        The data weight that ``fit`` chose, or was given.
    theta_ : float
        The theta that ``fit`` chose, or was given.
    data_range_ : float
        The value of white in use.
    noise_ : float
        The estimated standard deviation of the noise, in the units of X.
    {run_attributes}

    Notes
    -----
    The fourth of four channels of an image is taken for alpha, and passes through.
    The method makes no random choice, so ``random_state`` changes nothing.

    Examples
    --------
    >>> import numpy as np
    >>> from skipalm import BlindDeconvolver
    >>> steps = np.repeat([[0.2, 0.8, 0.4]], 20, axis=1)
    >>> known = BlindDeconvolver(kernel_init=np.ones(5), max_iter=0).fit(steps)
    >>> blurred = known.inverse_transform(steps)
    >>> bool(abs(known.fit_transform(blurred) - steps).max() < 0.05)
    True
    """

    _block_names = ("image", "kernel")
    _kinds: ClassVar[dict[str, Kind]] = {
        **BaseIPALM._kinds,
        **SAMPLE_KINDS,
        "kernel_size": one_of("auto") | KERNEL_SIZE,
        "data_weight": POSITIVE | one_of("auto"),
        "theta": POSITIVE | one_of("auto"),
        "kernel_init": ARRAY | NONE,
        "data_range": POSITIVE | one_of("auto"),
        "max_iter": integer(0),
    }

    def __init__(
        self,
        kernel_size: Any = "auto",
        *,
        data_weight: float | str = "auto",
        theta: float | str = "auto",
        kernel_init: Any = None,
        data_range: float | str = "auto",
        channel_axis: int | None = None,
        image_shape: tuple[int, ...] | None = None,
        boundary: str = "free",
        solver: str = "auto",
        inertia: Any = "adaptive",
        gradient_inertia: Any = "same",
        step_rule: str = "auto",
        lipschitz: str = "auto",
        step_scale: Any = 1.0,
        max_iter: int = 200,
        tol: float = 1e-4,
        transform_max_iter: int | None = 1000,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.kernel_size = kernel_size
        self.data_weight = data_weight
        self.theta = theta
        self.kernel_init = kernel_init
        self.data_range = data_range
        self.channel_axis = channel_axis
        self.image_shape = image_shape
        self.boundary = boundary
        self.solver = solver
        self.inertia = inertia
        self.gradient_inertia = gradient_inertia
        self.step_rule = step_rule
        self.lipschitz = lipschitz
        self.step_scale = step_scale
        self.max_iter = max_iter
        self.tol = tol
        self.transform_max_iter = transform_max_iter
        self.random_state = random_state
        self.verbose = verbose

    @with_callbacks
    @shared_docs
    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the kernel and the weights.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.

        Returns
        -------
        BlindDeconvolver
            The fitted estimator.
        """
        settings = self._settings()
        with self._fitting(settings.max_iter) as progress:
            given = self._given_kernel()
            samples = read_samples(
                self, X, default_ndim=None if given is None else given.ndim
            )
            self._ndim, self._circular = samples.ndim, self.boundary == "circular"
            shape = self._kernel_shape(samples, given)
            start = None if given is None else padded(np.atleast_2d(given), shape)
            items = [_colours(item, samples) for item in samples.items]
            white = (
                data_range_of(items) if self.data_range == "auto" else self.data_range
            )
            self.data_range_ = float(white)
            # A mere peak of blurred data is no bound on the sharp ones.
            self._has_white = self.data_range != "auto" or (
                samples.ndim == 2
                and np.log2(self.data_range_ + 1) in (1, *range(8, 17))
            )
            kernel, run = self._estimate(items, shape, start, settings, progress)
            kernel = kernel.astype(np.float64) / kernel.sum(dtype=np.float64)
            self.kernel_ = kernel.reshape(shape[-samples.ndim :]).astype(samples.dtype)
            self._record(run)
        return self

    @shared_docs
    def transform(self, X: Any) -> Any:
        """Restore each sample with the fitted kernel.

        Parameters
        ----------
        {samples}

        Returns
        -------
        ndarray or list of ndarray
            Floats in the shape and the units of X.
        """
        if is_dask(X):
            self._check_chunks(X)
            return self._transform_chunks(X, X.shape[1:])
        samples, classic = self._read(X), self.solver == "classic"
        if self.kernel_.max() == 1 and self.data_weight == "auto":
            return _map(samples, lambda item, out: None)
        if classic or self._circular:
            _require_whole(samples.shapes.prod(axis=1).max() * samples.n_channels)
        restorer = Restorer(
            np.atleast_2d(self.kernel_).astype(np.float64),
            self.data_weight_
            if self.data_weight == "auto"
            else float(self.data_weight),
            self.theta_ if self.theta == "auto" else float(self.theta),
            self.data_range_,
            self._has_white,
            self._circular,
            classic,
            replace(
                self._transform_settings(), tol=self.tol if classic else 2 * self.tol
            ),
        )
        result = _map(samples, restorer)
        if self.data_range == "auto" and samples.arrays[0].dtype != np.uint8:
            restorer.warn_if_clipped()
        return result

    @shared_docs
    def inverse_transform(self, X: Any) -> Any:
        """Blur each sample with the fitted kernel.

        Parameters
        ----------
        {samples}

        Returns
        -------
        ndarray or list of ndarray
            Floats in the shape and the units of X.
        """
        samples = self._read(X)
        kernel = np.atleast_2d(self.kernel_)
        return _map(
            samples,
            lambda item, out: np.copyto(out, blur(item, kernel, self._circular)),
        )

    @shared_docs
    def score(self, X: Any, y: Any = None) -> float:
        """Return the log-likelihood of the kernel, with the sharp image integrated out.

        It needs no sharp image. It sees only the magnitude of the kernel's spectrum,
        and does not depend on the weights.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.

        Returns
        -------
        float
            The mean over samples and frequencies; higher is better.
        """
        if is_dask(X):
            return self._score_chunks(X)
        samples = self._read(X)
        kernel, costs = np.atleast_2d(self.kernel_), []
        for item in samples.items:
            side = max(kernel.shape)
            grey = informative_parts([_colours(item, samples)], side, self.data_range_)
            costs.append(Likelihood(grey, side, measure(grey).noise).fit(kernel).cost)
        return -float(np.mean(costs))

    def _has_columns(self) -> bool:
        return hasattr(self, "n_features_in_") or not self.__sklearn_is_fitted__()

    @available_if(_has_columns)
    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the input columns.

        Only a fit to a table has this method, and so only that obeys ``set_output``.

        Parameters
        ----------
        input_features : array-like of str or None, default=None
            The names, which must match those seen in ``fit``.

        Returns
        -------
        ndarray of str
            One name for each column.
        """
        return super().get_feature_names_out(input_features)

    def _read(self, X: Any) -> Samples:
        check_is_fitted(self)
        self._settings()
        samples = read_samples(self, X, self._ndim)
        samples.kernel_shape(self.kernel_.shape, self._circular)
        return samples

    def _given_kernel(self) -> Array | None:
        if self.kernel_init is None:
            if self.max_iter == 0:
                raise ValueError("max_iter=0 needs the known kernel in kernel_init.")
            return None
        kernel = check_array(
            self.kernel_init,
            ensure_2d=False,
            dtype=np.float64,
            input_name="kernel_init",
        )
        if kernel.min() < 0 or not kernel.any() or kernel.size % 2 == 0:
            raise ValueError(
                "kernel_init must be non-negative, not all zero, and odd in each size; "
                f"it has shape {kernel.shape}. Clip it, or pad it with zeros."
            )
        return kernel / kernel.sum()

    def _kernel_shape(self, samples: Samples, given: Array | None) -> tuple[int, int]:
        size = self.kernel_size
        if size == "auto" and given is not None:
            size = given.shape
        elif size == "auto":
            side = int(samples.shapes[:, -samples.ndim :].min())
            size = min(side // 5, max(31, side // 20), 101) | 1
        if np.prod(size) % 2 == 0:
            odd: Any = np.bitwise_or(size, 1).tolist()
            raise ValueError(
                f"kernel_size={size} must be odd, so that the kernel has a centre. Use "
                f"{tuple(odd) if isinstance(odd, list) else odd}."
            )
        shape = samples.kernel_shape(size, self._circular)
        if given is not None and (
            given.ndim != samples.ndim
            or np.greater(given.shape, shape[-given.ndim :]).any()
        ):
            raise ValueError(
                f"kernel_init has shape {given.shape}, which does not fit in "
                f"kernel_size={size}. Leave kernel_size at 'auto'."
            )
        return shape

    def _estimate(
        self,
        items: list[Array],
        shape: tuple[int, int],
        start: Array | None,
        settings: Settings,
        progress: Progress,
    ) -> tuple[Array, Run]:
        """Set the noise and the weights, and return the kernel."""
        grey = informative_parts(items, max(shape), self.data_range_)
        statistics = measure(grey)
        likelihood = Likelihood(grey, max(shape), statistics.noise)

        def set_weights(spectral_noise: float) -> None:
            # JPEG moves noise out of the finest scale, where it is measured.
            hidden = max(spectral_noise**2 - statistics.noise**2, 0)
            noise = float(np.sqrt(statistics.noise**2 + 0.25 * hidden))
            weight, theta = statistics.weights(noise)
            self.noise_ = noise * self.data_range_
            self.data_weight_ = float(
                weight if self.data_weight == "auto" else self.data_weight
            )
            self.theta_ = float(theta if self.theta == "auto" else self.theta)

        if self.solver == "classic":
            set_weights(0.0)
            kernel = np.full(shape, 1 / np.prod(shape)) if start is None else start
            frame = Frame(self._stacked(items), shape, self._circular)
            paper = ClassicProblem(
                frame, kernel, self.data_weight_, self.theta_, blind=True
            )
            run = solve(paper, settings, progress)
            return paper.kernel.x, run
        whole = self._circular and grey.shape[2:] == items[0].shape[1:]
        white = SATURATED if grey.max() <= 1 else np.inf
        pyramid = Pyramid(grey, statistics, shape, start, whole, white, settings)
        progress.n_iter = len(pyramid.rounds)
        run = solve(pyramid, settings, progress)
        if start is not None and not run.n_iter:
            kernel, fit = start, likelihood.fit(start)
        else:
            kernel, fit = choose(
                likelihood, pyramid.candidates, partial(evidence, grey, statistics)
            )
        set_weights(fit.noise)
        return kernel, run

    def _stacked(self, items: list[Array]) -> Array:
        if len({item.shape for item in items}) > 1:
            raise ValueError(
                "solver='classic' needs samples of one size. Crop them, or use 'auto'."
            )
        _require_whole(len(items) * items[0].size)
        return np.array(items) / np.float64(self.data_range_)


def _colours(item: Array, samples: Samples) -> Array:
    """Return a view of ``item`` without its alpha channel."""
    return item[:3] if samples.ndim == 2 and len(item) == 4 else item


def _require_whole(n_values: int) -> None:
    advice = "Use solver='auto' with boundary='free', which works in tiles."
    require_memory(130.0 * n_values, "Solving this much data at once", advice)


def _map(samples: Samples, edit: Callable[[Array, Array], object]) -> Any:
    """Return a float copy of the samples, after ``edit(item, out)`` on each."""
    copies: list[Array] = [array.astype(samples.dtype) for array in samples.arrays]
    results: Any = copies if samples.form == "list" else copies[0]
    for item, out in zip(samples.items, results, strict=True):
        edit(_colours(item, samples), _colours(out, samples))
    return samples.restore(results)
