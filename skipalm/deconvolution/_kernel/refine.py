"""The PSF of an instrument: refined from an approximate one, or found without.

No feature of the data is narrower than the PSF, so the narrowest ones bound its width.
Sources that are all alike show that width, and their whole shape too. Other scenes show
it in their spectrum. A PSF that is too narrow merely leaves the features larger, and so
shows only if they are known to be points.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TypeAlias

import numpy as np
from scipy import optimize

from ..._typing import Array
from ...engine._driver import solve
from ...engine._problem import BaseBlock, Problem
from ...engine._settings import EXACT_STEPS, Settings
from ...prox import Box
from .._blocks.conjugate import RootRestoration
from .._blocks.measurement import Measurement
from .._inspect.psf import gaussian, widths, without_noise, zoomed
from .._inspect.record import Inspection
from .._inspect.sources import Sources, alike, core_of, joined, shared_shape
from .._inspect.spectrum import SceneFit
from .._priors.smooth import Differences
from .._task import FoundBlur, Task
from .shapes import padded

Cost: TypeAlias = Callable[[Array], float]  # Of a PSF.

# Features that are not points keep this much variance for their own, in square entries,
# or this share of a PSF that is found unaided. Too wide a PSF does far more harm.
_OWN_SIZE, _OWN_SHARE = 0.85, 0.4
# Beads of one size look just like points under a wider PSF. Stars and lamp lines, which
# truly are points, differ in brightness: by this much between the quartiles.
_STARRY = 2.2
_CLEAR = 0.06  # A PSF changes only if it is off by this share, and by more than chance.
# A narrower PSF and larger features give nearly one spectrum. So the logarithm of the
# width earns this much log-likelihood, for each frequency at which signal beats noise.
_REWARD = 0.04
_STEP, _SURE = 0.93, 15.0  # A signal's PSF narrows so, for this much log-likelihood.
_PROBE = 0.03  # In the logarithm of the width.
_WIDEST = 41  # The size of a PSF that is found unaided in an image.
_LEAST_WIDTH = 0.5  # One that is narrower is no blur.


class Stretch(BaseBlock):
    """The logarithm of the PSF's stretch along each axis, within ``bounds``.

    It begins near the best stretch of all axes together.
    """

    honours = EXACT_STEPS
    capped = True

    def __init__(
        self, psf: Callable[[Array], Array], cost: Cost | None, bounds: Array
    ) -> None:
        self.psf, self.cost, start = psf, cost, np.zeros(bounds.shape[1])
        box = Box(*bounds)
        if cost is not None:
            best = optimize.minimize_scalar(
                lambda x: cost(psf(box(start + x))),
                bounds=(bounds.min(), bounds.max()),
                options={"xatol": 3 * _PROBE},
            )
            start = box(start + best.x)
        super().__init__("kernel", start, box)

    def value(self, x: Array) -> float:
        return 0.0 if self.cost is None else self.cost(self.psf(x))

    def gradient(self, z: Array) -> Array:
        """Return it, and set the metric to the curvatures, by finite differences."""
        here, probes = self.value(z), _PROBE * np.eye(len(z))
        up, down = (np.array([self.value(z + p) for p in s * probes]) for s in (1, -1))
        gradient = (up - down) / (2 * _PROBE)
        curvature = np.maximum((up + down - 2 * here) / _PROBE**2, 1)
        self.metric = np.maximum(1.2 * curvature, abs(gradient) / (4 * _PROBE))
        return gradient

    def lipschitz(self) -> float:
        return 1.0


class PSFFitter(Problem):
    """Takes the given PSF, or refines it, or looks for one.

    If ``needs_edges``, the search for photographs will do better.
    """

    _window, _rounding = 2, 0.3  # Less than this is no evidence.

    def __init__(self, task: Task, inspection: Inspection, settings: Settings) -> None:
        self.problem, self.n_iter, self.inspection = self, settings.max_iter, inspection
        self.given, ndim = inspection.psf, inspection.ndim
        self.shape = np.array(task.shape[-ndim:])
        if task.trim:
            self.shape = np.minimum(self.shape, _WIDEST)
        # The search takes the noise for even, and would trade a true IRF for a guess.
        may_search = ndim == 2 or (ndim == 1 and self.given is None)
        self.needs_edges = may_search and inspection.prior == "edges"
        self.pieces: list[tuple[Array, Sources]] = []
        self.best, self.least = np.zeros(ndim), np.inf
        self.blocks = []
        if self.needs_edges or not settings.max_iter:
            return
        told = inspection.prior in ("points", "mixed")
        self.core = None if self.given is None else core_of(self.given)
        sources = inspection.sources(self.core)
        self.pieces = alike(sources, least=1 if told else 3)
        self.are_points = False
        if self.pieces:
            low, high = np.quantile(joined(self.pieces).heights, [0.25, 0.75])
            self.are_points = told or high > _STARRY * low
        bounds = np.log([[0.5] * ndim, [2.0 if told else 1.0] * ndim])
        if self.given is None:
            bounds = np.log([[0.3] * ndim, np.maximum(self.shape / 5, 0.31)])
            # Outlines show more of a blur than the spectrum does.
            if (ndim, inspection.given.prior) == (2, None) and not self.pieces:
                self.needs_edges = inspection.polarity == 0
        cost = self._cost_by_shared_size(told)
        if cost is None and not (self.pieces or self.needs_edges):
            cost = self._cost_by_detail() or self._cost_by_narrowest(joined(sources))
        self.block = Stretch(partial(_stretched, self.given, self.shape), cost, bounds)
        self.blocks, self.best = [self.block], self.block.x

    # Each of these returns what a PSF costs, or None unless the data demand a change.

    def _cost_by_shared_size(self, may_widen: bool) -> Cost | None:
        if not self.pieces:
            return None
        seen, errors = joined(self.pieces).mean_variances()
        off = np.inf if self.core is None else np.log(self.core.variances / seen)
        if np.any((abs(off) if may_widen else off) > _CLEAR + 3 * errors):
            return _cost_of_missing(seen if self.are_points else self._less_own(seen))
        if not (self.are_points and np.all(abs(off) < 2 * _CLEAR + 3 * errors)):
            self.pieces = []  # They are wider than the PSF, and say no more of it.
        return None

    def _less_own(self, variances: Array) -> Array:
        own = _OWN_SIZE if self.given is not None else np.maximum(1, variances / 5)
        return variances - np.minimum(own, _OWN_SHARE * variances)

    def _cost_by_narrowest(self, sources: Sources) -> Cost | None:
        """Among blends, two sources that are narrower than the PSF still refute it."""
        if self.core is None or self.inspection.ndim == 1:
            return None
        off = np.log(self.core.variances / sources.variances)
        refuting = (off > 2 * _CLEAR + 3 * sources.errors).any(axis=1)
        span = np.nanmax(self.inspection.windows) - np.nanmin(self.inspection.windows)
        refuting &= sources.heights > span / 10  # Faint ones may be the detector's.
        if refuting.sum() < 2:
            return None
        seen = np.median(sources.variances[refuting], axis=0)
        return _cost_of_missing(self._less_own(seen))

    def _cost_by_detail(self) -> Cost | None:
        given = self.given
        if given is not None and given.ndim == 1:
            has_lines = self.inspection.prior != "edges"
            zoom = _zoom_to_lines(given, self.inspection) if has_lines else 1
            wanted = core_of(given).variances * zoom**2
            return _cost_of_missing(wanted) if zoom < 1 else None
        widest = gaussian(self.shape, self.shape / 5) if given is None else given
        spectrum = self.inspection.spectrum.detail(widest)
        colour = self.inspection.noise(
            self.inspection.main, widest if given is not None else None
        ).colour

        def fit(psf: Array, size: Array | float) -> SceneFit:
            return spectrum.fit(spectrum.cells(psf), size, None if colour else ())

        first, share = fit(widest, 0.0), _OWN_SHARE / (1 if given is None else 3)

        def cost(psf: Array) -> float:
            spread = widths(psf)
            size = np.minimum(_OWN_SIZE, spread**2 / 2) + share * spread**2
            reward = _REWARD * first.n_informative * np.log(spread / widths(widest))
            return fit(psf, size).cost - float(reward.mean())

        if given is None:
            return cost
        # Only a PSF that leaves the features no size at all is refuted. If they have
        # ample room along another axis, a lopsided scene can do that.
        if first.size.min() > 1e-3:
            return None
        is_lopsided = (first.size > widths(given) ** 2 / 4).any()
        narrower = fit(zoomed(given, np.full(given.ndim, 0.8)), 0.0)
        return cost if first.loses_to(narrower, 5 if is_lopsided else 0.2) else None

    def objective(self) -> float:
        """Return the least so far, since an inner fit makes steps near it bounce."""
        if (value := self.block.value(self.block.x)) < self.least:
            self.best, self.least = self.block.x, value
        return self.least

    def so_far(self) -> FoundBlur:
        return self._blur(_stretched(self.given, self.shape, self.best))

    def conclude(self) -> FoundBlur:
        psf = _stretched(self.given, self.shape, self.best)
        if self.pieces:
            psf = self._reshaped(psf)
        return self._blur(psf)

    def _blur(self, psf: Array) -> FoundBlur:
        if self.given is None and widths(psf).max() < _LEAST_WIDTH:
            psf = padded(np.ones([1] * psf.ndim), psf.shape)
        return FoundBlur(psf, gamma=1.0, noise=0.0, weight=1.0, theta=1.0)

    def _reshaped(self, psf: Array) -> Array:
        """Give ``psf`` the shape of the sources, if theirs is clearly another.

        Only its core changes: its wings reach further than sources can show.
        """
        seen, found = joined(self.pieces).mean_variances()[0], core_of(psf).variances[0]
        as_wide = zoomed(psf, np.sqrt(seen / found))
        core = core_of(as_wide)
        box = tuple(
            slice(max(round(at - 5 * s), 0), min(round(at + 5 * s) + 1, n))
            for at, s, n in zip(core.centres[0], np.sqrt(seen), psf.shape, strict=True)
        )
        lags = np.mgrid[box].reshape(psf.ndim, -1) - core.centres.T
        shape, variance = shared_shape(self.pieces, lags)
        expected = shared_shape([(as_wide, core)], lags)[0]
        # Further out, a few sources may share a neighbour by chance.
        change, lit = shape - expected, expected > _CLEAR / 3
        if change**2 @ lit < 3 * variance.sum() + _CLEAR**2 * (shape @ shape):
            return psf
        as_wide[box] += core.heights * change.reshape(as_wide[box].shape)
        as_wide = without_noise(as_wide)
        as_wide /= as_wide.sum()
        return as_wide if self.are_points else zoomed(as_wide, np.sqrt(found / seen))


def _stretched(given: Array | None, shape: Array, x: Array) -> Array:
    """Return the given PSF stretched by ``exp(x)``, or a Gaussian of those widths."""
    if given is None:
        return gaussian(shape, np.exp(x))
    return zoomed(given, np.exp(x)) if x.any() else given


def _cost_of_missing(variances: Array) -> Cost:
    """Return a cost that holds a PSF's core to these variances, within a percent."""
    return lambda psf: np.square(100 * np.log(core_of(psf).variances / variances)).sum()


