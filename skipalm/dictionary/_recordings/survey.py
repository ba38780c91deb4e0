"""What is measured of a recording before its fit, and the record that holds it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._typing import Array
from .._sliding.canvas import Canvas
from .._sliding.target import Target
from .channels import Channels, measure_channels
from .glitches import impulses, least_glitch
from .noise import white_noise
from .weights import ENOUGH_EVENTS, Powers, Weighting

_LEAST_LENGTHS, _LEAST_LENGTH = 16, 32  # Of a recording, in atoms; and of such an atom.
_LEAST_SENSORS = 8  # Of an array, as in EEG. One device of motion has six channels.
_PATCHY = 0.4  # From this share on, atoms gain by mirroring the gaps.


def is_recording(
    shapes: Array, atom_shape: tuple[int, ...], n_lengths: int = _LEAST_LENGTHS
) -> bool:
    """Tell whether samples are signals, and long enough for robust measures."""
    length = atom_shape[2]
    signals = shapes[:, 0].max() == 1 and length > 1
    return bool(
        signals and shapes[:, 1].sum() >= n_lengths * max(length, _LEAST_LENGTH)
    )


def is_sensor_array(n_channels: int) -> bool:
    """Tell whether signals are epochs of a recording, however finely it is cut."""
    return n_channels >= _LEAST_SENSORS


def is_short(length: int) -> bool:
    """Tell whether one signal is too short to be a recording of its own."""
    return length < _LEAST_LENGTHS * _LEAST_LENGTH


def is_patchy(target: Target) -> bool:
    """Tell whether many observed moments are followed by a gap in every channel."""
    if target.observed is None:
        return False
    seen = target.counts()[target.canvas.inside] > 0
    return bool(np.count_nonzero(seen[:-1] & ~seen[1:]) > _PATCHY * seen.sum())


@dataclass(frozen=True)
class Survey:
    """What is known of a recording, in the units of its target."""

    noise: float  # The deviation of its white part.
    glitch: float = np.inf  # Above it, an impulse is a glitch.
    weighting: Weighting | None = None
    channels: Channels = field(default_factory=Channels)
    noisy_channels: tuple[int, ...] = ()  # Whose weight is low most of the time.
    # Whether the signals keep a slow part. It is then no background, but to be coded.
    keeps_slow_part: bool = False

    def scaled(self, factor: float) -> "Survey":
        """Return the survey of the same data times ``factor``."""
        noise, glitch = self.noise * factor, self.glitch * factor
        weighting = self.weighting and self.weighting.scaled(factor)
        return replace(self, noise=noise, glitch=glitch, weighting=weighting)

    def weighted(self, target: Target) -> Target:
        """Return any part of the recording with its weights. A glitch has none."""
        if self.glitch < np.inf:
            target = target.without(impulses(target, self.noise, self.glitch))
        if self.weighting is None:
            return target
        return self.weighting.weighted(target, Powers(target))[0]


def discounted(target: Target, weighted: Target) -> Array:
    """Return the mask of the observed entries that have lost most of their weight."""
    return target.seen & (weighted.roots < 0.5)


def with_noise_levels(target: Target) -> Target:
    """Weigh a recording by its lasting noise alone. What is brief may be an event."""
    noise, powers = white_noise(target), Powers(target)
    weighted = Weighting.of(powers, noise).weighted(target, powers, brief=False)[0]
    kept = weighted is target or Powers(weighted).events(noise)[1] >= ENOUGH_EVENTS
    return weighted if kept else target


def with_own_noise_levels(target: Target) -> Target:
    """Do as ``with_noise_levels`` for each sample that is a recording, on its own."""
    canvas, lost = target.canvas, np.zeros_like(target.values)
    parts = map(canvas.views, (target.values, target.roots.ravel(), lost))
    for shape, values, roots, part in zip(canvas.shapes[:, None], *parts, strict=True):
        if is_recording(shape, canvas.atom_shape):
            own = Canvas(shape, canvas.atom_shape, canvas.circular)
            alone = Target.of(own, [np.where(roots > 0, values, np.nan)], values.dtype)
            if (weighted := with_noise_levels(alone)) is not alone:
                part[...] = 1 - next(iter(own.views(weighted.roots.ravel())))
    return target.times(1 - lost.reshape(target.planes.shape))


def glitch_rule(target: Target) -> Survey:
    """Measure only what tells the glitches of a recording."""
    noise = white_noise(target)
    return Survey(noise, least_glitch(target, noise))


def survey(
    target: Target, robust: bool, filtered: bool = False
) -> tuple[Survey, Target]:
    """Measure a recording without its baseline; return it with its weights too.

    One that is ``filtered`` has lost its glitches before.
    """
    noise = white_noise(target)
    if not robust:
        channels = measure_channels(target)._replace(others_are_white=False)
        return Survey(noise, channels=channels), target
    glitch = np.inf if filtered else least_glitch(target, noise)
    clean = Survey(noise, glitch).weighted(target)
    powers = Powers(clean)
    weighted, rule = Weighting.of(powers, noise).weighted(clean, powers)
    noise = noise if weighted is target else white_noise(weighted)
    channels = measure_channels(weighted)
    if weighted is clean:
        return Survey(noise, glitch, rule, channels), weighted
    low = np.count_nonzero(discounted(clean, weighted), axis=1)
    noisy = tuple(np.flatnonzero(2 * low > powers.counts.sum(axis=1)).tolist())
    # Outliers are never all there is. On many channels, events may not show in energy.
    count = Powers(weighted).events(noise)[1]
    if count >= ENOUGH_EVENTS or channels.directions is not None or noisy:
        return Survey(noise, glitch, rule, channels, noisy), weighted
    return Survey(noise, glitch, None, measure_channels(clean)), clean
