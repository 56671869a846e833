"""Square matrices (..., p, p), of which a diagonal one may be held as a column (..., p, 1).

The column makes the work and the memory linear in ``p``. Each function keeps the form it is given.
"""

import math
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

_Array = TypeVar("_Array", Tensor, np.ndarray)


def is_diagonal(matrix: Tensor | np.ndarray) -> bool:
    return matrix.shape[-1] == 1


def times(matrix: _Array, other: _Array) -> _Array:
    """Multiply by vectors (..., p, n), or by a matrix in the same form."""
    return matrix * other if is_diagonal(matrix) else matrix @ other


def transposed(matrix: _Array) -> _Array:
    return matrix if is_diagonal(matrix) else matrix.swapaxes(-1, -2)


def squared(factor: _Array) -> _Array:
    """Multiply by its own transpose."""
    return times(factor, transposed(factor))


def diagonal(matrix: _Array) -> _Array:
    """Return the diagonal, as (..., p)."""
    return matrix[..., 0] if is_diagonal(matrix) else matrix.diagonal(0, -2, -1)


def outer(left: _Array, right: _Array, only_diagonal: bool) -> _Array:
    """Sum the outer products of vectors (..., p, n)."""
    return (left * right).sum(-1)[..., None] if only_diagonal else left @ right.swapaxes(-1, -2)


def dense(matrix: Tensor) -> Tensor:
    """Return the form (..., p, p)."""
    return matrix[..., 0].diag_embed() if is_diagonal(matrix) else matrix


def identity_like(matrix: Tensor) -> Tensor:
    if is_diagonal(matrix):
        return matrix.new_ones(matrix.shape[-2:])
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def cholesky(matrix: Tensor) -> Tensor:
    """Return lower factors, NaN where a matrix is not positive definite."""
    if is_diagonal(matrix):
        return matrix.masked_fill(matrix <= 0, math.nan).sqrt()
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failed[..., None, None] > 0, math.nan)


def inverse(factor: Tensor) -> Tensor:
    """Invert lower factors."""
    if is_diagonal(factor):
        return factor.reciprocal()
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)


def solved(factor: Tensor, vector: Tensor) -> Tensor:
    """Divide vectors (..., p) by the matrices that have these lower factors."""
    if is_diagonal(factor):
        return vector / factor[..., 0].square()
    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]


def unit_determinant(factor: Tensor) -> Tensor:
    """Rescale lower factors to determinant 1."""
    return factor / diagonal(factor).log().mean(-1).exp()[..., None, None]
