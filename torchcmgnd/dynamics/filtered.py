"""One-step-ahead forecasts for a run of days."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..checks import one_of, tail_probability
from ..data.returns import listed
from ..data.samples import Sample, labelled
from ..distributions import Mixture
from ..model.families import mixture
from ..model.parameters import LOC, SCALE
from ..status import DataWarning, FitWarning, Status
from ..torch_modes import autograd_enabled, to_numpy
from . import filters
from .observed import Observed, as_days
from .recursion import STATE_BOUND, Coefficients, Days, Estimates, Recursion

UNKNOWN_REGRESSORS = (
    "the next day's location depends on that day's regressors, which are not known yet: "
    "pass them to forecast(1, regressors=...) or to simulate"
)


def parameters_at(
    recursion: Recursion, c: Coefficients, states: Tensor, shift: Tensor | None = None
) -> Tensor:
    """Return the parameters at states (S, P, T), with a ``shift`` (S, T), as (T, S, R, K)."""
    weight, loc, scale, shapes = recursion.components(c, states)
    loc = loc if shift is None else loc + shift[:, None]
    rows = [t.expand(-1, -1, states.shape[-1]) for t in (weight, loc, scale, *shapes)]
    return torch.stack(rows, 1).movedim(-1, 0)


def standard_mixture(recursion: Recursion, parameters: Tensor) -> Mixture:
    """Return mixtures (..., R, K) of one location, moved to zero and to a first scale of one."""
    rows = list(parameters.unbind(-2))
    rows[LOC], rows[SCALE] = torch.zeros_like(rows[LOC]), rows[SCALE] / rows[SCALE][..., :1]
    return mixture(recursion.family, torch.stack(rows, -2))


def warn_about_bound(
    names: Sequence[Hashable], reached: Tensor, what: str, stacklevel: int
) -> None:
    """Say which series' state, in a filter or a simulation, was held by its bound."""
    if names := list(compress(names, reached.tolist())):
        warnings.warn(
            f"the {what} of {listed(names)} diverged: a path reached its bound, {STATE_BOUND:g} "
            "from its long-run level, so the figures from there on mean nothing. Check the data's "
            "units, or use a smaller alpha, beta or leverage, or tie the locations",
            FitWarning,
            stacklevel=stacklevel + 1,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Filtered:
    """One-step-ahead forecasts: each day's parameters depend on earlier days only.

    Tables carry the input's dates, and are a Series for one series and a DataFrame for a batch.

    Attributes
    ----------
    log_likelihood : Tensor of shape () or (series,)
        The sum of `log_density`, each day at its weight in `day_weights`. It is differentiable in
        the parameters of a `ScoreDriven`.
    """

    _recursion: Recursion
    _samples: Sequence[Sample]
    _single: bool
    _parameters: Tensor  # (T + 1, S, R, K)
    _states: Tensor  # (S, P, T + 1)
    _x: Tensor  # (T, S), NaN where missing, as are the next two
    _w: Tensor
    _log_density: Tensor
    log_likelihood: Tensor

    def _mixture(self, days: slice | int) -> Mixture:
        parameters = self._parameters[days]
        family = self._recursion.family
        return mixture(family, parameters[..., 0, :, :] if self._single else parameters)

    def _table(self, values: Tensor) -> Any:
        return labelled(self._samples, to_numpy(values).T, self._single)

    def _daily(self, measure: Callable[[Mixture], Tensor], per_unit_of_loc: float) -> Any:
        """Tabulate a figure that moves with location and scale: once a series, if that will do."""
        parameters = self._parameters[:-1].detach()
        with autograd_enabled():
            if not self._recursion.keeps_its_shape:
                return self._table(measure(mixture(self._recursion.family, parameters)))
            standard = measure(standard_mixture(self._recursion, parameters[0]))
        loc, scale = parameters[..., LOC, 0], parameters[..., SCALE, 0]
        return self._table(per_unit_of_loc * loc + scale * standard)

    @property
    def distribution(self) -> Mixture:
        """Each day's forecast, of batch shape (days,) or (days, series)."""
        return self._mixture(slice(-1))

    @property
    def next_distribution(self) -> Mixture:
        """The forecast for the day after the last, of batch shape () or (series,)."""
        if self._recursion.regressors:
            raise ValueError(UNKNOWN_REGRESSORS)
        return self._mixture(-1)

    @property
    def log_density(self) -> Any:
        """Each day's log score; NaN on a missing day."""
        return self._table(self._log_density)

    @property
    def probabilities(self) -> Any:
        """Each day's forecast cdf at its observation; NaN on a missing day.

        These probability transforms are independent and uniform over time if the model is right.
        """
        return self._table(self._probabilities)

    @cached_property
    def _probabilities(self) -> Tensor:
        daily = mixture(self._recursion.family, self._parameters[:-1].detach())
        return torch.where(self._x.isnan(), self._x, daily.cdf(self._x.nan_to_num(0.0)))

    @property
    def day_weights(self) -> Any:
        """Each day's sample weight, less the discount on a stale fitted day; NaN if missing."""
        return self._table(self._w)

    @property
    def volatility(self) -> Any:
        """Each day's forecast standard deviation."""
        return self._daily(lambda forecast: forecast.stddev, per_unit_of_loc=0)

    @property
    def paths(self) -> pd.DataFrame:
        """Each day's weight1, ..., loc1, ..., scale1, ... and shapes; in a batch, by series."""
        parameters, table = to_numpy(self._parameters), self._recursion.model.table
        frames = [
            pd.DataFrame(table.columns(parameters[: len(s.values), i]), s.labels)
            for i, s in enumerate(self._samples)
        ]
        return self._by_series(frames)

    @property
    def states(self) -> pd.DataFrame:
        """Each day's distance of each path from its long-run level; in a batch, by series."""
        states, names = to_numpy(self._states), list(self._recursion.path_names)
        frames = [
            pd.DataFrame(own[:, : len(sample.values)].T, sample.labels, names)
            for own, sample in zip(states, self._samples, strict=True)
        ]
        return self._by_series(frames)

    def _by_series(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        keys = pd.Index([sample.name for sample in self._samples], tupleize_cols=False)
        return frames[0] if self._single else pd.concat(frames, axis=1, keys=keys, sort=True)

    def value_at_risk(self, alpha: float) -> Any:
        """Return each day's value at risk at the lower tail's probability ``alpha``."""
        alpha = tail_probability(alpha)
        return self._daily(lambda day: day.value_at_risk(alpha), per_unit_of_loc=-1)

    def expected_shortfall(self, alpha: float) -> Any:
        """Return each day's expected shortfall at the lower tail's probability ``alpha``."""
        alpha = tail_probability(alpha)
        return self._daily(lambda day: day.expected_shortfall(alpha), per_unit_of_loc=-1)

    def __repr__(self) -> str:
        return f"<Filtered: {len(self._parameters) - 1} days x {len(self._samples)} series>"


def unreadable(samples: Sequence[Sample], stacklevel: int) -> np.ndarray:
    """Mark the series that hold text or infinities: a warning in a batch, and an error alone."""
    bad = np.array([np.isinf(s.values).any() or s.problem is Status.NOT_NUMERIC for s in samples])
    if bad.any():
        names = [sample.name for sample in compress(samples, bad)]
        message = f"cannot filter {listed(names)}: it holds text or infinite values"
        if bad.all():
            raise ValueError(message)
        warnings.warn(
            f"{message}, so its forecasts are NaN", DataWarning, stacklevel=stacklevel + 1
        )
    return bad


class Run(NamedTuple):
    """A filter's pass over T days and the one after."""

    c: Coefficients
    days: Days  # T + 1, of which the last is missing
    states: Tensor  # (S, P, T + 1), NaN for a series without parameters

    @property
    def reached_bound(self) -> Tensor:
        return (self.states.detach().abs() >= STATE_BOUND).flatten(1).any(1)


def run_filter(
    recursion: Recursion,
    estimates: Estimates,
    first: Tensor,
    series: Sequence[Observed],
    method: str = "parallel",
) -> Run:
    """Filter from the states ``first`` (S, P), which are NaN for a series to be left out."""
    looped = one_of("method", method, ("parallel", "loop")) == "loop"
    run = filters.looped if looped else filters.parallel
    if max(len(one.x) for one in series) == 0:
        raise ValueError("there are no observations to filter")
    tracked = torch.is_grad_enabled()
    with autograd_enabled():
        # The copies are usable outside inference mode.
        c = recursion.coefficients(Estimates(*(t.clone() for t in estimates)))
        c, first = c if tracked else c.detach(), first.clone()[..., None]
        days = as_days(series, recursion.lags, first, extra=1)
        rows = torch.cat([*c, first], 1).isfinite().all(1)[:, 0].nonzero()[:, 0]
        states = first.new_full((*first.shape[:2], days.x.shape[1]), torch.nan)
        if len(rows):
            own = run(recursion, c.take(rows), days.take(rows, slice(-1)), first[rows])
            states = states.index_copy(0, rows, own)
    return Run(c, days, states)


def forecasts(
    recursion: Recursion, run: Run, samples: Sequence[Sample], single: bool, stacklevel: int
) -> Filtered:
    """Turn a filter's states into each day's forecast."""
    c, days, states = run
    warn_about_bound([s.name for s in samples], run.reached_bound, "filter", stacklevel + 1)
    with autograd_enabled():
        x = recursion.unshifted(c, days)
        density = recursion.log_density(recursion.law(c, states), x[:, None])
        total = torch.where(days.present, days.w * density, 0 * states[:, 0].detach()).sum(-1)
        shift = recursion.shift(c, days.lagged, days.has_lag, days.regressors)
        parameters = parameters_at(recursion, c, states, shift)
    x, w, density = (
        torch.where(days.present, t, torch.nan).T[:-1] for t in (days.x, days.w, density)
    )
    return Filtered(
        recursion, samples, single, parameters, states, x, w, density, total[0] if single else total
    )
