"""Mixtures whose parameters move with the score of their own likelihood."""

from .api import fit_dynamic, fit_panel, select_dynamic
from .filtered import Filtered
from .result import DynamicFit
from .rules import UpdateRule
from .score_driven import ScoreDriven

__all__ = [
    "DynamicFit",
    "Filtered",
    "ScoreDriven",
    "UpdateRule",
    "fit_dynamic",
    "fit_panel",
    "select_dynamic",
]
