"""The facts of a fit, through which the rest of the package reads any kind of result."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.samples import Sample
from ..data.ties import Ties
from ..model.candidates import Candidate
from ..model.family import Family
from ..model.index_map import IndexMap
from ..model.penalties import Penalties
from ..running.options import Options
from ..running.runtime import Runtime
from ..status import Status
from ..torch_modes import uploaded, widest_dtype


@dataclass(frozen=True, eq=False)
class Record:
    """One model, the series that it was fitted to, and what was found.

    Attributes
    ----------
    single : bool
        Whether the input was one series, whose figures then have no series axis.
    arrays : dict of Tensor
        With the series on their first axis: at least ``parameters`` (series, R, K),
        ``log_likelihood``, ``n_obs`` and ``n_iter``.
    """

    candidate: Candidate
    options: Options
    single: bool
    samples: tuple[Sample, ...]
    ties: tuple[Ties, ...]
    status: tuple[Status, ...]
    arrays: dict[str, Tensor]

    @classmethod
    def of(
        cls,
        candidate: Candidate,
        options: Options,
        runtime: Runtime,
        single: bool,
        samples: Sequence[Sample],
        ties: Iterable[Ties],
        status: Iterable[Status],
        arrays: Mapping[str, np.ndarray],
    ) -> "Record":
        """Move the arrays to the results' device, and add the number of observations."""
        counts = [
            s.present.sum() if s.weights is None else s.weights[s.present].sum() for s in samples
        ]
        arrays = {**arrays, "n_obs": np.array(counts)}
        floats = {name: array for name, array in arrays.items() if array.dtype.kind == "f"}
        moved = uploaded(list(floats.values()), runtime.dtype, runtime.home)
        arrays_there = arrays | dict(zip(floats, moved, strict=True))
        tensors = {n: torch.as_tensor(a, device=runtime.home) for n, a in arrays_there.items()}
        return cls(candidate, options, single, tuple(samples), tuple(ties), tuple(status), tensors)

    @property
    def family(self) -> Family:
        return self.candidate.family

    @property
    def model(self) -> IndexMap:
        return self.candidate.model

    @property
    def penalties(self) -> Penalties:
        return self.options.penalties(self.model.n_components)

    @cached_property
    def rows(self) -> dict[Hashable, int]:
        """Each series' position, by name."""
        return {sample.name: row for row, sample in enumerate(self.samples)}

    @property
    def usable_rows(self) -> list[int]:
        """The positions of the series whose estimates have not collapsed or failed."""
        return [row for row, status in enumerate(self.status) if status.usable]

    def tensor(self, values: Any, dtype: torch.dtype | None = None) -> Tensor:
        """Put values beside the estimates: on their device, and by default in their dtype."""
        like = self.arrays["parameters"]
        values = values if isinstance(values, Tensor) else np.array(values, order="C")
        return torch.as_tensor(values, dtype=dtype or like.dtype, device=like.device)

    def runtime(self, device: Any = None, **options: Any) -> Runtime:
        """Say where further work on this fit runs: by default where its estimates are."""
        like = self.arrays["parameters"]
        runtime = Runtime.of(device=like.device if device is None else device, **options)
        narrow = like.dtype == torch.float32
        return replace(runtime, dtype=like.dtype if narrow else widest_dtype(runtime.device))

    def pick(self, row: int) -> "Record":
        """Return the record of one series."""
        return replace(self.take([row]), single=True)

    def take(self, rows: list[int]) -> "Record":
        """Return the record of the series at these positions, as a batch."""
        return replace(
            self,
            single=False,
            samples=tuple(self.samples[row] for row in rows),
            ties=tuple(self.ties[row] for row in rows),
            status=tuple(self.status[row] for row in rows),
            arrays={name: array[rows] for name, array in self.arrays.items()},
        )
