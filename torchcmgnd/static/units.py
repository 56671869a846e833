"""Between the data's units, in NumPy, and the solver's standardised tensors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..data.batch import Batch
from ..model.family import Family
from ..model.index_map import IndexMap
from ..model.parameters import LOC, ParameterTable
from ..model.penalties import Penalties
from ..torch_modes import to_numpy
from .solver.objective import Objective, Units
from .solver.points import Points
from .solver.problems import Trail
from .solver.space import Space


class Standardized:
    """A batch on a device."""

    def __init__(self, batch: Batch, device: torch.device, dtype: torch.dtype) -> None:
        self.batch, self.device, self.dtype = batch, device, dtype
        self.points = Points(self.tensor(batch.x), self.tensor(batch.w))

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=self.dtype, device=self.device)

    def theta(self, table: ParameterTable, parameters: np.ndarray) -> Tensor:
        """Map parameters (series or 1, ..., R, K) in the data's units to theta."""
        return self.tensor(table.standardize(parameters, self.batch.centre, self.batch.spread))

    def objective(
        self,
        family: Family,
        models: Sequence[IndexMap],
        penalties: Penalties,
        history: bool = False,
    ) -> Objective:
        fixed = self.theta(models[0].table, np.array([[model.values for model in models]]))
        units = None
        if penalties.log_prior is not None:
            units = Units(self.tensor(self.batch.centre), self.tensor(self.batch.spread))
        return Objective(
            family, Space(models, fixed), penalties, units, Trail() if history else None
        )

    def parameters(self, table: ParameterTable, theta: Tensor) -> np.ndarray:
        """Map theta (series, models, R, K) to the data's units."""
        parameters = table.restore(to_numpy(theta), self.batch.centre, self.batch.spread)
        # On a cusp, rounding a location off its observation would lower the likelihood.
        loc = theta[:, :, LOC].flatten(1).contiguous()
        place = torch.searchsorted(self.points.x, loc).clamp_max(self.points.x.shape[1] - 1)
        shape = parameters[:, :, LOC].shape
        exact = np.take_along_axis(self.batch.raw, to_numpy(place), 1).reshape(shape)
        on_observation = to_numpy(self.points.x.gather(1, place) == loc).reshape(shape)
        parameters[:, :, LOC] = np.where(on_observation, exact, parameters[:, :, LOC])
        return parameters

    def in_data_units(self, log_likelihood: Tensor, series: Tensor) -> np.ndarray:
        """Map log-likelihoods (P,) of the given series to the data's units and weights."""
        batch, rows = self.batch, to_numpy(series)
        jacobian = batch.w.sum(-1) * np.log(batch.spread)
        return (to_numpy(log_likelihood) - jacobian[rows]) / batch.boost[rows]
