"""
Choosing the rank
=================

The error on hidden entries is least at the planted rank, 5.
"""

import matplotlib.pyplot as plt
import numpy as np

from skipalm import SparseNMF, plot, select_rank

rng = np.random.default_rng(0)
X = rng.poisson(rng.gamma(1, size=(120, 5)) @ rng.gamma(1, size=(5, 60)))

rank, curve = select_rank(X, range(2, 11), SparseNMF(max_iter=1000), random_state=0)
plot.rank_curve(curve).set_title(f"best rank: {rank}")

plt.show()
