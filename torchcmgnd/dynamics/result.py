"""The result of `fit_dynamic`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..checks import one_of, resolve_seed, whole
from ..results import reports
from ..results.mixed import Mixed
from ..results.portfolio import Replay
from ..results.record import Record
from ..results.text import component_label, path_label
from ..torch_modes import autograd_enabled, to_numpy
from ..uncertainty.intervals import critical_value
from . import new_days, outlook, replay, saving, simulation, uncertainty
from .filtered import (
    UNKNOWN_REGRESSORS,
    Filtered,
    forecasts,
    parameters_at,
    run_filter,
    unreadable,
    warn_about_bound,
)
from .fitted import Fitted, Structure
from .updating import updated

_LEAST_TAIL_PATHS = 10  # below this a simulated quantile is little more than noise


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
        c, lagged = (
            recursion.coefficients(fit.estimates),
            self.record.tensor(fit.earlier()[:, ::-1, None]),
        )
        shift = recursion.shift(c, lagged.nan_to_num(0.0), lagged.isfinite(), c.delta)
        return parameters_at(recursion, c, fit.state[..., None], shift)[0]

    @cached_property
    def filtered(self) -> Filtered:
        """The one-step-ahead forecasts for the fitted days, and for those of any `update`."""
        fit = self._fit
        run = run_filter(fit.recursion, fit.estimates, fit.at_rest, fit.past())
        return forecasts(fit.recursion, run, self.record.samples, self.record.single, stacklevel=3)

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
        fit = self._fit
        samples, others = new_days.for_every_series(fit, data, axis, stacklevel=2)
        if not restart:
            new_days.check_dates(fit, samples, stacklevel=2)
        samples = [
            sample
            if ok
            else replace(sample, values=np.full_like(sample.values, np.nan), problem=None)
            for sample, ok in zip(samples, fit.has_estimates, strict=True)
        ]
        bad = self.record.tensor(unreadable(samples, stacklevel=2), torch.bool)
        new_days.check_size(fit, samples, stacklevel=2)
        inputs = new_days.inputs_for(
            fit, samples, others, covariates, regressors, restart, stacklevel=2
        )
        first = torch.where(bad[:, None], torch.nan, fit.at_rest if restart else fit.state)
        run = run_filter(
            fit.recursion, fit.estimates, first, fit.following(samples, inputs, restart)
        )
        return forecasts(fit.recursion, run, samples, self.record.single, stacklevel=2)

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

    def _past_shocks(self, n_days: int) -> simulation.PastShocks | None:
        if self._structure.inputs.market is None:
            return None
        if n_days == 1:  # no shock is needed
            return outlook.past_shocks(self._fit, np.empty((len(self), 0)))
        return outlook.past_shocks(self._fit, to_numpy(self.filtered._probabilities.T))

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
        n_days, n_paths, seed = (
            whole("n_days", n_days),
            whole("n_paths", n_paths),
            resolve_seed(seed),
        )
        with autograd_enabled():
            origin = outlook.origin_of(self._fit, n_days, covariates, regressors)
            draws, reached = simulation.independently(
                origin, n_paths, seed, self._past_shocks(n_days)
            )
        warn_about_bound(self.names, reached, "simulation", stacklevel=2)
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
        market = self._structure.inputs.market
        with autograd_enabled():
            u = simulation.checked_uniforms(uniforms, self._fit.state, ("days", "paths", "series"))
            if u.shape[-1] != len(self):
                raise ValueError(f"uniforms has {u.shape[-1]} series, but the fit has {len(self)}")
            if len(u) > 1 and market is not None and not set(market.names) <= set(self.names):
                raise ValueError("the market is built from the whole panel: use the panel's fit")
            origin = outlook.origin_of(self._fit, len(u), covariates, regressors)
            draws, reached = simulation.jointly(origin, u.mT, market, self.names)
        warn_about_bound(self.names, reached, "simulation", stacklevel=2)
        return draws.mT.contiguous()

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
        if not 0 < alpha < 1 or alpha * whole("n_paths", n_paths) < _LEAST_TAIL_PATHS:
            raise ValueError("alpha must lie between 0 and 1, with alpha * n_paths at least 10")
        n_days, seed = whole("n_days", n_days), resolve_seed(seed)
        with autograd_enabled():
            origin = outlook.origin_of(self._fit, n_days, covariates, regressors)
            found, reached = simulation.horizons(
                origin, alpha, n_paths, seed, self._past_shocks(n_days)
            )
        warn_about_bound(self.names, reached, "simulation", stacklevel=2)
        return pd.DataFrame(
            {
                "series": [name for name in self.names for _ in range(n_days)],
                "horizon": np.tile(np.arange(1, n_days + 1), len(self)),
                **{name: figures.ravel() for name, figures in found._asdict().items()},
            }
        )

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
        z, runtime = (
            critical_value(level),
            self.record.runtime(device, executor=executor, progress=progress),
        )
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
        entries = list(uncertainty.entries(self._structure.coordinates))

        def tables(errors: pd.DataFrame) -> list[str]:
            of_paths, of_location = (
                errors["parameter"].isin([e.parameter for e in entries if e.on_path == on_path])
                for on_path in (True, False)
            )
            parts = [
                (errors[~of_paths & ~of_location], component_label),
                (errors[of_paths], lambda p: f"{path_label(self.path_names[p])} path"),
                (errors[of_location].assign(component=0), lambda _: "location"),
            ]
            return [reports.estimates_table(rows, label) for rows, label in parts if len(rows)]

        return reports.summary(self, self.standard_errors, tables)

    @property
    def title(self) -> str:
        """The model in a few words."""
        recursion = self._fit.recursion
        terms = [*recursion.covariates, *recursion.regressors]
        terms += [f"{recursion.lags} lag{'s' * (recursion.lags > 1)}"] * (recursion.lags > 0)
        parts = [super().title, f"moving {', '.join(map(path_label, self.path_names))}"]
        parts += [f"with {', '.join(terms)}"] * bool(terms) + [f"pool={self.pool}"] * bool(
            self.pool
        )
        return ", ".join(parts)

    def _estimate_columns(self) -> dict[str, np.ndarray]:
        coordinates = self._structure.coordinates
        flat = coordinates.flatten(self._fit.on_host)
        dynamics = {
            entry.column: flat[:, entry.place] for entry in uncertainty.entries(coordinates)
        }
        return {**super()._estimate_columns(), **dynamics}

    def _pick(self, row: int) -> "DynamicFit":
        panel = self if self.pool is not None and len(self) > 1 else self._panel
        return DynamicFit(self.record.pick(row), self._structure.pick(row), panel)

    def _settings(self) -> dict[str, Any]:
        return saving.encode(self._structure)

    @classmethod
    def _restore(cls, record: Record, settings: dict[str, Any]) -> "DynamicFit":
        fit = saving.decode(record, settings)
        return cls(fit.record, fit.structure)
