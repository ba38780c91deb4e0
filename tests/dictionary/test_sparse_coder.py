"""ConvolutionalSparseCoder, and the compiled OMP."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.decomposition import SparseCoder

from skipalm import ConvolutionalDictionaryLearning, ConvolutionalSparseCoder

rng = np.random.default_rng(0)
TABLE, ATOMS = rng.normal(size=(40, 30)), rng.normal(size=(45, 30))


@pytest.mark.parametrize("n_atoms", [1, 8, 45])
@pytest.mark.parametrize("count", [None, 1, 20])
def test_omp_gives_scikit_learns_codes_for_atoms_of_any_norm(n_atoms, count):
    atoms = ATOMS[:n_atoms] * np.linspace(0.5, 2, n_atoms)[:, None]
    options = {"transform_n_nonzero_coefs": count and min(count, n_atoms)}
    codes = ConvolutionalSparseCoder(atoms, **options).transform(TABLE)
    assert_allclose(codes, SparseCoder(atoms, **options).transform(TABLE), atol=1e-9)


def test_omp_stops_at_an_exact_fit_and_at_dependent_atoms():
    atoms = np.vstack([np.eye(6)[:3], np.eye(6)[:1], np.zeros(6)])
    X = np.array([[0, 2, 0, 0, 0, 0], [3, 2, 1, 9, 9, 9], [0] * 6])
    codes = ConvolutionalSparseCoder(atoms, transform_n_nonzero_coefs=5).transform(X)
    assert_array_equal(codes, [[0, 2, 0, 0, 0], [3, 2, 1, 0, 0], [0] * 5])


@pytest.mark.parametrize("algorithm", ["lasso_lars", "lasso_cd", "lars", "threshold"])
def test_other_algorithms_match_scikit_learn(algorithm):
    options = {"transform_algorithm": algorithm, "split_sign": True}
    ours, theirs = (
        make(3 * ATOMS[:20], **options).fit(TABLE)
        for make in (ConvolutionalSparseCoder, SparseCoder)
    )
    codes = theirs.transform(TABLE)
    assert_allclose(ours.transform(TABLE), codes, atol=1e-3)
    signed = np.subtract(*np.split(codes, 2, axis=1))
    assert_allclose(ours.inverse_transform(codes), signed @ (3 * ATOMS[:20]))


@pytest.mark.parametrize(("n_channels", "alpha"), [(1, 3), (3, 0.1), (12, 3)])
def test_sliding_atoms_are_used_exactly_as_given(n_channels, alpha):
    rng = np.random.default_rng(1)
    atoms = (1 + rng.normal(size=(2, 7, 1))) * rng.normal(size=(2, 1, n_channels))
    X = 2 + rng.normal(size=(2, 60, n_channels))
    coder = ConvolutionalSparseCoder(
        atoms, channel_axis=-1, transform_alpha=alpha, tol=1e-8
    )
    maps = coder.code_maps(X)
    drawn = signal.fftconvolve(maps[..., None], atoms[None], axes=2).sum(axis=1)[
        :, 3:-3
    ]
    assert_allclose(coder.reconstruct(X), drawn, atol=1e-9)
    assert_allclose(coder.inverse_transform(coder.transform(X)), drawn, atol=1e-9)
    pull = signal.fftconvolve((X - drawn)[:, None], atoms[None, :, ::-1], axes=2)
    pull = pull.sum(axis=3)[..., 3:-3]
    assert abs(pull).max() < 1.01 * alpha
    assert_allclose(pull[maps != 0], alpha * np.sign(maps[maps != 0]), rtol=0.01)


def test_the_automatic_weight_is_the_learners_and_is_kept_from_the_fit():
    learner = ConvolutionalDictionaryLearning(
        2, kernel_size=(5,), max_iter=0, random_state=0
    ).fit(TABLE)
    coder = ConvolutionalSparseCoder(learner.components_, kernel_size=5)
    assert_allclose(coder.transform(TABLE), learner.transform(TABLE))
    assert coder.fit(TABLE).alpha_ == pytest.approx(learner.alpha_)
    assert_allclose(coder.transform(5 * TABLE[:1]), learner.transform(5 * TABLE[:1]))


@pytest.mark.parametrize(
    ("atoms", "options", "message"),
    [
        (ATOMS[:, :9], {}, "different numbers of features.*give kernel_size"),
        (ATOMS[:, :9], {"kernel_size": 5}, "does not match the atoms"),
        (ATOMS, {"channel_axis": -1}, "if and only if channel_axis"),
        (ATOMS * np.nan, {}, "dictionary contains NaN"),
        (ATOMS, {"positive_code": True}, "lasso_cd"),
        (ATOMS, {"transform_alpha": -1}, "transform_alpha"),
        (ATOMS, {"kernel_size": 30, "transform_algorithm": "omp"}, "'full'"),
    ],
)
def test_bad_input_names_the_fix(atoms, options, message):
    with pytest.raises(ValueError, match=message):
        ConvolutionalSparseCoder(atoms, **options).transform(TABLE)
