"""The result of `select`."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..model.index_map import ROWS
from ..status import Status
from . import storage
from .options import one_of
from .reports import Text, advice
from .static import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Selection(storage.Storable, kind="selection"):
    """Candidate models fitted to the same series, and ranked; made by `select` or `load`.

    Attributes
    ----------
    criterion : str
        The column of `table` that ranks the models.
    """

    _batches: tuple[Fit, ...]  # one for each candidate
    criterion: str

    @cached_property
    def _ranked(self) -> tuple[pd.DataFrame, np.ndarray]:
        """The table, and each row's position among candidates x series."""
        table = pd.concat([fit.to_frame() for fit in self._batches], ignore_index=True)
        series = np.tile(np.arange(len(self._batches[0])), len(self._batches))
        unsound = np.array([not status.usable for fit in self._batches for status in fit._status])
        order = np.lexsort(
            (table["n_params"], table[self.criterion].fillna(np.inf), unsound, series)
        )
        table = table.iloc[order].reset_index(drop=True)
        most = max(fit.n_components for fit in self._batches)
        estimates = [f"{row}{k + 1}" for row in ROWS for k in range(most)]
        estimates = [name for name in estimates if name in table]
        table.insert(8, "rank", np.arange(len(table)) % len(self._batches) + 1)
        return table[[*table.columns.drop(estimates), *estimates]], order

    def _fit_at(self, position: int) -> Fit:
        candidate, row = divmod(int(position), len(self._batches[0]))
        return self._batches[candidate]._pick(row)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each series and model, best first within a series.

        Collapsed and failed fits rank below all sound ones.
        """
        return self._ranked[0].copy()

    @cached_property
    def fits(self) -> list[Fit]:
        """One single-series fit for each row of `table`, in order."""
        return [self._fit_at(position) for position in self._ranked[1]]

    @cached_property
    def best(self) -> Any:
        """Each series' chosen fit, by name; a plain `Fit` where the input was one series."""
        chosen = [self._fit_at(position) for position in self._ranked[1][:: len(self._batches)]]
        by_name: dict[Hashable, Fit] = {fit.names[0]: fit for fit in chosen}
        return chosen[0] if self._batches[0]._single else by_name

    def to_frame(self) -> pd.DataFrame:
        """Return the rows of `table` that were chosen, one for each series."""
        return self._ranked[0].iloc[:: len(self._batches)].reset_index(drop=True)

    def summary(self) -> str:
        """Describe each series' choice, or for one series the whole ranking."""
        return self._text(self.table if self._batches[0]._single else self.to_frame())

    def _text(self, table: pd.DataFrame) -> str:
        columns = ["series", "family", "n_components", "constraints", "n_obs", "log_likelihood"]
        shown = table[[*columns, self.criterion, "ties", "status"]]
        if self._batches[0]._single:
            shown = shown.drop(columns="series")
        text = shown.to_string(index=False, float_format="{:.2f}".format)
        return Text("\n".join([text, *advice([Status(s) for s in table["status"]])]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all fits and their observations to a JSON file, atomically, for `load`."""
        storage.save(path, self)

    def _parts(self) -> tuple[list[Any], dict[str, Any]]:
        return list(self._batches), {"criterion": self.criterion}

    @classmethod
    def _assemble(cls, parts: list[tuple[Any, ...]], settings: dict[str, Any]) -> "Selection":
        criterion = one_of("criterion", settings["criterion"], Fit._CRITERIA)
        return cls(tuple(Fit._assemble([part], {}) for part in parts), criterion)

    def __repr__(self) -> str:
        counts = f"{len(self._batches)} models x {len(self._batches[0])} series"
        return f"<Selection by {self.criterion}: {counts}>"
