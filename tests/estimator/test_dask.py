"""Dask arrays, on a real cluster of two processes."""

import os
import signal
import subprocess
import sys

import dask.array as da
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import sparse
from skimage import data
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV

from skipalm import BlindDeconvolver, ConvolutionalDictionaryLearning, SparseNMF

pytestmark = pytest.mark.xdist_group("dask")
rng = np.random.default_rng(0)
DIGITS, H0 = load_digits().data[:300] / 16, rng.random((5, 64))
IMAGES = data.camera()[100:260, 200:224].reshape(10, 16, 24) / 255


@pytest.fixture(scope="module", autouse=True)
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def chunked(X):
    """Split unevenly, with an empty chunk."""
    return da.from_array(
        X, chunks=((len(X) // 5, 0, 1, len(X) - len(X) // 5 - 1), *X.shape[1:])
    )


@pytest.mark.parametrize(
    ("options", "container"),
    [
        ({}, np.asarray),
        ({"alpha_W": 1e-3, "l1_ratio": 0.5}, sparse.csr_matrix),
        ({"n_nonzero_H": 20, "inertia": 0.3, "gradient_inertia": 0.1}, np.asarray),
    ],
)
def test_nmf_reaches_the_local_objective(options, container):
    local = SparseNMF(init="custom", max_iter=15, **options).fit(DIGITS, H=H0)
    remote = clone(local)
    codes = remote.fit_transform(chunked(DIGITS).map_blocks(container), H=H0)
    assert_allclose(remote.history_.objective, local.history_.objective, rtol=1e-3)
    assert isinstance(codes, da.Array)
    assert_allclose(codes.compute(), local.transform(DIGITS), atol=1e-3)
    assert remote.score(chunked(DIGITS)) == pytest.approx(local.score(DIGITS), rel=1e-3)


def test_the_default_start_is_computed_by_chunks():
    local = SparseNMF(3, max_iter=25, random_state=0)
    remote = clone(local).fit(chunked(DIGITS))
    expected = local.fit(DIGITS).reconstruction_err_
    assert remote.reconstruction_err_ == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("X", "size"), [(DIGITS, "full"), (IMAGES, 5)])
def test_dictionaries_reach_the_local_objective(X, size):
    local = ConvolutionalDictionaryLearning(
        5, kernel_size=size, alpha=0.1, random_state=0
    )
    start = local.set_params(max_iter=0).fit(chunked(X)).components_
    remote = clone(local.set_params(max_iter=8, dict_init=start)).fit(chunked(X))
    assert_allclose(remote.error_, local.fit(X).error_, rtol=1e-3)
    assert remote.alpha_max_ == pytest.approx(local.alpha_max_)
    assert_allclose(
        remote.transform(chunked(X)).compute(), remote.transform(X), atol=1e-6
    )


def test_chunks_of_a_recording_obey_the_rules_for_arrays():
    noise = np.random.default_rng(0).normal(size=(10, 600, 2))
    X = 3 + 0.02 * noise
    for start in range(20, 580, 110):
        X[:, start : start + 15] += np.hanning(15)[:, None] * [1, -0.5]
    X[7, 60:70] += 20
    masked = np.ma.array(np.where(noise > 1.6, 9999, X), mask=noise > 1.6)
    local = ConvolutionalDictionaryLearning(
        1, kernel_size=(20,), channel_axis=-1, max_iter=6, random_state=0
    )
    remote = clone(local).fit(chunked(masked))
    assert remote.error_[-1] == pytest.approx(local.fit(masked).error_[-1], rel=0.02)
    assert remote.baseline_width_ == local.baseline_width_
    assert remote.artefacts_.tolist() == local.artefacts_.tolist()
    assert remote.artefacts_[:, 0].tolist() == [7]
    with pytest.raises(ValueError, match="infinity"):
        remote.fit(chunked(np.where(X > 20, np.inf, X)))
    with pytest.raises(ValueError, match=r"masked entries.*partial_fit"):
        ConvolutionalDictionaryLearning(2).fit(chunked(masked[..., 0]))


def test_the_deconvolver_transforms_lazily_and_gathers_nothing():
    model = BlindDeconvolver(kernel_init=np.ones((3, 3)), max_iter=0).fit(IMAGES)
    assert_allclose(model.transform(chunked(IMAGES)).compute(), model.transform(IMAGES))
    for call in (model.fit, model.inverse_transform, SparseNMF().partial_fit):
        with pytest.raises(ValueError, match="would gather"):
            call(chunked(IMAGES))


def test_what_a_dask_fit_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="cannot serve beta_loss=1"):
        SparseNMF(2, beta_loss=1).fit(chunked(DIGITS))
    with pytest.raises(ValueError, match="Negative values"):
        SparseNMF(2).fit(chunked(-DIGITS))


def test_nmf_does_not_read_the_values_under_a_mask():
    masked = np.ma.array(np.where(DIGITS > 0.9, 9999, DIGITS), mask=DIGITS > 0.9)
    with pytest.raises(ValueError, match="masked"):
        SparseNMF(2).fit(chunked(masked))
    model = SparseNMF(2, random_state=0).fit(DIGITS)
    codes = model.transform(chunked(masked)).compute()
    assert_allclose(codes, model.transform(masked.filled(np.nan)), atol=1e-6)


def test_an_array_in_the_graph_is_not_sent_in_each_iteration():
    class Counted(np.ndarray):
        copies = 0

        def __reduce_ex__(self, protocol):
            Counted.copies += 1
            return np.asarray(self).__reduce_ex__(protocol)

    def copies(n_iter):
        X, Counted.copies = rng.random((400, 100)).view(Counted), 0
        model = SparseNMF(2, init="random", max_iter=n_iter, tol=0)
        model.fit(da.from_array(X, (200, -1), name=False, asarray=False))
        return Counted.copies

    assert 0 < copies(8) == copies(2)


def test_unknown_chunk_sizes_are_found():
    X = chunked(DIGITS)
    codes = SparseNMF(3, max_iter=2).fit_transform(X[:, X.sum(axis=0) > 0])
    assert codes.compute().shape == (300, 3)


def test_grid_search_under_joblibs_dask_backend():
    search = GridSearchCV(
        SparseNMF(3, random_state=0), {"inertia": [0.0, "adaptive"]}, cv=2
    )
    expected = search.fit(DIGITS).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend="dask"):
        found = search.set_params(n_jobs=2).fit(DIGITS).cv_results_["mean_test_score"]
    assert_allclose(found, expected)


def test_a_killed_worker_does_not_change_the_result(client):
    killed = []

    def inertia(k):
        if k == 6 and not killed:
            holdings = client.has_what()
            worker = max(holdings, key=lambda address: len(holdings[address]))
            killed.append(client.run(os.getpid, workers=[worker])[worker])
            os.kill(killed[0], signal.SIGKILL)
        return 0.5

    model = SparseNMF(init="custom", max_iter=12, inertia=inertia)
    survived = model.fit(chunked(DIGITS), H=H0).components_
    assert killed[0] not in client.run(os.getpid).values()
    assert_allclose(survived, model.fit(DIGITS, H=H0).components_, atol=1e-8)


def test_dask_is_imported_only_when_used():
    program = (
        "import sys, skipalm; print('dask' in sys.modules, 'matplotlib' in sys.modules)"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", program]).split()
        == [b"False"] * 2
    )
