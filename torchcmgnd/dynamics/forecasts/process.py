"""The score-driven recursion at given values, as a `Process`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...data.days import Days
from ...model.parameters import LOC, Values
from ...results.forecasting.process import Process
from ..model import filters
from ..model.recursion import STATE_BOUND, Coefficients, Recursion


@dataclass(frozen=True, eq=False)
class ScoreProcess(Process):
    """Its state is each path's distance from its long-run level."""

    recursion: Recursion
    looped: bool = False  # whether to filter one day at a time

    DIVERGENCE = (
        f"a path reached its bound, {STATE_BOUND:g} from its long-run level, so the figures from "
        "there on mean nothing. Check the data's units, or use a smaller alpha, beta or leverage, "
        "or tie the locations"
    )

    @classmethod
    def of(cls, recursion: Recursion, values: Values, looped: bool = False) -> "ScoreProcess":
        return cls(recursion.family, recursion.model, values, recursion, looped)

    @cached_property
    def _c(self) -> Coefficients:
        return self.recursion.coefficients(self.values)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.recursion.path_names

    @property
    def keeps_its_shape(self) -> bool:
        return self.recursion.moves_one_scale and not any(self.model.groups[LOC])

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.recursion.covariates

    @property
    def regressors(self) -> tuple[str, ...]:
        return self.recursion.regressors

    @property
    def lags(self) -> int:
        return self.recursion.lags

    def mixtures(self, states: Tensor) -> Tensor:
        weight, loc, scale, shapes = self.recursion.components(self._c, states)
        rows = [t.expand(-1, -1, states.shape[-1]) for t in (weight, loc, scale, *shapes)]
        return torch.stack(rows, 1).movedim(-1, 0)

    def news(self, state: Tensor, x: Tensor) -> Tensor:
        return self.recursion.news(self._c, state, x, differentiable=False).push(self._c).detach()

    def advance(self, state: Tensor, news: Tensor, covariates: Sequence[Tensor]) -> Tensor:
        return self.recursion.advance(self._c, state, news, covariates)

    def filter(self, days: Days, state: Tensor) -> Tensor:
        run = filters.looped if self.looped else filters.parallel
        return run(self.recursion, self._c, days, state[..., None])

    def log_density(self, states: Tensor, x: Tensor) -> Tensor:
        return self.recursion.log_density(self.recursion.law(self._c, states), x[:, None])

    def shift(self, lagged: Tensor, has_lag: Tensor, regressors: Tensor) -> Tensor:
        return self.recursion.shift(self._c, lagged, has_lag, regressors)

    def diverged(self, states: Tensor) -> Tensor:
        return (states.abs() >= STATE_BOUND).flatten(1).any(1)
