"""The ECM step: the gradient of Q on the free values, divided by Q's curvature, block by block.

For a location and a scatter this is the fixed point of `objective`, shortened where the tails are
lighter than a normal's and the whole of it would overshoot. For the weights, scales and shapes it
is a Newton step. Tied components add their gradients and their curvatures.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...distributions.matrices import (
    cholesky,
    diagonal,
    inverse,
    solved,
    squared,
    times,
    transposed,
)
from ...model.autodiff import grad
from .objective import Objective, Radial, RadialSums, Sums
from .space import LEVEL, LOG_NU, ON_BOUND, Blocks, Problems, Space

# The largest correlation allowed between a radius and a shape, where Q is not concave in them.
_MAX_CORRELATION = 0.95
# A step goes this share of the way to the scatter's fixed point, which may be singular.
_SCATTER_REACH = 0.999


class Slope(NamedTuple):
    """The objective at each problem, its gradient, and the curvature of Q."""

    value: Tensor  # (P,) -inf where it is not a number
    gradient: Tensor  # (P, D) flat `Blocks`, zero in what is not moving
    moving: Tensor  # (P, 3K) one for the free entries of theta that no bound holds
    theta_factor: Tensor  # (P, 3K, 3K) Cholesky factor of the curvature
    loc_factor: Tensor  # (P, K, p, p) likewise
    scatter_curvature: Tensor  # (P, K)
    thickness: Tensor  # (P,) about the least width of any component in any direction


def slope_at(objective: Objective, problems: Problems) -> Slope:
    """Make one pass over the data."""
    space = objective.space
    whitening, radial = inverse(problems.factor), objective.radial(problems)
    sums = objective.sums(problems, whitening, radial)
    # The exponent of the power law that the kernel follows, on average: nu itself for a GND.
    trace = diagonal(sums.moments.second).sum(-1) + torch.finfo(space.dtype).tiny
    excess_power = (sums.radial.radius_curvature / trace - 2).clamp_min(0)

    in_theta, theta_curvature = _theta_block(space, problems, radial, sums.radial)
    in_loc, loc_curvature = _loc_block(space, problems, whitening, sums, excess_power)
    in_scatter, scatter_curvature = _scatter_block(space, problems, sums, trace, excess_power)
    value, gradient = sums.radial.value, Blocks(in_theta, in_loc, in_scatter)
    if objective.log_prior is not None:
        step = torch.zeros_like(gradient.flat(), requires_grad=True)
        prior = objective.log_prior(space.move(problems, step))
        (in_prior,) = grad(prior, [step])
        value, gradient = value + prior.detach(), space.blocks(gradient.flat() + in_prior)
        gradient = gradient._replace(scatter=_admissible(space, gradient.scatter))

    theta, in_theta = problems.theta, gradient.theta
    room = torch.where(in_theta > 0, space.upper - theta, theta - space.lower).flatten(1)
    moving = space.theta_ties[problems.model].diagonal(0, 1, 2) * (room > ON_BOUND)
    in_theta = in_theta.flatten(1) * moving
    # The gradient's size as a ridge keeps a step below about one, and vanishes at an optimum.
    ridge = in_theta.abs() / 2 + torch.finfo(space.dtype).eps + (1 - moving)
    theta_curvature = theta_curvature * moving[:, None] * moving[..., None] + ridge.diag_embed()
    flat = gradient._replace(theta=in_theta).flat()
    return Slope(
        (value + 0 * flat.sum(1)).nan_to_num(-torch.inf, -torch.inf, -torch.inf),
        flat,
        moving,
        cholesky(theta_curvature),
        cholesky(loc_curvature),
        scatter_curvature,
        thickness(radial, whitening),
    )


def thickness(radial: Radial, whitening: Tensor) -> Tensor:
    """Return about the least width of any component in any direction, in the data's spread."""
    return (radial.log_radius.exp() / whitening.flatten(2).norm(dim=-1)).amin(-1)


