"""
Unmixing spectra, one of them known
===================================

Counts from mixtures of three substances are fitted with the Kullback-Leibler loss,
which suits Poisson noise. The spectrum of the solvent is given.
"""

import matplotlib.pyplot as plt
import numpy as np

from skipalm import SparseNMF

rng = np.random.default_rng(0)
channel = np.arange(200)


def peaks(centres, width):
    return sum(np.exp(-(((channel - c) / width) ** 2)) for c in centres)


spectra = np.array([peaks([100], 60), peaks([40, 120], 8), peaks([70, 110, 170], 6)])
counts = rng.poisson(40 * rng.dirichlet([0.3] * 3, size=300) @ spectra)

model = SparseNMF(3, beta_loss="kullback-leibler", fixed_components=spectra[:1])
found = model.set_params(max_iter=1000, random_state=0).fit(counts).components_

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(counts[:3].T, linewidth=0.8)
left.set(title="three of the mixtures", xlabel="channel", ylabel="counts")
right.plot(spectra.T, color="lightgrey", linewidth=5)
right.plot(found.T / found.max(axis=1))
right.set(title="components, over the true spectra", xlabel="channel")

plt.show()
