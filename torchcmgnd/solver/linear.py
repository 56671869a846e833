"""Many small positive definite systems at once."""

import torch
from torch import Tensor

from ..fusion import fusing

# These solve a batch in one call. MPS solves triangular systems one matrix at a time. The
# choice never depends on the batch's size: a fit's rounding mustn't depend on its neighbours.
_DEVICES_WITH_A_LIBRARY = ("cpu", "cuda")
# Whoever compiles has many systems, and up to this size eliminating them together beats LAPACK.
_SMALL = 24


def _by_cholesky(preferred: Tensor, fallback: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    factors, errors = torch.linalg.cholesky_ex(torch.stack([preferred, fallback]))
    (of_preferred, of_fallback), indefinite = factors, errors[0] > 0
    factor = torch.where(indefinite[:, None, None], of_fallback, of_preferred)
    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0], indefinite


def _by_elimination(preferred: Tensor, fallback: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Gaussian elimination, which needs no pivoting in a positive definite matrix.

    The problems go on the last axis, so that each step is one elementwise operation on them all.
    """
    count, size = vector.shape
    system = vector.new_empty(size, size + 1, 2, count)
    system[:, :size, 0], system[:, :size, 1] = preferred.permute(1, 2, 0), fallback.permute(1, 2, 0)
    system[:, size] = vector.T[:, None]
    for i in range(size - 1):
        row = system[i, i + 1 :]
        system[i + 1 :, i + 1 :].addcmul_((row[:-1] / system[i, i])[:, None], row, value=-1)
    pivots = system.diagonal(0, 0, 1).movedim(-1, 0)
    solution = system[:, size]
    for i in reversed(range(size)):
        solution[:i].addcmul_(system[:i, i], solution[i].div_(pivots[i]), value=-1)
    indefinite = ~(pivots[:, 0].amin(0) > 0)
    return torch.where(indefinite, solution[:, 1], solution[:, 0]).T.contiguous(), indefinite


def solve(preferred: Tensor, fallback: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Solve with the preferred matrix where it is positive definite, and tell where it is not.

    The matrices are (P, D, D), and the vector and the solution (P, D).
    """
    device = vector.device.type
    many = device == "cpu" and fusing() and vector.shape[1] <= _SMALL
    method = _by_cholesky if device in _DEVICES_WITH_A_LIBRARY and not many else _by_elimination
    solution, indefinite = method(preferred, fallback, vector)
    return solution.nan_to_num(0.0, 0.0, 0.0), indefinite
