"""Sampling variances from the curvature of a log-likelihood."""

import math

import torch
from torch import Tensor

from ..model.index_map import NU, WEIGHT
from .objective import Objective
from .points import Points


def covariance(information: Tensor, active: Tensor, meat: Tensor | None) -> Tensor:
    """Invert ``information`` (P, D, D) over the ``active`` (P, D) values; NaN where it is singular.

    With ``meat``, the outer product of the scores, the result is the sandwich.
    """
    mask = active[:, None] & active[..., None]
    diagonal = information.diagonal(0, 1, 2)
    unit = torch.where(active & (diagonal > 0), diagonal, 1.0).rsqrt()
    units = unit[:, None] * unit[..., None]
    scaled = torch.where(mask, information * units, torch.diag_embed((~active).to(unit.dtype)))
    # Not every device has an eigensolver, and these matrices are tiny.
    values, vectors = (
        t.to(unit.device) for t in torch.linalg.eigh(scaled.nan_to_num(0, 0, 0).cpu())
    )
    inverse = (vectors / values[:, None]) @ vectors.mT * units * mask
    if meat is not None:
        inverse = inverse @ torch.where(mask, meat, 0.0) @ inverse
    regular = values[:, 0] > max(1e-7, 100 * torch.finfo(unit.dtype).eps)
    return torch.where(regular[:, None, None], inverse, torch.nan)


def at_bound(objective: Objective, theta: Tensor) -> Tensor:
    """Mark the shapes in ``theta`` (..., 4, K) that lie on a bound."""
    lower, upper = objective.bounds[:, NU].to(theta.dtype)
    return (theta[..., NU, :] <= lower + 1e-5) | (theta[..., NU, :] >= upper - 1e-5)


def _logit_weight_variance(log_weights: Tensor, block: Tensor) -> Tensor:
    """Variance of each weight's logit, from the covariance (P, K, K) of the log-weights."""
    k = log_weights.shape[-1]
    own = torch.eye(k, dtype=torch.bool, device=block.device)
    others = log_weights[:, None].masked_fill(own, -math.inf).softmax(-1)
    jacobian = own.to(block.dtype) - others if k > 1 else torch.zeros_like(block)
    return (jacobian @ block * jacobian).sum(-1)


def coordinate_errors(inverse: Tensor, ties: Tensor, log_weights: Tensor) -> Tensor:
    """Errors (P, D) from the free values' covariance; the first K are of the weights' logits."""
    full, k = ties @ inverse @ ties.mT, log_weights.shape[-1]
    variance = full.diagonal(0, 1, 2).clone()
    variance[:, :k] = _logit_weight_variance(log_weights, full[:, :k, :k])
    return variance.clamp_min(0).sqrt()


def standard_errors(objective: Objective, theta: Tensor, data: Points, sandwich: bool) -> Tensor:
    """Errors of logit weight, loc, log scale and log nu under the only model, as (series, 4, K)."""
    k, rows = objective.k, torch.arange(len(theta), device=theta.device)
    ties = objective.ties[0].to(theta.dtype)
    d = objective.derivatives(theta, data, rows, second_order=True)
    active = objective.free[0] & ~torch.nn.functional.pad(at_bound(objective, theta), (3 * k, 0))
    meat = None
    if sandwich:
        plain = Objective(objective.family, objective.models, objective.fixed, 0.0)
        meat = ties.mT @ plain.derivatives(theta, data, rows, second_order=False).outer @ ties
    inverse = covariance(ties.mT @ (d.outer + d.excess) @ ties, active, meat)
    return coordinate_errors(inverse, ties, theta[:, WEIGHT]).view_as(theta)
