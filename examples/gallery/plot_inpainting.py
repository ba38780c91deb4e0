"""
Filling in missing pixels
=========================

Half of the pixels are NaN. The atoms are learned from the other half, and
``reconstruct`` draws the whole picture with them.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage.data import camera
from skimage.metrics import peak_signal_noise_ratio

from skipalm import ConvolutionalDictionaryLearning

clean = camera()[70:230, 170:330] / 255
lost = np.random.default_rng(0).random(clean.shape) < 0.5
damaged = np.where(lost, np.nan, clean)

model = ConvolutionalDictionaryLearning(17, kernel_size=(9, 9), random_state=0)
filled = np.where(lost, model.fit(damaged).reconstruct(damaged), damaged)

psnr = peak_signal_noise_ratio(clean, filled, data_range=1)
panels = {"given": damaged, f"filled in, {psnr:.1f} dB": filled, "original": clean}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
for ax, (title, image) in zip(axes, panels.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])

plt.show()
