"""
Deblurring a photograph
=======================

A portrait is shaken along a curve, with noise. As in a camera, the shake acts on the
light, before the gamma. ``deblur`` is told neither that nor the size of the blur.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import convolve
from skimage.data import astronaut

from skipalm import deblur, plot

t = np.linspace(0, 1, 500)
shake = np.histogram2d(np.sin(5 * t), t**1.5, bins=17)[0] / 500
light = convolve((astronaut() / 255) ** 2.2, shake[..., None])
blurred = light[:300, 80:380] ** (1 / 2.2)
blurred += 0.005 * np.random.default_rng(0).normal(size=blurred.shape)

sharp, kernel = deblur(blurred.clip(0, 1))
plot.before_after(blurred, sharp, kernel)

plt.show()
