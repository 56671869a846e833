"""The one way in which the package calls autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class _WeightedRoot(torch.autograd.Function):
    """Seeds a backward pass with weights, as ``grad_outputs`` would without importing sympy."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, weight: Tensor) -> Tensor:
        ctx.weight = weight
        return output.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None]:
        return ctx.weight, None


def grad(
    output: Tensor,
    inputs: Sequence[Tensor],
    weight: Tensor | None = None,
    again: bool = False,
    last: bool = False,
) -> tuple[Tensor, ...]:
    """Gradient of ``sum(weight * output)``: zero for inputs that it doesn't depend on.

    With ``again`` the result can be differentiated in turn. The ``last`` pass through a graph frees
    it on the way, so that its memory is reused while it is still in the cache.
    """
    if not output.requires_grad:
        return tuple(torch.zeros_like(t) for t in inputs)
    total = output.sum() if weight is None else _WeightedRoot.apply(output, weight)
    slopes = torch.autograd.grad(
        total, inputs, retain_graph=not last, create_graph=again, allow_unused=True
    )
    return tuple(
        torch.zeros_like(t) if s is None else s for t, s in zip(inputs, slopes, strict=True)
    )


def jacobian_of(
    function: Callable[[Tensor, Tensor], Tensor], point: Tensor, rows: Tensor, n: int
) -> Tensor:
    """Differentiate ``function(point, rows)`` (S, n) as (S, n, D), by one pass over n copies."""
    copies = point.detach().repeat_interleave(n, 0).requires_grad_()
    values = function(copies, rows.repeat_interleave(n))
    (slopes,) = grad(values.view(-1, n, n).diagonal(0, 1, 2), [copies])
    return slopes.view(len(point), n, -1)
