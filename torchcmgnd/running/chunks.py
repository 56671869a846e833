"""Cuts a panel into chunks by a memory budget, and runs them here or on an executor."""

import math
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from tqdm import tqdm

from ..data.samples import Sample
from ..torch_modes import autograd_enabled
from .runtime import Runtime, require_device

_Result = TypeVar("_Result")
_TASKS = 16  # an executor gets about this many chunks at least, to keep its workers busy


def cut(
    samples: Sequence[Sample],
    rows: Sequence[int],
    footprint: Callable[[int], float],
    runtime: Runtime,
) -> list[list[int]]:
    """Group ``rows`` by length. ``footprint(length)`` is the bytes that one series needs."""
    most = runtime.chunk_size or len(rows)
    if runtime.executor is not None and runtime.chunk_size is None:
        most = max(4, math.ceil(len(rows) / _TASKS))
    lengths = {row: int(samples[row].present.sum()) for row in rows}
    ordered, chunks, first = sorted(rows, key=lambda row: -lengths[row]), [], 0
    while first < len(ordered):
        longest = lengths[ordered[first]]
        size = max(1, min(most, int(runtime.memory_budget / footprint(longest))))
        size = math.ceil((len(ordered) - first) / math.ceil((len(ordered) - first) / size))
        # Much shorter series wait for the next chunk, or they would be mostly padding.
        chunk = [r for r in ordered[first : first + size] if 4 * lengths[r] + 4096 >= longest]
        chunks.append(chunk)
        first += len(chunk)
    return chunks


def _run(caller: int, work: Callable[..., _Result], device: torch.device, *task: Any) -> _Result:
    require_device(device)
    threads = torch.get_num_threads()
    # A pool's workers already fill the cores, and OpenMP's threads hang in a forked one.
    pooled = os.getpid() != caller and multiprocessing.parent_process() is not None and threads > 1
    if pooled:
        torch.set_num_threads(1)
    try:
        with autograd_enabled(), np.errstate(all="ignore"):
            return work(*task)
    finally:
        if pooled:
            torch.set_num_threads(threads)


def _completed(tasks: list[tuple[Any, ...]], executor: Any) -> Any:
    if executor is None:
        yield from enumerate(_run(*task) for task in tasks)
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    pending = {}
    try:
        for number, task in enumerate(tasks):
            pending[executor.submit(_run, *task)] = number
        for future in as_completed(pending):
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def run(
    work: Callable[..., _Result],
    samples: Sequence[Sample],
    chunks: list[list[int]],
    extra: Callable[[list[int]], Any],
    runtime: Runtime,
) -> Iterator[tuple[list[int], _Result]]:
    """Yield each chunk with ``work(its samples, extra(chunk))``, in the order they finish."""
    tasks = [
        (
            os.getpid(),
            work,
            runtime.device,
            [replace(samples[r], index=None) for r in rows],
            extra(rows),
        )
        for rows in chunks
    ]
    with closing(_completed(tasks, runtime.executor)) as results:
        if runtime.progress is False or (runtime.progress is None and len(chunks) < 2):
            yield from ((chunks[number], result) for number, result in results)
            return
        total, delay = sum(map(len, chunks)), 0 if runtime.progress else 2
        with tqdm(total=total, unit=" series", desc="fitting", delay=delay) as bar:
            for number, result in results:
                bar.update(len(chunks[number]))
                yield chunks[number], result
