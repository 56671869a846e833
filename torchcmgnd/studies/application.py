"""Section 4 of the paper: normal, generalized normal and t mixtures on a panel of returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from .. import plots
from ..checks import one_of
from ..data.samples import as_samples
from ..results.selection import Selection
from ..static.api import select
from ..status import Status
from ..torch_modes import to_numpy

_FAMILIES = {"CMND": "normal", "CMGND": "gnd", "CMSTD": "t"}
# The rivals get the models that mclust and teigen offer.
_PAPER_MODELS = {"CMND": ["UCC", "UUC"], "CMGND": None, "CMSTD": ["UUU", "UUC", "UCU", "UCC"]}


def descriptive_statistics(returns: Any) -> pd.DataFrame:
    """Return each series' moments and range, with the Jarque-Bera test of normality."""
    rows = {}
    for sample in as_samples(returns)[0]:
        x = sample.observed()[0]
        rows[sample.name] = {"n_obs": len(x)}
        if sample.problem is None:
            statistic, p_value = scipy.stats.jarque_bera(x)
            rows[sample.name] |= {
                **{"mean": x.mean(), "median": np.median(x), "std": x.std(ddof=1)},
                **{
                    "skewness": scipy.stats.skew(x),
                    "kurtosis": scipy.stats.kurtosis(x, fisher=False),
                },
                **{"min": x.min(), "max": x.max(), "jarque_bera": statistic, "p_value": p_value},
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("series")


@dataclass(frozen=True, eq=False, repr=False)
class Application:
    """The outcome of `run_application`.

    Attributes
    ----------
    selections : dict of Selection
        Under CMND, CMGND and CMSTD.
    """

    selections: dict[str, Selection]

    @cached_property
    def _chosen(self) -> pd.DataFrame:
        frames = {label: s.to_frame().set_index("series") for label, s in self.selections.items()}
        table = pd.concat(frames, names=["mixture"])
        table["bic"] = table["bic"].where([Status(s).usable for s in table["status"]])
        return table

    @property
    def bic(self) -> pd.DataFrame:
        """Each series' lowest sound BIC in each family, and the family that wins."""
        table = pd.DataFrame({label: self._chosen.loc[label, "bic"] for label in self.selections})
        return table.assign(winner=table.dropna(how="all").idxmin(axis=1))

    @property
    def shares(self) -> pd.DataFrame:
        """The percentage of series on which each model is its family's best, and best of all."""
        chosen, winners = self._chosen.dropna(subset="bic").reset_index(), self.bic["winner"]
        chosen["overall"] = chosen["mixture"] == chosen["series"].map(winners)
        groups = chosen.groupby(["mixture", "n_components", "constraints"])["overall"]
        return 100 * groups.agg(within_family="size", overall="sum") / winners.count()

    def estimates(self, series: Hashable) -> pd.DataFrame:
        """Return one series' best model in each family, with its estimates."""
        table = self._chosen.xs(series, level="series")
        names = [c for row in ("weight", "loc", "scale", "nu") for c in table if c[:-1] == row]
        return table[["n_components", "constraints", "bic", "status", *names]].dropna(
            axis=1, how="all"
        )

    def plot_densities(self, series: Hashable, ax: Any = None, *, log: bool = False) -> Any:
        """Draw one series' best density in each family over its histogram, and return the Axes."""
        ax = plots.density(self.selections["CMGND"].best[series], ax, log=log)
        grid = ax.lines[0].get_xdata()
        for line in list(ax.lines):
            line.remove()
        for label, selection in self.selections.items():
            fit = selection.best[series]
            density = to_numpy(fit.distribution.log_prob(grid).exp())
            ax.plot(
                grid,
                density,
                linewidth=1.2,
                label=f"{label}, K={fit.n_components}, {fit.constraints}",
            )
        ax.set_title(ax.get_title().rpartition(":")[0])
        ax.legend(frameon=False, loc="upper right", fontsize="small")
        return ax


def run_application(returns: Any, rules: str = "paper", **keywords: Any) -> Application:
    """Choose each series' best normal, generalized normal and t mixture by BIC.

    Parameters
    ----------
    returns : data as for `fit`
    rules : {"paper", "all"}
        The paper's models: two components, and for the rivals only what mclust and teigen offer.
        Or every constraint on one to three components, for every family.
    **keywords
        Those of `fit`.
    """
    paper = one_of("rules", rules, ("paper", "all")) == "paper"
    samples, single = as_samples(returns)
    panel = {samples[0].name or "series": returns} if single else returns
    selections = {}
    for label, family in _FAMILIES.items():
        counts, models = (2, _PAPER_MODELS[label]) if paper else ((1, 2, 3), "all")
        selections[label] = select(panel, counts, models, families=family, **keywords)
    return Application(selections)
