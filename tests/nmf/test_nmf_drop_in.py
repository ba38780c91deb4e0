"""Scikit-learn's installed tests of NMF, run on our class and function."""

import pytest
from helpers import scikit_learn_tests

import skipalm

pytestmark = pytest.mark.filterwarnings("ignore:.*components add nothing")
EXCEPTIONS = {
    "test_NMF_inverse_transform_Xt_deprecation": "the deprecated argument Xt, in 1.6",
    "test_parameter_checking": "an error turned into a success: 'cd' takes any loss",
    "test_nmf_custom_init_dtype_error": "an error turned into a success: mixed dtypes",
    "test_feature_names_out": "the class name, which is the prefix of the names",
    "test_nmf_n_components_auto": "a private part: it reads _n_components",
    "test_nmf_minibatchnmf_equivalence": "the iterates of scikit-learn's own solver",
    "test_nmf_multiplicative_update_sparse": (
        "its own iterates: beta = 2 must take the same steps as beta = 1.99999"
    ),
}

globals().update(
    scikit_learn_tests(
        "test_nmf",
        {
            "NMF": skipalm.SparseNMF,
            "non_negative_factorization": skipalm.non_negative_factorization,
        },
        r"\bNMF\b|non_negative_factorization",
        EXCEPTIONS,
    )
)
