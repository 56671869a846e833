"""The result of `multivariate.fit`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..checks import one_of
from ..data.samples import Sample, pair_up
from ..distributions import EllipticalMixture
from ..model.constraints import Constraints
from ..model.family import Family
from ..model.parameters import ParameterTable
from ..results.forecasts import levels_of
from ..results.portfolio import weights_of
from ..results.record import Record
from ..results.result import Result
from ..status import Status
from ..torch_modes import to_numpy
from . import reports
from .models import STRUCTURES, Model
from .tables import as_rows, as_tables, n_missing, positions_of
from .tails import tails_of


@dataclass(frozen=True, eq=False, repr=False)
class MultivariateFit(Result, kind="multivariate"):
    """A mixture fitted to one table or to a batch; made by `fit`, `select` or `load`.

    The shapes below are those of one table, and a batch adds a first axis. Components are sorted by
    falling weight (in one variable, by rising location) as far as the constraints allow.
    ``fits[name]`` is one table's fit. A table that could not be fitted has NaN estimates, and its
    `status` says why.

    Attributes
    ----------
    structure : {"spherical", "diagonal", "full"}
        The form of the scatter matrices.
    """

    structure: str

    CRITERIA = (*Result.CRITERIA, "icl")

    def _settings(self) -> dict[str, Any]:
        return {"structure": self.structure, "n_variables": self.n_variables}

    @classmethod
    def _table(cls, family: Family, settings: dict[str, Any]) -> ParameterTable:
        return tails_of(family, settings["n_variables"]).table

    @classmethod
    def _restore(cls, record: Record, settings: dict[str, Any]) -> "MultivariateFit":
        return cls(record, one_of("structure", settings["structure"], STRUCTURES))

    @property
    def n_variables(self) -> int:
        """Number of variables, p."""
        return self.record.arrays["loc"].shape[-1]

    @property
    def variables(self) -> Any:
        """The columns' names or positions, as a list; for a batch, a list for each table."""
        return self._each([list(sample.variables) for sample in self.record.samples])

    @property
    def _model(self) -> Model:
        tails = tails_of(self.record.family, self.n_variables)
        return Model(tails, self.structure, self.record.model)

    @property
    def constraints(self) -> Constraints:
        """The constraints in their shortest form, with any tie on the scatters."""
        return self._model.constraints

    @property
    def n_params(self) -> int:
        """Number of free parameters."""
        return self._model.n_params

    @property
    def n_missing(self) -> Tensor:
        """Number of rows that were left out because they lack a value."""
        return self._each(self.record.tensor(list(map(n_missing, self.record.samples)), torch.long))

    @property
    def icl(self) -> Tensor:
        """BIC plus twice the entropy of the responsibilities."""
        return self.bic + 2 * self._each(self.record.arrays["entropy"])

    def _mixture(self) -> EllipticalMixture:
        """`distribution`, with a batch axis even for a single table."""
        arrays = self.record.arrays
        return self._mixture_of(arrays["parameters"], arrays["loc"], arrays["scatter_tril"])

    def _mixture_of(self, parameters: Tensor, loc: Tensor, tril: Tensor) -> EllipticalMixture:
        weights, log_scale, nu = parameters.unbind(-2)
        components = self._model.tails.elliptical(
            loc, nu=nu, log_scale=log_scale, scatter_tril=tril, validate_args=False
        )
        return EllipticalMixture(weights, components, validate_args=False)

    @property
    def distribution(self) -> EllipticalMixture:
        """The fitted torch distribution, of batch shape () or (tables,) and event shape (p,)."""
        names = "parameters", "loc", "scatter_tril"
        return self._mixture_of(*(self._each(self.record.arrays[name]) for name in names))

    @property
    def weights(self) -> Tensor:
        """Mixture weights, of shape (K,)."""
        return self.distribution.weights

    @property
    def loc(self) -> Tensor:
        """Locations, of shape (K, p)."""
        return self.distribution.components.loc

    @property
    def log_scale(self) -> Tensor:
        """Logarithms of the scales, of shape (K,), which stay finite where `scale` underflows."""
        return self.distribution.components.log_scale

    @property
    def scale(self) -> Tensor:
        """Scales, of shape (K,)."""
        return self.log_scale.exp()

    @property
    def nu(self) -> Tensor:
        """Shapes, of shape (K,)."""
        return self.distribution.components.nu

    @property
    def scatter(self) -> Tensor:
        """Scatter matrices of determinant 1, of shape (K, p, p)."""
        return self.distribution.components.scatter

    @property
    def parameters(self) -> dict[str, Tensor]:
        """``"weights"``, ``"loc"``, ``"scale"``, ``"nu"`` and ``"scatter"``."""
        return {name: getattr(self, name) for name in self.record.model.table.names}

    def _observations(self, X: Any) -> Tensor:
        """Pair new tables and their columns with the fitted ones, as (N, tables, p)."""
        tables, single = as_tables(X if self.n_variables == 1 else as_rows(X))
        if single:
            tables = tables * len(self)
        else:
            tables = [tables[i] for i in pair_up(self.names, [t.name for t in tables], "X")]
        longest = max(len(table.values) for table in tables)
        values = np.full((longest, len(self), self.n_variables), np.nan)
        for i, (table, own) in enumerate(zip(tables, self.record.samples, strict=True)):
            if len(table.values) and len(own.values):
                order = positions_of(own.variables, table.variables, "X")
                values[: len(table.values), i] = table.values[:, order]
        return self.record.tensor(values)

    def predict_proba(self, X: Any) -> Tensor:
        """Return each component's posterior probability; NaN for a row that lacks a value.

        Parameters
        ----------
        X : data as for `fit`
            For a batch, one table for each fitted one, or a single table to try under them all.
            Columns are matched by name, or by position where either side has no names. A vector
            or a Series is one row.

        Returns
        -------
        Tensor of shape (N, K), or (N, tables, K) for a batch
        """
        probabilities = self._mixture().responsibilities(self._observations(X))
        return probabilities[:, 0] if self.record.single else probabilities

    def predict(self, X: Any) -> Tensor:
        """Return the likeliest component, of shape (N,) or (N, tables); -1 for a row with NaN."""
        probabilities = self.predict_proba(X)
        return torch.where(probabilities[..., 0].isnan(), -1, probabilities.argmax(-1))

    def _risk(self, measure: str, alpha: Any, weights: Any) -> Tensor:
        holdings = [_holdings(weights, sample) for sample in self.record.samples]
        portfolio = self._mixture().project(self.record.tensor(holdings))
        values = getattr(portfolio, measure)(self.record.tensor(alpha)[..., None])
        return self._each(values.movedim(-1, 0))

    def value_at_risk(self, alpha: Any, weights: Any) -> Tensor:
        """Return the loss that a linear portfolio exceeds with probability ``alpha``.

        Parameters
        ----------
        alpha : float or array_like of shape (A,)
            Probability of the lower tail, such as 0.01.
        weights : array_like of shape (p,), or a dict or Series by variable
            The portfolio's return is ``weights @ x``. A variable that isn't named has weight zero.

        Returns
        -------
        Tensor of shape (tables,) or (tables, A), less the first axis for a single table
            Positive for a loss, in the data's units.
        """
        return self._risk("value_at_risk", alpha, weights)

    def expected_shortfall(self, alpha: Any, weights: Any) -> Tensor:
        """Return the mean loss beyond `value_at_risk`, with the same arguments and shapes."""
        return self._risk("expected_shortfall", alpha, weights)

    def portfolio_risk(self, weights: Any, alpha: Any = 0.01) -> pd.DataFrame:
        """Return `value_at_risk` and `expected_shortfall` as a row for each table and ``alpha``."""
        levels = levels_of(alpha)
        measures = "value_at_risk", "expected_shortfall"
        return pd.DataFrame(
            {
                "series": [name for name in self.names for _ in levels],
                "alpha": np.tile(levels, len(self)),
                **{name: to_numpy(self._risk(name, levels, weights)).ravel() for name in measures},
                "status": [status.value for status in self.record.status for _ in levels],
            }
        )

    def _estimate_columns(self) -> dict[str, np.ndarray]:
        weights, log_scale, nu = to_numpy(self.record.arrays["parameters"]).transpose(1, 2, 0)
        rows = {"weight": weights, "scale": np.exp(log_scale), "nu": nu}
        return {f"{name}{k + 1}": own for name, row in rows.items() for k, own in enumerate(row)}

    def _data_facts(self) -> dict[str, str]:
        missing = int(self.n_missing)
        left_out = f"; {missing} left out for a missing value" * (missing > 0)
        count = f"{float(self.n_obs):.10g} of {self.n_variables} variables"
        return {"observations": count + left_out}

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each table: the model, its criteria, status, weights and shapes."""
        frame = super().to_frame().drop(columns=["ties", "n_tied"])
        frame.insert(frame.columns.get_loc("constraints"), "structure", self.structure)
        missing = to_numpy(self.n_missing).reshape(-1)
        frame.insert(frame.columns.get_loc("n_obs") + 1, "n_missing", missing)
        return frame

    @property
    def title(self) -> str:
        """The model in a few words."""
        return f"{self.family}, K={self.n_components}, {self.structure}, {self.constraints}"

    def summary(self) -> str:
        """Describe the fit: each component's estimates, or for a batch a line a table."""
        return reports.summary(self)

    def _repr_html_(self) -> str:
        return reports.as_html(self)


def _holdings(weights: Any, sample: Sample) -> np.ndarray:
    """Return a portfolio's weight (p,) in each of a table's variables."""
    if sample.problem in (Status.NOT_NUMERIC, Status.EMPTY):
        return np.full(len(sample.variables), np.nan)
    holdings = weights_of(weights, sample.variables)
    if not holdings.any():
        raise ValueError("the portfolio is empty: all its weights are zero")
    return holdings
