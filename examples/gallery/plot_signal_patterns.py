"""
Patterns in a signal
====================

Two waveforms recur at unknown times. The atoms find their shapes, and the code maps
their times.
"""

import matplotlib.pyplot as plt
import numpy as np

from skipalm import ConvolutionalDictionaryLearning, plot

rng = np.random.default_rng(0)
t = np.linspace(-1, 1, 41)
waves = [np.sin(14 * t) * np.exp(-5 * t**2), np.maximum(1 - 3 * abs(t), 0)]
signal = sum(np.convolve(rng.random(8000) < 0.004, w, "same") for w in waves)
signal += 0.05 * rng.normal(size=8000)

model = ConvolutionalDictionaryLearning(2, kernel_size=(41,), positive_code=True)
maps = model.set_params(alpha=0.5, random_state=0).fit(signal).code_maps(signal)[0]

figure = plt.figure(figsize=(8, 5), layout="constrained")
top, bottom = figure.subfigures(2, height_ratios=[1, 2])
plot.components(model, figure=top).suptitle("atoms")
upper, lower = bottom.subplots(2, sharex=True)
upper.plot(signal[:1500], color="black", linewidth=0.6)
upper.set_ylabel("signal")
lower.plot(maps[:, :1500].T)
lower.set(xlabel="time", ylabel="codes")

plt.show()
