"""Tests between fitted models, and of their fit."""

from .goodness import goodness_of_fit
from .likelihood_ratio import bootstrap_likelihood_ratio_test, likelihood_ratio_test

__all__ = ["bootstrap_likelihood_ratio_test", "goodness_of_fit", "likelihood_ratio_test"]
