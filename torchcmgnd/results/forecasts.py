"""The table of the next day's risk, for a fit or for the fits that a selection chose."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks import several, tail_probability
from ..data.samples import Sample
from ..distributions import Mixture
from ..model.families import mixture
from ..status import AT_OPTIMUM
from ..torch_modes import autograd_enabled, to_numpy

if TYPE_CHECKING:
    from .mixed import Mixed

DEFAULT_LEVELS = (0.01, 0.025)  # the Basel rules' levels for value at risk and for shortfall
FIGURES = ("value_at_risk", "expected_shortfall", "volatility")


class Choice(NamedTuple):
    """A fit, and the positions of the series for which it is the one to use."""

    fit: "Mixed"
    rows: np.ndarray

    def among(self, wanted: np.ndarray) -> "Choice":
        """Keep the series that a mask over all of them marks."""
        return Choice(self.fit, self.rows[wanted[self.rows]])

    def sound(self) -> "Choice":
        """Keep the series whose search reached an optimum that has not collapsed."""
        return self.among(np.array([status in AT_OPTIMUM for status in self.fit.record.status]))

    def next_day(self) -> Mixture:
        """The next day's distributions, of batch shape (rows,)."""
        parameters = self.fit._next_parameters().detach()
        return mixture(self.fit.record.family, parameters[self.rows.tolist()])


def levels_of(alpha: Any) -> np.ndarray:
    """Check one tail probability or several."""
    given = alpha.to_numpy() if isinstance(alpha, pd.DataFrame) else alpha
    given = given.flatten() if hasattr(given, "flatten") else given
    given = given.tolist() if hasattr(given, "tolist") else given
    return np.array([tail_probability(level) for level in several("alpha", given)])


def last_date(sample: Sample) -> Hashable:
    """The label of a series' last observation; None if it has no labels or no observation."""
    days = np.flatnonzero(~np.isnan(sample.values))
    if sample.index is None or len(days) == 0:
        return None
    if isinstance(sample.index, pd.DatetimeIndex) and not sample.index.is_monotonic_increasing:
        return sample.index[days].max()  # a static fit takes its days in any order
    return sample.index[days[-1]]


def _figures(choice: Choice, levels: np.ndarray) -> np.ndarray:
    """Each of `FIGURES`, as (rows, levels, figures)."""
    with autograd_enabled():
        law, alpha = choice.next_day(), choice.fit.record.tensor(levels)[:, None]
        var = law.value_at_risk(alpha)
        figures = var, -law.partial_mean(-var) / alpha, law.stddev.expand_as(var)
    return np.stack([to_numpy(figure).T for figure in figures], -1)


def risk_table(choices: Sequence[Choice], alpha: Any) -> pd.DataFrame:
    """See `Mixed.risk`."""
    levels, samples = levels_of(alpha), choices[0].fit.record.samples
    figures = np.full((len(samples), len(levels), len(FIGURES)), np.nan)
    model, status = np.empty((2, len(samples)), dtype=object)
    for choice in choices:
        model[choice.rows] = choice.fit.title
        status[choice.rows] = [choice.fit.record.status[row].value for row in choice.rows]
        if len((sound := choice.sound()).rows):
            figures[sound.rows] = _figures(sound, levels)
    return pd.DataFrame(
        {
            "series": [sample.name for sample in samples for _ in levels],
            "alpha": np.tile(levels, len(samples)),
            **dict(zip(FIGURES, figures.reshape(-1, len(FIGURES)).T, strict=True)),
            "model": model.repeat(len(levels)).tolist(),
            "status": status.repeat(len(levels)).tolist(),
            "last_date": [date for date in map(last_date, samples) for _ in levels],
        }
    )
