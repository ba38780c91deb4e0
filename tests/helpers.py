"""Tools that several test modules share."""

import importlib.util
import inspect
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import sklearn.decomposition
from scipy import special

import skipalm

PACKAGE = Path(skipalm.__file__).parent


def _only_ours(mark):
    """Return a mark without the cases whose first value is ``MiniBatchNMF``."""
    if mark.name != "parametrize":
        return mark
    names, cases = mark.args
    foreign = sklearn.decomposition.MiniBatchNMF
    kept = [
        c for c in cases if (c[0] if type(c) in (list, tuple) else c) is not foreign
    ]
    return pytest.mark.parametrize(names, kept, **mark.kwargs).mark


def scikit_learn_tests(module_name, substitutes, pattern, exceptions):
    """Load installed tests of ``sklearn.decomposition`` with our names in place.

    Return the tests whose source matches ``pattern``. ``exceptions`` maps the name of
    a test that cannot pass to the reason. Cases of classes that we do not replace are
    left out.
    """
    spec = importlib.util.find_spec(f"sklearn.decomposition.tests.{module_name}")
    module = importlib.util.module_from_spec(spec)
    with mock.patch.multiple(sklearn.decomposition, **substitutes):
        spec.loader.exec_module(module)
    tests = {
        name: test
        for name, test in vars(module).items()
        if name.startswith("test_") and re.search(pattern, inspect.getsource(test))
    }
    assert len(tests) > 10
    for test in tests.values():
        test.pytestmark = [_only_ours(m) for m in getattr(test, "pytestmark", [])]
    for name in tests.keys() & exceptions.keys():
        tests[name] = pytest.mark.xfail(reason=exceptions[name], strict=True)(
            tests[name]
        )
    return tests


def beta_divergence(X, model, beta):
    """Return the textbook divergence, over the entries that are not NaN."""
    x, y = X[~np.isnan(X)].astype(float), model[~np.isnan(X)].astype(float)
    if beta == 1:
        return special.kl_div(x, y).sum()
    if beta == 0:
        return np.sum(x / y - np.log(x / y) - 1)
    cross = x[x > 0] @ y[x > 0] ** (beta - 1)
    return (np.sum(x**beta + (beta - 1) * y**beta) - beta * cross) / (beta * (beta - 1))


def table(seed=0):
    """Return small whole numbers that every dtype holds exactly, in blurred steps."""
    steps = np.repeat(np.random.default_rng(seed).integers(0, 20, (12, 6)), 5, axis=1)
    return (steps + np.roll(steps, 1, axis=1) + np.roll(steps, 2, axis=1)).astype(float)


def estimators(**options):
    """Return a quick estimator of each kind, for a ``table``."""
    options = {"max_iter": 12, "random_state": 0, **options}
    return {
        "nmf": skipalm.SparseNMF(3, **options),
        "kl": skipalm.SparseNMF(3, beta_loss=1, **options),
        "full": skipalm.ConvolutionalDictionaryLearning(3, **options),
        "sliding": skipalm.ConvolutionalDictionaryLearning(
            3, kernel_size=(5,), **options
        ),
        "blind": skipalm.BlindDeconvolver((5,), data_weight=1e4, **options),
    }


each_estimator = pytest.mark.parametrize(
    "model", estimators().values(), ids=estimators()
)


def run_python(program, *arguments, **environment):
    """Run a program that can import these helpers, and return what it prints."""
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(
            map(str, [Path(__file__).parent, PACKAGE.parent])
        ),
        **environment,
    }
    command = [sys.executable, "-c", textwrap.dedent(program), *map(str, arguments)]
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
