"""Named tuples of tensors, perhaps nested, whose first axis lists the problems."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

_Batch = TypeVar("_Batch", bound=tuple)

_CPU_TILE, _ACCELERATOR_TILE = 2**18, 2**23


def tile_size(device: torch.device) -> int:
    """Observations times components in one pass: cache-sized on a CPU, large on an accelerator."""
    return _CPU_TILE if device.type == "cpu" else _ACCELERATOR_TILE


def each(function: Callable[..., Any], first: _Batch, *others: _Batch) -> _Batch:
    """Apply a function to the matching tensors of some batches."""
    return type(first)(
        *(
            function(*fields) if isinstance(fields[0], Tensor) else each(function, *fields)
            for fields in zip(first, *others, strict=True)
        )
    )


def take(batch: _Batch, index: Tensor) -> _Batch:
    """Keep some of the problems."""
    return each(lambda t: t.index_select(0, index), batch)


def join(*batches: _Batch) -> _Batch:
    """Put batches end to end."""
    return batches[0] if len(batches) == 1 else each(lambda *parts: torch.cat(parts), *batches)


def added(parts: Sequence[_Batch]) -> _Batch:
    """Add up the sums of separate tiles."""
    return parts[0] if len(parts) == 1 else each(lambda *terms: sum(terms), *parts)


def choose(condition: Tensor, chosen: _Batch, other: _Batch) -> _Batch:
    """Take each problem from ``chosen`` where ``condition`` holds, and else from ``other``."""

    def where(a: Tensor, b: Tensor) -> Tensor:
        return a if a is b else torch.where(condition.view(-1, *[1] * (a.dim() - 1)), a, b)

    return each(where, chosen, other)
