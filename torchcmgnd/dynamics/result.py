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
from ..results.record import Record
from ..running.runtime import Runtime
from ..torch_modes import to_numpy
from ..uncertainty.intervals import critical_value
from . import uncertainty
from .estimation import DYNAMICS, Job, flatten, in_time_order
from .paths import ROWS, Path
from .process import Filtered, coefficients_of, draw_paths, parameters_at, run_filter
from .recursion import Coefficients, Recursion


@dataclass(frozen=True, eq=False, repr=False)
class DynamicFit(Mixed, kind="dynamic_fit"):
    """A score-driven mixture fitted to one series or to a batch; made by `fit_dynamic` or `load`.

    ``weights``, ``loc``, ``scale`` and ``nu`` are the long-run levels, with components in the order
    of the static fit that was the start. `distribution`, `value_at_risk` and `expected_shortfall`
    are those of the day after the last observation.
    """

    _paths: tuple[Path, ...]

    @property
    def _recursion(self) -> Recursion:
        return Recursion(self.record.family, self._paths)

    @property
    def _coefficients(self) -> Coefficients:
        return coefficients_of(*(self.record.arrays[name] for name in ("parameters", *DYNAMICS)))

    @property
    def _numbers(self) -> np.ndarray:
        dynamics = torch.stack([self.record.arrays[name] for name in DYNAMICS], 1)
        return flatten(to_numpy(self.record.arrays["parameters"]), to_numpy(dynamics))

    def _job(self, runtime: Runtime) -> Job:
        return Job(
            self._recursion, self.record.model, self.record.options, runtime.device, runtime.dtype
        )

    @property
    def path_names(self) -> list[str]:
        """The P paths: a parameter, with its components in brackets unless it moves them all."""
        return [path.name(self.n_components) for path in self._paths]

    @property
    def n_params(self) -> int:
        """Number of free parameters, the dynamic ones included."""
        return self.record.model.n_params + sum(path.n_params for path in self._paths)

    @property
    def alpha(self) -> Tensor:
        """Each path's response to its score, of shape (P,) or (series, P)."""
        return self._each(self.record.arrays["alpha"])

    @property
    def beta(self) -> Tensor:
        """Each path's persistence, of shape (P,) or (series, P)."""
        return self._each(self.record.arrays["beta"])

    @property
    def leverage(self) -> Tensor:
        """Each path's response to a fall, of shape (P,) or (series, P); zero where it has none."""
        return self._each(self.record.arrays["leverage"])

    def _next_parameters(self) -> Tensor:
        state = self.record.arrays["state"][..., None]
        return parameters_at(self._recursion, self._coefficients, state)[0]

    @cached_property
    def filtered(self) -> Filtered:
        """The one-step-ahead forecasts for the fitted observations."""
        samples = [
            replace(s, values=s.values * np.nan) if s.problem else s for s in self.record.samples
        ]
        first = torch.zeros_like(self.record.arrays["state"])
        treated = in_time_order(samples, self.record.options.ties)
        return run_filter(
            self._recursion, self._coefficients, first, samples, self.record.single, treated=treated
        )

    @property
    def paths(self) -> pd.DataFrame:
        """Each fitted day's parameters, with the input's dates; see `Filtered.paths`."""
        return self.filtered.paths

    def filter(self, data: Any, *, restart: bool = False, axis: int = 0) -> Filtered:
        """Forecast new observations one step ahead, without a refit.

        Parameters
        ----------
        data, axis : as for `fit`
            The days that follow the fitted ones, for each fitted series. They are taken as they
            are, with no treatment of ties.
        restart : bool, default False
            Start from the long-run levels, for data that doesn't follow on from the fitted days.
        """
        samples, state = self._matching(data, axis, in_time_order=True), self.record.arrays["state"]
        for old, new in zip(self.record.samples, samples, strict=True):
            dated = all(
                isinstance(s.index, pd.DatetimeIndex) and s.present.any() for s in (old, new)
            )
            if dated and not restart and new.labels[new.present][0] <= old.labels[old.present][-1]:
                raise ValueError(
                    "the data begins before the fitted days end: pass only the later days, "
                    "or restart=True to filter from the long-run levels"
                )
        fitted = state.isfinite().all(1).tolist()
        samples = [
            replace(s, name=name)
            if ok
            else replace(s, name=name, values=s.values * np.nan, problem=None)
            for s, name, ok in zip(samples, self.names, fitted, strict=True)
        ]
        first = torch.zeros_like(state) if restart else state
        return run_filter(self._recursion, self._coefficients, first, samples, self.record.single)

    def simulate(self, n_days: int, n_paths: int = 1, seed: int | None = 0) -> Tensor:
        """Draw the days after the last, of shape (n_days, n_paths) or (n_days, n_paths, series)."""
        draws = draw_paths(
            self._recursion, self._coefficients, self.record.arrays["state"], n_days, n_paths, seed
        )
        return draws[..., 0] if self.record.single else draws

    def forecast(
        self, n_days: int, alpha: float = 0.01, *, n_paths: int = 20_000, seed: int | None = 0
    ) -> pd.DataFrame:
        """Simulate the risk of the return summed over the next 1 to ``n_days`` days.

        Parameters
        ----------
        n_days : int
        alpha : float, default 0.01
            Probability of the lower tail.
        n_paths : int, default 20000
        seed : int or None, default 0

        Returns
        -------
        DataFrame
            Columns series, horizon, volatility, value_at_risk and expected_shortfall.
        """
        if not 0 < alpha < 1 or alpha * whole("n_paths", n_paths) < 10:
            raise ValueError("alpha must lie between 0 and 1, with alpha * n_paths at least 10")
        frames, seed = [], resolve_seed(seed)
        for one in self:
            totals = np.sort(to_numpy(one.simulate(n_days, n_paths, seed)).cumsum(0))
            tail = totals[:, : round(alpha * n_paths)]
            columns = {
                "series": one.names * n_days,
                "horizon": range(1, n_days + 1),
                "volatility": totals.std(1),
                "value_at_risk": -tail[:, -1],
                "expected_shortfall": -tail.mean(1),
            }
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def standard_errors(
        self,
        method: str = "observed",
        level: float = 0.95,
        *,
        n_replicates: int = 200,
        seed: int | None = 0,
        executor: Any = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimate standard errors and intervals, as `Fit.standard_errors` does.

        The table gains rows for alpha, beta and leverage, whose component is a position in
        `path_names`. The bootstrap is parametric.
        """
        z, runtime = (
            critical_value(level),
            self.record.runtime(executor=executor, progress=progress),
        )
        if one_of("method", method, ("observed", "sandwich", "bootstrap")) != "bootstrap":
            return uncertainty.asymptotic(self, method == "sandwich", z, runtime)
        count = whole("n_replicates", n_replicates, 2)
        return uncertainty.bootstrap(self, level, count, resolve_seed(seed), runtime)

    def summary(self) -> str:
        """Describe the fit: estimates with standard errors, or for a batch a line a series."""
        return reports.summary(self, self.standard_errors)

    @property
    def title(self) -> str:
        return f"{super().title}, moving {', '.join(self.path_names)}"

    def _estimate_columns(self) -> dict[str, np.ndarray]:
        dynamics = {
            f"{name}{p + 1}": to_numpy(self.record.arrays[name][:, p])
            for name in DYNAMICS
            for p, path in enumerate(self._paths)
            if name != "leverage" or path.leverage
        }
        return {**super()._estimate_columns(), **dynamics}

    def _settings(self) -> dict[str, Any]:
        paths = [
            {"parameter": ROWS[row], "components": m, "leverage": lev}
            for row, m, lev in self._paths
        ]
        return {"paths": paths}

    @classmethod
    def _restore(cls, record: Record, settings: dict[str, Any]) -> "DynamicFit":
        paths = tuple(
            Path(ROWS.index(p["parameter"]), tuple(p["components"]), p["leverage"])
            for p in settings["paths"]
        )
        return cls(record, paths)
