"""
Quick start
===========

Factorise the handwritten digits that come with scikit-learn.
"""

from time import perf_counter

import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF

from skipalm import SparseNMF

X = load_digits().data

print("The first fit compiles the kernels, once for each installation...")
parts = SparseNMF(16, n_nonzero_H=10, random_state=0).fit(X)
print(f"16 parts of at most {np.count_nonzero(parts.components_, axis=1).max()} pixels")

for model in (
    SparseNMF(16, max_iter=1000, random_state=0),
    NMF(16, max_iter=1000, random_state=0),
):
    start = perf_counter()
    model.fit(X)
    seconds = perf_counter() - start
    error = model.reconstruction_err_ / np.linalg.norm(X)
    print(f"{type(model).__name__:>9}: relative error {error:.4f} in {seconds:.2f} s")
