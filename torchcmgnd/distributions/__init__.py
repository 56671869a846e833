"""Torch distributions and the special functions behind them."""

from .elliptical import EllipticalGND, EllipticalT
from .elliptical_mixture import EllipticalMixture
from .generalized_normal import GeneralizedNormal
from .location_scale import LocationScale
from .mixture import GNDMixture, Mixture
from .numerical import FromDensity
from .student_t import StudentT
from .two_piece import SkewedGeneralizedNormal, SkewedStudentT

__all__ = [
    "EllipticalGND",
    "EllipticalMixture",
    "EllipticalT",
    "FromDensity",
    "GNDMixture",
    "GeneralizedNormal",
    "LocationScale",
    "Mixture",
    "SkewedGeneralizedNormal",
    "SkewedStudentT",
    "StudentT",
]
