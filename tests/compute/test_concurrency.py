"""Threads, processes, interrupts and Numba's cache."""

import multiprocessing
import pickle
import shutil
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import estimators, run_python, table
from numpy.testing import assert_array_equal
from skimage import data
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import skipalm
from skipalm._compute import threads

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BIG = {
    "nmf": (skipalm.SparseNMF(10), data.camera() / 255),
    "kl": (skipalm.SparseNMF(10, beta_loss=1), data.camera() / 255),
    "sliding": (
        skipalm.ConvolutionalDictionaryLearning(9),
        data.camera()[None, :200] / 255,
    ),
    "blind": (skipalm.BlindDeconvolver(9, data_weight=1e4), data.camera()[None, :300]),
}


@pytest.mark.parametrize("name", BIG)
def test_the_number_of_threads_changes_nothing(name, monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_SHARED_WORK", 1e5)  # Share nearly all work.
    model, X = BIG[name]
    model = clone(model).set_params(max_iter=8, transform_max_iter=8, random_state=0)
    with threadpool_limits(1):
        alone = model.fit_transform(X)
    assert_array_equal(model.fit_transform(X), alone)


@pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="no fork"
)
def test_user_threads_and_forked_workers():
    program = """
        import multiprocessing, os, threading, warnings
        from concurrent.futures import ThreadPoolExecutor
        import numpy as np
        from threadpoolctl import threadpool_info
        from helpers import estimators, table

        warnings.simplefilter("ignore")
        X = np.tile(table(), (30, 20))

        def fit(name):
            model = estimators(max_iter=2, transform_max_iter=2)[name].fit(X)
            return model.history_.objective[-1]

        def settings():
            return threadpool_info(), np.geterr(), dict(os.environ)

        before, names = settings(), list(estimators())
        expected = list(map(fit, names))
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(fit, names * 2)) == expected * 2
        assert threading.active_count() <= 1 + os.cpu_count()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map(fit, names) == expected
        print(settings() == before)
    """
    assert run_python(program, NUMBA_THREADING_LAYER="workqueue") == "True"


def test_grid_search_fills_a_cold_cache_that_a_later_process_reuses(tmp_path):
    search = """
        import joblib, numpy as np
        from sklearn.model_selection import GridSearchCV
        from helpers import estimators, table
        from skipalm._compute.threads import n_threads

        for name in ("nmf", "sliding", "blind"):
            grid = {"inertia": [0.0, "adaptive"]}
            search = GridSearchCV(estimators()[name], grid, cv=2, error_score="raise")
            search.set_params(n_jobs=4).fit(table())
        threads = joblib.Parallel(4)(joblib.delayed(n_threads)() for _ in range(4))
        print(max(threads) <= max(joblib.cpu_count() // 4, 1))
    """
    again = """
        from numba.core import event
        with event.install_recorder("numba:compile") as compiled:
            from helpers import estimators, table
            for name in ("nmf", "sliding", "blind"):
                estimators()[name].fit(table())
        print(len(compiled.buffer))
    """
    assert run_python(search, NUMBA_CACHE_DIR=str(tmp_path)) == "True"
    assert run_python(again, NUMBA_CACHE_DIR=str(tmp_path)) == "0"


def test_without_a_writable_cache_and_with_bounds_checked(tmp_path):
    """A file in place of each folder stops even a superuser from writing there."""
    package = tmp_path / "skipalm"
    shutil.copytree(
        Path(skipalm.__file__).parent,
        package,
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for folder in [package, *filter(Path.is_dir, package.iterdir())]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__" / "cache")
    program = """
        import sys
        sys.path.insert(0, sys.argv[1])
        import numpy as np, skipalm
        from scipy import sparse
        from helpers import estimators, table

        X = np.tile(table(), (7, 3))
        for model in estimators().values():
            model.fit_transform(X)
        for options in ({"beta_loss": 1}, {"n_nonzero_H": 9, "n_nonzero_W": 2}):
            skipalm.SparseNMF(3, max_iter=3, **options).fit(sparse.csr_array(X))
        model = skipalm.ConvolutionalDictionaryLearning(5, boundary="circular")
        model.set_params(max_iter=6).fit_transform([X])
        skipalm.deblur(X, 5, data_weight=1e4, max_iter=3)
        print(skipalm.__file__)
    """
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    assert run_python(program, tmp_path, NUMBA_BOUNDSCHECK="1", **places).startswith(
        str(package)
    )
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.fixture
def ctrl_c():
    """Make Ctrl-C raise, as a process started in the background ignores it."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread receives Ctrl-C")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
@pytest.mark.parametrize("name", estimators())
def test_ctrl_c_stops_a_fit_and_keeps_the_earlier_model(name):
    running = threading.Event()

    def inertia(k):
        running.set()
        return 0.5

    def interrupt():
        running.wait()
        time.sleep(0.1)
        signal.raise_signal(signal.SIGINT)

    larger = np.tile(table(), (60, 20))
    estimators()[name].fit(larger)  # Numba's compiler can swallow an interrupt.
    model = estimators()[name].fit(table())
    state, params = pickle.dumps(model), model.get_params()
    model.set_params(max_iter=10**4, tol=0, inertia=inertia)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(larger)
    assert pickle.dumps(model.set_params(**params)) == state
