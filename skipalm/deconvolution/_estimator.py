"""The BlindDeconvolver estimator."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks.parameters import (
    ARRAY,
    BOOLEAN,
    FINITE,
    NON_NEGATIVE,
    NONE,
    POSITIVE,
    Kind,
    integer,
    one_of,
)
from .._checks.samples import SAMPLE_KINDS, VOLUME_KERNEL_SIZE, Samples, read_samples
from .._checks.warnings import warn
from .._typing import Array, Input, Seed
from ..engine._driver import solve
from ..engine._estimator import fitting
from ..engine._model import BaseModel
from ..engine._settings import Inertia, Settings, StepScale
from ..engine._shared_docs import shared_docs
from ._classic import ClassicFitter
from ._inputs import (
    KernelSize,
    check_axes,
    cut_to,
    given_kernel,
    kernel_bound,
    number,
    per_channel,
    refuse_paths,
    refuse_psf_as_size,
    white_of,
)
from ._inspect.alpha import count_colours
from ._inspect.choice import PRIORS
from ._inspect.overrides import check_overrides
from ._inspect.record import Inspection, Overrides
from ._inspect.statistics import Statistics
from ._kernel.fitter import SearchFitter
from ._kernel.refine import PSFFitter
from ._kernel.shapes import padded
from ._task import Fitter, FoundBlur, Task
from ._transformer import KernelTransformer


@shared_docs
class BlindDeconvolver(KernelTransformer):
    """Find the one blur that all samples share, and remove it.

    For data x, it finds a scene u and a kernel k that is non-negative and sums to 1,
    which minimise::

        sum(w * deviance(k * u, x)) / 2 + prior(u)

    The deviance is that of noise whose variance is ``gain * mean + constant``, and w is
    0 for gaps and outliers. With Gaussian noise and the prior
    ``sum(log(1 + theta d^2))`` on differences d, this is the model of Pock and Sabach.
    With ``kernel_init`` and ``max_iter=0`` the deconvolution is non-blind. The blocks
    are named ``"image"`` and ``"kernel"``.

    Parameters
    ----------
    kernel_size : "auto", int or tuple of int, default="auto"
        An upper bound on the size of the blur; an even one is rounded up. ``"auto"``
        is the size of ``kernel_init``. Without one it finds the size in a picture, up
        to two sevenths of the shorter side. For signals and the classic solver it is
        31: less for samples under 155 long, and a twentieth, up to 101, for long ones.
        Three entries, or three axes in ``kernel_init``, make the samples volumes.
    prior : {"auto", "texture", "edges", "smooth", "points", "mixed"}, default="auto"
        What the sharp data are like: a photograph; flat parts between steps; peaks,
        filaments and cells; sources no wider than one entry; or such points on a smooth
        part. For signals, ``"texture"`` is ``"edges"``. ``"auto"`` chooses from the
        data.
    noise : {"auto", "gaussian", "poisson"}, default="auto"
        Whether the noise has one variance, or one that grows with the signal, as that
        of photons does. ``"auto"`` chooses from the data.
    gain : float, array-like of shape (n_channels,) or "auto", default="auto"
        The value of one photon in the units of X. 0 is Gaussian noise. ``fit`` warns
        if the data's noise is far from what it implies.
    background : float, array-like of shape (n_channels,) or "auto", default="auto"
        The level on which the scene rests, with the camera's offset; for dark lines,
        the continuum. The result passes it by no more than about the noise, and ``fit``
        warns if the data do. ``"auto"`` measures it in each sample, and lets it slope.
    noise_level : float or "auto", default="auto"
        The standard deviation of the noise at the data's mean, in the units of X.
    robust : bool or "auto", default="auto"
        Whether hot and dead pixels, cosmic rays, padding of zeros, and a photograph's
        frame and stamps are discounted. With False every observed value counts.
        ``"auto"`` is True, but for the classic solver.
    gamma : float or "auto", default="auto"
        Blur acts on values raised to this power, with white at 1. ``"auto"`` chooses
        between 1, as for raw data, and 2.2, as for most photographs. It is 1 for
        signed data, for priors other than ``"texture"``, and for the classic solver.
    data_weight : float or "auto", default="auto"
        The paper's lambda. Higher values give more detail, and more noise.
        ``"auto"`` follows the estimated noise.
    theta : float or "auto", default="auto"
        Differences above ``theta ** -0.5`` count as edges. ``"auto"`` follows the
        contrast. On the tuned path both weights act on ``transform`` alone, so a
        number set after ``fit`` needs no new fit.
    kernel_init : array-like or None, default=None
        A first kernel, or a measured PSF of any size, with its centre at
        ``shape // 2``. A PSF loses its offset, bad pixels and noise below zero, and is
        centred if it lies far off. With ``max_iter=0`` it is taken as known.
    rotation : bool or "auto", default="auto"
        Whether a photograph's blur may vary over it, as that of a turning camera does.
        ``"auto"`` keeps that only where the edges become clearly sharper, and looks
        for it in pictures of one shape, from 300 pixels, without ``kernel_init``.
    check_blur : bool, default=True
        False removes the best kernel that the search finds, without asking whether it
        is credible.
    data_range : float or "auto", default="auto"
        The value of white. ``"auto"`` is 1, 255 or 65535 if the data suggest one of
        them, and otherwise their largest magnitude. Results are clipped at a given
        value. Photographs are also clipped at those three, or at the top of 9 to 15
        bits, unless that would cut off more than ringing.
    alpha_channel : bool or {"auto", "rgba"}, default="auto"
        Whether the last channel passes through unchanged. ``"auto"`` passes the fourth
        of four channels of an image if it looks like a mask, and ``"rgba"`` always.
    {sample_parameters}
    solver : {"auto", "classic"}, default="auto"
        ``"auto"`` works from coarse to fine. ``"classic"`` is the paper's algorithm
        on one scale, which seldom finds the blur of a real photograph.
    {engine_parameters}
    max_iter : int, default=200
        The most iterations of ``fit``. On the tuned path an iteration is a round of
        steps on each block, of which it plans 40 to 180.
    tol : float, default=1e-4
        Stop when the objective moves by less than this share of it. The tuned
        ``fit`` follows a fixed plan instead. 0 runs ``max_iter`` iterations.
    transform_max_iter : int or None, default=1000
        The most iterations in restoring a sample. None is ``max_iter``.
    {run_parameters}

    Attributes
    ----------
    kernel_ : ndarray
        The blur: centred as far as its tails allow, summing to 1, and oriented for
        true convolution. Its shape is ``kernel_size``, or the size that was found. An
        even axis of ``kernel_init`` gains a zero at its end.
    rotation_ : float
        The degrees through which the camera rolled, or 0 if one kernel serves the
        whole picture. Otherwise ``kernel_`` is the centre's; see :meth:`kernel_at`.
    blur_found_ : bool
        If False, ``kernel_`` is a single 1, and with automatic weights ``transform``
        only fills in missing values. A search that ends so gives a warning.
    prior_ : str
        The prior that ``fit`` chose, or was given.
    noise_model_ : str
        ``"gaussian"`` or ``"poisson"``.
    gain_ : ndarray of shape (n_channels,)
        The value of one photon in the units of X, or 0 for Gaussian noise.
    background_ : ndarray of shape (n_channels,)
        The level on which the scene rests, in the units of X; 0 for photographs.
    gamma_ : float
        The gamma that ``fit`` chose, or was given.
    data_weight_ : float
        The data weight that ``fit`` chose, or was given.
    theta_ : float
        The theta that ``fit`` chose, or was given.
    data_range_ : float
        The value of white in use.
    noise_ : float
        The estimated standard deviation of the noise, in the units of X. That of
        photons is taken at the data's mean, and correlated noise at the frequencies
        where the signal fades into it.
    outliers_ : ndarray of bool, or list of them
        What ``fit`` discounted, in the shape of X.
    {run_attributes}

    Notes
    -----
    NaN and masked entries are missing, and are filled in. So are values that are
    sharper than the kernel allows, while padding, frames and stamps stay as they are.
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
    _lists_outliers = True  # That takes a pass over all of X.
    _kinds: ClassVar[dict[str, Kind]] = {
        **BaseModel._kinds,
        **SAMPLE_KINDS,
        "kernel_size": one_of("auto") | VOLUME_KERNEL_SIZE,
        "prior": one_of("auto", *PRIORS),
        "noise": one_of("auto", "gaussian", "poisson"),
        "gain": NON_NEGATIVE | ARRAY | one_of("auto"),
        "background": FINITE | ARRAY | one_of("auto"),
        "noise_level": POSITIVE | one_of("auto"),
        "robust": BOOLEAN | one_of("auto"),
        "alpha_channel": BOOLEAN | one_of("auto", "rgba"),
        "gamma": POSITIVE | one_of("auto"),
        "data_weight": POSITIVE | one_of("auto"),
        "theta": POSITIVE | one_of("auto"),
        "kernel_init": ARRAY | NONE,
        "rotation": BOOLEAN | one_of("auto"),
        "check_blur": BOOLEAN,
        "data_range": POSITIVE | one_of("auto"),
        "max_iter": integer(0),
    }

    def __init__(
        self,
        kernel_size: KernelSize = "auto",
        *,
        prior: str = "auto",
        noise: str = "auto",
        gain: ArrayLike | str = "auto",
        background: ArrayLike | str = "auto",
        noise_level: float | str = "auto",
        robust: bool | str = "auto",
        gamma: float | str = "auto",
        data_weight: float | str = "auto",
        theta: float | str = "auto",
        kernel_init: ArrayLike | None = None,
        rotation: bool | str = "auto",
        check_blur: bool = True,
        data_range: float | str = "auto",
        alpha_channel: bool | str = "auto",
        channel_axis: int | None = None,
        image_shape: tuple[int, ...] | None = None,
        boundary: str = "free",
        solver: str = "auto",
        inertia: Inertia = "adaptive",
        gradient_inertia: Inertia = "same",
        step_rule: str = "auto",
        lipschitz: str = "auto",
        step_scale: StepScale = 1.0,
        max_iter: int = 200,
        tol: float = 1e-4,
        transform_max_iter: int | None = 1000,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.kernel_size = kernel_size
        self.prior = prior
        self.noise = noise
        self.gain = gain
        self.background = background
        self.noise_level = noise_level
        self.robust = robust
        self.gamma = gamma
        self.data_weight = data_weight
        self.theta = theta
        self.kernel_init = kernel_init
        self.rotation = rotation
        self.check_blur = check_blur
        self.data_range = data_range
        self.alpha_channel = alpha_channel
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

    @shared_docs
    def fit(self, X: Input, y: object = None, **params: object) -> Self:
        """Estimate the kernel and the weights.

        Parameters
        ----------
        {samples}
        y : None
            Ignored.
        {params}

        Returns
        -------
        BlindDeconvolver
            The fitted estimator.
        """
        refuse_paths(X)
        refuse_psf_as_size(self.kernel_size)
        settings = self._settings()
        with fitting(self, X, y, params) as progress:
            given = given_kernel(self.kernel_init, self.max_iter, X)
            if given is not None and self.image_shape is None:
                check_axes(given, X)
            samples = read_samples(
                self, X, default_ndim=None if given is None else given.ndim
            )
            task, inspection = self._task(samples, given)
            fitter = self._fitter(task, inspection, settings)
            progress.n_iter = fitter.n_iter
            progress.snapshot = lambda: {
                **self._attributes(fitter.so_far(), inspection, samples),
                "n_iter_": progress.done,
            }
            paper = self.solver == "classic" and self.tol == 0
            run = solve(fitter.problem, settings, progress, last_iterate=paper)
            found = fitter.conclude()
            self.__dict__.update(self._attributes(found, inspection, samples))
            check_overrides(
                inspection, self._noises(samples, inspection.n_channels), self.kernel_
            )
            if self._lists_outliers:
                self._note_outliers(samples, inspection.n_channels)
            self._record(run)
            if run.n_iter and not (self.blur_found_ or run.interrupted):
                self._warn_of_no_blur()
        return self

    @property
    def outliers_(self) -> Array | list[Array]:
        """The mask of what ``fit`` discounted, in the shape of X."""
        masks = []
        for shape, places in self._outliers:
            masks.append(np.zeros(shape, bool))
            masks[-1].flat[places] = True
        return masks if self._of_a_list else masks[0]

    def _note_outliers(self, samples: Samples, n_colours: int) -> None:
        """Keep only their places, so that a saved model stays small."""
        restorer = self._restorer(samples, n_colours)
        masks = [np.zeros(item.shape, bool) for item in samples.items]
        for item, mask in zip(
            samples.items, masks if self.blur_found_ else (), strict=False
        ):
            mask[:n_colours] = restorer.outliers(item[:n_colours])
        self._of_a_list, arranged = samples.form == "list", samples.restore(masks)
        arrays = arranged if self._of_a_list else [arranged]
        self._outliers = [(mask.shape, np.flatnonzero(mask)) for mask in arrays]

    def _fitter(self, task: Task, inspection: Inspection, settings: Settings) -> Fitter:
        if self.solver == "classic":
            return ClassicFitter(task, settings.max_iter)
        if inspection.is_spectral:
            return SearchFitter(task, settings)
        fitter = PSFFitter(task, inspection, settings)
        if fitter.needs_edges:
            return SearchFitter(replace(task, gamma=1.0), settings)
        return fitter

    def _task(self, samples: Samples, psf: Array | None) -> tuple[Task, Inspection]:
        """Note how the data are to be read, and return what the fit is asked."""
        n_colours, ndim = count_colours(samples, self.alpha_channel), samples.ndim
        items = [item[:n_colours] for item in samples.items]
        self.data_range_, self._has_white = white_of(items, ndim, self.data_range)
        self._ndim, self._circular = ndim, self.boundary == "circular"
        self._n_channels = samples.n_channels
        free = isinstance(self.kernel_size, str)
        finds_size = free and psf is None and ndim == 2 and self.solver != "classic"
        shape = kernel_bound(
            self.kernel_size, psf, samples, circular=self._circular, wide=finds_size
        )
        if psf is not None:  # No light goes further than from one side to the other.
            sides = samples.shapes.min(axis=0)[-ndim:]
            psf = cut_to(padded(psf, shape[-ndim:]), np.maximum(2 * sides - 1, 3))
        inspection = Inspection(items, ndim, psf, self._given(n_colours))
        if psf is not None:
            if inspection.is_spectral or inspection.prior == "edges":
                psf = inspection.psf = cut_to(psf, np.maximum(sides, 3))
            psf = np.atleast_2d(psf)
        deviation = number(self.noise_level)
        return Task(
            items=items,
            white=self.data_range_,
            photographs=ndim == 2 and inspection.is_spectral,
            robust=bool(self.robust),
            circular=self._circular,
            shape=shape if psf is None else psf.shape,
            trim=finds_size,
            start=psf,
            gamma=number(self.gamma),
            noise=deviation and deviation / self.data_range_,
            weight=number(self.data_weight),
            theta=number(self.theta),
            check_blur=self.check_blur,
            rotation=self._rotation(samples, inspection),
        ), inspection

    def _rotation(self, samples: Samples, inspection: Inspection) -> bool | None:
        """Return whether the blur varies, or None if the search is to say."""
        obstacles = {
            "data that are not photographs (set prior='texture' if they are)": (
                samples.ndim != 2 or not inspection.is_spectral
            ),
            "pictures of different shapes": np.ptp(samples.shapes, axis=0).any(),
            "pictures under 32 pixels": samples.shapes.min() < 32,
            "boundary='circular'": self._circular,
            "solver='classic'": self.solver == "classic",
            "max_iter=0": self.max_iter == 0,
        }
        obstacle = next(filter(obstacles.get, obstacles), None)
        if isinstance(self.rotation, str):
            return False if obstacle else None
        if self.rotation and obstacle:
            raise ValueError(
                f"rotation=True cannot serve {obstacle}. Leave it at 'auto'."
            )
        return bool(self.rotation)

    def _given(self, n_colours: int) -> Overrides:
        return Overrides(
            prior=None if self.prior == "auto" else self.prior,
            noise=None if self.noise == "auto" else self.noise,
            gains=per_channel(self.gain, "gain", n_colours),
            backgrounds=per_channel(self.background, "background", n_colours),
            deviation=number(self.noise_level),
            gamma=number(self.gamma),
            robust=bool(self.robust),
            classic=self.solver == "classic",
        )

    def _attributes(
        self, found: FoundBlur, inspection: Inspection, samples: Samples
    ) -> dict[str, object]:
        kernel = found.kernel.astype(np.float64) / found.kernel.sum(dtype=np.float64)
        kernel = kernel.reshape(kernel.shape[-samples.ndim :])
        weights, reference, camera = (found.weight, found.theta), None, found.camera
        if inspection.is_spectral:
            record = inspection.even_record(found.noise * self.data_range_)
        else:
            record = inspection.record(kernel)
            relative = record.deviation / self.data_range_
            reference = Statistics(relative, 1.0).weights(relative)
            weights = record.boost * reference[0], reference[1]
        return {
            "kernel_": kernel.astype(samples.dtype),
            "blur_found_": bool(kernel.astype(samples.dtype).max() < 1 or camera),
            "rotation_": camera.roll if camera else 0.0,
            "_camera": camera.state() if camera else None,
            "prior_": record.prior,
            "noise_model_": inspection.noise_model,
            "gain_": np.array([noise.gain for noise in record.noises]),
            "background_": record.backgrounds,
            "gamma_": found.gamma,
            "noise_": record.deviation,
            "data_weight_": number(self.data_weight) or weights[0],
            "theta_": number(self.theta) or weights[1],
            "_noise_fields": [tuple(noise) for noise in record.noises],
            "_reference": reference,
        }

    def _warn_of_no_blur(self) -> None:
        advice = (
            "give kernel_size" if self.kernel_size == "auto" else "raise kernel_size"
        )
        warn(
            "No blur was found, so none will be removed. If the data are blurred, "
            "pass check_blur=False to remove the best kernel anyway, fit on a crop "
            f"with strong edges and one blur throughout, {advice}, or pass a known "
            "blur as kernel_init with max_iter=0."
        )

    def _upgrade(self, state: dict[str, object], version: int) -> None:
        if version < 2:
            self._from_format_1(state)
        if version < 3:
            state.update(check_blur=True, rotation=False)
            self._from_format_2(state)

    def _from_format_2(self, state: dict[str, object]) -> None:
        """Format 2 took all noise for white, and kept no record of outliers."""
        robust = "auto" if state.pop("_robust", True) else False
        state.update(gain="auto", background="auto", noise_level="auto", robust=robust)
        if "kernel_" in state:
            state.update(rotation_=0.0, _camera=None)
            lines = np.c_[state["gain_"], state.pop("_constants", [0.0])]
            state["_noise_fields"] = list(map(tuple, lines.tolist()))

    def _from_format_1(self, state: dict[str, object]) -> None:
        """Format 1 took all data for photographs without gamma, frames or faults."""
        state.update(gamma=1.0, prior="texture", noise="gaussian", alpha_channel="rgba")
        state["_robust"] = False
        if "kernel_" in state:
            found = bool(np.asarray(state["kernel_"]).max() < 1)
            state.update(
                gamma_=1.0,
                blur_found_=found,
                prior_="texture" if state["_ndim"] == 2 else "edges",
                noise_model_="gaussian",
                gain_=np.zeros(1),
                background_=np.zeros(1),
                _n_channels=1,
                _reference=None,
            )