def _theta_block(
    space: Space, problems: Problems, radial: Radial, sums: RadialSums
) -> tuple[Tensor, Tensor]:
    """Carry Q's derivatives in the log-weights, log-radii and log-shapes to the free theta."""
    model = problems.model
    # The free weights share a fixed total, which gives each its expected part of their gradient.
    free = space.free_weights[model]
    weight = free * radial.log_weight.exp()
    share = weight / weight.sum(-1, keepdim=True).clamp_min(torch.finfo(space.dtype).tiny)
    expected = share * (free * sums.slope.log_weight).sum(-1, keepdim=True)
    gradient = torch.cat(sums.slope._replace(log_weight=sums.slope.log_weight - expected), 1)

    in_radius, in_nu = sums.radius_curvature.abs(), sums.nu_curvature.abs()
    separate = Radial(torch.minimum(expected, sums.slope.log_weight), in_radius, in_nu)
    curvature = torch.cat(separate, 1).diag_embed()
    jacobian = space.theta_ties[model]
    if space.tails.free_nu:
        levels, shapes = (slice(row * space.k, (row + 1) * space.k) for row in (LEVEL, LOG_NU))
        most = _MAX_CORRELATION * (in_radius * in_nu).sqrt()
        crossed = sums.cross_curvature.clamp(-most, most).diag_embed()
        curvature[:, levels, shapes] = curvature[:, shapes, levels] = crossed
        # Under a tied or fixed scale, a shape also moves the radii.
        drift = space.drift(radial.log_nu)
        drift = drift.diag_embed() - space.scale_mean[model] * drift[:, None]
        jacobian[:, levels] += drift @ jacobian[:, shapes]
    gradient = (gradient[:, None] @ jacobian).view_as(problems.theta)
    return gradient, jacobian.mT @ curvature @ jacobian


def _loc_block(
    space: Space, problems: Problems, whitening: Tensor, sums: Sums, excess_power: Tensor
) -> tuple[Tensor, Tensor]:
    """Pool the pulls on each location, in the frame of its group's first member."""
    reads = space.loc_reads[problems.model]
    leading = (reads @ problems.factor.flatten(2)).view_as(whitening)
    back = transposed(times(whitening, leading))
    gradient = reads.mT @ times(back, sums.moments.first[..., None])[..., 0]
    stiffness = sums.moments.pull * (1 + excess_power / space.p) + torch.finfo(space.dtype).eps
    own = stiffness[..., None] * squared(back).flatten(2)
    idle = (1 - reads.diagonal(0, 1, 2))[..., None, None] * space.identity
    return gradient, (reads.mT @ own).view_as(whitening) + idle


def _scatter_block(
    space: Space, problems: Problems, sums: Sums, trace: Tensor, excess_power: Tensor
) -> tuple[Tensor, Tensor]:
    """Pool the second moments of each scatter. The step's length is ``(p + 2) / (p + nu)``."""
    reads = space.scatter_reads[problems.model].mT
    second = (reads @ sums.moments.second.flatten(2)).view_as(sums.moments.second)
    stiffness = trace / (2 * space.p) * (1 + excess_power / (space.p + 2)) / _SCATTER_REACH
    curvature = (reads * stiffness[:, None]).sum(-1) + torch.finfo(space.dtype).eps
    return _admissible(space, second) / 2, curvature


def _admissible(space: Space, matrix: Tensor) -> Tensor:
    """Keep the part of a change in a scatter that its structure and its determinant allow."""
    if space.structure == "spherical":
        return torch.zeros_like(matrix)
    mean = diagonal(matrix).mean(-1)[..., None, None]
    return (matrix + transposed(matrix)) / 2 - mean * space.identity


def ecm_step(space: Space, slope: Slope, gradient: Tensor) -> Tensor:
    """Divide a flat gradient by the curvature of Q."""
    blocks = space.blocks(gradient)
    step = Blocks(
        solved(slope.theta_factor, blocks.theta.flatten(1) * slope.moving),
        solved(slope.loc_factor, blocks.loc),
        blocks.scatter / slope.scatter_curvature[..., None, None],
    )
    return step.flat()
