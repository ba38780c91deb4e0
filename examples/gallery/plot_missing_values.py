"""
Filling in missing values
=========================

NaN is left out of the loss, and ``inverse_transform`` fills it in.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage.data import lfw_subset

from skipalm import SparseNMF

faces = lfw_subset()[:100].reshape(100, -1)
holed = np.where(np.random.default_rng(0).random(faces.shape) < 0.3, np.nan, faces)

model = SparseNMF(12, alpha_W=1e-3, max_iter=1000, random_state=0)
guess = model.inverse_transform(model.fit_transform(holed))
filled = np.where(np.isnan(holed), guess, holed)

_, axes = plt.subplots(3, figsize=(8, 4), layout="constrained")
grey = plt.get_cmap("gray").with_extremes(bad="tab:red")
rows = {"30% hidden": holed, "filled in": filled, "truth": faces}
for ax, (title, X) in zip(axes, rows.items(), strict=True):
    ax.imshow(np.hstack(X[:8].reshape(8, 25, 25)), cmap=grey, vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])

plt.show()
