"""
A microscope stack
==================

A simulated helix and some beads are blurred most along the optical axis. The PSF at
hand is 30% too wide, so ``deblur`` refines it. Each panel is a maximum projection.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

from skipalm import deblur

rng = np.random.default_rng(0)
shape, widths = (32, 64, 96), np.array([2.5, 1.5, 1.5])
t = np.linspace(0, 1, 4000)
helix = np.c_[16 + 8 * np.sin(25 * t), 32 + 14 * np.cos(25 * t), 8 + 80 * t]
scene = np.histogramdd(helix, [np.arange(n + 1) for n in shape])[0]
scene[tuple(rng.integers(4, n - 4, 25) for n in shape)] += 60
truth = 1000 * gaussian_filter(scene, 1) + 10
stack = rng.poisson(gaussian_filter(truth, widths)).astype(np.uint16)

psf = np.pad(np.ones((1, 1, 1)), [(12, 12), (7, 7), (7, 7)])
sharp, refined = deblur(stack, kernel_init=gaussian_filter(psf, 1.3 * widths))

volumes = {"measured": stack, "restored": sharp, "true": truth}
_, axes = plt.subplots(2, 3, figsize=(9, 3.4), height_ratios=[2, 1], layout="tight")
for column, (title, volume) in zip(axes.T, volumes.items(), strict=True):
    for axis, ax in enumerate(column):
        ax.imshow(volume.max(axis), cmap="magma", vmin=0, vmax=0.7 * truth.max())
        ax.set(xticks=[], yticks=[], ylabel="yz"[axis])
    column[0].set_title(title)

plt.show()
