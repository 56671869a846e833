"""The result of `fit_dynamic`."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..checks import one_of, resolve_seed, whole
from ..results import reports
from ..results.mixed import Mixed
from ..results.portfolio import Replay
from ..results.record import Record
from ..uncertainty.intervals import critical_value
from . import description, new_days, outlook, replay, saving, uncertainty
from .filtered import UNKNOWN_REGRESSORS, Filtered, parameters_at
from .fitted import Fitted, Structure
from .updating import updated


@dataclass(frozen=True, eq=False, repr=False)
class DynamicFit(Mixed, kind="dynamic_fit"):
    """A score-driven mixture fitted to one series or to a batch; made by `fit_dynamic` or `load`.

    `parameters` are the long-run levels, with components in the order of the static fit that was
    the start. `distribution`, `value_at_risk` and `expected_shortfall` are those of the day after
    the last observation.
    """

    _structure: Structure
    _panel: "DynamicFit | None" = None  # the pooled fit that this series was picked from

    @cached_property
    def _fit(self) -> Fitted:
        return Fitted(self.record, self._structure)

    @property
    def path_names(self) -> list[str]:
        """The P paths: a parameter, with its components in brackets unless it moves them all."""
        return list(self._fit.recursion.path_names)

    @property
    def covariate_names(self) -> list[str]:
        """The C covariates, which move the next day's scale."""
        return list(self._fit.recursion.covariates)

    @property
    def regressor_names(self) -> list[str]:
        """The G regressors, which move the same day's location."""
        return list(self._fit.recursion.regressors)

    @property
    def pool(self) -> str | None:
        """What the series have in common: ``"dynamics"``, ``"all"`` or None."""
        return self._structure.pool

    @property
    def n_params(self) -> Any:
        """A series' own free parameters, plus an equal share of any that are pooled."""
        pooled = self._structure.coordinates.pooled
        if self._structure.pool_size <= 1:
            return len(pooled)
        return int((~pooled).sum()) + int(pooled.sum()) / self._structure.pool_size

    @property
    def alpha(self) -> Tensor:
        """Each path's response to its score, of shape (P,) or (series, P)."""
        return self._each(self._fit.estimates.alpha)

    @property
    def beta(self) -> Tensor:
        """Each path's persistence, of shape (P,) or (series, P)."""
        return self._each(self._fit.estimates.beta)

    @property
    def leverage(self) -> Tensor:
        """Each path's response to a fall, of shape (P,) or (series, P); zero where it has none."""
        return self._each(self._fit.estimates.leverage)

    @property
    def gamma(self) -> Tensor:
        """Each path's response to each covariate, of shape (P, C) or (series, P, C)."""
        return self._each(self._fit.estimates.gamma)

    @property
    def phi(self) -> Tensor:
        """Each lag's effect on the location, of shape (lags,) or (series, lags)."""
        return self._each(self._fit.estimates.phi)

    @property
    def delta(self) -> Tensor:
        """Each regressor's effect on the location, of shape (G,) or (series, G)."""
        return self._each(self._fit.estimates.delta)

    def _next_parameters(self) -> Tensor:
        fit, recursion = self._fit, self._fit.recursion
        if recursion.regressors:
            raise ValueError(UNKNOWN_REGRESSORS)
        c = recursion.coefficients(fit.estimates)
        lagged = self.record.tensor(fit.earlier()[:, ::-1, None])
        shift = recursion.shift(c, lagged.nan_to_num(0.0), lagged.isfinite(), c.delta)
        return parameters_at(recursion, c, fit.state[..., None], shift)[0]

    @property
    def filtered(self) -> Filtered:
        """The one-step-ahead forecasts for the fitted days, and for those of any `update`."""
        return self._fit.filtered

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
            day. They are taken as they are, with no treatment of ties.
        covariates, regressors : as for `fit_dynamic`
            Their values on the new days, if the model has any. The market's shock is built from
            ``data``, which must hold the whole panel.
        restart : bool, default False
            Start from the long-run levels, for data that doesn't follow on from the fitted days.

        Warns
        -----
        DataWarning
            If the data looks like prices, has another series' name, or begins after a long gap.
        """
        return new_days.filtered(self._fit, data, covariates, regressors, restart, axis, 2)

    def update(
        self, data: Any, *, covariates: Any = None, regressors: Any = None, axis: int = 0
    ) -> "DynamicFit":
        """Return this fit moved on by new days, without a refit. The result can be saved.

        Feeding days one at a time gives the same as feeding them at once. The estimates, the
        log-likelihood, the criteria and the standard errors remain those of the fitted days.

        Parameters
        ----------
        data, axis : as for `filter`
            Days that the fit has already seen are skipped, so this may be the whole history.
            Without dates or labels, every day counts as new.
        covariates, regressors : as for `filter`

        Raises
        ------
        ValueError
            If a day that the fit has seen now has another value.

        Warns
        -----
        DataWarning
            If the data lacks a series, which then stays where it was until a later update supplies
            its days; if it holds a new series, which is left out; and as `filter` does.
        """
        fit = updated(self._fit, data, covariates, regressors, axis, stacklevel=2)
        return replace(self, record=fit.record, _structure=fit.structure)

    def _transforms(self, rows: np.ndarray) -> list[np.ndarray]:
        return replay.transforms(self._fit, rows)

    def _replayed(self, rows: np.ndarray, days: Replay) -> Tensor:
        return replay.replayed(self._fit, rows, days)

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
        coming = outlook.Coming(whole("n_days", n_days), covariates, regressors)
        draws = outlook.simulate(self._fit, coming, whole("n_paths", n_paths), resolve_seed(seed))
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
        return outlook.simulate_from(self._fit, uniforms, covariates, regressors)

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
        coming = outlook.Coming(whole("n_days", n_days), covariates, regressors)
        n_paths = whole("n_paths", n_paths)
        return outlook.forecast(self._fit, coming, alpha, n_paths, resolve_seed(seed))

    def standard_errors(
        self,
        method: str = "observed",
        level: float = 0.95,
        *,
        n_replicates: int = 200,
        seed: int | None = 0,
        executor: Any = None,
        progress: bool | None = None,
        device: Any = None,
    ) -> pd.DataFrame:
        """Estimate standard errors and intervals, as `Fit.standard_errors` does.

        The table gains rows for alpha, beta, leverage and gamma, whose component is a position in
        `path_names`, and for phi and delta. Every method's errors of pooled parameters allow for
        series that move together. The bootstrap refits simulated series; with a pool, covariates
        or regressors it refits the real ones instead, under random weights on the dates.
        """
        z = critical_value(level)
        runtime = self.record.runtime(device, executor=executor, progress=progress)
        one_of("method", method, ("observed", "sandwich", "bootstrap"))
        fit = (self._panel or self)._fit
        if len(fit.names) < self._structure.pool_size:
            return uncertainty.without_panel(fit)
        if method == "bootstrap":
            count = whole("n_replicates", n_replicates, 2)
            table = uncertainty.bootstrap(fit, level, count, resolve_seed(seed), runtime)
        else:
            table = uncertainty.asymptotic(fit, method == "sandwich", z, runtime)
        if self._panel is None:
            return table
        of_each = np.arange(len(table)).reshape(len(fit.names), -1)
        return table.iloc[of_each[fit.record.rows[self.names[0]]]].reset_index(drop=True)

    def summary(self) -> str:
        """Describe the fit: estimates with standard errors, or for a batch a line a series."""
        tables = partial(description.summary_tables, self._structure.coordinates)
        return reports.summary(self, self.standard_errors, tables)

    @property
    def title(self) -> str:
        """The model in a few words."""
        return f"{super().title}, {description.dynamics_in_words(self._structure.coordinates)}"

    def _estimate_columns(self) -> dict[str, np.ndarray]:
        coordinates = self._structure.coordinates
        flat = coordinates.flatten(self._fit.on_host)
        dynamics = {
            entry.column: flat[:, entry.place] for entry in description.entries(coordinates)
        }
        levels = {
            f"{self._label(row.label)}{k + 1}": self._fit.on_host.parameters[:, place, k]
            for place, row in self.record.model.table.reported.items()
            for k in range(self.n_components)
        }
        return {**levels, **dynamics}

    def _label(self, parameter: str) -> str:
        return description.level_label(parameter)

    def _common_estimates(self) -> dict[str, float]:
        fitted = self._fit.has_estimates
        if self.pool is None or fitted.sum() < 2:
            return {}
        columns = {name: column[fitted] for name, column in self._estimate_columns().items()}
        return {name: own[0] for name, own in columns.items() if np.allclose(own, own[0], 1e-9, 0)}

    def _pick(self, row: int) -> "DynamicFit":
        panel = self if self.pool is not None and len(self) > 1 else self._panel
        return DynamicFit(self.record.pick(row), self._structure.pick(row), panel)

    def _settings(self) -> dict[str, Any]:
        return saving.encode(self._structure)

    @classmethod
    def _restore(cls, record: Record, settings: dict[str, Any]) -> "DynamicFit":
        fit = saving.decode(record, settings)
        return cls(fit.record, fit.structure)
