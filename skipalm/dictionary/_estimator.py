"""The ConvolutionalDictionaryLearning estimator: its parameters and its methods."""

from collections.abc import Callable
from typing import ClassVar, Self

from sklearn.utils.metaestimators import available_if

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
from .._typing import Input, Matrix, Seed
from ..engine._estimator import fitting
from ..engine._model import BaseModel
from ..engine._settings import Inertia, StepScale
from ..engine._shared_docs import shared_docs
from . import _fitting, _streaming
from ._inputs import refuse_a_feature
from ._layout import KernelSize
from ._learned import LearnedAtoms
from ._transformer import CODING_KINDS


@shared_docs
class ConvolutionalDictionaryLearning(LearnedAtoms):
    """Learn atoms that, placed at a few positions, add up to signals or images.

    Minimises ``0.5 |x - sum_j d_j * v_j|^2 + alpha sum_j |v_j|_1``, summed over the
    samples, for atoms ``d_j`` of norm at most 1 and code maps ``v_j``. NaN and masked
    entries are left out. On a table, by default, it is
    :class:`sklearn.decomposition.DictionaryLearning`. Its blocks are named ``"codes"``
    and ``"components"``.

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
        The weight of the penalty. ``"auto"`` is 1 for full atoms, and a tenth of
        ``alpha_max_`` for images. For signals it is a tenth of a strong event, or
        if that is more, a little above what the atoms see of the background.
    lowpass_sigma : float, "auto" or None, default="auto"
        The width of a fixed Gaussian atom for each channel, whose code map is that
        channel itself and is not penalised. ``"auto"`` is half the kernel's side
        for images (4 for 9 x 9). Signals get no such atom by default. None
        also turns ``baseline="auto"`` off.
    baseline : float, "auto" or None, default="auto"
        The width in samples below which nothing in a signal counts as drift: the
        distance between the knots of a spline, which is taken from each channel.
        Give at least the atoms' length. ``"auto"`` measures it; from the rows of a
        table, or several slow curves, it takes only a level that they share. None
        takes nothing.
    robust : bool or "auto", default="auto"
        Whether a recording's channels and times count less where their noise is far
        above the usual, as in ``artefacts_``, and atoms avoid the mixtures of the
        channels that hold only white noise. ``"auto"`` is True for recordings alone.
    whiten : bool, default=False
        Whether the misfit in a recording is measured in its noise's own spectrum. Use
        it for rhythms under 1/f noise. The atoms stay those of X itself.
    zero_mean : bool or "auto", default="auto"
        Whether each channel of a learned atom sums to zero. ``"auto"`` is True for
        atoms that slide over images, unless ``positive_dict``.
    rank_one : bool, default=False
        Whether each atom is one waveform times one pattern over the channels.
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
        The weight of the penalty after the fit. None is ``alpha``, or ``alpha_`` if
        that is ``"auto"``.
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
    batch_size : int or None, default=None
        The samples from which full atoms take a step, as in
        :class:`sklearn.decomposition.MiniBatchDictionaryLearning`. Batches of under 128
        grow to that. None is about 1,024 where batches are the quicker: from 4,096
        samples on, without gaps or very dense codes. Otherwise it is all samples.
    max_iter : int, default=1000
        The most iterations of ``fit``. With batches, one is a pass over X. 0 keeps
        the first atoms.
    tol : float, default=1e-4
        Stop when ten iterations move the objective by less than this share of it.
        With batches, stop when doubling the samples seen gains less than 20 times that.
        0 runs ``max_iter`` iterations. Lower values also make the codes more exact.
    fit_algorithm : {"lars", "cd"}, default="lars"
        Accepted for compatibility; it changes nothing.
    n_jobs : int or None, default=None
        Jobs for ``"lars"``. All else uses threads by itself.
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
        come first. Other atoms may be assigned, with or without a fit.
    temporal_patterns_ : ndarray of shape ``(n_components, *kernel shape)``
        With ``rank_one``, each atom's waveform.
    spatial_patterns_ : ndarray of shape (n_components, n_channels)
        With ``rank_one``, each atom's pattern, of norm 1 and with a positive peak.
    component_shares_ : ndarray of shape (n_components,)
        Each atom's share of the sum of the squared codes. It is 0 for an unused atom,
        and for a low-pass one.
    n_components_ : int
        The number of atoms.
    alpha_ : float
        The weight that the fit used.
    alpha_max_ : float
        The least weight at which all codes are zero for the first atoms.
    noise_ : float or None
        The standard deviation of the background in signals, without their events.
        None for images, full atoms, and signals too short to measure.
    baseline_width_ : int or None
        The distance between the knots of the baseline; 0 if it is one level for all
        samples, and None if there is none.
    artefacts_ : ndarray of shape (n_artefacts, 3)
        The sample, start and stop of each stretch that lost most of its weight. After
        ``partial_fit``, only those of the last batch, in its own samples and times.
    error_ : ndarray of shape (n_iterations,)
        The objective after each iteration. With batches, all but the last are sums
        over a pass, during which the atoms moved.
    n_steps_ : int
        The number of batches so far. An iteration on all samples counts as one.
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
        **BaseModel._kinds,
        **CODING_KINDS,
        "n_components": integer(1) | NONE,
        "alpha": NON_NEGATIVE | one_of("auto"),
        "lowpass_sigma": POSITIVE | one_of("auto") | NONE,
        "baseline": POSITIVE | one_of("auto") | NONE,
        "robust": BOOLEAN | one_of("auto"),
        "whiten": BOOLEAN,
        "zero_mean": BOOLEAN | one_of("auto"),
        "rank_one": BOOLEAN,
        "positive_dict": BOOLEAN,
        "dict_init": ARRAY | NONE,
        "code_init": ARRAY | NONE,
        "transform_max_iter": integer(0) | NONE,
        "batch_size": integer(1) | NONE,
        "max_iter": integer(0),
        "fit_algorithm": one_of("lars", "cd"),
        "callback": CALLABLE | NONE,
        "forget_factor": FRACTION,
    }

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel_size: KernelSize = "auto",
        alpha: float | str = "auto",
        lowpass_sigma: float | str | None = "auto",
        baseline: float | str | None = "auto",
        robust: bool | str = "auto",
        whiten: bool = False,
        zero_mean: bool | str = "auto",
        rank_one: bool = False,
        channel_axis: int | None = None,
        image_shape: tuple[int, ...] | None = None,
        boundary: str = "free",
        positive_code: bool = False,
        positive_dict: bool = False,
        dict_init: Input | None = None,
        code_init: Input | None = None,
        transform_algorithm: str = "auto",
        transform_alpha: float | None = None,
        transform_n_nonzero_coefs: int | None = None,
        transform_max_iter: int | None = 1000,
        split_sign: bool = False,
        pooling: str | None = None,
        sparse_output: bool = False,
        solver: str = "auto",
        inertia: Inertia = "adaptive",
        gradient_inertia: Inertia = "same",
        step_rule: str = "auto",
        lipschitz: str = "auto",
        step_scale: StepScale = 1.0,
        batch_size: int | None = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
        fit_algorithm: str = "lars",
        n_jobs: int | None = None,
        callback: Callable[[dict[str, object]], object] | None = None,
        forget_factor: float = 0.99,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.kernel_size = kernel_size
        self.alpha = alpha
        self.lowpass_sigma = lowpass_sigma
        self.baseline = baseline
        self.robust = robust
        self.whiten = whiten
        self.zero_mean = zero_mean
        self.rank_one = rank_one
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
        self.batch_size = batch_size
        self.max_iter = max_iter
        self.tol = tol
        self.fit_algorithm = fit_algorithm
        self.n_jobs = n_jobs
        self.callback = callback
        self.forget_factor = forget_factor
        self.random_state = random_state
        self.verbose = verbose

    @shared_docs
    def fit(self, X: Input, y: Input = None, **params: object) -> Self:
        """Learn the atoms.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.
        {params}

        Returns
        -------
        ConvolutionalDictionaryLearning
            The fitted estimator.
        """
        self._fit(X, y, params, transform=False)
        return self

    @shared_docs
    def fit_transform(self, X: Input, y: Input = None, **params: object) -> Matrix:
        """Learn the atoms, and return the codes of X.

        The codes are those that ``transform`` gives. Only with ``solver="classic"``
        and ``tol=0`` are they the paper's last iterate instead.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.
        {params}

        Returns
        -------
        {ndarray, sparse matrix}
            As from ``transform``.
        """
        return self._fit(X, y, params, transform=True)

    @available_if(BaseModel._can_stream)
    @shared_docs
    def partial_fit(self, X: Input, y: Input = None, **params: object) -> Self:
        """Learn from one more batch, with memory that does not grow with the data.

        The first batch that is not blank sets ``alpha_``. ``error_``, ``history_``
        and ``artefacts_`` describe the last. Each takes a fixed number of iterations,
        whatever ``max_iter`` and ``tol`` are.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.
        {params}

        Returns
        -------
        ConvolutionalDictionaryLearning
            The fitted estimator.
        """
        with fitting(self, X, y, params, max_iter=0):
            refuse_a_feature(self, X, y)
            _streaming.partial_fit(self, X)
            self._share_out_the_stream()
        return self

    def _fit(
        self, X: Input, y: Input, params: dict[str, object], transform: bool
    ) -> Matrix | None:
        settings = self._settings()
        with fitting(self, X, y, params) as progress:
            refuse_a_feature(self, X, y)
            return _fitting.fit(self, X, settings, progress, transform=transform)
