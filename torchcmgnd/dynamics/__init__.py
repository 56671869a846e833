"""Mixtures whose parameters move with the score of their own likelihood."""

from .api import fit_dynamic
from .process import Filtered, ScoreDriven
from .result import DynamicFit

__all__ = ["DynamicFit", "Filtered", "ScoreDriven", "fit_dynamic"]
