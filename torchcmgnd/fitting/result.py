"""What static and dynamic fits share: series, statuses, criteria and indexing."""

import os
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.samples import Sample
from ..data.ties import Ties
from ..distributions import Mixture
from ..model.constraints import Constraints
from ..status import AT_OPTIMUM, Status
from . import storage
from .engine import Candidate
from .options import Options, Runtime
from .units import to_numpy

_Self = TypeVar("_Self", bound="Result")


@dataclass(frozen=True, eq=False, repr=False)
class Result(storage.Storable):
    """One model fitted to one series or to a batch.

    Per-series figures are tensors of shape (series,), or of no dimensions for a single series.
    """

    _candidate: Candidate
    _options: Options
    _single: bool
    _samples: tuple[Sample, ...]
    _ties: tuple[Ties, ...]
    _status: tuple[Status, ...]
    _arrays: dict[str, Tensor]  # the first axis is the series

    _CRITERIA: ClassVar[tuple[str, ...]] = ("bic", "aic", "hqic", "edc")

    def _each(self, values: Any) -> Any:
        """Drop the series axis if the input had none."""
        return values[0] if self._single else values

    def _like(self, values: Any, dtype: torch.dtype | None = None) -> Tensor:
        like = self._arrays["parameters"]
        return torch.as_tensor(values, dtype=dtype or like.dtype, device=like.device)

    def _runtime(self, **options: Any) -> Runtime:
        like = self._arrays["parameters"]
        return Runtime.of(**{"device": like.device, "dtype": like.dtype, **options})

    @property
    def family(self) -> str:
        """Name of the component family."""
        return self._candidate.family.name

    @property
    def n_components(self) -> int:
        """Number of components, K."""
        return self._candidate.model.n_components

    @property
    def constraints(self) -> Constraints:
        """The constraints, in their shortest form."""
        return self._candidate.model.constraints(self._candidate.family)

    @property
    def n_params(self) -> int:
        """Number of free parameters."""
        return self._candidate.model.n_params

    @property
    def names(self) -> list[Hashable]:
        """Names of the series: column labels, keys or positions."""
        return [sample.name for sample in self._samples]

    @property
    def status(self) -> Any:
        """How the fit ended: a `Status`, or a list with one for each series."""
        return self._each(list(self._status))

    @property
    def ties(self) -> Any:
        """What was done about repeated values: a report, or a list with one for each series."""
        return self._each(list(self._ties))

    @property
    def converged(self) -> Tensor:
        """Whether the search ended at an optimum that has not collapsed."""
        good = [s in AT_OPTIMUM for s in self._status]
        return self._each(self._like(good, torch.bool))

    @property
    def n_iter(self) -> Tensor:
        """Iterations taken by the winning start."""
        return self._each(self._arrays["n_iter"])

    @property
    def n_obs(self) -> Tensor:
        """Number of observations, or the sum of their weights."""
        return self._each(self._arrays["n_obs"])

    @property
    def log_likelihood(self) -> Tensor:
        """Total log-likelihood, without any penalty."""
        return self._each(self._arrays["log_likelihood"])

    def _criterion(self, cost: Any) -> Tensor:
        n = self.n_obs.to(self.log_likelihood.dtype)
        return self.n_params * cost(n) - 2 * self.log_likelihood

    @property
    def bic(self) -> Tensor:
        """``p * log(N) - 2 * log_likelihood``. Smaller is better, as for every criterion."""
        return self._criterion(torch.log)

    @property
    def aic(self) -> Tensor:
        """``2 * p - 2 * log_likelihood``."""
        return self._criterion(lambda n: 2)

    @property
    def hqic(self) -> Tensor:
        """``2 * p * log(log(N)) - 2 * log_likelihood``."""
        return self._criterion(lambda n: 2 * n.log().log())

    @property
    def edc(self) -> Tensor:
        """``0.2 * p * sqrt(N) - 2 * log_likelihood``."""
        return self._criterion(lambda n: 0.2 * n.sqrt())

    def _forecast(self) -> Mixture:
        """The distribution of the next observation, of batch shape (series,)."""
        raise NotImplementedError

    def _risk(self, measure: str, alpha: Any) -> Tensor:
        values = getattr(self._forecast(), measure)(self._like(alpha)[..., None])
        return self._each(values.movedim(-1, 0))

    def value_at_risk(self, alpha: Any) -> Tensor:
        """Return the loss that the next observation exceeds with probability ``alpha``.

        Parameters
        ----------
        alpha : float or array_like of shape (A,)
            Probability of the lower tail, such as 0.01.

        Returns
        -------
        Tensor of shape (series,) or (series, A), less the first axis for a single series
            Positive for a loss, in the data's units.
        """
        return self._risk("value_at_risk", alpha)

    def expected_shortfall(self, alpha: Any) -> Tensor:
        """Return the mean loss beyond `value_at_risk`, with the same arguments and shapes."""
        return self._risk("expected_shortfall", alpha)

    def _estimate_columns(self) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each series: the model, its criteria, its status and its estimates."""

        def column(name: str) -> np.ndarray:
            return to_numpy(getattr(self, name)).reshape(-1)

        return pd.DataFrame(
            {
                "series": self.names,
                "family": self.family,
                "n_components": self.n_components,
                "constraints": str(self.constraints),
                "log_likelihood": column("log_likelihood"),
                "n_params": self.n_params,
                "bic": column("bic"),
                "status": [status.value for status in self._status],
                **{n: column(n) for n in (*self._CRITERIA[1:], "n_obs", "n_iter", "converged")},
                "ties": [report.treatment for report in self._ties],
                "n_tied": [report.n_tied for report in self._ties],
                **self._estimate_columns(),
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its observations to a JSON file, atomically; `load` reads it back."""
        storage.save(path, self)

    def _pick(self: _Self, row: int) -> _Self:
        rows = slice(row, row + 1)
        return replace(
            self,
            _single=True,
            _samples=self._samples[rows],
            _ties=self._ties[rows],
            _status=self._status[rows],
            _arrays={name: array[rows].clone() for name, array in self._arrays.items()},
        )

    @cached_property
    def _rows(self) -> dict[Hashable, int]:
        return {name: row for row, name in enumerate(self.names)}

    def __getitem__(self: _Self, key: Hashable) -> _Self:
        """Return one series' fit, by name or else by position."""
        if key in self._rows:
            return self._pick(self._rows[key])
        if isinstance(key, Integral) and -len(self) <= int(key) < len(self):
            return self._pick(int(key) % len(self))
        raise KeyError(f"no series {key!r} in this fit")

    def __len__(self) -> int:
        return len(self._samples)

    def __iter__(self: _Self) -> Iterator[_Self]:
        return map(self._pick, range(len(self)))

    def __contains__(self, name: Hashable) -> bool:
        return name in self._rows

    def _title(self) -> str:
        return f"{self.family}, K={self.n_components}, {self.constraints}"

    def __repr__(self) -> str:
        if self._single:
            name = "" if self.names[0] is None else f"{self.names[0]}: "
            figures = f"log_likelihood={self.log_likelihood:.2f}, bic={self.bic:.2f}"
            return f"<{type(self).__name__} {name}{self._title()}, {figures}, {self.status}>"
        return f"<{type(self).__name__} {self._title()}, {len(self)} series: {tally(self._status)}>"


def tally(statuses: Any) -> str:
    """Count statuses in words."""
    return ", ".join(f"{count} {status}" for status, count in Counter(statuses).most_common())
