"""The one step that measures a detector and a scene, and the record that it leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .._model import Noise
from .choice import has_steps, has_texture, prior_of_sources
from .floor import SURE_SHARE, find_floor, polarity
from .gaps import filled, find_padding
from .noise import NoiseSurvey, survey
from .outliers import ceiling_of, find_outliers
from .psf import widths
from .sources import Sources, core_of, find_sources, joined
from .spectrum import Spectrum, standardised
from .windows import own_axes, places

_LEAST_SIDE = 32  # Shorter signals and smaller pictures do not show their kind.


@dataclass(frozen=True, kw_only=True)
class Overrides:
    """What the caller has fixed. None is left to be measured."""

    prior: str | None = None
    noise: str | None = None
    gains: Array | None = None  # Of each channel, as are the backgrounds.
    backgrounds: Array | None = None
    deviation: float | None = None
    gamma: float | None = None
    robust: bool = True
    classic: bool = False

    @property
    def photons(self) -> bool:
        return "poisson" in (self.noise, _model_of(self.gains))

    def check(self, ndim: int) -> None:
        """Raise if one of these rules out another."""
        even = {
            "solver='classic'": self.classic,
            "prior='texture'": self.prior == "texture",
            f"gamma={self.gamma}": self.gamma not in (None, 1),
        }
        uneven = {
            "volumes": ndim > 2,
            "photon noise": self.photons,
            f"prior={self.prior!r}": self.prior in ("smooth", "points", "mixed"),
        }
        one, other = (next(filter(d.get, d), None) for d in (even, uneven))
        if self.gains is not None and self.noise not in (None, _model_of(self.gains)):
            one, other = f"noise={self.noise!r}", "this gain"
        if one and other:
            raise ValueError(f"{one} cannot serve {other}. Leave it at 'auto'.")


class Record(NamedTuple):
    """All that restoring needs to know of the data, in the caller's units."""

    prior: str
    noises: list[Noise]  # Of each channel, which may have a detector of its own.
    backgrounds: Array
    deviation: float  # Of the noise, at the data's mean.
    boost: float = 1.0  # Of the data's weight.


