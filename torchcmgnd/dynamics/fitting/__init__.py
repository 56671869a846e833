"""Estimating a score-driven model, for each series alone or for a pool."""
