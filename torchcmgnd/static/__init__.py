"""Fitting static mixtures: from a model and data to a `Fit`."""
