"""
Unmixing with error bars
========================

No sample is pure, a band of the detector is very noisy, and noise dips below zero.
``weights`` trusts each value by its error bar, and ``min_volume`` draws the components
in towards the materials.
"""

import matplotlib.pyplot as plt
import numpy as np

from skipalm import SparseNMF

rng, bands = np.random.default_rng(0), np.arange(120)
materials = 0.2 + np.exp(-(((bands - np.array([[35], [60], [85]])) / 18) ** 2))
shares = rng.dirichlet([0.5] * 3, 900)
clean = shares[shares.max(axis=1) < 0.85] @ materials
sigma = np.where(abs(bands - 70) < 10, 0.8, 0.01)
X = clean + sigma * rng.normal(size=clean.shape)

plain = SparseNMF(3, allow_negative=True, random_state=0).fit(X)
unmixer = SparseNMF(3, allow_negative=True, min_volume="auto", random_state=0)
unmixer.set_params(max_iter=400).fit(X, weights=sigma**-2)

_, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
models = {"plain": plain, "with weights and min_volume": unmixer}
for ax, (title, model) in zip(axes, models.items(), strict=True):
    ax.plot(materials.T / materials.sum(axis=1), color="0.8", linewidth=5)
    ax.plot(model.components_.T / model.components_.sum(axis=1))
    ax.set(title=title, xlabel="band (the true materials are grey)")

plt.show()
