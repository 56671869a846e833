"""Bootstrap samples of a fit, and their refits as one batch."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..data.samples import Sample, checked
from ..data.ties import treat
from ..model.families import mixture
from ..results.estimates import Estimates
from ..results.record import Record
from ..running.runtime import Runtime
from ..torch_modes import to_numpy
from .engine import estimate

SCHEMES = ("parametric", "resample", "block")
_BATCH = 20_000_000  # observations held at a time


def treated(record: Record, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The observations and weights that were fitted, in their given order."""
    x, w, _ = treat(*record.samples[row].observed(), record.options.ties)
    return x, w


def _draw(
    record: Record, row: int, scheme: str, count: int, block_length: int | None, seed: int
) -> list[Sample]:
    x, w = treated(record, row)
    name = record.samples[row].name
    # Seeding by name keeps a series' replicates the same in any batch.
    rng = np.random.default_rng([seed, zlib.crc32(str(name).encode())])
    size = round(w.sum())
    if scheme == "parametric":
        generator = torch.Generator("cpu").manual_seed(int(rng.integers(2**62)))
        model = mixture(record.family, record.arrays["parameters"][row].cpu().double())
        return [checked(name, draws) for draws in model.sample((count, size), generator).numpy()]
    if scheme == "resample":
        counts = rng.multinomial(size, w / w.sum(), count)
        return [checked(name, x, times.astype(float)) for times in counts]
    length = min(block_length or round(len(x) ** 0.5), len(x))
    starts = rng.integers(len(x), size=(count, -(-len(x) // length), 1))
    days = (starts + np.arange(length)).reshape(count, -1)[:, : len(x)] % len(x)
    return [checked(name, x[chosen], w[chosen]) for chosen in days]


def draw(
    record: Record,
    rows: Sequence[int],
    scheme: str,
    count: int,
    seed: int,
    block_length: int | None = None,
) -> Iterator[tuple[list[int], list[Sample]]]:
    """Yield groups of ``rows`` with ``count`` replicates for each, as many as memory allows."""
    longest = max((len(record.samples[row].values) for row in rows), default=1)
    step = max(1, _BATCH // (count * longest))
    for first in range(0, len(rows), step):
        group = list(rows[first : first + step])
        yield group, [s for r in group for s in _draw(record, r, scheme, count, block_length, seed)]


def refit(
    record: Record, samples: list[Sample], runtime: Runtime, from_rows: list[int] | None = None
) -> Estimates:
    """Fit replicates as ``record`` was fitted, or only from the estimates in ``from_rows``."""
    options, init = replace(record.options, ties="none", history=False), None
    if from_rows is not None:
        parameters = to_numpy(record.arrays["parameters"])[from_rows]
        init = {record.family.name: parameters.repeat(len(samples) // len(from_rows), 0)}
        options = replace(options, n_starts=None)
    (estimates,), _ = estimate(samples, [record.candidate], options, runtime, init)
    return estimates
