"""What scikit-learn's users expect of a fitted NMF, and the misreads that warn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.decomposition import NMF

from skipalm import SparseNMF, non_negative_factorization

rng = np.random.default_rng(0)
X, H = rng.random((30, 12)), rng.random((4, 12))


@pytest.mark.parametrize("fitted", [False, True])
def test_assigned_components_give_the_least_squares_codes(fitted):
    model = SparseNMF(2).fit(X) if fitted else SparseNMF()
    model.components_ = H
    expected = [optimize.nnls(H.T, x)[0] for x in X]
    assert_allclose(model.transform(X), expected, atol=1e-4)
    model.components_ = H[:, :5]
    with pytest.raises(ValueError, match="components_ has shape"):
        model.transform(X)


def test_a_penalty_set_after_the_fit_reaches_transform():
    model, peer = SparseNMF(4).fit(X), NMF(4, tol=1e-10, max_iter=2000).fit(X)
    peer.components_ = model.components_
    for estimator in (model, peer):
        estimator.set_params(alpha_W=0.02, l1_ratio=0.5)
    assert_allclose(model.transform(X), peer.transform(X), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"alpha_W": 0.01, "alpha_H": 0}, "n_nonzero_W"),
        ({"alpha_H": 0.01}, "n_nonzero_H"),
    ],
)
def test_a_penalty_on_one_factor_names_the_limit(options, remedy):
    with pytest.warns(UserWarning, match=f"is penalised.*{remedy}"):
        SparseNMF(3, max_iter=5, **options).fit(X)


def test_without_tolerance_fixed_components_run_every_iteration():
    n_iter = non_negative_factorization(X, H=H, update_H=False, tol=0, max_iter=77)[2]
    assert n_iter == 77


def test_inverse_transform_keeps_a_dataframes_index():
    model = SparseNMF(3).set_output(transform="pandas")
    codes = model.fit_transform(X)[5:]
    assert list(model.inverse_transform(codes).index) == list(range(5, 30))
