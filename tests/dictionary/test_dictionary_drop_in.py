"""Scikit-learn's installed tests of DictionaryLearning and SparseCoder, on ours."""

import pytest
from helpers import scikit_learn_tests

from skipalm import ConvolutionalDictionaryLearning, ConvolutionalSparseCoder

EXCEPTIONS = {
    "test_dict_learning_lars_positive_parameter": (
        "an error turned into a success: fit_algorithm changes nothing, so it cannot "
        "rule out positive_code"
    ),
}


@pytest.fixture(autouse=True)
def dict_learning_uses_our_class(monkeypatch):
    target = "sklearn.decomposition._dict_learning.DictionaryLearning"
    monkeypatch.setattr(target, ConvolutionalDictionaryLearning)


globals().update(
    scikit_learn_tests(
        "test_dict_learning",
        {
            "DictionaryLearning": ConvolutionalDictionaryLearning,
            "SparseCoder": ConvolutionalSparseCoder,
        },
        r"\bDictionaryLearning\b|\bdict_learning\(|\bSparseCoder\(",
        EXCEPTIONS,
    )
)
