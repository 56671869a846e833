"""Tests between fitted models, and of their fit."""

from .clustering import clustering_test
from .goodness import goodness_of_fit
from .likelihood_ratio import bootstrap_likelihood_ratio_test, likelihood_ratio_test

__all__ = [
    "bootstrap_likelihood_ratio_test",
    "clustering_test",
    "goodness_of_fit",
    "likelihood_ratio_test",
]
