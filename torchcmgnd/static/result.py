"""The result of `fit`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.samples import padded
from ..results import reports
from ..results.mixed import Mixed
from . import errors


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Mixed, kind="fit"):
    """A constrained mixture fitted to one series or to a batch; made by `fit`, `select` or `load`.

    Components are sorted by rising location, then falling weight, as far as the constraints allow:
    tied and fixed values stay at the positions that they were given. ``fits[name]`` is one series'
    fit. A series that could not be fitted has NaN estimates, and its `status` says why.
    """

    CRITERIA = (*Mixed.CRITERIA, "icl")

    @property
    def icl(self) -> Tensor:
        """BIC plus twice the entropy of the responsibilities."""
        return self.bic + 2 * self._each(self.record.arrays["entropy"])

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
        values = self.record.tensor(padded([s.values for s in self._matching(x, axis)], np.nan).T)
        probabilities = self._forecast().responsibilities(values)
        return probabilities[:, 0] if self.record.single else probabilities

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
        device: str | torch.device | None = None,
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
        device : str or torch.device, optional
            Where to work; by default where the estimates are.

        Returns
        -------
        DataFrame
            Columns series, parameter, component, estimate, std_error, lower, upper and note.
            Where the theory fails the figures are NaN, and the note says why.
        """
        runtime = self.record.runtime(executor=executor, progress=progress, device=device)
        return errors.table(
            self.record, method, level, resampling, n_replicates, block_length, seed, runtime
        )

    def summary(self) -> str:
        """Describe the fit: estimates with standard errors, or for a batch a line a series."""
        return reports.summary(self, self.standard_errors)
