"""The result of `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.samples import Sample, as_samples, describe, padded, pair_up
from ..data.ties import Ties
from ..distributions import GNDMixture, Mixture
from ..model.families import GND
from ..model.family import mixture
from ..model.index_map import LOC, NU, SCALE, WEIGHT, columns_of
from ..status import Status
from . import reports, uncertainty
from .engine import Candidate, Estimates
from .options import Options, Runtime
from .result import Result
from .units import to_numpy


def result_arrays(
    samples: Sequence[Sample], runtime: Runtime, **arrays: np.ndarray
) -> dict[str, Tensor]:
    """Move a result's arrays to their device, and add the number of observations."""
    counts = np.array(
        [s.present.sum() if s.weights is None else s.observed()[1].sum() for s in samples]
    )
    return {
        name: torch.as_tensor(
            a, dtype=runtime.dtype if a.dtype.kind == "f" else None, device=runtime.home
        )
        for name, a in {**arrays, "n_obs": counts}.items()
    }


@dataclass(frozen=True, eq=False, repr=False)
class Mixed(Result):
    """A result with weights, locations, scales and shapes, in the data's units.

    Components are sorted by rising location, then falling weight, as far as the constraints allow:
    ties and fixed values stay at the positions that they were given.
    """

    def _row(self, row: int) -> Tensor:
        return self._each(self._arrays["parameters"][:, row])

    @property
    def weights(self) -> Tensor:
        """Mixture weights, of shape (K,) or (series, K)."""
        return self._row(WEIGHT)

    @property
    def loc(self) -> Tensor:
        """Locations, of shape (K,) or (series, K)."""
        return self._row(LOC)

    @property
    def scale(self) -> Tensor:
        """Scales, of shape (K,) or (series, K)."""
        return self._row(SCALE)

    @property
    def nu(self) -> Tensor | None:
        """Shapes, of shape (K,) or (series, K); None for a family that has none."""
        return self._row(NU) if self._candidate.family.shape else None

    def _mixture(self, parameters: Tensor) -> Mixture:
        if isinstance(self._candidate.family, GND):
            weights, loc, scale, nu = parameters.unbind(-2)
            return GNDMixture(weights, loc, scale, nu, validate_args=False)
        return mixture(self._candidate.family, parameters)

    def _estimate_columns(self) -> dict[str, np.ndarray]:
        return columns_of(self._candidate.family, to_numpy(self._arrays["parameters"]))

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


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Mixed, kind="fit"):
    """A constrained mixture fitted to one series or to a batch; made by `fit`, `select` or `load`.

    Components are sorted by rising location, then falling weight, as far as the constraints allow:
    ties and fixed values stay at the positions that they were given. ``fits[name]`` is one series'
    fit. A series that could not be fitted has NaN estimates, and its `status` says why.
    """

    _CRITERIA = (*Result._CRITERIA, "icl")

    @classmethod
    def _of(
        cls,
        candidate: Candidate,
        options: Options,
        runtime: Runtime,
        samples: Sequence[Sample],
        single: bool,
        ties: Sequence[Ties],
        estimates: Estimates,
    ) -> "Fit":
        plain = {name: array for name, array in vars(estimates).items() if name != "status"}
        arrays = result_arrays(samples, runtime, **plain)
        return cls(
            candidate, options, single, tuple(samples), tuple(ties), tuple(estimates.status), arrays
        )

    @property
    def icl(self) -> Tensor:
        """BIC plus twice the entropy of the responsibilities."""
        return self.bic + 2 * self._each(self._arrays["entropy"])

    @property
    def distribution(self) -> Mixture:
        """The fitted mixture as a torch distribution, of batch shape () or (series,)."""
        return self._mixture(self._each(self._arrays["parameters"]))

    def _forecast(self) -> Mixture:
        return self._mixture(self._arrays["parameters"])

    def predict_proba(self, x: Any, axis: int = 0) -> Tensor:
        """Return each component's posterior probability; NaN for a missing observation.

        Parameters
        ----------
        x : data as for `fit`
            For a batch, one series for each fitted one, or a single series to try under them all.
        axis : int, default 0
            The axis of the observations in a table.

        Returns
        -------
        Tensor of shape (N, K), or (N, series, K) for a batch
        """
        values = self._like(padded([s.values for s in self._matching(x, axis)], np.nan).T)
        probabilities = self._forecast().responsibilities(values)
        return probabilities[:, 0] if self._single else probabilities

    def predict(self, x: Any, axis: int = 0) -> Tensor:
        """Return the likeliest component, of shape (N,) or (N, series); -1 where missing."""
        probabilities = self.predict_proba(x, axis)
        return torch.where(probabilities[..., 0].isnan(), -1, probabilities.argmax(-1))

    def standard_errors(
        self,
        method: str = "observed",
        level: float = 0.95,
        *,
        resampling: str = "parametric",
        n_replicates: int = 500,
        block_length: int | None = None,
        seed: int | None = 0,
        executor: Any = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimate standard errors and confidence intervals.

        Parameters
        ----------
        method : {"observed", "sandwich", "bootstrap"}
            The observed information; its sandwich, which allows for a wrong model; or refits.
        level : float, default 0.95
            Coverage of the intervals, which stay inside each parameter's domain.
        resampling : {"parametric", "resample", "block"}
            For the bootstrap: draw from the fit, draw observations with replacement, or draw runs
            of ``block_length`` consecutive ones (by default the square root of their number).
        n_replicates, seed, executor, progress
            For the bootstrap, whose replicates are fitted as one batch.

        Returns
        -------
        DataFrame
            Columns series, parameter, component, estimate, std_error, lower, upper and note.
            Where the theory fails the figures are NaN, and the note says why.
        """
        runtime = self._runtime(executor=executor, progress=progress)
        return uncertainty.table(
            self, method, level, resampling, n_replicates, block_length, seed, runtime
        )

    def summary(self) -> str:
        """Describe the fit: estimates with standard errors, or for a batch a line a series."""
        return reports.summary(self, self.standard_errors)
