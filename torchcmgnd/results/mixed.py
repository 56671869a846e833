"""What every fit of single variables offers: its parameters, and its forecasts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from torch import Tensor

from ..checks import resolve_seed, whole
from ..data.halts import in_halts, observations
from ..distributions import Mixture
from ..model.families import mixture
from .forecasting import horizons
from .forecasting.filtered import Filtered
from .forecasting.horizons import Coming
from .forecasting.new_days import run_on
from .forecasting.outlook import Outlook
from .forecasting.process import Process
from .forecasting.risk_table import Choice
from .forecasting.timeline import Timeline
from .forecasting.updating import updated
from .result import Result
from .soundness import warn_if_unsound

_Self = TypeVar("_Self", bound="Mixed")


@dataclass(frozen=True, eq=False, repr=False)
class Mixed(Result, Outlook):
    """A result with weights, locations, scales and shapes, in the data's units."""

    @property
    def parameters(self) -> dict[str, Tensor]:
        """``"weights"``, ``"loc"``, ``"scale"`` and each shape, of shape (K,) or (series, K)."""
        return self.record.model.table.by_name(self._each(self.record.arrays["parameters"]))

    @property
    def weights(self) -> Tensor:
        """Mixture weights, of shape (K,) or (series, K)."""
        return self.parameters["weights"]

    @property
    def loc(self) -> Tensor:
        """Locations, of shape (K,) or (series, K)."""
        return self.parameters["loc"]

    @property
    def scale(self) -> Tensor:
        """Scales, of shape (K,) or (series, K)."""
        return self.parameters["scale"]

    @property
    def nu(self) -> Tensor | None:
        """The shape called nu, of shape (K,) or (series, K); None for a family that has none."""
        return self.parameters.get("nu")

    def _data_facts(self) -> dict[str, str]:
        (sample,) = self.record.fitted_samples
        halts = self._timeline.halts(0, observations(sample))
        n_days = in_halts(observations(sample), halts).sum()
        return super()._data_facts() | ({"halts": f"{n_days} zeros left out"} if halts else {})

    def _process(self) -> Process:
        raise NotImplementedError

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self.record, self._process())

    def _forecasting(self) -> Timeline:
        """Return the timeline to one who asks for forecasts, and so warn of unsound series."""
        warn_if_unsound(self.names, self.record.status)
        return self._timeline

    @property
    def distribution(self) -> Mixture:
        """The next observation's torch distribution, of batch shape () or (series,)."""
        return mixture(self.record.family, self._each(self._timeline.next_parameters()))

    def _risk(self, measure: str, alpha: Any) -> Tensor:
        law = mixture(self.record.family, self._forecasting().next_parameters())
        values = getattr(law, measure)(self.record.tail_levels(alpha))
        return self._each(values.movedim(-1, 0))

    def value_at_risk(self, alpha: Any) -> Tensor:
        """Return the loss that the next observation exceeds with probability ``alpha``.

        Parameters
        ----------
        alpha : float or array_like of shape (A,)
            Probability of the lower tail, such as 0.01.

        Returns
        -------
        Tensor of shape (series,) or (series, A), less the first axis for a single series
            Positive for a loss, in the data's units.
        """
        return self._risk("value_at_risk", alpha)

    def expected_shortfall(self, alpha: Any) -> Tensor:
        """Return the mean loss beyond `value_at_risk`, with the same arguments and shapes."""
        return self._risk("expected_shortfall", alpha)

    def _choices(self) -> list[Choice]:
        return [Choice(self._timeline, self.title, np.arange(len(self)))]

    @property
    def filtered(self) -> Filtered:
        """The one-step-ahead forecasts for the fitted days, and for those of any `update`."""
        return Filtered(self.record.samples, self.record.single, self._forecasting().run)

    @property
    def paths(self) -> pd.DataFrame:
        """Each day's parameters, with the input's dates; see `Filtered.paths`."""
        return self.filtered.paths

    def filter(
        self,
        data: Any,
        *,
        covariates: Any = None,
        regressors: Any = None,
        restart: bool = False,
        axis: int = 0,
    ) -> Filtered:
        """Forecast new observations one step ahead, without a refit.

        Parameters
        ----------
        data, axis : as for `fit`
            The days that follow the fitted ones, for each fitted series; one row of a table is one
            day. They get no treatment of ties, but with a state a halt's zeros count as missing.
        covariates, regressors : as for `fit_dynamic`
            Their values on the new days, if the model has any. The market's shock is built from
            ``data``, which must hold the whole panel.
        restart : bool, default False
            Start from the long-run levels, for data that doesn't follow on from the fitted days.

        Warns
        -----
        DataWarning
            If the data looks like prices, has another series' name, or begins after a long gap;
            if a day looks like a split, or no series moved on it; or if a series ends in a halt.
        """
        samples, run = run_on(self._forecasting(), data, covariates, regressors, restart, axis)
        return Filtered(samples, self.record.single, run)

    def update(
        self: _Self,
        data: Any,
        *,
        covariates: Any = None,
        regressors: Any = None,
        revise: bool = False,
        axis: int = 0,
    ) -> _Self:
        """Return this fit moved on by new days, without a refit. The result can be saved.

        The same days in any order and grouping give the same figures, since a day that comes late
        is filtered in where it belongs. The estimates, the log-likelihood and the criteria remain
        those of the fitted days.

        Parameters
        ----------
        data, axis : as for `filter`
            Days that the fit has already seen are skipped, so this may be the whole history.
            Without dates or labels, every day counts as new. A blank changes no known value.
        covariates, regressors : as for `filter`
        revise : bool, default False
            Take changed values of known days, of covariates and regressors too.

        Raises
        ------
        ValueError
            If a day that the fit has seen now has another value, without ``revise``.

        Warns
        -----
        DataWarning
            If the data lacks a series, which then stays where it was until a later update supplies
            its days; if it holds a new series, which is left out; if ``revise`` changed
            anything, with how many values and by how much; and as `filter` does.
        """
        record = updated(self._timeline, data, covariates, regressors, axis, revise)
        return replace(self, record=record)

    def simulate(
        self,
        n_days: int,
        n_paths: int = 1,
        seed: int | None = 0,
        *,
        covariates: Any = None,
        regressors: Any = None,
    ) -> Tensor:
        """Draw the days after the last, of shape (n_days, n_paths) or (n_days, n_paths, series).

        **The series are drawn independently of one another.** Each one's paths are right by
        themselves, but a sum over series has far too little risk: for that use `portfolio_risk`
        or `simulate_from`. Where the market moves the scale, each draw meets the market's shock
        of the past day on which that series did as well or as badly.

        Parameters
        ----------
        n_days, n_paths : int
        seed : int or None, default 0
        covariates, regressors : as for `fit_dynamic`
            Their values on the coming days, if the model has any: regressors for ``n_days`` days,
            and covariates for one day less.
        """
        coming = Coming(whole("n_days", n_days), covariates, regressors)
        n_paths = whole("n_paths", n_paths)
        draws = horizons.simulate(self._forecasting(), coming, n_paths, resolve_seed(seed))
        return draws[:, 0] if self.record.single else draws.mT.contiguous()

    def simulate_from(
        self, uniforms: Any, *, covariates: Any = None, regressors: Any = None
    ) -> Tensor:
        """Simulate all series together, each day at its forecast's quantile of a given level.

        Dependence between the series' uniforms becomes dependence between their returns, and the
        market's shock is built from the simulated days themselves. To keep the dependence of the
        past, draw whole rows of ``filtered.probabilities``.

        Parameters
        ----------
        uniforms : array_like of shape (days, paths, series)
            Between 0 and 1, with a series axis even for a single series.
        covariates, regressors : as for `simulate`

        Returns
        -------
        Tensor of shape (days, paths, series)
            NaN for a series without estimates.
        """
        return horizons.simulate_from(self._forecasting(), uniforms, covariates, regressors)

    def forecast(
        self,
        n_days: int,
        alpha: float = 0.01,
        *,
        n_paths: int = 20_000,
        seed: int | None = 0,
        covariates: Any = None,
        regressors: Any = None,
    ) -> pd.DataFrame:
        """Simulate the risk of each series' return summed over the next 1 to ``n_days`` days.

        Parameters
        ----------
        n_days : int
        alpha : float, default 0.01
            Probability of the lower tail.
        n_paths : int, default 20000
        seed, covariates, regressors : as for `simulate`

        Returns
        -------
        DataFrame
            Columns series, horizon, volatility, value_at_risk and expected_shortfall.
        """
        coming = Coming(whole("n_days", n_days), covariates, regressors)
        n_paths = whole("n_paths", n_paths)
        return horizons.forecast(self._forecasting(), coming, alpha, n_paths, resolve_seed(seed))


def timeline_of(fit: Mixed) -> Timeline:
    """Return the process behind a fit, with its days."""
    return fit._timeline