def _zoom_to_lines(psf: Array, inspection: Inspection) -> float:
    """Return the stretch at which light that is never negative can draw every line.

    A signal has too few frequencies for its spectrum to show that. The misfit always
    falls a little as the PSF narrows, so it must first fall clearly faster.
    """
    sign, noise = inspection.polarity or 1, inspection.noise(inspection.main)
    noise, settings = noise._replace(gain=sign * noise.gain), Settings(max_iter=100)
    windows = [w for w in inspection.windows[:4] if len(np.unique(w)) > 2]

    @cache
    def misfit(steps: int) -> float:
        total, narrower = 0.0, zoomed(psf, np.array([_STEP**steps]))
        for window in windows:
            data = Measurement(sign * window, narrower, noise)
            problem = RootRestoration(data, [Differences(data, 2, 1, 1)], settings.tol)
            solve(problem, settings)
            total += problem.blocks[0].misfit
        return total

    def gain(steps: int) -> float:
        here, narrower, narrowest = (misfit(steps + more) for more in (0, 2, 4))
        return here - narrower - 1.5 * max(narrower - narrowest, 0)

    if gain(0) < _SURE:
        return 1.0
    fits = (steps for steps in range(1, 9) if gain(steps) < _SURE / 3)
    return _STEP ** (next(fits, 9) + 1)  # A line has some width of its own.
