"""Mixtures whose parameters move with the score of their own likelihood."""

from ..results.forecasting.filtered import Filtered
from .api import fit_dynamic, fit_panel, select_dynamic
from .forecasts.score_driven import ScoreDriven
from .model.rules import UpdateRule
from .result import DynamicFit

__all__ = [
    "DynamicFit",
    "Filtered",
    "ScoreDriven",
    "UpdateRule",
    "fit_dynamic",
    "fit_panel",
    "select_dynamic",
]
