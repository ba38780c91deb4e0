"""
A recording on many channels
============================

Three sources reach 32 sensors. Each sensor drifts, the subject blinks once, and some
stretches are lost. With ``rank_one=True`` each atom is one waveform times one pattern
over the sensors; the faults need no argument.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

from skipalm import ConvolutionalDictionaryLearning, plot

rng = np.random.default_rng(0)
t, sensors, n_times = np.linspace(-1, 1, 61), np.arange(32), 12_000
waves = [
    np.sin(14 * t) * np.exp(-5 * t**2),
    (1 - 40 * t**2) * np.exp(-20 * t**2),
    np.sin(3 * t) * np.hanning(61),
]
events = sum(
    np.outer(
        np.convolve(rng.random(n_times) < 0.003, wave, "same"),
        np.exp(-(((sensors - place) / 6) ** 2)),
    )
    for wave, place in zip(waves, (8, 16, 24), strict=True)
)
drift = ndimage.gaussian_filter1d(rng.normal(size=events.shape), 200, axis=0)
X = events + 2 * drift / drift.std() + 0.2 * rng.normal(size=events.shape)
X[900:950] += 10 * np.outer(np.hanning(50), np.exp(-sensors / 20))
X[np.repeat(rng.random((n_times // 60, 32)) < 0.08, 60, axis=0)] = np.nan

model = ConvolutionalDictionaryLearning(
    3, kernel_size=(61,), channel_axis=-1, rank_one=True, random_state=0
)
drawn = model.fit(X).reconstruct(X)

figure = plt.figure(figsize=(8, 7), layout="constrained")
top, bottom = figure.subfigures(2)
plot.components(model, figure=top)
ax, shown = bottom.subplots(), np.s_[:2000, [8, 16, 24]]
ax.plot(X[shown] + [0, 8, 16], color="silver", linewidth=0.6)
ax.plot(drawn[shown] + [0, 8, 16], color="black", linewidth=0.8)
for _, start, stop in model.artefacts_:
    ax.axvspan(start, stop, color="C3", alpha=0.15)
ax.set(xlim=(0, 2000), xlabel="time", yticks=[])
ax.set_title("three sensors, their reconstruction, and what the fit left out")

plt.show()
