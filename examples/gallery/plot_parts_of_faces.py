"""
Sparse parts of faces
=====================

A limit on the non-zeros of each component turns whole faces into parts.
"""

import matplotlib.pyplot as plt
from skimage.data import lfw_subset

from skipalm import SparseNMF, plot

faces = lfw_subset()[:100].reshape(100, -1)

halves = plt.figure(figsize=(9, 4.8), layout="constrained").subfigures(1, 2)
for half, limit in zip(halves, [None, 0.15], strict=True):
    model = SparseNMF(16, n_nonzero_H=limit, max_iter=1000, random_state=0).fit(faces)
    plot.components(model, (25, 25), figure=half).suptitle(f"n_nonzero_H={limit}")

plt.show()
