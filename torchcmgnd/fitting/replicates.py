"""Bootstrap samples of a fit, and their refits as one batch."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..data.samples import Sample, checked
from ..data.ties import treat
from ..model.family import mixture
from .engine import Estimates, estimate
from .options import Runtime
from .result import Result
from .units import to_numpy

SCHEMES = ("parametric", "resample", "block")
_BATCH = 20_000_000  # observations held at a time


def treated(result: Result, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The observations and weights that were fitted, in their given order."""
    return treat(*result._samples[row].observed(), result._options.ties)[:2]


def _draw(
    result: Result, row: int, scheme: str, count: int, block_length: int | None, seed: int
) -> list[Sample]:
    x, w = treated(result, row)
    name = result.names[row]
    # Seeding by name keeps a series' replicates the same in any batch.
    rng = np.random.default_rng([seed, zlib.crc32(str(name).encode())])
    size = round(w.sum()) if result._samples[row].observed()[1].mean() >= 1 else len(x)
    if scheme == "parametric":
        generator = torch.Generator("cpu").manual_seed(int(rng.integers(2**62)))
        model = mixture(result._candidate.family, result._arrays["parameters"][row].cpu().double())
        return [checked(name, draws) for draws in model.sample((count, size), generator).numpy()]
    if scheme == "resample":
        counts = rng.multinomial(size, w / w.sum(), count)
        return [checked(name, x, times.astype(float)) for times in counts]
    length = min(block_length or round(len(x) ** 0.5), len(x))
    starts = rng.integers(len(x), size=(count, -(-len(x) // length), 1))
    days = (starts + np.arange(length)).reshape(count, -1)[:, : len(x)] % len(x)
    return [checked(name, x[chosen], w[chosen]) for chosen in days]


def draw(
    result: Result,
    rows: Sequence[int],
    scheme: str,
    count: int,
    seed: int,
    block_length: int | None = None,
) -> Iterator[tuple[list[int], list[Sample]]]:
    """Yield groups of ``rows`` with ``count`` replicates for each, as many as memory allows."""
    longest = max((len(result._samples[row].values) for row in rows), default=1)
    step = max(1, _BATCH // (count * longest))
    for first in range(0, len(rows), step):
        group = list(rows[first : first + step])
        yield group, [s for r in group for s in _draw(result, r, scheme, count, block_length, seed)]


def refit(
    result: Result, samples: list[Sample], runtime: Runtime, from_rows: list[int] | None = None
) -> Estimates:
    """Fit replicates as ``result`` was fitted, or only from the estimates in ``from_rows``."""
    options, init = replace(result._options, ties="none"), None
    if from_rows is not None:
        parameters = to_numpy(result._arrays["parameters"])[from_rows]
        init = parameters.repeat(len(samples) // len(from_rows), 0)
        options = replace(options, n_starts=None)
    return estimate(samples, [result._candidate], options, runtime, init)[0][0]


def usable_rows(result: Result) -> list[int]:
    return [row for row, status in enumerate(result._status) if status.usable]


def lost_note(kept: int, count: int) -> str:
    return f"{count - kept} of {count} replicates collapsed or failed" if kept < count else ""
