"""The table of the next day's risk, for a fit or for the fits that a selection chose."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...checks import several, tail_probability
from ...distributions import Mixture
from ...model.families import mixture
from ...status import Status
from ...torch_modes import autograd_enabled, to_numpy
from ..soundness import is_sound, warn_if_unsound
from .notes import notes_of
from .timeline import Timeline

DEFAULT_LEVELS = (0.01, 0.025)  # the Basel rules' levels for value at risk and for shortfall
FIGURES = ("value_at_risk", "expected_shortfall", "volatility")


class Choice(NamedTuple):
    """A fit, and the positions of the series for which it is the one to use."""

    fit: Timeline
    title: str
    rows: np.ndarray

    def among(self, wanted: np.ndarray) -> "Choice":
        """Keep the series that a mask over all of them marks."""
        return self._replace(rows=self.rows[wanted[self.rows]])

    def sound(self) -> "Choice":
        """Keep the series whose search reached an optimum that has not collapsed."""
        return self.among(is_sound(self.fit.record.status))

    def next_day(self) -> Mixture:
        """The next day's distributions, of batch shape (rows,)."""
        parameters = self.fit.next_parameters().detach()
        return mixture(self.fit.record.family, parameters[self.rows.tolist()])


def statuses_of(choices: Sequence[Choice]) -> list[Status]:
    """Return the status of each series' own choice."""
    by_row = {row: fit.record.status[row] for fit, _, rows in choices for row in rows}
    return [by_row[row] for row in sorted(by_row)]


def levels_of(alpha: Any) -> np.ndarray:
    """Check one tail probability or several."""
    given = alpha.to_numpy() if isinstance(alpha, pd.DataFrame) else alpha
    given = given.flatten() if hasattr(given, "flatten") else given
    given = given.tolist() if hasattr(given, "tolist") else given
    return np.array([tail_probability(level) for level in several("alpha", given)])


def _figures(choice: Choice, levels: np.ndarray) -> np.ndarray:
    """Each of `FIGURES`, as (rows, levels, figures)."""
    with autograd_enabled():
        law, alpha = choice.next_day(), choice.fit.record.tensor(levels)[:, None]
        var = law.value_at_risk(alpha)
        figures = var, -law.partial_mean(-var) / alpha, law.stddev.expand_as(var)
    return np.stack([to_numpy(figure).T for figure in figures], -1)


def risk_table(choices: Sequence[Choice], alpha: Any) -> pd.DataFrame:
    """See `Outlook.risk`."""
    levels, samples = levels_of(alpha), choices[0].fit.record.samples
    figures = np.full((len(samples), len(levels), len(FIGURES)), np.nan)
    model, statuses = np.empty(len(samples), dtype=object), statuses_of(choices)
    notes = np.full(len(samples), "", dtype=object)
    warn_if_unsound(choices[0].fit.names, statuses)
    for choice in choices:
        model[choice.rows] = choice.title
        if len(choice.rows):
            notes[choice.rows] = np.array(notes_of(choice.fit), dtype=object)[choice.rows]
        if len((sound := choice.sound()).rows):
            figures[sound.rows] = _figures(sound, levels)
    return pd.DataFrame(
        {
            "series": [sample.name for sample in samples for _ in levels],
            "alpha": np.tile(levels, len(samples)),
            **dict(zip(FIGURES, figures.reshape(-1, len(FIGURES)).T, strict=True)),
            "model": model.repeat(len(levels)).tolist(),
            "status": [status.value for status in statuses for _ in levels],
            "last_date": [date for date in (s.last_date for s in samples) for _ in levels],
            "note": notes.repeat(len(levels)).tolist(),
        }
    )
