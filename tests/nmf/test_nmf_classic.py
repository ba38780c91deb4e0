"""The classic solver against the paper, whose A, B and C are X.T, H.T and W.T."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skipalm import SparseNMF

rng = np.random.default_rng(0)
X, W0, H0 = rng.random((15, 20)), rng.random((15, 4)), rng.random((4, 20))
S = 7


def boxed_algorithm(alpha, beta, tau):
    """Yield 30 iterates; each argument is a function of the block number first."""
    A, B, C = X.T, H0.T, W0.T
    B_old, C_old = B, C
    for k in range(1, 31):
        y, z = B + alpha(1, k) * (B - B_old), B + beta(1, k) * (B - B_old)
        t = tau(1, alpha(1, k), beta(1, k), np.linalg.norm(C @ C.T, 2))
        B_old, B = B, np.maximum(y - (z @ C - A) @ C.T / t, 0)
        B = np.where(np.sort(B, axis=0)[-S] <= B, B, 0)
        y, z = C + alpha(2, k) * (C - C_old), C + beta(2, k) * (C - C_old)
        t = tau(2, alpha(2, k), beta(2, k), np.linalg.norm(B.T @ B, 2))
        C_old, C = C, np.maximum(y - B.T @ (B @ z - A) / t, 0)
        yield C.T, B.T


def theory(block, a, b, L):
    return L * (1 + 2 * b) / (1 - 2 * a if block == 1 else 2 * (1 - a))


def dynamic(block, k):
    return (k - 1) / (k + 2)


def fit(n_iter, **options):
    model = SparseNMF(
        init="custom",
        solver="classic",
        n_nonzero_H=S,
        tol=0,
        max_iter=n_iter,
        **options,
    )
    return model.fit_transform(X, W=W0, H=H0), model.components_, model.history_


@pytest.mark.parametrize(
    ("options", "alpha", "beta", "tau"),
    [
        ({"inertia": 0}, lambda i, k: 0, lambda i, k: 0, theory),
        (
            {"inertia": {"components": 0.2, "codes": 0.4}, "gradient_inertia": 0.7},
            lambda i, k: 0.2 * i,
            lambda i, k: 0.7,
            theory,
        ),
        ({"inertia": "dynamic"}, dynamic, dynamic, lambda i, a, b, L: L),
        (
            {"inertia": "dynamic", "gradient_inertia": 0, "step_scale": {"codes": 0.2}},
            dynamic,
            lambda i, k: 0,
            lambda i, a, b, L: L if i == 1 else 5 * L,
        ),
    ],
)
def test_iterates_match_the_boxed_algorithm(options, alpha, beta, tau):
    for k, (W, H) in enumerate(boxed_algorithm(alpha, beta, tau), 1):
        our_W, our_H, history = fit(k, **options)
        assert_allclose(our_W, W, atol=1e-10)
        assert_allclose(our_H, H, atol=1e-10)
        assert history.objective[-1] == pytest.approx(np.sum((X - W @ H) ** 2) / 2)


@pytest.mark.parametrize(("a", "b"), [(0, 0), (0.2, 0.2), (0.45, 0.1), (0.1, 0.9)])
def test_the_lyapunov_function_never_rises(a, b):
    """Psi is F plus delta / 2 times each block's last move, squared.

    The theorem holds delta fixed, and the rule takes it from the current L. So each
    iteration is judged with its own delta on both sides.
    """
    points = [fit(k, inertia=a, gradient_inertia=b)[:2] for k in range(1, 50)]

    def psi(new, old, deltas):
        moves = [np.sum((x - y) ** 2) for x, y in zip(new, old, strict=True)]
        return np.sum((X - new[0] @ new[1]) ** 2) / 2 + np.dot(deltas, moves) / 2

    for before, now, after in zip(points, points[1:], points[2:], strict=False):
        deltas = [
            (a + 2 * b) / (2 * (1 - a)) * np.linalg.norm(after[1], 2) ** 2,
            (a + b) / (1 - 2 * a) * np.linalg.norm(now[0], 2) ** 2,
        ]
        assert psi(after, now, deltas) <= psi(now, before, deltas) + 1e-12


def test_backtracking_takes_longer_steps_than_the_exact_constant():
    exact, found = (
        fit(60, inertia=0.2, lipschitz=how)[2].objective[-1]
        for how in ("exact", "backtracking")
    )
    assert found < exact
