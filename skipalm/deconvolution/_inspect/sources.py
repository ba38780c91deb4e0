"""Stars, beads and lines: where they are, how wide, and what shape they share.

Each is a peak of a difference of Gaussians. A Gaussian on a plane is fitted to it by
Gauss-Newton steps, all at once, and the same fit measures a PSF. So a point source has
its PSF's variances, whatever the shape of the two.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._typing import Array
from .._model import Noise
from .gaps import filled

COMPACT_SIZE = 0.5  # A source that adds more to the PSF's variance is resolved.
_NARROWEST = 0.6  # The least width with which sources are sought.
_DETECTED = 5.0  # Deviations of the filtered noise.
_REACH = 3.0  # Of a stamp, in widths.
_MOST_VALUES = 400_000  # In all the stamps; the faintest sources go first.
_SYSTEMATIC = 0.015  # The least relative error of a variance.
# So many sources are alike if their variances scatter by this share, plus their errors.
_HIGHEST, _SCATTER = 12, 0.08
_UNEVEN = 0.2  # A point on uneven ground may seem wider, by this share of its variance.


class Sources(NamedTuple):
    """A row for each source, with a column for each axis."""

    centres: Array
    variances: Array
    errors: Array  # The relative standard errors of the variances.
    heights: Array

    def taken(self, index: Array | np.bool_) -> "Sources":
        return Sources(*(field[index] for field in self))

    @property
    def weights(self) -> Array:
        return 1 / np.square(self.errors).mean(axis=1)

    @property
    def spread(self) -> Array:
        """The widths with which to seek others like the first."""
        return np.sqrt(self.variances[0]).clip(_NARROWEST)

    def are_points(self, of_psf: "Sources") -> Array:
        """Return which are as narrow as the PSF, within their errors.

        Errors and uneven ground do not widen all sources alike. So where the typical
        one is resolved, a point must also be measured well enough to be told from it.
        """
        core, weights = of_psf.variances, self.weights
        excess = self.variances - core
        narrow = (excess < (_UNEVEN + 2 * self.errors) * self.variances).all(axis=1)
        if not narrow.any():
            return narrow
        sizes = excess.mean(axis=1)
        typical = weighted_quantile(sizes, weights, 0.5)
        if typical > COMPACT_SIZE + core.mean() / np.sqrt(weights.sum()):
            deviations = (self.errors * (core + typical)).mean(axis=1)
            narrow &= sizes.clip(0) + 3 * deviations < typical
        return narrow

    def mean_variances(self) -> tuple[Array, Array]:
        """Return them for each axis, with their relative errors."""
        weights = self.errors**-2
        logs = np.average(np.log(self.variances), axis=0, weights=weights)
        return np.exp(logs), weights.sum(axis=0) ** -0.5


def joined(pieces: list[tuple[Array, Sources]]) -> Sources:
    """Return the sources of all the windows together."""
    return Sources(*map(np.concatenate, zip(*(s for _, s in pieces), strict=True)))


def alike(
    pieces: list[tuple[Array, Sources]], least: int
) -> list[tuple[Array, Sources]]:
    """Keep the sources of the size that the highest ones share, or else nothing."""
    found = joined(pieces)
    found = found.taken(np.argsort(-found.heights)[:_HIGHEST])
    highest = np.log(found.variances)
    if len(highest) < least:
        return []
    most = _SCATTER
    if highest.shape[1] > 1:  # The errors of lines would let any few pass.
        most = 1.5 * most + np.quantile(found.errors, 0.25)
    near = abs(highest[:, None] - highest).mean(axis=2) < most
    # Wider ones may be blends or knots, but none may be narrower than the PSF.
    sizes = highest.mean(axis=1)
    members = near[
        np.argmax(near.sum(axis=1) * (sizes < np.quantile(sizes, 0.2) + most))
    ]
    usual = np.median(highest[members], axis=0)
    # A few among others must be well measured. Lines may be so by chance.
    n_sure = np.sum(members & (found.errors.max(axis=1) < _SCATTER))
    if members.mean() < 0.6 and (highest.shape[1] == 1 or n_sure < 3):
        return []
    kept = [
        (window, s.taken((abs(np.log(s.variances) - usual) <= most + s.errors).all(1)))
        for window, s in pieces
    ]
    return kept if len(joined(kept).heights) >= least else []


def weighted_quantile(values: Array, weights: Array, share: float) -> float:
    order = values.argsort()
    total = weights[order].cumsum()
    return float(values[order[total.searchsorted(share * total[-1])]])


def _radii(widths: Array) -> Array:
    return np.ceil(_REACH * widths).astype(int) + 1


def _fitted(data: Array, peaks: Array, widths: Array, noise: Noise) -> Sources:
    """Fit the sources at ``peaks``. Those that no Gaussian is like get NaN."""
    ndim, radii = data.ndim, _radii(widths)
    lags = np.indices(2 * radii + 1).reshape(ndim, -1) - radii[:, None]
    at = peaks.T[..., None] + lags[:, None] + radii[:, None, None]
    stamps = np.pad(data, radii[:, None], "edge")[*at]
    units = np.ptp(stamps, axis=1, keepdims=True)
    units[units == 0] = 1
    plane = np.linalg.qr(np.c_[np.ones(lags.shape[1]), lags.T])[0].astype(np.float32)

    def off_plane(rows: Array) -> Array:
        return rows - (rows @ plane) @ plane.T

    seen = off_plane(
        ((stamps - stamps.min(axis=1)[:, None]) / units).astype(np.float32)
    )
    # The height, the centre and the logarithm of each variance.
    x = np.tile(np.r_[1, 0 * widths, 2 * np.log(widths)], (len(peaks), 1))
    eye, longest = np.eye(x.shape[1]), np.r_[1, widths, [1] * ndim]
    for _ in range(5):
        height, centre, log = np.split(
            x[..., None].astype(np.float32), [1, ndim + 1], 1
        )
        distance = lags.astype(np.float32) - centre
        scaled = distance * np.exp(-log)
        bell = np.exp(np.maximum(-(scaled * distance).sum(1, keepdims=True) / 2, -30))
        parts = bell, height * bell * scaled, height * bell * scaled * distance / 2
        jacobian = off_plane(np.concatenate(parts, axis=1))
        residual = seen - height[:, 0] * jacobian[:, 0]
        gram = (jacobian @ jacobian.swapaxes(1, 2)).astype(float)
        inverse = np.linalg.inv(gram * (1 + 1e-4 * eye) + 1e-9 * eye)
        move = (inverse @ (jacobian @ residual[..., None]))[..., 0]
        x += move / abs(move / longest).max(axis=1, keepdims=True).clip(1)
    # The sandwich estimate, in which a neighbour's light counts as noise.
    squares = np.maximum(residual**2, noise.variance(stamps) / units**2)
    influence = inverse[:, -ndim:].astype(np.float32) @ jacobian
    errors = np.sqrt((influence**2 @ squares[..., None])[..., 0] + _SYSTEMATIC**2)
    height, centre, log = np.split(x, [1, ndim + 1], 1)
    is_bell = (
        (height > 0) & (abs(centre) < widths + 1) & (np.exp(log / 2) < radii / 1.7)
    )
    errors = np.where(is_bell, errors + abs(move[:, -ndim:]), np.nan)
    return Sources(peaks + centre, np.exp(log), errors, (height * units)[:, 0])


def _bright_part(data: Array, peak: Array, base: float) -> tuple[Array, Array]:
    """Return the centre of what is connected to a peak above half its height.

    Also return the widths of the Gaussian whose part is as large. Unlike a cut through
    the peak, this takes in the whole of a ring or a trail.
    """
    labels = ndimage.label(data >= min((data[*peak] + base) / 2, data[*peak]))[0]
    places = np.argwhere(labels == labels[*peak])
    variances = (data.ndim + 2) * (places.var(axis=0) + 1 / 12) / np.log(4)
    return places.mean(axis=0), np.sqrt(variances).clip(_NARROWEST)


def _peaks(data: Array, widths: Array, noise: Noise) -> Array:
    """Return the places of the clear peaks, from the highest down."""
    fine = ndimage.gaussian_filter(data, widths, truncate=2.5)
    detail = fine - ndimage.gaussian_filter(fine, np.sqrt(3) * widths, truncate=2.5)
    passed = 1 + 2.0**-data.ndim - 2 * 0.4 ** (data.ndim / 2)
    passed /= np.prod(2 * np.sqrt(np.pi) * widths)
    clear = detail > _DETECTED * np.sqrt(passed * noise.variance(fine))
    clear &= detail > 1e-3 * detail.max()
    clear &= detail == ndimage.maximum_filter(detail, 3)
    return np.argwhere(clear)[np.argsort(-detail[clear], kind="stable")]


def core_of(psf: Array) -> Sources:
    """Return the fit to a PSF, as to one source."""
    wider = np.pad(psf, 1)
    top = np.array(np.unravel_index(wider.argmax(), wider.shape))
    centre, widths = _bright_part(wider, top, 0.0)
    peak, exact = np.rint([centre]).astype(int), Noise(0.0, 0.0)
    core = _fitted(wider, peak, widths, exact)
    if (
        _radii(core.spread) != _radii(widths)
    ).any():  # Sources get stamps of this size.
        core = _fitted(wider, peak, core.spread, exact)
    return core._replace(centres=core.centres - 1)


def find_sources(
    data: Array, widths: Array | None, noise: Noise, most: int = _MOST_VALUES
) -> Sources:
    """Return the sources of about these ``widths``, or of the brightest ones' widths.

    Those with a gap in their core, as a saturated one has, are left out.
    """
    gaps, data = np.isnan(data), filled(data, data.ndim)
    if widths is None:
        widths, base = np.ones(data.ndim), float(np.median(data))
        for _ in range(2):
            if len(peaks := _peaks(data, widths, noise)):
                each = [_bright_part(data, peak, base)[1] for peak in peaks[:9]]
                widths = np.minimum(np.median(each, axis=0), np.divide(data.shape, 8))
            else:
                widths = 2 * widths
    peaks = _peaks(data, widths, noise)
    if gaps.any():
        peaks = peaks[ndimage.uniform_filter(1.0 * gaps, 3)[*peaks.T] < 0.3]
    most = min(most, _MOST_VALUES // int(np.prod(2 * _REACH * widths + 4)) + 1)
    found = _fitted(data, peaks[:most], widths, noise)
    inside = (found.centres > widths) & (found.centres < data.shape - widths - 1)
    return found.taken(
        (inside & (found.errors < 0.5) & (found.variances > 0.2)).all(axis=1)
    )


def shared_shape(
    pieces: list[tuple[Array, Sources]], lags: Array
) -> tuple[Array, Array]:
    """Return the mean profile at ``lags`` from the centres, and its variance.

    It is 0 on the outermost lags, and about 1 at the centre. Each entry is a robust
    mean, with Cauchy's weights, so that neighbours leave no mark.
    """
    rows = [
        ndimage.map_coordinates(
            filled(data, data.ndim),
            sources.centres.T[..., None] + lags[:, None],
            mode="nearest",
        )
        / sources.heights[:, None]
        for data, sources in pieces
    ]
    stamps = np.concatenate(rows)
    rim = np.any([(lag == lag.min()) | (lag == lag.max()) for lag in lags], axis=0)
    stamps -= np.median(stamps[:, rim], axis=1)[:, None]
    shape = np.median(stamps, axis=0)
    for _ in range(4):
        squares = np.square(stamps - shape)
        usual = np.median(squares, axis=1)[:, None] + 1e-10
        usual = usual + np.median(squares, axis=0) / 10
        weights = 1 / (usual + squares / 10)
        weights /= weights.sum(axis=0)
        shape = (weights * stamps).sum(axis=0)
    return shape, (weights**2 * (squares + usual)).sum(axis=0)
