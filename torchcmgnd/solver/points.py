"""Weighted points to fit: the sorted observations themselves, or a short summary of them."""

from typing import NamedTuple

import torch
from torch import Tensor


class Points(NamedTuple):
    """Rows of ascending points, padded at the end with the last point at weight zero."""

    x: Tensor  # (rows, N)
    w: Tensor  # (rows, N)
    width: Tensor | None = None  # (rows, N) half the interval that a summary's point stands for
    distinct: Tensor | None = None  # (rows, N) and the number of distinct observations in it

    def take(self, rows: Tensor, columns: slice = slice(None)) -> "Points":
        return Points(*(t if t is None else t[:, columns].index_select(0, rows) for t in self))  # type: ignore[arg-type]

    def to(self, dtype: torch.dtype) -> "Points":
        return Points(*(t if t is None else t.to(dtype) for t in self))  # type: ignore[arg-type]


def grid(like: Tensor, steps: int) -> Tensor:
    """Return ``steps`` evenly spaced levels strictly between 0 and 1."""
    return torch.arange(1, steps + 1, dtype=like.dtype, device=like.device) / (steps + 1)


def positions(w: Tensor, levels: Tensor) -> Tensor:
    """Index in each row of ``w`` at which its running share reaches each of ``levels``."""
    running = w.cumsum(-1)
    return torch.searchsorted(running, (levels * running[:, -1:]).contiguous())


def widest_gaps(data: Points, count: int) -> Tensor:
    """Index of the first point after each of the gaps most likely to separate clusters."""
    share = data.w.cumsum(-1)[:, :-1] / data.w.sum(-1, keepdim=True)
    score = data.x.diff() * (share * (1 - share)).abs()
    return torch.nn.functional.pad(score, (0, count)).topk(count).indices + 1


def bin_edges(data: Points, bins: int) -> Tensor:
    """Cut each row into ``bins`` runs, short in the tails; returns ``bins - 1`` first indices."""
    size = (data.w > 0).sum(-1, keepdim=True)
    n_gaps, n_tail = bins // 12, bins // 8
    n_bulk = bins - 1 - n_gaps - 2 * n_tail
    bulk = positions(data.w, torch.sin(torch.pi / 2 * grid(data.x, n_bulk + 2)[1:-1]) ** 2)
    # Beyond the bulk, runs shrink geometrically to the single most extreme observation.
    power = torch.arange(n_tail, dtype=data.x.dtype, device=data.x.device) / n_tail
    floor = torch.arange(1, n_tail + 1, device=data.x.device)
    left = (bulk[:, :1] ** power + 0.01).long().maximum(floor)
    right = size - ((size - bulk[:, -1:]) ** power + 0.01).long().maximum(floor)
    return torch.cat([left, bulk, right, widest_gaps(data, n_gaps)], -1).clamp_min(0).minimum(size)


def summarize(data: Points, edges: Tensor) -> Points:
    """Replace each run between ``edges`` by the two points that match its first three moments.

    A run of one or two observations is kept as it is.
    """
    (rows, n), bins = data.x.shape, edges.shape[1] + 1
    edges = edges.clamp(0, n).sort().values
    marks = edges.new_zeros(rows, n + 1).scatter_add_(1, edges, torch.ones_like(edges))
    run = marks[:, :n].cumsum(-1)
    first = torch.nn.functional.pad(edges, (1, 0))
    last = torch.nn.functional.pad(edges, (0, 1), value=n) - 1
    low = data.x.gather(1, first.clamp_max(n - 1))
    high = data.x.gather(1, last.clamp_min(0)).maximum(low)

    offset, term, sums = data.x - low.gather(1, run), data.w, []
    for _ in range(4):
        sums.append(term.new_zeros(rows, bins).scatter_add_(1, run, term))
        term = term * offset
    weight, squares = sums[0], torch.zeros_like(sums[0]).scatter_add_(1, run, data.w * data.w)
    mean, second, third = (s / weight.clamp_min(1e-30) for s in sums[1:])
    variance = (second - mean * mean).clamp_min(0)
    lean = (third - mean * (3 * variance + mean * mean)) / (2 * variance.clamp_min(1e-30))
    lean = lean.clamp(low - high, high - low)
    reach = (variance + lean * lean).sqrt()
    tilt = lean / reach.clamp_min(1e-30)
    x = (low + mean + lean)[..., None] + torch.stack([-reach, reach], -1)
    w = weight[..., None] * torch.stack([1 + tilt, 1 - tilt], -1) / 2
    width = (3**0.5 / 2 * variance.sqrt() * (last - first > 1)).clamp_min(1e-6)
    x = x.clamp(low[..., None], high[..., None])
    # A heavy tie counts as one observation, however many others share its run.
    distinct = (weight * weight / squares.clamp_min(1e-30) / 2).clamp_min(1)
    return Points(
        x.flatten(1), w.flatten(1), *(t.repeat_interleave(2, -1) for t in (width, distinct))
    )


def single_precision(points: Points) -> Points:
    """Round to float32, which is precise enough to compare starts."""
    return points._replace(x=points.x.clamp(-1e9, 1e9)).to(torch.float32)


def summary(data: Points, bins: int) -> Points:
    """Summarise each row by ``2 * bins`` points in float32."""
    data = single_precision(data)
    return summarize(data, bin_edges(data, bins))
