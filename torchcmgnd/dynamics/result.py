"""The result of `fit_dynamic`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ..fitting.univariate_fit import UnivariateFit
from ..fitting.univariate_kind import UnivariateKind
from ..results.record import Record
from . import saving
from .kind import Dynamics


@dataclass(frozen=True, eq=False, repr=False)
class DynamicFit(UnivariateFit, saved_as="dynamic_fit"):
    """A score-driven mixture fitted to one series or to a batch; made by `fit_dynamic` or `load`.

    `parameters` are the long-run levels, with components in the order of the static fit that was
    the start. `distribution`, `value_at_risk` and `expected_shortfall` are those of the day after
    the last observation.
    """

    kind: ClassVar[UnivariateKind] = Dynamics()

    @property
    def path_names(self) -> list[str]:
        """The P paths: a parameter, with its components in brackets unless it moves them all."""
        return list(self.record.structure.recursion.path_names)

    @property
    def covariate_names(self) -> list[str]:
        """The C covariates, which move the next day's scale."""
        return list(self.record.structure.recursion.covariates)

    @property
    def regressor_names(self) -> list[str]:
        """The G regressors, which move the same day's location."""
        return list(self.record.structure.recursion.regressors)

    @property
    def pool(self) -> str | None:
        """What the series have in common: ``"dynamics"``, ``"all"`` or None."""
        return self.record.structure.pool

    @property
    def alpha(self) -> Tensor:
        """Each path's response to its score, of shape (P,) or (series, P)."""
        return self._each(self.record.arrays["alpha"])

    @property
    def beta(self) -> Tensor:
        """Each path's persistence, of shape (P,) or (series, P)."""
        return self._each(self.record.arrays["beta"])

    @property
    def leverage(self) -> Tensor:
        """Each path's response to a fall, of shape (P,) or (series, P); zero where it has none."""
        return self._each(self.record.arrays["leverage"])

    @property
    def gamma(self) -> Tensor:
        """Each path's response to each covariate, of shape (P, C) or (series, P, C)."""
        return self._each(self.record.arrays["gamma"])

    @property
    def phi(self) -> Tensor:
        """Each lag's effect on the location, of shape (lags,) or (series, lags)."""
        return self._each(self.record.arrays["phi"])

    @property
    def delta(self) -> Tensor:
        """Each regressor's effect on the location, of shape (G,) or (series, G)."""
        return self._each(self.record.arrays["delta"])

    @property
    def title(self) -> str:
        """The model in a few words."""
        return f"{super().title}, {self.record.structure.in_words()}"

    def _settings(self) -> dict[str, Any]:
        return saving.encode(self.record)

    @classmethod
    def _restore(cls, record: Record, settings: dict[str, Any]) -> "DynamicFit":
        return cls(saving.decode(record, settings))
