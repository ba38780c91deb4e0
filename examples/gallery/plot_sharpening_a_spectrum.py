"""
Sharpening a spectrum
=====================

A spectrometer of known response merges two pairs of lines, and counts photons.
``BlindDeconvolver`` finds that the scene is smooth and the noise is Poisson's.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import convolve1d
from scipy.signal.windows import gaussian

from skipalm import BlindDeconvolver

channels = np.arange(600)
centres, widths = [110, 130, 280, 430, 452], [4, 4, 12, 4, 5]
lines = np.exp(-(((channels[:, None] - centres) / widths) ** 2) / 2)
truth = lines @ [9000, 6000, 3000, 3500, 7000] + 200
response = gaussian(65, 8) / gaussian(65, 8).sum()
counts = np.random.default_rng(0).poisson(convolve1d(truth, response))

model = BlindDeconvolver(kernel_init=response, max_iter=0)
sharp = model.fit_transform(counts)

_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.fill_between(channels, truth, color="0.85", label="true")
ax.plot(counts, ".", markersize=2, label="measured")
ax.plot(sharp, label="restored")
ax.set(xlabel="channel", ylabel="photons")
ax.set_title(f"prior {model.prior_}, noise {model.noise_model_}")
ax.legend()

plt.show()
