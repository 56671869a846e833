"""The built-in families, and the checks on a user's own."""

import torch
from torch import Tensor

from ..distributions import FromDensity, GeneralizedNormal, LocationScale, StudentT
from ..distributions.generalized_normal import gnd_log_constant
from ..distributions.special import student_log_constant, student_log_kernel
from .family import Family, Shape, domain


class GND(Family):
    """Generalized normal components."""

    name = "gnd"
    shape = Shape(0.2, 50.0, starts=(2.0, 1.35, 0.75))
    cusp: float | None = 1.0

    def log_kernel(self, z: Tensor, nu: Tensor) -> Tensor:
        exponent = nu * z.log()
        # Beyond exp(30) the density is nil anyway, and the derivatives would overflow float32.
        return -torch.exp(exponent - (exponent.detach() - 30).relu_())

    def log_constant(self, nu: Tensor) -> Tensor:
        return gnd_log_constant(nu)

    def penalty(self, nu: Tensor) -> Tensor:
        return 0.5 * (torch.log(nu / 2).relu() / 0.5) ** 2

    def shape_step(self, nu: Tensor) -> Tensor:
        return torch.exp(-nu)

    def component(self, loc: Tensor, scale: Tensor, nu: Tensor) -> LocationScale:
        return GeneralizedNormal(loc, scale, nu, validate_args=False)


class Normal(GND):
    """The GND at shape 2, whose scale is ``sqrt(2)`` standard deviations."""

    name = "normal"
    shape = Shape(2.0, 2.0)
    cusp = None

    def log_kernel(self, z: Tensor, nu: Tensor) -> Tensor:
        return -(z * z)


class Laplace(GND):
    """The GND at shape 1."""

    name = "laplace"
    shape = Shape(1.0, 1.0)

    def log_kernel(self, z: Tensor, nu: Tensor) -> Tensor:
        return -z


class T(Family):
    """Student t components. The likelihood levels off as nu grows, so it needs no penalty."""

    name = "t"
    shape = Shape(0.5, 1000.0, starts=(15.0, 5.0, 2.5))

    def log_kernel(self, z: Tensor, nu: Tensor) -> Tensor:
        return student_log_kernel(z, nu)

    def log_constant(self, nu: Tensor) -> Tensor:
        return student_log_constant(nu)

    def component(self, loc: Tensor, scale: Tensor, nu: Tensor) -> LocationScale:
        return StudentT(loc, scale, nu, validate_args=False)


BUILT_IN = {family.name: family for family in (GND(), Normal(), Laplace(), T())}

FamilyLike = str | Family | type[Family]


def resolve_family(family: FamilyLike) -> Family:
    """Look up a built-in family by name, or check that a user's own is a density."""
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if not isinstance(family, Family):
        if isinstance(family, str) and family.lower() in BUILT_IN:
            return BUILT_IN[family.lower()]
        raise ValueError(f"unknown family {family!r}: use {', '.join(BUILT_IN)} or a Family")
    if family.name in BUILT_IN and type(family) is type(BUILT_IN[family.name]):
        return family
    if not family.name or family.name in BUILT_IN:
        raise ValueError(f"{type(family).__name__} needs a name of its own")
    nu = torch.tensor(domain(family).starts, dtype=torch.float64, device="cpu")
    mass = FromDensity(family._log_density, 0.0, 1.0, nu).total_mass()
    if not ((mass - 1).abs() < 1e-3).all():
        raise ValueError(
            f"the density of family {family.name!r} integrates to {mass[1]:.4g}, not 1: "
            "log_kernel plus log_constant must be a normalised log-density"
        )
    return family
