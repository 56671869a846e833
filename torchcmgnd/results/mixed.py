"""What static and dynamic fits of single variables share: parameters and the next day's risk."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.samples import Sample, as_samples, describe, pair_up
from ..distributions import Mixture
from ..distributions.quantile_table import QuantileTable
from ..model.families import mixture
from ..status import Status
from ..torch_modes import to_numpy
from .forecasts import Choice
from .outlook import Outlook
from .portfolio import Replay
from .result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Mixed(Result, Outlook):
    """A result with weights, locations, scales and shapes, in the data's units."""

    @property
    def parameters(self) -> dict[str, Tensor]:
        """``"weights"``, ``"loc"``, ``"scale"`` and each shape, of shape (K,) or (series, K)."""
        return self.record.model.table.by_name(self._each(self.record.arrays["parameters"]))

    @property
    def weights(self) -> Tensor:
        """Mixture weights, of shape (K,) or (series, K)."""
        return self.parameters["weights"]

    @property
    def loc(self) -> Tensor:
        """Locations, of shape (K,) or (series, K)."""
        return self.parameters["loc"]

    @property
    def scale(self) -> Tensor:
        """Scales, of shape (K,) or (series, K)."""
        return self.parameters["scale"]

    @property
    def nu(self) -> Tensor | None:
        """The shape called nu, of shape (K,) or (series, K); None for a family that has none."""
        return self.parameters.get("nu")

    def _next_parameters(self) -> Tensor:
        """The parameters of the next observation's distribution, as (series, R, K)."""
        return self.record.arrays["parameters"]

    @property
    def distribution(self) -> Mixture:
        """The next observation's torch distribution, of batch shape () or (series,)."""
        return mixture(self.record.family, self._each(self._next_parameters()))

    def _forecast(self) -> Mixture:
        """`distribution`, with a series axis even for a single series."""
        return mixture(self.record.family, self._next_parameters())

    def _risk(self, measure: str, alpha: Any) -> Tensor:
        values = getattr(self._forecast(), measure)(self.record.tensor(alpha)[..., None])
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

    def _choices(self) -> list[Choice]:
        return [Choice(self, np.arange(len(self)))]

    def _transforms(self, rows: np.ndarray) -> list[np.ndarray]:
        """For these series, values that rank their days as the probability transforms do.

        Under a distribution that never moves, those are the observations themselves.
        """
        samples = [self.record.samples[row] for row in rows]
        return [np.where(sample.present, sample.values, np.nan) for sample in samples]

    def _replayed(self, rows: np.ndarray, days: Replay) -> Tensor:
        """These series' returns, summed over the days of each path, as (rows, P)."""
        if days.covariates is not None or days.regressors is not None:
            raise ValueError("a static fit has no covariates or regressors")
        uniforms = self.record.tensor(days.scenarios.uniforms(days.columns))
        returns = QuantileTable(Choice(self, rows).next_day())(uniforms)
        return returns[:, self.record.tensor(days.orders, torch.int64)].sum(1)

    def _estimate_columns(self) -> dict[str, np.ndarray]:
        return self.record.model.table.columns(to_numpy(self.record.arrays["parameters"]))

    def _matching(self, x: Any, axis: int, in_time_order: bool = False) -> list[Sample]:
        """Pair new data with the fitted series: by name if it has names, else by position."""
        samples, single = as_samples(x, axis=axis, in_time_order=in_time_order)
        if single:
            samples = samples * len(self)
        else:
            samples = [
                samples[i] for i in pair_up(self.names, [s.name for s in samples], "the data")
            ]
        for sample in samples:
            if sample.problem is Status.NOT_NUMERIC and (single or len(self) == 1):
                raise ValueError(f"{describe(sample.name)}: {sample.problem.advice}")
        return samples
