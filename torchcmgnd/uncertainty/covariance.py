"""Sampling variances from the curvature of a log-likelihood."""

import math

import torch
from torch import Tensor

_LEAST_EIGENVALUE = 1e-7  # of the information at a unit diagonal; a smaller one is singular
_ULPS_OF_NOISE = 100  # and so is one within this many roundings of zero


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
    least = max(_LEAST_EIGENVALUE, _ULPS_OF_NOISE * torch.finfo(unit.dtype).eps)
    return torch.where(values.amin(-1)[:, None, None] > least, inverse, torch.nan)


def _logit_weight_variance(log_weights: Tensor, free: Tensor, block: Tensor) -> Tensor:
    """Variance of each weight's logit, from the covariance (P, K, K) of the free log-odds."""
    weights = log_weights.softmax(-1)
    shares = log_weights.masked_fill(~free, -math.inf).softmax(-1).nan_to_num(0.0)
    of_log_weights = (torch.diag_embed(torch.ones_like(shares)) - shares[:, None]) * free[:, None]
    jacobian = of_log_weights / torch.where(weights < 1, 1 - weights, 1.0)[..., None]
    return (jacobian @ block * jacobian).sum(-1)


def coordinate_errors(
    inverse: Tensor, reads: Tensor, log_weights: Tensor, free_weights: Tensor
) -> Tensor:
    """Return errors (P, D) from the free values' covariance, the weights' on the logit scale.

    ``reads`` (D, D) says which free value each coordinate reads, and ``free_weights`` (K,) marks
    the weights that are not fixed.
    """
    full, weights = reads @ inverse @ reads.mT, slice(log_weights.shape[-1])
    variance = full.diagonal(0, 1, 2).clone()
    variance[:, weights] = _logit_weight_variance(
        log_weights, free_weights, full[:, weights, weights]
    )
    return variance.clamp_min(0).sqrt()
