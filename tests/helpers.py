"""Tools that several test modules share."""

import importlib.util
import inspect
import re
from unittest import mock

import numpy as np
import pytest
import sklearn.decomposition
from scipy import special


def scikit_learn_tests(module_name, substitutes, pattern, exceptions):
    """Load installed tests of ``sklearn.decomposition`` with our names in place.

    Return the tests whose source matches ``pattern``. ``exceptions`` maps the name of
    a test that cannot pass to the reason.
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
    for name in tests.keys() & exceptions.keys():
        tests[name] = pytest.mark.xfail(reason=exceptions[name])(tests[name])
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
