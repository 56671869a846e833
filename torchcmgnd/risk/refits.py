"""One refit of a walk forward: its forecasts for the days up to the next, whatever was fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..distributions import Mixture
from ..distributions.quantile_table import QuantileTable
from ..dynamics import DynamicFit, Filtered
from ..model.parameters import LOC, SCALE
from ..results.forecasts import FIGURES, Choice
from ..results.mixed import Mixed
from ..results.outlook import choices_of
from ..results.portfolio import past_transforms, tail_figures, tiles
from ..results.scenarios import Scenarios
from ..results.selection import Selection
from ..torch_modes import autograd_enabled, to_numpy
from .forecasts import Standing

_SAME_SHAPE = 1e-6  # mixtures that differ by less, once standardised, share their quantiles


@dataclass(frozen=True, eq=False)
class Part:
    """The forecasts of one model for all n series of a window, and those that it is used for."""

    choice: Choice
    forecasts: Standing | Filtered


@dataclass(frozen=True, eq=False)
class Refit:
    """The fits of one window of n series, and their forecasts for the days that follow."""

    parts: list[Part]

    @classmethod
    def of(cls, result: Any, ahead: pd.DataFrame, terms: Mapping[str, Any]) -> "Refit":
        """Forecast the days ``ahead``, with any covariates and regressors in ``terms``."""
        if not isinstance(result, Mixed | Selection):
            raise TypeError(
                "the function must return a Fit, a DynamicFit or a Selection of them, got "
                + type(result).__name__
            )
        parts = []
        for choice in choices_of(result):
            fit = choice.fit
            if fit.names != list(ahead.columns):
                raise ValueError("the function must fit every series of its window, in order")
            forecasts: Standing | Filtered
            if isinstance(fit, DynamicFit):
                forecasts = fit.filter(ahead, **terms)
            else:
                forecasts = Standing(Choice(fit, np.arange(len(fit))).next_day(), ahead.to_numpy())
            usable = np.array([status.usable for status in fit.record.status])
            parts.append(Part(choice.among(usable), forecasts))
        return cls(parts)

    def portfolio(
        self, weights: np.ndarray, alpha: float, n_paths: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return each day's `FIGURES` for weights (days, n), on series that all have forecasts."""
        held = (weights != 0).any(0)
        choices = [part.choice for part in self.parts]
        scenarios = Scenarios.of(past_transforms(choices, held), n_paths, rng)
        column, returns = held.cumsum() - 1, np.zeros((len(weights), scenarios.n_paths))
        for part in self.parts:
            law = part.forecasts.distribution.expand(weights.shape)
            for rows in tiles(part.choice.among(held).rows, scenarios.n_paths):
                uniforms = part.choice.fit.record.tensor(scenarios.uniforms(column[rows]))
                with autograd_enabled():
                    returns += _weighted_quantiles(law, rows, weights[:, rows], uniforms)
        return tail_figures(returns, alpha).reshape(len(weights), len(FIGURES))


def _weighted_quantiles(
    law: Mixture, rows: np.ndarray, weights: np.ndarray, uniforms: Tensor
) -> np.ndarray:
    """Sum some series' quantiles at ``uniforms`` (rows, P) by each day's weights, as (days, P)."""
    rows_of_parameters = law.weights, law.loc, law.scale, *law.shapes.values()
    parameters = torch.stack(rows_of_parameters, -2).detach()[:, rows.tolist()]
    loc, scale = parameters[..., LOC, :1].clone(), parameters[..., SCALE, :1].clone()
    parameters[..., LOC, :] = (parameters[..., LOC, :] - loc) / scale
    parameters[..., SCALE, :] /= scale

    def standard_quantiles(day: int) -> np.ndarray:
        shares, *others = parameters[day].unbind(-2)
        standard = Mixture(shares, law.components.with_parameters(*others), validate_args=False)
        return to_numpy(QuantileTable(standard)(uniforms))

    centre = (weights * to_numpy(loc[..., 0])).sum(1, keepdims=True)
    sizes = weights * to_numpy(scale[..., 0])
    if torch.allclose(parameters, parameters[:1], rtol=_SAME_SHAPE, atol=_SAME_SHAPE):
        return centre + sizes @ standard_quantiles(0)
    return centre + np.stack([own @ standard_quantiles(day) for day, own in enumerate(sizes)])
