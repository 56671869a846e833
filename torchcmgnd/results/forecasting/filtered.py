"""One-step-ahead forecasts as tables by day."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

import pandas as pd
from torch import Tensor

from ...checks import tail_probability
from ...data.samples import Sample, labelled
from ...distributions import Mixture
from ...model.families import mixture
from ...torch_modes import to_numpy
from .run import Run

UNKNOWN_REGRESSORS = (
    "the next day's location depends on that day's regressors, which are not known yet: "
    "pass them to forecast(1, regressors=...) or to simulate"
)


@dataclass(frozen=True, eq=False, repr=False)
class DailyForecasts:
    """Each day's forecast of some series, from one filter or from many refits."""

    _samples: Sequence[Sample]
    _single: bool

    def _by_day(self, figure: Callable[[Run], Tensor]) -> Any:
        """Tabulate a figure of the runs behind these forecasts."""
        raise NotImplementedError

    def _at_level(self, measure: str, alpha: float) -> Any:
        alpha = tail_probability(alpha)
        table = self._by_day(lambda run: run.figure(methodcaller(measure, alpha), -1))
        table.attrs["alpha"] = alpha  # for plots.breaches
        return table

    def value_at_risk(self, alpha: float) -> Any:
        """Return each day's value at risk at the lower tail's probability ``alpha``."""
        return self._at_level("value_at_risk", alpha)

    def expected_shortfall(self, alpha: float) -> Any:
        """Return each day's expected shortfall at the lower tail's probability ``alpha``."""
        return self._at_level("expected_shortfall", alpha)

    @property
    def volatility(self) -> Any:
        """Each day's forecast standard deviation."""
        return self._by_day(lambda run: run.figure(lambda day: day.stddev, per_unit_of_loc=0))

    @property
    def log_density(self) -> Any:
        """Each day's log score; NaN on a missing day."""
        return self._by_day(lambda run: run.log_density)

    @property
    def probabilities(self) -> Any:
        """Each day's forecast cdf at its observation; NaN on a missing day.

        These probability transforms are independent and uniform over time if the model is right.
        """
        return self._by_day(lambda run: run.probabilities)


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(DailyForecasts):
    """One-step-ahead forecasts: each day's parameters depend on earlier days only.

    Tables carry the input's dates, and are a Series for one series and a DataFrame for a batch.
    """

    _run: Run

    def _by_day(self, figure: Callable[[Run], Tensor]) -> Any:
        return labelled(self._samples, to_numpy(figure(self._run)).T, self._single)

    def _mixture(self, days: slice | int) -> Mixture:
        parameters, family = self._run.parameters[days], self._run.process.family
        return mixture(family, parameters[..., 0, :, :] if self._single else parameters)

    def _by_series(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        keys = pd.Index([sample.name for sample in self._samples], tupleize_cols=False)
        return frames[0] if self._single else pd.concat(frames, axis=1, keys=keys, sort=True)

    @property
    def log_likelihood(self) -> Tensor:
        """The sum of `log_density`, each day at its weight in `day_weights`, of shape (series,).

        It is differentiable in the parameters of a `ScoreDriven`.
        """
        return self._run.log_likelihood[0] if self._single else self._run.log_likelihood

    @property
    def distribution(self) -> Mixture:
        """Each day's forecast, of batch shape (days,) or (days, series)."""
        return self._mixture(slice(-1))

    @property
    def next_distribution(self) -> Mixture:
        """The forecast for the day after the last, of batch shape () or (series,)."""
        if self._run.process.regressors:
            raise ValueError(UNKNOWN_REGRESSORS)
        return self._mixture(-1)

    @property
    def day_weights(self) -> Any:
        """Each day's sample weight, less the discount on a stale fitted day; NaN if missing."""
        return self._by_day(lambda run: run.w)

    @property
    def paths(self) -> pd.DataFrame:
        """Each day's weight1, ..., loc1, ..., scale1, ... and shapes; in a batch, by series."""
        parameters, table = to_numpy(self._run.parameters), self._run.process.model.table
        frames = [
            pd.DataFrame(table.columns(parameters[: len(s.values), i]), s.labels)
            for i, s in enumerate(self._samples)
        ]
        return self._by_series(frames)

    @property
    def states(self) -> pd.DataFrame:
        """Each day's state, such as a path's distance from its level; in a batch, by series."""
        states, names = to_numpy(self._run.states), list(self._run.process.state_names)
        frames = [
            pd.DataFrame(own[:, : len(sample.values)].T, sample.labels, names)
            for own, sample in zip(states, self._samples, strict=True)
        ]
        return self._by_series(frames)

    def __repr__(self) -> str:
        return f"<Filtered: {len(self._run.x)} days x {len(self._samples)} series>"


def warned(run: Run, samples: Sequence[Sample]) -> Run:
    """Return the run, with a warning if it diverged."""
    names = [sample.name for sample in samples]
    run.process.warn_if_diverged(names, run.process.diverged(run.states.detach()), "filter")
    return run
