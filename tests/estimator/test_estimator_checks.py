"""Scikit-learn's own checks, on every estimator."""

import pytest
from sklearn.utils import estimator_checks, get_tags

from skipalm import BlindDeconvolver, ConvolutionalDictionaryLearning, SparseNMF

ESTIMATORS = [
    BlindDeconvolver(),
    SparseNMF(),
    SparseNMF(solver="classic"),
    ConvolutionalDictionaryLearning(),
    ConvolutionalDictionaryLearning(kernel_size=3),
]
NMF_OPTIONS = [
    {"allow_negative": True},
    {"missing_values": 0},
    {"alpha_W": "auto"},
    {"sum_to_one": "codes"},
    {"sum_to_one": "components"},
    {"min_volume": "auto"},
    {"beta_loss": "kullback-leibler"},
]
NOT_IN_CHECK_ESTIMATOR = [
    "check_dataframe_column_names_consistency",
    "check_get_feature_names_out_error",
    "check_global_output_transform_pandas",
    "check_global_set_output_transform_polars",
    "check_set_output_transform",
    "check_set_output_transform_pandas",
    "check_set_output_transform_polars",
    "check_transformer_get_feature_names_out",
    "check_transformer_get_feature_names_out_pandas",
]


@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.parametrize("options", NMF_OPTIONS, ids=str)
def test_check_estimator_with_each_option_of_nmf(options):
    estimator_checks.check_estimator(SparseNMF(2, **options), on_skip=None)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
@pytest.mark.parametrize("check", NOT_IN_CHECK_ESTIMATOR)
def test_feature_names_and_set_output(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_no_tag_switches_checks_off(estimator):
    tags = get_tags(estimator)
    assert not (tags._skip_test or tags.no_validation or tags.non_deterministic)
    assert tags.input_tags.two_d_array
    assert tags.requires_fit
