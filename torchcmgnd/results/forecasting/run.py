"""A filter's pass over some days, and each day's forecast as tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...data.days import Days, Observed, as_days
from ...distributions import Mixture
from ...model.families import mixture
from ...model.parameters import LEVELS, LOC, SCALE
from ...torch_modes import autograd_enabled
from .process import Process, shifted


def filtered_states(
    process: Process, first: Tensor, series: Sequence[Observed], skipped: np.ndarray | None = None
) -> tuple[Days, Tensor, Tensor]:
    """Return T + 1 days, of which the last is missing, their states, and the series that have any.

    ``first`` is (S, P). Series without estimates, and any that are ``skipped``, get NaN.
    """
    if max(len(one.x) for one in series) == 0:
        raise ValueError("there are no observations to filter")
    tracked = torch.is_grad_enabled()
    with autograd_enabled():
        days, wanted = as_days(series, process.lags, first, extra=1), process.has_estimates
        if skipped is not None and skipped.any():
            wanted = wanted & torch.as_tensor(~skipped, device=wanted.device)
        rows = wanted.nonzero()[:, 0]
        states = first.new_full((*first.shape, days.x.shape[1]), torch.nan)
        if len(rows):
            own = process.take(rows, tracked).filter(
                days.take(rows, slice(-1)), first.clone()[rows]
            )
            states = states.index_copy(0, rows, own)
    return days, states, wanted


@dataclass(frozen=True, eq=False)
class Run:
    """One-step-ahead forecasts for T days of S series. Its figures have the shape (T, S)."""

    process: Process
    parameters: Tensor  # (T + 1, S, R, K)
    states: Tensor  # (S, P, T + 1)
    x: Tensor  # NaN where missing, as are the next two
    w: Tensor
    log_density: Tensor
    log_likelihood: Tensor  # (S,)

    @classmethod
    def of(
        cls,
        process: Process,
        first: Tensor,
        series: Sequence[Observed],
        skipped: np.ndarray | None = None,
    ) -> "Run":
        """Filter from the states ``first``, as `filtered_states` does."""
        run = cls._with_hindsight(process, first, series, skipped)
        return run._as_known_then(series) if any(one.onsets for one in series) else run

    @classmethod
    def _with_hindsight(
        cls,
        process: Process,
        first: Tensor,
        series: Sequence[Observed],
        skipped: np.ndarray | None = None,
    ) -> "Run":
        days, states, wanted = filtered_states(process, first, series, skipped)
        tracked = torch.is_grad_enabled()
        with autograd_enabled():
            process = process.take(slice(None), tracked)
            if process.is_still:  # with no state to carry the NaN of a skipped series
                levels = torch.where(wanted[:, None, None], process.levels, torch.nan)
                process = replace(process, values={**process.values, LEVELS: levels})
            density = process.log_density(states, process.unshifted(days))
            total = torch.where(days.present, days.w * density, 0.0).sum(-1)
            total = torch.where(wanted, total, torch.nan)
            parameters = process.mixtures(states)
            if process.shifts:
                shift = process.shift(days.lagged, days.has_lag, days.regressors)
                parameters = shifted(parameters, shift)
        x, w, density = (
            torch.where(days.present, t, torch.nan).T[:-1] for t in (days.x, days.w, density)
        )
        return cls(process, parameters, states, x, w, density, total)

    def _as_known_then(self, series: Sequence[Observed]) -> "Run":
        """Forecast each halt's first days as if its zeros were trades, since nobody yet knew."""
        rows = [row for row, one in enumerate(series) for _ in one.onsets]
        firsts, onsets = zip(*(pair for one in series for pair in one.onsets), strict=True)
        places = [
            (number, rows[number], step, firsts[number] + step)
            for number, onset in enumerate(onsets)
            for step in range(1, len(onset.x) + 1)
        ]
        with autograd_enabled():
            number, row, step, day = torch.tensor(places, device=self.states.device).unbind(1)
            process = self.process.take(rows, tracked=True)
            then = self._with_hindsight(process, self.states[rows, :, list(firsts)], onsets)
            parameters, states = self.parameters.clone(), self.states.clone()
            parameters[day, row] = then.parameters[step, number]
            states[row, :, day] = then.states[number, :, step]
        return replace(self, parameters=parameters, states=states)

    def last(self, n_days: int) -> "Run":
        """Keep the last days."""
        first = len(self.x) - n_days
        x, w, density = self.x[first:], self.w[first:], self.log_density[first:]
        total = torch.where(self.log_likelihood.isnan(), torch.nan, (w * density).nansum(0))
        parameters, states = self.parameters[first:], self.states[..., first:]
        return Run(self.process, parameters, states, x, w, density, total)

    def _daily(self) -> Mixture:
        days = slice(1 if self.process.is_still else -1)
        return mixture(self.process.family, self.parameters[days].detach())

    def figure(self, measure: Callable[[Mixture], Tensor], per_unit_of_loc: float) -> Tensor:
        """Find a figure that moves with location and scale: once a series, if that will do."""
        with autograd_enabled():
            if not self.process.keeps_its_shape:
                return measure(self._daily())
            standard = measure(self.process.standard())
        first_component = self.parameters[:-1, :, :, 0].detach()
        return per_unit_of_loc * first_component[..., LOC] + first_component[..., SCALE] * standard

    @cached_property
    def probabilities(self) -> Tensor:
        """Each day's forecast cdf at its observation."""
        return torch.where(self.x.isnan(), self.x, self._daily().cdf(self.x.nan_to_num(0.0)))
