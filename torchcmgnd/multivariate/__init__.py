"""Constrained mixtures of elliptical components, for several variables at once."""

from .api import fit, select
from .result import MultivariateFit

__all__ = ["MultivariateFit", "fit", "select"]