class Inspection:
    """Windows of samples with ``ndim`` axes, measured only as far as is asked for.

    ``psf`` is the given one, if any. Most measures are of the channel that varies most.
    """

    def __init__(
        self,
        items: Sequence[Array] | Array,
        ndim: int,
        psf: Array | None,
        given: Overrides,
    ) -> None:
        self.items = [own_axes(item, ndim) for item in items]
        self.ndim, self.psf, self.given = ndim, psf, given
        self.n_channels = len(items[0])
        self.spread = np.ones(ndim) if psf is None else widths(psf)
        given.check(ndim)
        self._channels: dict[int, tuple[list[Array], NoiseSurvey]] = {}

    @cached_property
    def places(self) -> list[Array]:
        return places(self.items, self.spread)

    @cached_property
    def main(self) -> int:
        rows = self.places[0].reshape(self.n_channels, -1)[:, ::7].astype(float)
        return int(np.argmax(np.nan_to_num(abs(np.diff(rows))).sum(axis=1)))

    def channel(self, index: int) -> tuple[list[Array], NoiseSurvey]:
        """Return its windows, with NaN for all that does not count, and their noise."""
        if index not in self._channels:
            windows = np.array([place[index] for place in self.places], float)
            windows[windows >= ceiling_of(windows)] = np.nan
            for window in windows if self.given.robust else ():
                window[find_padding(window)] = np.nan
            clean, found = windows, survey(list(windows))
            planes = windows[:, None] if self.ndim == 1 else windows
            for _ in range(2 * self.given.robust):  # Outliers swell the first measure.
                outliers = find_outliers(planes, self.psf, self._likelier(found))
                if not outliers.any():
                    break
                clean = np.where(outliers.reshape(windows.shape), np.nan, windows)
                found = survey(list(clean))
            self._channels[index] = list(clean), found
        return self._channels[index]

    @property
    def windows(self) -> list[Array]:
        return self.channel(self.main)[0]

    @cached_property
    def polarity(self) -> int:
        return int(np.rint(1.2 * np.mean([polarity(w) for w in self.windows])))

    def _likelier(self, found: NoiseSurvey) -> Noise:
        photons = self.given.photons or found.shows_photons
        return found.poisson if photons else found.gaussian

    @cached_property
    def noise_model(self) -> str:
        given = self.given
        if given.gains is not None:
            return _model_of(given.gains)
        if given.noise or self._must_be_even:
            return given.noise or "gaussian"
        surveys = (self.channel(c)[1] for c in range(self.n_channels))
        return "poisson" if any(s.shows_photons for s in surveys) else "gaussian"

    @property
    def _must_be_even(self) -> bool:
        given = self.given
        return given.classic or given.gamma not in (None, 1) or self.prior == "texture"

    @cached_property
    def prior(self) -> str | None:
        """The given prior, or one of those for edges. Else sources decide, later."""
        given, ndim = self.given, self.ndim
        flat = "texture" if ndim == 2 and not given.classic else "edges"
        if given.prior or ndim > 2:
            return given.prior
        if given.classic or given.gamma not in (None, 1):
            return flat
        sides = np.min([item.shape[1:] for item in self.items], axis=0)
        if self.psf is not None and np.greater(self.psf.shape, sides + 1).any():
            return None
        if sides.min() < _LEAST_SIDE:
            return None if given.photons else flat
        found = self.channel(self.main)[1]
        if ndim == 1:
            signals = standardised(self.windows, self._likelier(found))
            return flat if has_steps(signals, max(self.spread[0] / 2, 1)) else None
        whole = self.items[0][self.main]
        whole = whole[tuple(slice(None, None, 1 + n // 128) for n in whole.shape)]
        is_sparse = self.polarity > 0 or polarity(whole.astype(float)) > 0
        window, is_rgb = self.windows[0], self.n_channels == 3
        is_picture = has_texture(window, found, self.psf, is_sparse, is_rgb)
        return flat if is_picture and not given.photons else None

    @cached_property
    def is_spectral(self) -> bool:
        """Whether the image block is the spectral one, which needs an even noise."""
        steps = self.ndim == 1 and self.prior == "edges"
        return self._must_be_even or (steps and self.noise_model == "gaussian")

    def noise(self, channel: int, psf: Array | None = None) -> Noise:
        """Return that of a channel; with its colour, which takes a ``psf`` to see."""
        (windows, found), given = self.channel(channel), self.given
        noise = found.poisson if self.noise_model == "poisson" else found.gaussian
        if psf is not None:
            spectrum = self.spectrum if channel == self.main else None
            spectrum = spectrum or Spectrum(standardised(windows, noise))
            noise = _with_colour(noise, spectrum, psf)
        mean = _mean(windows)
        variance = float(noise.variance(mean))
        scale = 1.0 if given.deviation is None else given.deviation**2 / (variance or 1)
        gain = scale * noise.gain
        if given.gains is not None:
            gain = float(given.gains[channel])
        if given.deviation is not None:
            constant = given.deviation**2 - gain * mean
        elif given.gains is not None:  # The darkest parts show the constant best.
            dark = np.nanquantile(windows, 0.2)
            constant = float(noise.variance(dark) - gain * dark)
        else:
            return noise
        return Noise(gain, constant, colour=noise.colour)

    @cached_property
    def spectrum(self) -> Spectrum:
        noise = self._likelier(self.channel(self.main)[1])
        return Spectrum(standardised(self.windows, noise))

    def sources(
        self, core: Sources | None, most: int = 200
    ) -> list[tuple[Array, Sources]]:
        """Return each window, turned over if its lines are dark, with its sources."""
        sign, noise = self.polarity or 1, self.noise(self.main)
        noise = noise._replace(gain=sign * noise.gain)
        spread = None if core is None else core.spread
        return [
            (sign * window, find_sources(sign * window, spread, noise, most))
            for window in self.windows
        ]

    def even_record(self, deviation: float) -> Record:
        """Return the record of the spectral block, whose search measures the noise."""
        deviation, backgrounds = (
            self.given.deviation or deviation,
            self.given.backgrounds,
        )
        if backgrounds is None:
            backgrounds = np.zeros(self.n_channels)
        noises = [Noise(0.0, deviation * deviation)] * self.n_channels
        return Record(self.prior or "texture", noises, backgrounds, deviation)

    def record(self, psf: Array) -> Record:
        """Return the record for the PSF that the fit ended on."""
        channels, given = range(self.n_channels), self.given
        noises = [self.noise(c, psf) for c in channels]
        backgrounds = given.backgrounds
        if backgrounds is None:
            backgrounds = np.array(
                [self._background(c, psf, noises[c]) for c in channels]
            )
        prior, boost = self._prior_and_boost(psf, backgrounds[self.main])
        variance = noises[self.main].variance(_mean(self.windows))
        deviation = given.deviation or float(np.sqrt(variance))
        return Record(prior, noises, backgrounds, deviation, boost)

    def _prior_and_boost(self, psf: Array, background: float) -> tuple[str, float]:
        if self.prior:
            return self.prior, 1.0
        core, light = (
            core_of(psf),
            abs(np.nansum(np.subtract(self.windows, background))),
        )
        for most in (12, 200):  # A few sources can rule points out.
            found = joined(self.sources(core, most))
            choice = prior_of_sources(found, core, light, roughly=most < 200)
            if choice == ("smooth", 1):
                break
        return choice

    def _background(self, channel: int, psf: Array, noise: Noise) -> float:
        """Return the level of the sky or of the continuum, in the windows."""
        sign = self.polarity or 1
        data = filled(sign * np.concatenate(self.channel(channel)[0]), self.ndim)
        noise = noise._replace(gain=sign * noise.gain)
        floor = find_floor(data, widths(psf), noise, zero=0.0)
        uneven = floor.share < SURE_SHARE and self.polarity
        return sign * (float(np.median(data)) if uneven else floor.level)


def _model_of(gains: Array | None) -> str:
    return "poisson" if gains is not None and gains.any() else "gaussian"


def _mean(windows: list[Array]) -> float:
    return float(np.nansum(windows) / max(np.isfinite(windows).sum(), 1))


def _with_colour(noise: Noise, spectrum: Spectrum, psf: Array) -> Noise:
    """Return ``noise`` with a spectrum, if that explains the data clearly better."""
    cells, least = spectrum.cells(psf), -np.square(widths(psf)) / 2
    if spectrum.is_flat(cells):
        return noise
    white, coloured = (spectrum.fit(cells, least, colour) for colour in ((), None))
    if not white.loses_to(coloured, margin=5):
        return noise
    scale, colour = spectrum.coloured(cells, coloured)
    gain, constant, floor, _ = noise
    return Noise(scale * gain, scale * constant, scale * floor, colour)
