"""The facts of a dynamic fit, as the modules behind `DynamicFit`'s methods read them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..data.samples import Sample
from ..results.record import Record
from ..running.runtime import Runtime
from ..torch_modes import to_numpy
from .coordinates import Coordinates
from .filtered import Filtered, forecasts, run_filter
from .inputs import Inputs
from .likelihood import Job
from .market import MARKET
from .observed import Observed, observed
from .recursion import Estimates, Recursion


def n_days_to_last(sample: Sample) -> int:
    """Count the days up to the last one that has a value."""
    days = np.flatnonzero(~np.isnan(sample.values))
    return int(days[-1]) + 1 if len(days) else 0


@dataclass(frozen=True, eq=False)
class Structure:
    """What a dynamic fit holds beside its record."""

    recursion: Recursion
    inputs: Inputs
    pool: str | None = None
    pool_size: int = 0  # the series whose objectives were summed

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.recursion, self.pool)

    @property
    def market_position(self) -> int | None:
        """The position of the market's shock among the covariates."""
        return None if self.inputs.market is None else self.recursion.covariates.index(MARKET)

    def pick(self, row: int) -> "Structure":
        picked = replace(self, inputs=self.inputs.take([row]))
        vars(picked)["coordinates"] = self.coordinates
        return picked


@dataclass(frozen=True, eq=False)
class Fitted:
    """A record with its structure.

    Beside the fields of `Estimates`, the record's arrays are the next day's ``state``, the
    ``covariate_means``, ``in_pool``, and ``n_fitted``: the days that came before any update.
    """

    record: Record
    structure: Structure

    @property
    def recursion(self) -> Recursion:
        return self.structure.recursion

    @property
    def names(self) -> list[Hashable]:
        return [sample.name for sample in self.record.samples]

    @property
    def estimates(self) -> Estimates:
        return Estimates(*(self.record.arrays[name] for name in Estimates._fields))

    @property
    def on_host(self) -> Estimates:
        return Estimates(*map(to_numpy, self.estimates))

    @property
    def state(self) -> Tensor:
        return self.record.arrays["state"]

    @property
    def at_rest(self) -> Tensor:
        """The long-run state; NaN for a series without estimates."""
        return torch.where(self.state.isnan(), self.state, 0.0)

    @cached_property
    def has_estimates(self) -> np.ndarray:
        return np.isfinite(to_numpy(self.state)).all(1)

    @cached_property
    def covariate_means(self) -> np.ndarray:
        return to_numpy(self.record.arrays["covariate_means"])

    def take(self, rows: list[int]) -> "Fitted":
        """Keep the series at these positions."""
        inputs = self.structure.inputs.take(rows)
        return Fitted(self.record.take(rows), replace(self.structure, inputs=inputs))

    def job(self, runtime: Runtime) -> Job:
        options = self.record.options
        settings = options.tol, options.max_iter, runtime.device, runtime.dtype
        return Job(self.structure.coordinates, self.record.penalties, *settings)

    def past(self, updates: bool = True) -> list[Observed]:
        """Return each series' days as the fit saw them, with or without those of any update."""
        series = []
        n_fitted = self.record.arrays["n_fitted"].tolist()
        for row, (sample, n) in enumerate(zip(self.record.samples, n_fitted, strict=True)):
            if not self.has_estimates[row]:
                sample = replace(sample, values=np.full_like(sample.values, np.nan))
            terms = self.structure.inputs.filled(row, len(sample.values), self.covariate_means[row])
            one = observed(sample, *terms, self.record.options.ties, n)
            if not updates:
                one.x[n:] = np.nan
            series.append(one)
        return series

    @cached_property
    def filtered(self) -> Filtered:
        """The one-step-ahead forecasts for all days so far."""
        run = run_filter(self.recursion, self.estimates, self.at_rest, self.past())
        return forecasts(self.recursion, run, self.record.samples, self.record.single, stacklevel=4)

    def earlier(self) -> np.ndarray:
        """Return each series' last L observations (S, L), oldest first; NaN before its first."""
        lags = self.recursion.lags
        table = np.full((len(self.names), lags), np.nan)
        if lags:
            for target, one in zip(table, self.past(), strict=True):
                last = one.x[~np.isnan(one.x)][-lags:]
                target[lags - len(last) :] = last
        return table

    def following(self, samples: Sequence[Sample], inputs: Inputs, restart: bool) -> list[Observed]:
        """Return new days as the recursion takes them, with no treatment of repeated values."""
        earlier = self.earlier()[:, :0] if restart else self.earlier()
        return [
            observed(sample, *inputs.filled(row, len(sample.values), means), earlier=earlier[row])
            for row, (sample, means) in enumerate(zip(samples, self.covariate_means, strict=True))
        ]
