"""The grey data of the search, at any scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, sparse

from ..._signal.tiles import tiles
from ..._typing import Array
from .._inspect.gamma import to_light
from .._inspect.gaps import filled
from .._inspect.jpeg import LUMA, compression_noise
from .._inspect.marks import find_marks, frame_of
from .._inspect.statistics import (
    NOISE_BELOW_BLACK,
    SATURATED,
    Statistics,
    best_windows,
    grey_of,
    measure,
    window_shape,
)
from .._task import Task
from . import constants
from .background import find_background

_MOST_MARKED = 3e6  # Pixels searched for marks at a time, at about 50 bytes each.


@dataclass(frozen=True)
class Level:
    """Data of shape (n, 1, height, width), divided by their contrast. Gaps are NaN."""

    data: Array
    noise: float
    white: float  # Where they saturate.
    circular: bool
    bounds: tuple[float, float]  # Those of the background,
    stiffness: float  # and the least with which every style keeps to them.
    places: Array  # If the samples are patches: their middles, as for Poses,
    rim: int = 0  # and the pixels on each side that only give them a context.

    def evened(self, clipped_gaps: bool) -> "Level":
        """Return it with a like contrast in each sample, so that each has a cartoon.

        Otherwise the sharpest or the brightest part of a picture would speak for all.
        """
        data = self.data
        data = np.where(data >= self.white, np.nan, data) if clipped_gaps else data
        smooth = ndimage.gaussian_filter(filled(data), 1.0, axes=(2, 3))
        edges = np.hypot(*np.gradient(smooth, axis=(2, 3)))
        contrasts = np.percentile(edges, 97, axis=(1, 2, 3), keepdims=True)
        contrasts /= np.sqrt(np.mean(contrasts**2)) or 1
        origin, (floor, ceiling) = min(self.bounds, key=abs), self.bounds
        data = (data - origin) / np.hypot(contrasts, constants.FAINTEST_PATCH)
        bounds = floor - origin, ceiling - origin
        return replace(self, data=data.astype(np.float32), white=np.inf, bounds=bounds)


class Scene:
    """The parts of the samples that show the blur, without what does not share it."""

    def __init__(self, task: Task) -> None:
        items, inside = task.items, np.s_[:, 0:, 0:]
        if task.photographs and task.robust and not task.circular:
            frames = [frame_of(item, task.white) for item in items]
            framed = [item[frame] for item, frame in zip(items, frames, strict=True)]
            if all(np.all(np.greater(i.shape[1:], task.shape)) for i in framed):
                items, inside = framed, frames[0]
        shape = items[0].shape[1:]
        self.corner = np.array([span.start for span in inside[1:]])
        # A blur that varies needs whole pictures, which all lie alike.
        self.may_turn = (
            task.rotation is not False and len({i.shape for i in items}) == 1
        )
        if task.rotation is None:
            large = max(shape) >= constants.LEAST_TURNING_SIDE
            self.may_turn &= large and task.start is None
        if not self.may_turn:
            shape = window_shape(items, max(task.shape))
        windows = best_windows(items, shape, max(task.shape), task.white)
        self.compression = task.photographs * compression_noise(windows[0], task.white)
        # JPEG keeps the luma far better than the colours.
        shares = LUMA if self.compression and len(items[0]) == 3 else None
        self.grey = np.array([grey_of(w, task.white, shares) for w in windows])[:, None]
        stamps = np.zeros(self.grey.shape, bool)
        for i, part in enumerate(windows if task.photographs and task.robust else ()):
            for box, _ in tiles(shape, task.shape, _MOST_MARKED, (0, 0)):
                picture = np.divide(part[:, *box], task.white, dtype=np.float32)
                marks = find_marks(picture, task.start)
                self.grey[i, 0][box][marks.faults] = np.nan
                stamps[i, 0][box] |= marks.stamps
        self.circular = task.circular and shape == items[0].shape[1:]
        self.saturates = not (self.grey > 1).any()
        # Without the kernel a lamp may pass for a stamp, yet it sets the contrast.
        self.sample = self._cut(self.grey, 1, constants.REFINE_PIXELS).copy()
        self.grey[stamps] = np.nan
        self._statistics = {1.0: measure(self.sample)}
        self._lights: dict[tuple[float, float], Array] = {}  # By scale and gamma.
        if task.photographs and self.saturates:
            self._hide_lamps()
        self.background = find_background(self.sample, self._statistics[1.0].noise)

    def _hide_lamps(self) -> None:
        """Make gaps of clipped lamps, if their edges outweigh the scene's.

        Clipping gives a trail sharp edges, which would speak against any blur.
        """
        clipped = np.mean(self.sample >= SATURATED)
        if not 0 < clipped < constants.MOST_LAMPS:
            return
        sample = _without_lamps(self.sample)
        if np.isnan(sample).mean() > 2 * constants.MOST_LAMPS:
            return
        unlit, whole = measure(sample), self._statistics[1.0]
        least, most = constants.DIMMEST * unlit.noise, whole.contrast / constants.GLARE
        if least < unlit.contrast < most:
            self.grey, self.sample = _without_lamps(self.grey), sample
            self._statistics = {1.0: unlit}

    @property
    def side(self) -> float:
        """The shorter side of a picture. For signals it sets no limit."""
        return min(self.grey.shape[2:]) if self.grey.shape[2] > 1 else np.inf

    @property
    def is_grainy(self) -> bool:
        """Whether noise biases a kernel more than a lack of edges scatters it.

        More pixels average the scatter away, but not the bias.
        """
        noise, contrast = self.statistics(1.0)
        grain = noise / contrast * np.sqrt(self.sample.size)
        return self.grey.shape[2] > 1 and bool(grain > constants.GRAIN)

    @property
    def is_signed(self) -> bool:
        """Whether values lie too far below black to have passed through a gamma."""
        return bool((self.sample < -NOISE_BELOW_BLACK).any())

    @property
    def is_page(self) -> bool:
        """Whether the picture is print on plain paper."""
        return self.background.is_plain and np.isfinite(self.background.bounds[1])

    def statistics(self, gamma: float, share: float = 1.0) -> Statistics:
        """Return the light's noise, with this share of JPEG's, and its contrast."""
        if gamma not in self._statistics:
            self._statistics[gamma] = measure(to_light(self.sample, gamma))
        noise, contrast = self._statistics[gamma]
        amplified = noise / (self._statistics[1.0].noise or 1) or 1  # By the gamma.
        variance = noise**2 + share * (amplified * self.compression) ** 2
        return Statistics(float(np.sqrt(variance)), contrast)

    def level(
        self, scale: float, gamma: float, kernel_side: int, n_pixels: int
    ) -> Level:
        """Return about ``n_pixels`` of the light at this scale."""
        whole = self._light(scale, gamma)
        data = self._cut(whole, kernel_side, n_pixels)
        circular = self.circular and data.shape[2:] == whole.shape[2:]
        return replace(self._level(data, scale, gamma), circular=circular)

    def patches(
        self, scale: float, gamma: float, kernel_side: int, rim: int = 0
    ) -> Level:
        """Return the light in parts that are small enough to have one kernel each.

        Those with the most edges are kept, each with ``rim`` pixels of its neighbours.
        """
        whole = self._light(scale, gamma)
        shape = np.array(whole.shape[2:])
        least = constants.KERNELS_PER_PATCH * kernel_side
        side = max(shape.max() / constants.PATCHES, least)
        counts = np.maximum(np.rint(shape / side), 2).astype(int)
        size = np.minimum(shape // counts, max(constants.PATCH_SIDE, least))
        index = np.argwhere(np.ones((len(whole), *counts)))
        corners = ((index[:, 1:] + 0.5) * shape / counts - size / 2).astype(int)

        def cut(planes: Array, chosen: Any, rim: int) -> Array:
            windows = sliding_window_view(planes[:, 0], size + 2 * rim, axis=(1, 2))
            return windows[index[chosen, 0], *corners[chosen].T][:, None]

        small = cut(whole, slice(None), 0)[..., ::2, ::2]
        edges = [np.nansum(np.diff(small, axis=a) ** 2, (1, 2, 3)) for a in (2, 3)]
        count = np.clip(constants.REFINE_PIXELS // size.prod(), *constants.N_PATCHES)
        best = np.argsort(-np.minimum(*edges), kind="stable")[:count]
        data = cut(np.pad(whole, [(0, 0)] * 2 + [(rim, rim)] * 2, "edge"), best, rim)
        places = (corners[best] + (size - shape) / 2) / shape.max()
        return replace(self._level(data, scale, gamma), places=places, rim=rim)

    def _light(self, scale: float, gamma: float) -> Array:
        """Return all of it. The latest scale is remembered, and full size."""
        self._lights = {k: v for k, v in self._lights.items() if k[0] in (1, scale)}
        if (1, gamma) not in self._lights:
            self._lights[1, gamma] = to_light(self.grey, gamma)
        if (scale, gamma) not in self._lights:
            self._lights[scale, gamma] = _shrunk(self._lights[1, gamma], scale)
        return self._lights[scale, gamma]

    def _level(self, data: Array, scale: float, gamma: float) -> Level:
        noise, contrast = self.statistics(gamma)
        floor, ceiling = (to_light(self.background.bounds, gamma) / contrast).tolist()
        return Level(
            data / np.float32(contrast),
            noise=noise * scale / contrast,
            white=SATURATED**gamma / contrast if self.saturates else np.inf,
            circular=False,
            bounds=(floor, ceiling),
            stiffness=float(self.background.is_plain),  # A cartoon of print needs it.
            places=np.zeros((len(data), 2)),
        )

    @staticmethod
    def _cut(data: Array, kernel_side: int, n_pixels: int) -> Array:
        if data.size <= n_pixels:
            return data
        least = constants.KERNELS_PER_WINDOW * kernel_side
        height, width = data.shape[2:]
        shrink = min(np.sqrt(n_pixels / (height * width)), 1)
        height = min(height, max(int(height * shrink), least, 1))
        shape = height, min(width, max(n_pixels // height, least))
        return np.array(best_windows(data, shape, kernel_side, 1.0, n_pixels))


def _without_lamps(grey: Array) -> Array:
    side = 2 * constants.LAMP_SKIRT + 1
    lamps = ndimage.maximum_filter(grey >= SATURATED, side, axes=(2, 3))
    return np.where(lamps, np.float32(np.nan), grey)


def _shrunk(data: Array, scale: float) -> Array:
    """Return ``data`` on a coarser grid; a pixel that is much of a gap is one."""
    if scale == 1:
        return data
    rows, columns = (_resampling(n, scale) for n in data.shape[2:])

    def resampled(stack: Array) -> Array:
        return np.array([(columns @ (rows @ item[0]).T).T for item in stack])[:, None]

    gaps = np.isnan(data)
    if not gaps.any():
        return resampled(data)
    known = resampled(~gaps)
    return resampled(np.where(gaps, 0, data)) / np.where(known > 0.5, known, np.nan)


def _resampling(length: int, scale: float) -> sparse.csr_array:
    """Return the matrix that smooths and shrinks one axis, about its middle."""
    size = max(int(length * scale), min(length, 3))
    sigma = constants.ANTIALIAS * max(np.sqrt(1 / scale**2 - 1), 1)
    places = ((np.arange(size) - (size - 1) / 2) / scale + (length - 1) / 2)[:, None]
    reach = int(3 * sigma) + 1
    taps = np.rint(places).astype(int) + np.arange(-reach, reach + 1)
    weights = np.exp(-0.5 * ((taps - places) / sigma) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    index = np.arange(size).repeat(taps.shape[1]), taps.clip(0, length - 1).ravel()
    return sparse.csr_array((weights.ravel(), index), (size, length), np.float32)
