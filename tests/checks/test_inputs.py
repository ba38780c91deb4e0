"""Input as people hold it gives the result of a clean array, or a clear message."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import each_estimator, table
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse
from skimage import data
from sklearn.base import clone

from skipalm import BlindDeconvolver, ConvolutionalDictionaryLearning, SparseNMF, deblur

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X = table()
FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": lambda X: np.broadcast_to(X, X.shape),
    "big-endian": lambda X: X.astype(">f8"),
    "masked": np.ma.array,
    "matrix": lambda X: X.view(np.matrix),
    "lists": np.ndarray.tolist,
    "pandas": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype("Int64"),
    "polars": lambda X: pl.DataFrame(X, orient="row"),
    **{
        code: lambda X, code=code: X.astype(code)
        for code in ["e", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"]
    },
}


@each_estimator
@pytest.mark.parametrize("form", FORMS)
def test_dense_forms_give_the_clean_result(model, form):
    given = FORMS[form](X)
    assert_allclose(
        clone(model).fit_transform(given), clone(model).fit_transform(X), atol=1e-8
    )
    assert_array_equal(np.array(given, float), X)


@each_estimator
def test_booleans_are_zeros_and_ones(model):
    expected = clone(model).fit_transform((X > 30) * 1.0)
    assert_allclose(clone(model).fit_transform(X > 30), expected)


@each_estimator
def test_masked_entries_are_missing(model):
    masked, model = np.ma.masked_greater(X, 50), clone(model)
    expected = model.fit_transform(masked.filled(np.nan))
    assert np.isfinite(expected).all()
    assert_array_equal(model.fit_transform(masked), expected)


def untidy(dtype):
    """Return X as CSR with split and unsorted entries, and 64-bit indices."""
    n, m = X.shape
    halves = np.hstack([X // 2, X - X // 2])[:, ::-1].astype(dtype)
    matrix = sparse.csr_array(
        (halves.ravel(), np.tile(np.arange(m)[::-1], 2 * n), 2 * m * np.arange(n + 1))
    )
    matrix.indices = matrix.indices.astype("i8")
    matrix.indptr = matrix.indptr.astype("i8")
    return matrix


SPARSE = {
    **{
        f: lambda f=f: sparse.coo_array(X).asformat(f)
        for f in ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
    },
    "untidy": lambda: untidy(float),
    "untidy integers": lambda: untidy(int),
    "untidy coo": lambda: untidy(float).tocoo(),
    "pandas": lambda: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
}


@each_estimator
@pytest.mark.parametrize("form", SPARSE)
def test_sparse_forms_give_the_dense_result_or_are_refused(model, form):
    given, model = SPARSE[form](), clone(model)
    if isinstance(model, SparseNMF):
        assert_allclose(model.fit_transform(given), model.fit_transform(X), atol=1e-7)
    else:
        try:  # Some versions of scikit-learn make a sparse dataframe dense.
            assert_allclose(model.fit_transform(given), model.fit_transform(X))
        except TypeError as error:
            assert "dense data is required" in str(error)
    if form.startswith("untidy"):
        assert_array_equal(given.data, SPARSE[form]().data)


def test_pil_images_are_their_arrays():
    pixels = data.astronaut()[100:140, 200:250]
    picture = Image.fromarray(pixels)
    known = {"kernel_init": np.ones((3, 3)), "max_iter": 0}
    assert_array_equal(deblur(picture, **known)[0], deblur(pixels, **known)[0])
    model = ConvolutionalDictionaryLearning(
        5, channel_axis=-1, max_iter=3, random_state=0
    )
    assert_array_equal(
        model.fit_transform([picture]), model.fit_transform(pixels[None])
    )
    grey, model = picture.convert("L"), SparseNMF(2, random_state=0)
    assert_array_equal(model.fit_transform(grey), model.fit_transform(np.array(grey)))
    with pytest.raises(ValueError, match=r"mode 'P'.*convert"):
        deblur(picture.convert("P"))


@each_estimator
@pytest.mark.parametrize("integer", [np.int64, np.uint8])
def test_numpy_scalars_serve_as_parameters(model, integer):
    def convert(value):
        if isinstance(value, tuple):
            return tuple(map(convert, value))
        small = type(value) is int and value < 256
        return (
            integer(value)
            if small
            else {bool: np.bool_, float: np.float64, str: np.str_}.get(
                type(value), lambda v: v
            )(value)
        )

    model = clone(model).set_params(max_iter=255)
    other = clone(model).set_params(
        **{k: convert(v) for k, v in model.get_params().items()}
    )
    assert_array_equal(other.fit_transform(X), model.fit_transform(X))


@pytest.mark.parametrize("shape", [(1, 30), (12, 1), (1, 1), (3, 2)])
@pytest.mark.parametrize(
    "model",
    [
        SparseNMF(5),
        SparseNMF(5, beta_loss=1),
        ConvolutionalDictionaryLearning(5, alpha=1e-3),
        BlindDeconvolver(),
    ],
    ids=repr,
)
def test_tiny_tables_are_fitted_closely(model, shape):
    small = X[: shape[0], : shape[1]] + 1
    model = clone(model).set_params(random_state=0)
    assert_allclose(
        model.inverse_transform(model.fit_transform(small)), small, rtol=0.02
    )


@each_estimator
@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.parametrize("copies", [1, 200])
def test_float32_near_its_limits(model, scale, copies):
    def relative_error(scale):
        scaled = (np.tile(X, (copies, 1)) * scale).astype(np.float32)
        fitted = clone(model)
        if "alpha" in model.get_params():
            fitted.set_params(alpha=5 * scale)
        drawn = fitted.inverse_transform(fitted.fit(scaled).transform(scaled[:12]))
        return np.linalg.norm(drawn / np.float64(scale) - X) / np.linalg.norm(X)

    assert relative_error(scale) == pytest.approx(relative_error(1.0), abs=0.01)
