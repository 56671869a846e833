"""What a component family has to say about itself."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..distributions import FromDensity, LocationScale, Mixture


@dataclass(frozen=True)
class Shape:
    """Domain of a family's shape parameter ``nu``, which is positive.

    Parameters
    ----------
    lower, upper : float
        Bounds of the search. Equal bounds fix the shape.
    starts : tuple of three floats, optional
        Shapes to start from: light-tailed, typical and heavy-tailed. By default they are spread
        between the bounds on the log scale.
    """

    lower: float
    upper: float
    starts: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.lower <= self.upper < math.inf:
            raise ValueError("a shape needs bounds with 0 < lower <= upper < infinity")
        spread = [self.lower * (self.upper / self.lower) ** f for f in (0.7, 0.5, 0.3)]
        object.__setattr__(self, "starts", tuple(self.starts or spread))
        if len(self.starts) != 3 or not all(self.lower <= s <= self.upper for s in self.starts):
            raise ValueError("a shape needs three starts between its bounds")


class Family:
    """A location-scale family of components, with at most one shape parameter.

    Subclass it, set ``name`` and write `log_kernel`. With ``z = (x - loc) / scale``, a component's
    log-density is ``log_kernel(z, nu) + log_constant(nu) - log(scale)``. Derivatives come from
    autograd; the cdf, quantiles, moments and draws come from quadrature unless `component` is
    overridden.

    Attributes
    ----------
    name : str
        Shown in tables, and the key under which fits are saved.
    shape : Shape or None
        Domain of ``nu``. None means that there is no shape, and ``nu`` can be ignored.
    cusp : float or None
        For a symmetric density that is not smooth at its centre, the shape at and below which the
        centre is a corner. `log_kernel` is then given ``|z| > 0``.

    Examples
    --------
    >>> class Logistic(Family):
    ...     name = "logistic"
    ...
    ...     def log_kernel(self, z, nu):
    ...         return -z - 2 * torch.nn.functional.softplus(-z)
    """

    name: str = ""
    shape: Shape | None = None
    cusp: float | None = None

    def log_kernel(self, z: Tensor, nu: Tensor) -> Tensor:
        """Return the standard log-density less `log_constant`, elementwise."""
        raise NotImplementedError(f"{type(self).__name__} must define log_kernel(z, nu)")

    def log_constant(self, nu: Tensor) -> Tensor:
        """Return terms free of ``z``, which are faster here than in the kernel."""
        return torch.zeros_like(nu)

    def penalty(self, nu: Tensor) -> Tensor:
        """Return what one component's shape costs the log-likelihood at ``nu_penalty=1``."""
        return torch.zeros_like(nu)

    def shape_step(self, nu: Tensor) -> Tensor:
        """Return the share of the shape's Newton-Raphson step that ``method="ecm"`` takes."""
        return torch.ones_like(nu)

    def component(self, loc: Tensor, scale: Tensor, nu: Tensor) -> LocationScale:
        """Return the distribution of components with these parameters."""
        return FromDensity(self._log_density, loc, scale, nu, validate_args=False)

    def _log_density(self, z: Tensor, nu: Tensor) -> Tensor:
        if self.cusp is not None:
            z = z.abs() + torch.finfo(z.dtype).tiny
        return self.log_kernel(z, nu) + self.log_constant(nu)

    def __repr__(self) -> str:
        return f"<family {self.name!r}>"


def domain(family: Family) -> Shape:
    """Return the shape's domain, treating a family without a shape as fixed at one."""
    return family.shape or Shape(1.0, 1.0)


def has_free_shape(family: Family) -> bool:
    """Tell whether the family's shape is there to be estimated."""
    return domain(family).lower < domain(family).upper


def mixture(family: Family, parameters: Tensor) -> Mixture:
    """Return the mixture with weights, loc, scale and nu stacked as ``(..., 4, K)``."""
    weights, loc, scale, nu = parameters.unbind(-2)
    return Mixture(weights, family.component(loc, scale, nu), validate_args=False)
