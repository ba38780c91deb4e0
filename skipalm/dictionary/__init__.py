"""Convolutional dictionary learning."""

from ._estimator import ConvolutionalDictionaryLearning

__all__ = ["ConvolutionalDictionaryLearning"]
