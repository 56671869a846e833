"""Torch distributions and the special functions behind them."""

from .generalized_normal import GeneralizedNormal
from .location_scale import LocationScale
from .mixture import GNDMixture, Mixture
from .numerical import FromDensity
from .student_t import StudentT

__all__ = ["FromDensity", "GNDMixture", "GeneralizedNormal", "LocationScale", "Mixture", "StudentT"]
