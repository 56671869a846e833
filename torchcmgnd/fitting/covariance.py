"""Sampling variances from the curvature of a log-likelihood."""

import torch
from torch import Tensor

NEAR_BOUND = 1e-6  # a coordinate this close to its bound is held there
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
