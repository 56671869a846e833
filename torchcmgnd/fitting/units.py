"""Between the data's units, in NumPy, and the solver's standardised tensors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..data.batch import Batch
from ..model.family import Family
from ..model.index_map import LOC, SCALE, IndexMap
from ..solver.objective import Objective
from ..solver.points import Points


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Copy to the host, with floats as float64."""
    array = tensor.detach().cpu().numpy()
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def standardize(parameters: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Map parameters (series, ..., 4, K) in the data's units to theta."""
    shape = (-1,) + (1,) * (parameters.ndim - 2)
    centre, spread = centre.reshape(shape), spread.reshape(shape)
    weight, loc, scale, nu = np.moveaxis(parameters, -2, 0)
    rows = np.log(weight), (loc - centre) / spread, np.log(scale / spread), np.log(nu)
    return np.stack(np.broadcast_arrays(*rows), -2)


def restore(theta: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Invert `standardize`."""
    shape = (-1,) + (1,) * (theta.ndim - 2)
    parameters = np.exp(np.minimum(theta, 700))
    parameters[..., LOC, :] = theta[..., LOC, :] * spread.reshape(shape) + centre.reshape(shape)
    parameters[..., SCALE, :] *= spread.reshape(shape)
    return parameters


class Standardized:
    """A batch on a device."""

    def __init__(self, batch: Batch, device: torch.device, dtype: torch.dtype) -> None:
        self.batch, self.device, self.dtype = batch, device, dtype
        self.points = Points(self.tensor(batch.x), self.tensor(batch.w))

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=self.dtype, device=self.device)

    def theta(self, parameters: np.ndarray) -> Tensor:
        return self.tensor(standardize(parameters, self.batch.centre, self.batch.spread))

    def objective(self, family: Family, models: Sequence[IndexMap], penalty: float) -> Objective:
        fixed = self.theta(np.array([[model.values for model in models]]))
        return Objective(family, models, fixed, penalty)

    def parameters(self, theta: Tensor) -> np.ndarray:
        """Map theta (series, models, 4, K) to the data's units."""
        parameters = restore(to_numpy(theta), self.batch.centre, self.batch.spread)
        # On a cusp, rounding a location off its observation would lower the likelihood.
        loc = theta[:, :, LOC].flatten(1).contiguous()
        place = torch.searchsorted(self.points.x, loc).clamp_max(self.points.x.shape[1] - 1)
        shape = parameters[:, :, LOC].shape
        exact = np.take_along_axis(self.batch.raw, to_numpy(place), 1).reshape(shape)
        on_observation = to_numpy(self.points.x.gather(1, place) == loc).reshape(shape)
        parameters[:, :, LOC] = np.where(on_observation, exact, parameters[:, :, LOC])
        return parameters

    def log_likelihood(self, standardized: np.ndarray) -> np.ndarray:
        """Map log-likelihoods (series, models) to the data's units and weights."""
        jacobian = self.batch.w.sum(-1) * np.log(self.batch.spread)
        return (standardized - jacobian[:, None]) / self.batch.boost[:, None]
