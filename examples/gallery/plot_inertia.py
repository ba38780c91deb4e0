"""
A grid search over the inertia
==============================

With the paper's algorithm and a fixed number of iterations, the schedule decides how
far a fit gets. ``score`` needs no labels, so the search needs no scorer.
"""

import matplotlib.pyplot as plt
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV

from skipalm import SparseNMF, plot

X = load_digits().data[:600]
model = SparseNMF(10, solver="classic", init="random", max_iter=100, tol=0)
model.set_params(random_state=0)
schedules = [0.0, 0.4, 0.8, "dynamic"]

search = GridSearchCV(model, {"inertia": schedules}, cv=3).fit(X)

fits = {f"inertia={s}": clone(model).set_params(inertia=s).fit(X) for s in schedules}
fits["default solver"] = model.set_params(solver="auto").fit(X)
plot.convergence(fits).set_title(f"the search chooses {search.best_params_}")

plt.show()
