"""Out-of-sample forecasts from many fits, laid out by series and day."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks import tail_probability
from ..data.samples import Sample, labelled
from ..distributions import Mixture
from ..dynamics import Filtered
from ..results import html
from ..results.reports import advice, tally
from ..torch_modes import to_numpy

NO_DAY = -1


class Standing(NamedTuple):
    """Forecasts that stay as they are from one refit to the next. It answers like `Filtered`."""

    distribution: Mixture  # of batch shape (n,)
    x: np.ndarray  # (days, n)

    @property
    def log_density(self) -> np.ndarray:
        return to_numpy(self.distribution.log_prob(self.x))

    def value_at_risk(self, alpha: float) -> np.ndarray:
        return to_numpy(self.distribution.value_at_risk(alpha))

    def expected_shortfall(self, alpha: float) -> np.ndarray:
        return to_numpy(self.distribution.expected_shortfall(alpha))


class Block(NamedTuple):
    """The forecasts of n fitted windows, and where they belong."""

    forecasts: Standing | Filtered
    series: np.ndarray  # (n,) positions among the samples
    days: np.ndarray  # (days, n) positions in those samples, or NO_DAY where there is no forecast


@dataclass(frozen=True, eq=False, repr=False)
class Rolling:
    """Forecasts from rolling fits; made by `rolling`.

    Tables carry the input's dates, and are a Series for one series and a DataFrame for a batch.
    They are NaN on days that lack an observation or a full window, or whose fit collapsed or
    failed.
    """

    _samples: Sequence[Sample]
    _single: bool
    _blocks: Sequence[Block]
    _windows: pd.DataFrame

    def _by_day(self, figure: Callable[[Standing | Filtered], Any]) -> Any:
        longest = max(len(sample.values) for sample in self._samples)
        rows = np.full((len(self._samples), longest), np.nan)
        for forecasts, series, days in self._blocks:
            values, series, days = np.broadcast_arrays(np.asarray(figure(forecasts)), series, days)
            wanted = days != NO_DAY
            rows[series[wanted], days[wanted]] = values[wanted]
        return labelled(self._samples, rows, self._single)

    def value_at_risk(self, alpha: float) -> Any:
        """Return each day's value at risk at the lower tail's probability ``alpha``."""
        alpha = tail_probability(alpha)
        table = self._by_day(lambda forecasts: forecasts.value_at_risk(alpha))
        table.attrs["alpha"] = alpha  # for plots.breaches
        return table

    def expected_shortfall(self, alpha: float) -> Any:
        """Return each day's expected shortfall at the lower tail's probability ``alpha``."""
        alpha = tail_probability(alpha)
        return self._by_day(lambda forecasts: forecasts.expected_shortfall(alpha))

    @property
    def log_density(self) -> Any:
        """Each day's log score."""
        return self._by_day(lambda forecasts: forecasts.log_density)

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
    return [f"Of {len(windows)} windows, {tally(trouble)}; see .table.", *advice(trouble)]
