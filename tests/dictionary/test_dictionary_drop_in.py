"""Scikit-learn's installed tests of DictionaryLearning and SparseCoder, on ours."""

import pytest
from helpers import scikit_learn_tests
from sklearn.decomposition import SparseCoder

from skipalm import ConvolutionalDictionaryLearning, ConvolutionalSparseCoder

EXCEPTIONS = {
    "test_dict_learning_lars_positive_parameter": (
        "an error turned into a success: fit_algorithm changes nothing, so it cannot "
        "rule out positive_code"
    ),
}
CODER_FITS = not isinstance(getattr(SparseCoder, "n_components_", None), property)
if not CODER_FITS:
    EXCEPTIONS |= dict.fromkeys(
        [
            "test_sparse_coder_estimator_clone",
            "test_sparse_coder_n_features_in",
        ],
        "an older SparseCoder had fitted attributes before fit",
    )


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
if not CODER_FITS:  # Its case of the coder then has atoms of another width than X.
    del globals()["test_get_feature_names_out"]
