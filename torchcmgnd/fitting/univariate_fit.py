"""The result of any kind of one variable: its forecasts, and what the kind adds to them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch

from ..checks import one_of, resolve_seed, whole
from ..model.coordinates import Coordinates
from ..model.family import Family
from ..model.parameters import LEVELS, ParameterTable
from ..results.correlation import correlation_columns
from ..results.forecasting.process import Process
from ..results.mixed import Mixed, timeline_of
from ..results.reports import estimates_table
from ..results.text import Text, component_label, wrapped
from . import errors
from .intervals import critical_value
from .replicates import SCHEMES, Bootstrap
from .univariate_kind import UnivariateKind

_SAME = 1e-9  # relative: a pooled estimate differs between series by rounding alone


@dataclass(frozen=True, eq=False, repr=False)
class UnivariateFit(Mixed):
    """A subclass names its ``kind``, and what it is ``saved_as``. It needs nothing else."""

    kind: ClassVar[UnivariateKind]

    @classmethod
    def _table(cls, family: Family, settings: dict[str, Any]) -> ParameterTable:
        return cls.kind.table(family)

    def _process(self) -> Process:
        return self.kind.process(self.record.candidate, self.record.structure, self.record.values)

    @property
    def _coordinates(self) -> Coordinates:
        return self.kind.coordinates(self.record.model, self.record.structure)

    @property
    def n_params(self) -> Any:
        """A series' own free parameters, plus an equal share of any that are pooled."""
        pooled, pool_size = self._coordinates.pooled, self.record.pool_size
        if pool_size <= 1:
            return len(pooled)
        return int((~pooled).sum()) + int(pooled.sum()) / pool_size

    def _label(self, parameter: str) -> str:
        return self._coordinates.label(parameter)

    def _estimate_columns(self) -> dict[str, np.ndarray]:
        coordinates, values = self._coordinates, self.record.host_values
        levels = {
            f"{self._label(row.label)}{k + 1}": values[LEVELS][:, i, k]
            for i, row in coordinates.table.reported.items()
            for k in range(self.n_components)
        }
        flat = coordinates.flatten(values)
        others = {entry.column: flat[:, entry.place] for entry in coordinates.entries}
        return levels | others | correlation_columns(self.record)

    def _common_estimates(self) -> dict[str, float]:
        if not self.record.pool_size or (fitted := self._timeline.has_estimates).sum() < 2:
            return {}
        columns = {name: column[fitted] for name, column in self._estimate_columns().items()}
        return {name: own[0] for name, own in columns.items() if np.allclose(own, own[0], _SAME, 0)}

    def standard_errors(
        self,
        method: str = "observed",
        level: float = 0.95,
        *,
        resampling: str = "parametric",
        n_replicates: int | None = None,
        block_length: int | None = None,
        seed: int | None = 0,
        executor: Any = None,
        progress: bool | None = None,
        device: str | torch.device | None = None,
    ) -> pd.DataFrame:
        """Estimate standard errors and confidence intervals.

        Parameters
        ----------
        method : {"observed", "sandwich", "bootstrap"}
            The observed information; its sandwich, which allows for a wrong model; or refits.
            Every method's errors of pooled parameters allow for series that move together.
        level : float, default 0.95
            Coverage of the intervals, which stay inside each parameter's domain.
        resampling : {"parametric", "resample", "block"}
            For the bootstrap: draw from the fit, or for a static fit also observations with
            replacement, or runs of ``block_length`` consecutive ones (by default the square root of
            their number). With a pool, covariates or regressors the real series are refitted
            instead, under random weights on the dates.
        n_replicates : int, optional
            By default 500 for a static fit, and 200 for any other.
        seed, executor, progress
            For the bootstrap, whose replicates are fitted as one batch.
        device : str or torch.device, optional
            Where to work; by default where the estimates are.

        Returns
        -------
        DataFrame
            Columns series, parameter, component, estimate, std_error, lower, upper and note. The
            model's coefficients follow its components; for a path's, the component is a position in
            ``path_names``. Where the theory fails the figures are NaN, and the note says why.
        """
        z, record = critical_value(level), self.record
        runtime = record.runtime(device, executor=executor, progress=progress)
        resampled = one_of("method", method, errors.METHODS) == "bootstrap"
        by_runs = (
            one_of("resampling", resampling, SCHEMES) != "parametric" or block_length is not None
        )
        if by_runs and not (resampled and self._timeline.process.is_still):
            raise ValueError(
                "resampling and block_length apply only to method='bootstrap', for a static fit"
            )
        fit = replace(self, record=record.panel) if record.panel else self
        if len(fit) < record.pool_size:
            return errors.tidy(record, self._coordinates, None, errors.WITHOUT_PANEL)
        if resampled:
            count = self.kind.n_replicates if n_replicates is None else n_replicates
            length = None if block_length is None else whole("block_length", block_length)
            how = Bootstrap(whole("n_replicates", count, 2), resolve_seed(seed), resampling, length)
            table = errors.bootstrap(self.kind, timeline_of(fit), level, how, runtime)
        else:
            table = errors.asymptotic(self.kind, timeline_of(fit), method == "sandwich", z, runtime)
        if fit is self:
            return table
        of_each = np.arange(len(table)).reshape(len(fit), -1)
        return table.iloc[of_each[fit.record.rows[self.names[0]]]].reset_index(drop=True)

    def _error_tables(self, table: pd.DataFrame) -> Iterator[str]:
        """Lay out one series' standard errors: its components', and each section of the rest."""
        entries = self._coordinates.entries
        n_levels = len(table) - len(entries)
        yield estimates_table(table[:n_levels])
        rest = table[n_levels:].assign(
            section=[entry.section for entry in entries],
            heading=[entry.heading or component_label(entry.position) for entry in entries],
        )
        for _, rows in rest.groupby("section", sort=False):
            columns = rows.groupby("heading")["component"].transform("min")
            headings = dict(zip(columns, rows["heading"], strict=True))
            yield estimates_table(rows.assign(component=columns), headings.__getitem__)

    def summary(self) -> str:
        """Describe the fit: estimates with standard errors, or for a batch a line a series."""
        lines = self._overview().lines()
        if not self.record.single:
            lines.append(wrapped("Standard errors: standard_errors(), or one series' summary()."))
        elif not self.log_likelihood.isnan():
            table = self.standard_errors()
            lines += [
                "",
                "\n\n".join(self._error_tables(table)),
                "",
                "Standard errors in brackets.",
            ]
            noted = table[~table["note"].isin(["", "fixed"])].groupby("note", sort=False)
            lines += [wrapped(f"{', '.join(own.unique())}: {n}") for n, own in noted["parameter"]]
        return Text("\n".join(lines))
