"""What the last few steps showed of the likelihood's curvature, beyond that of Q.

This is limited-memory BFGS with the ECM step as its first guess (Jamshidian and Jennrich, 1997).
It needs only gradients, so it suits the thousands of parameters that full scatters can have.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

DEPTH = 8  # steps remembered
_LONGEST_STRETCH = 3.0


class Secants(NamedTuple):
    """Past steps and the fall in the gradient over each, oldest first; zero where there is none."""

    steps: Tensor  # (P, DEPTH, D)
    falls: Tensor  # (P, DEPTH, D)

    @classmethod
    def none(cls, gradient: Tensor) -> "Secants":
        blank = gradient.new_zeros(len(gradient), DEPTH, gradient.shape[1])
        return cls(blank, blank)

    @property
    def empty(self) -> Tensor:
        """Which problems remember nothing."""
        return self.steps.abs().amax((1, 2)) == 0

    def updated(self, step: Tensor, fall: Tensor, useful: Tensor, forget: Tensor) -> "Secants":
        """Add a step where it is ``useful`` and the objective was concave along it."""
        bend = (step * fall).sum(-1, keepdim=True)
        useful = useful[:, None] & (bend > 0)
        kept = ~forget[:, None, None]
        return Secants(
            *(
                torch.cat([old[:, 1:], torch.where(useful, new * bend.rsqrt(), 0.0)[:, None]], 1)
                * kept
                for old, new in zip(self, (step, fall), strict=True)
            )
        )

    def direction(self, gradient: Tensor, first_guess: Callable[[Tensor], Tensor]) -> Tensor:
        """Run the two loops of the method as triangular solves. Each pair has product one."""
        products = self.steps @ self.falls.mT

        def solved(matrix: Tensor, vector: Tensor, upper: bool) -> Tensor:
            return torch.linalg.solve_triangular(matrix, vector, upper=upper, unitriangular=True)

        along = solved(products, self.steps @ gradient[..., None], upper=True)
        # Where components overlap, ECM steps are too short. The last secant tells by how much.
        fall = self.falls[:, -1]
        shortness = (fall * first_guess(fall)).sum(-1, keepdim=True)
        stretch = torch.where(shortness > 0, shortness.reciprocal().clamp(1, _LONGEST_STRETCH), 1.0)
        guess = stretch * first_guess(gradient - (along.mT @ self.falls)[:, 0])
        correction = solved(products.mT, along - self.falls @ guess[..., None], upper=False)
        return guess + (correction.mT @ self.steps)[:, 0]
