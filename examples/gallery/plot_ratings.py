"""
Predicting ratings
==================

Each user has rated 6% of the items. With ``missing_values=0`` only the stored ratings
count, and ``alpha_W="auto"`` chooses the penalty that keeps the guesses sensible.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

from skipalm import SparseNMF

rng = np.random.default_rng(0)
tastes = 0.3 * rng.normal(size=(800, 3)) @ rng.normal(size=(3, 400))
liking = 3.3 + rng.normal(0, 0.5, (800, 1)) + rng.normal(0, 0.5, 400) + tastes
stars = np.rint(liking + 0.4 * rng.normal(size=liking.shape)).clip(1, 5)
rated = rng.random(stars.shape) < 0.06

model = SparseNMF(8, missing_values=0, alpha_W="auto", random_state=0)
guesses = model.inverse_transform(model.fit_transform(sparse.csr_array(stars * rated)))
error = np.sqrt(np.mean((guesses - stars)[~rated] ** 2))

_, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.boxplot([guesses[~rated & (stars == n)] for n in range(1, 6)], showfliers=False)
ax.set(xlabel="stars that the model never saw", ylabel="its guess")
ax.set_title(f"Error {error:.2f}; guessing the mean gives {stars.std():.2f}")

plt.show()
