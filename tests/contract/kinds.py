"""The kinds of model that the contract suite checks. A new kind adds one line to `KINDS`."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from smoothed import fit_smoothed

import torchcmgnd as tc

N_FITTED = 400


def _returns():
    """Correlated GARCH returns, which follow none of the kinds. One series has holidays."""
    rng = np.random.default_rng(3)
    shocks = rng.standard_normal((460, 1)) + rng.standard_normal((460, 3))
    shocks /= np.sqrt(2 * rng.chisquare(6, (460, 3)) / 4)
    x, variance = np.empty_like(shocks), np.ones(3)
    for day, shock in enumerate(shocks):
        x[day] = np.sqrt(variance) * shock
        variance = 0.04 + 0.16 * x[day] ** 2 + 0.81 * variance
    table = pd.DataFrame(x, pd.bdate_range("2020", periods=len(x)), list("ABC"))
    table.iloc[7::23, 1] = np.nan
    return table


RETURNS = _returns()
PAST, NEW = RETURNS[:N_FITTED], RETURNS[N_FITTED:]


class Case(NamedTuple):
    """A kind at settings that fit `PAST` soundly."""

    fit: Callable
    coefficient: str | None = None  # one that lies between 0 and 1
    pooled: bool = False  # whether a series' fit depends on the others
    of_tables: bool = False

    def one(self, series):
        """Make one sample of a series. A table also gets the series backwards, as a variable."""
        if not self.of_tables:
            return series
        return pd.DataFrame({"u": series, "v": np.roll(series.to_numpy(), 5)})

    def batch(self, table=PAST):
        return {name: self.one(series) for name, series in table.items()}


KINDS = {
    "static": Case(partial(tc.fit, n_components=2, constraints="CUC", family="normal")),
    "dynamic": Case(partial(tc.fit_dynamic, n_components=1, family="t"), "beta"),
    "panel": Case(partial(tc.fit_panel, family="t", timescales=1), "beta", pooled=True),
    "regimes": Case(tc.fit_regimes),
    "smoothed": Case(fit_smoothed, "decay"),
    "multivariate": Case(partial(tc.multivariate.fit, n_components=1, family="t"), of_tables=True),
}
OF_ONE_VARIABLE = [name for name, case in KINDS.items() if not case.of_tables]


@cache
def fitted(name):
    return KINDS[name].fit(KINDS[name].batch(), progress=False)
