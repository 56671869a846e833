"""A chunk of data sets as standardised tensors, and parameters to and from those units."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..distributions.matrices import dense, squared, times
from ..model.index_map import IndexMap
from ..model.parameters import LOC, SCALE
from ..model.penalties import LogPrior, Penalties, log_prior_by_name
from ..torch_modes import to_numpy
from .initial import Start
from .settings import Scatters
from .solver.objective import Data, Objective
from .solver.space import LEVEL, THETA_ROWS, Fixed, Mixtures, Problems, Space
from .solver.starts import Clustering
from .tails import Tails
from .units import Placed, Rows, Units, thinned

# The starts are compared on about this many rows, and on more where the scatters need them.
_SKETCH_ROWS, _SKETCH_ROWS_PER_VARIABLE_AND_COMPONENT = 4096, 40
# A longer table gives this share of its rows, up to this many times as many.
_SKETCH_SHARE, _LARGEST_SKETCH = 0.25, 4
_WORTH_A_SKETCH = 1.5  # times those rows: below this, the second climb costs more than is saved


class Standardized:
    """Data sets in the units of one structure.

    Parameters
    ----------
    boost : ndarray of shape (series,)
        Factor on weights that sum to less than their number, so that tolerances keep their meaning.
    """

    def __init__(
        self,
        scatters: Scatters,
        data_sets: Sequence[tuple[Units, Rows]],
        boost: np.ndarray,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self.structure, self.reg_covar = scatters
        self.boost, self.device, self.dtype = boost, device, dtype
        units, self.rows = zip(*data_sets, strict=True)
        self.units = Units(*map(np.stack, zip(*units, strict=True)))
        self.p = self.units.centre.shape[1]
        self.data = self._padded(self.rows)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(np.array(values), dtype=self.dtype, device=self.device)

    def views(self, plain: bool) -> dict[Clustering, Tensor]:
        """Return the maps (series, p, p) to the columns that the starts may look at.

        ``plain`` maximum likelihood is affine equivariant, so its search may not know the columns.
        Only reg_covar gives their units a meaning.
        """
        if plain and self.structure == "full" and not self.reg_covar:
            return {}
        basis = self.units.basis
        scaled = basis / np.abs(basis).max(-1, keepdims=True)
        views = {Clustering.COLUMNS: scaled / np.linalg.norm(scaled, axis=-1, keepdims=True)}
        if self.reg_covar:
            views[Clustering.RAW] = basis / np.abs(basis).max((1, 2), keepdims=True)
        return {clustering: self.tensor(view) for clustering, view in views.items()}

    def _padded(self, data_sets: Sequence[Rows]) -> Data:
        """Pad with the outermost row, at which every density is as finite as it is on the data."""
        length = max(len(rows.w) for rows in data_sets)
        x, w = np.empty((len(data_sets), self.p, length)), np.zeros((len(data_sets), length))
        for i, rows in enumerate(data_sets):
            n = len(rows.w)
            x[i, :, :n], x[i, :, n:], w[i, :n] = rows.x.T, rows.x[-1:].T, rows.w
        return Data(self.tensor(x), self.tensor(w * self.boost[:, None]), self._blur())

    def _blur(self) -> Tensor | None:
        if not self.reg_covar:
            return None
        size = np.exp(np.log(self.reg_covar) / 2 - self.units.log_spread)
        return self.tensor(size[:, None, None] * self.units.inverse_basis)

    def space(self, tails: Tails, models: Sequence[IndexMap]) -> Space:
        """Resolve the models' fixed values. A fixed location has its value in every variable."""
        values = np.array([model.values for model in models])
        n_series, (n_models, _, k) = len(self.rows), values.shape
        flat = values.transpose(1, 0, 2).reshape(-1, 1, n_models * k)
        loc = self.units.standardized_loc(flat[LOC][..., None])
        theta = np.log(values[:, THETA_ROWS])[None].repeat(n_series, 0)
        theta[:, :, LEVEL] = np.log(values[:, SCALE]) - self.units.log_spread[:, None, None]
        fixed = Fixed(self.tensor(theta), self.tensor(loc.reshape(n_series, n_models, k, -1)))
        return Space(tails, self.structure, models, fixed)

    def objectives(self, space: Space, penalties: Penalties) -> tuple[Objective, Objective]:
        """Return the objective on the data, and the one on which to compare the starts."""
        prior = None
        if penalties.log_prior is not None:
            centre, log_spread, basis = map(self.tensor, self.units)
            prior = partial(_log_prior, penalties.log_prior, space, centre, log_spread, basis)
        whole = Objective(space, self.data, penalties, prior)
        count = max(_SKETCH_ROWS, _SKETCH_ROWS_PER_VARIABLE_AND_COMPONENT * space.k * self.p)
        if self.data.w.shape[1] <= _WORTH_A_SKETCH * count or space.k == 1:
            return whole, whole
        counts = (
            np.clip(int(_SKETCH_SHARE * len(rows.w)), count, _LARGEST_SKETCH * count)
            for rows in self.rows
        )
        sketch = self._padded(list(map(thinned, self.rows, counts)))
        return whole, Objective(space, sketch, penalties, prior)

    def problems(self, space: Space, start: Start) -> Problems:
        """Give each data set's start to every model."""
        loc, log_scale, factor = self.units.standardized(
            Placed(start.loc, start.log_scale, start.factor)
        )
        arrays = np.log(start.weights), loc, log_scale, np.log(start.nu), factor
        n_models = len(space.models)
        given = Mixtures(*(self.tensor(array.repeat(n_models, 0)) for array in arrays))
        pairs = torch.arange(len(given.loc), device=self.device)
        return space.project(given, pairs // n_models, pairs % n_models)

    def in_data_units(self, totals: Tensor) -> np.ndarray:
        """Convert log-likelihoods (series, ...), which the change of variables shifts."""
        n = np.array([rows.w.sum() for rows in self.rows])
        return (to_numpy(totals).T / self.boost - n * self.p * self.units.log_spread).T


def _log_prior(
    log_prior: LogPrior,
    space: Space,
    centre: Tensor,
    log_spread: Tensor,
    basis: Tensor,
    problems: Problems,
) -> Tensor:
    """Show a user's prior each mixture in the data's units."""
    mixtures = space.mixtures(problems)
    centre, log_spread, basis = (t[problems.series, None] for t in (centre, log_spread, basis))
    offset = times(basis, mixtures.loc[..., None])[..., 0] * log_spread.exp()[..., None]
    parameters = {
        "weights": mixtures.log_weight.exp(),
        "loc": centre + offset,
        "scale": (mixtures.log_scale + log_spread).exp(),
        "nu": mixtures.log_nu.exp(),
        "scatter": dense(squared(times(basis, mixtures.factor))),
    }
    return log_prior_by_name(log_prior, parameters)
