"""Out-of-sample forecasts from many fits, laid out by series and day."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from ..data.samples import labelled
from ..results import html
from ..results.forecasting.filtered import DailyForecasts
from ..results.forecasting.run import Run
from ..results.reports import advice, tally
from ..torch_modes import to_numpy

NO_DAY = -1


class Block(NamedTuple):
    """The forecasts of n fitted windows, and where they belong."""

    run: Run
    series: np.ndarray  # (n,) positions among the samples
    days: np.ndarray  # (days, n) positions in those samples, or NO_DAY where there is no forecast


@dataclass(frozen=True, eq=False, repr=False)
class Rolling(DailyForecasts):
    """Forecasts from rolling fits; made by `rolling`.

    Tables carry the input's dates, and are a Series for one series and a DataFrame for a batch.
    They are NaN on days that lack an observation or a full window, or whose fit collapsed or
    failed.
    """

    _blocks: Sequence[Block]
    _windows: pd.DataFrame

    def _by_day(self, figure: Callable[[Run], Tensor]) -> Any:
        longest = max(len(sample.values) for sample in self._samples)
        rows = np.full((len(self._samples), longest), np.nan)
        for run, series, days in self._blocks:
            values, series, days = np.broadcast_arrays(to_numpy(figure(run)), series, days)
            wanted = days != NO_DAY
            rows[series[wanted], days[wanted]] = values[wanted]
        return labelled(self._samples, rows, self._single)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each window: series, the first day forecast, status and estimates."""
        return self._windows.copy()

    def _heading(self) -> str:
        counts = f"{len(self._samples)} series, windows {tally(self._windows['status'])}"
        return f"{type(self).__name__}: {counts}"

    def __repr__(self) -> str:
        return f"<{self._heading()}>"

    def _repr_html_(self) -> str:
        shown = self._windows[["series", "first_day", "log_likelihood", "status"]]
        notes = advice(shown["status"])
        return html.display(self._heading(), shown, *notes, formats={"log_likelihood": ".2f"})


def trouble_in(windows: pd.DataFrame) -> list[str]:
    """Say in a few sentences which windows' fits did not converge, if any."""
    trouble = [status for status in windows["status"] if status != "converged"]
    if not trouble:
        return []
    count = f"Of {len(windows)} windows, {tally(trouble)}; see .table."
    return [count, *(f"{sentence}." for sentence in advice(trouble))]
