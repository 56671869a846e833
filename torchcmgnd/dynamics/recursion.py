"""The score-driven update, written once for one day or for all days at a time.

The state is each path's distance from its long-run level, ``f[t] - omega``. Time is the last axis:
S series, K components, P paths and T days.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.autodiff import grad
from ..model.family import Family
from ..model.parameters import LOC, SCALE, WEIGHT, table_of
from ..model.q_function import constant_term, data_term
from .paths import NU, Path

SCORE_BOUND = 8.0
STATE_BOUND = 20.0
_CUSP_RADIUS = 0.25  # in scales: a location's score comes from a density rounded this much


class Coefficients(NamedTuple):
    """Long-run levels, each (S, K, 1), and each path's dynamics, (S, P, 1).

    The last axis may also be T, with a copy for each day.
    """

    log_weight: Tensor
    loc: Tensor
    log_scale: Tensor
    log_nu: Tensor
    alpha: Tensor
    beta: Tensor
    leverage: Tensor

    def take(self, rows: Tensor | slice) -> "Coefficients":
        return Coefficients(*(t[rows] for t in self))


class Days(NamedTuple):
    """Observations in time order, each (S, T)."""

    x: Tensor  # any finite number where missing
    w: Tensor  # zero where missing, and below one on a stale day
    present: Tensor

    def take(self, rows: Tensor | slice, days: slice = slice(None)) -> "Days":
        return Days(*(t[rows, days] for t in self))


def _bounded(u: Tensor) -> Tensor:
    return SCORE_BOUND * torch.tanh(u / SCORE_BOUND)


@dataclass(frozen=True)
class Recursion:
    """A family, and the paths that move its mixture's parameters."""

    family: Family
    paths: tuple[Path, ...]

    def parameters(self, c: Coefficients, state: Tensor) -> list[Tensor]:
        """Return weights, loc, scale and nu, each broadcastable to (S, K, T)."""
        rows, k = list(c[:4]), c.loc.shape[1]
        for path, offset in zip(self.paths, state.split(1, 1), strict=True):
            if len(path.members) < k:
                offset = offset * offset.new_tensor([[i in path.members] for i in range(k)])
            if path.row == LOC:
                offset = offset * (c.log_weight.softmax(1) * c.log_scale.exp()).sum(1, keepdim=True)
            rows[path.row] = rows[path.row] + offset
        if any(path.row == NU for path in self.paths):
            shape = table_of(self.family).shapes[NU]
            rows[NU] = rows[NU].clamp(math.log(shape.lower), math.log(shape.upper))
        return [rows[WEIGHT].softmax(1), rows[LOC], rows[SCALE].exp(), rows[NU].exp()]

    def log_joint(
        self, parameters: list[Tensor], x: Tensor, radius: Tensor | None = None
    ) -> Tensor:
        """``log(pi_k * f_k(x_t))``, of shape (S, K, T); a ``radius`` rounds the cusp."""
        weight, loc, scale, nu = parameters
        x = x[:, None] if radius is None else loc + torch.hypot(x[:, None] - loc, radius)
        data = data_term(self.family, x, loc, 1 / scale, [nu])
        return data + constant_term(self.family, weight, scale, [nu])

    def step(
        self, c: Coefficients, state: Tensor, days: Days, differentiable: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return each day's weighted log-density (S, T), and the next day's state (S, P, T)."""
        state = state if state.requires_grad else state.detach().requires_grad_()
        parameters = weight, loc, scale, _ = self.parameters(c, state)
        log_density = self.log_joint(parameters, days.x).logsumexp(1)
        (score,) = grad(log_density, [state], again=differentiable)
        moves_loc = [[path.row == LOC] for path in self.paths]
        if self.family.cusp is not None and [True] in moves_loc:
            rounded = self.log_joint(parameters, days.x, _CUSP_RADIUS * scale).logsumexp(1)
            (smooth,) = grad(rounded, [state], again=differentiable)
            score = torch.where(days.present.new_tensor(moves_loc), smooth, score)
        push = c.alpha * _bounded(score)
        if any(path.leverage for path in self.paths):
            fall = ((weight * loc).sum(1) - days.x) / (weight * scale).sum(1)
            push = push + c.leverage * _bounded(fall)[:, None]
        following = (c.beta * state + days.w[:, None] * push).clamp(-STATE_BOUND, STATE_BOUND)
        return days.w * log_density, torch.where(days.present[:, None], following, state)
