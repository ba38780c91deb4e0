"""
Learning atoms, and denoising with them
=======================================

Atoms are learned from the noisy picture itself. ``alpha`` of about 2.5 times the
noise keeps the noise out of the codes. The first atom is the fixed low-pass.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage.data import camera
from skimage.metrics import peak_signal_noise_ratio

from skipalm import ConvolutionalDictionaryLearning, plot

clean = camera()[60:316, 130:386] / 255
noisy = clean + 0.08 * np.random.default_rng(0).normal(size=clean.shape)

model = ConvolutionalDictionaryLearning(25, kernel_size=(9, 9), alpha=0.2)
denoised = model.set_params(random_state=0).fit(noisy).reconstruct(noisy)

figure = plt.figure(figsize=(10, 3.7), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[1, 2.1])
plot.components(model, figure=left).suptitle("atoms")
for ax, image in zip(right.subplots(1, 2), [noisy, denoised], strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    psnr = peak_signal_noise_ratio(clean, image, data_range=1)
    ax.set(title=f"{psnr:.1f} dB", xticks=[], yticks=[])

plt.show()
