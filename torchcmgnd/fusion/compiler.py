"""All that we ask of torch's compiler: to make packages of calls.

Fusion's private names of torch are here, in `worker` and in `loading`. If one moves, a fit runs
eagerly.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .calls import Call

# Sizes to trace with. Equal ones would be taken to be always equal, and so would small ones to K.
_TRACED_SIZES = (131, 320, 67, 71)
_MOST_WORKERS = 4  # each takes about a gigabyte
_PATIENCE = 0.1  # seconds between looks at them


@contextmanager
def global_state_kept() -> Iterator[None]:
    """On its first use the compiler adds warning filters, and turns distributions' checks off."""
    checking = Distribution._validate_args
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", FutureWarning)
        try:
            yield
        finally:
            Distribution.set_default_validate_args(checking)


def traced(call: Call) -> Any:
    """Return the graph of a call for all sizes, with its backward passes spelled out."""
    from torch.fx.experimental.proxy_tensor import make_fx

    def flat(*tensors: Tensor) -> list[Tensor]:
        return call.flat(*tensors)

    trace = make_fx(flat, tracing_mode="symbolic", _allow_non_fake_inputs=True)
    graph = trace(*call.examples(_TRACED_SIZES))
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return graph


def _export(call: Call, path: Path) -> None:
    varying = tuple(
        {i: torch.export.Dim.DYNAMIC for i, n in enumerate(slot.shape) if isinstance(n, str)}
        for slot in call.slots
    )
    with global_state_kept():
        graph, examples = traced(call), tuple(call.examples(_TRACED_SIZES))
        program = torch.export.export(graph, examples, dynamic_shapes=varying, strict=False)
        torch.export.save(program, path)


class _Worker:
    """A process that compiles one program."""

    def __init__(self, program: Path) -> None:
        self.package, self.log = program.with_suffix(".out.pt2"), program.with_suffix(".log")
        command = [sys.executable, Path(__file__).with_name("worker.py"), program, self.package]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
            )

    def is_done(self) -> bool:
        if self.process.poll():
            lines = self.log.read_text(errors="replace").strip().splitlines()
            raise RuntimeError(lines[-1] if lines else "the compiler was stopped")
        return self.process.returncode is not None

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()


def _wait(workers: Sequence[_Worker], still_busy: int) -> None:
    while sum(not worker.is_done() for worker in workers) > still_busy:
        time.sleep(_PATIENCE)


def packaged(calls: Sequence[Call]) -> list[bytes]:
    """Trace calls here, where a user's family is known, and compile them side by side."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers: list[_Worker] = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, ExitStack() as stack:
        for number, call in enumerate(calls):
            program = Path(folder, f"{number}.pt2")
            _export(call, program)
            _wait(workers, min(cores or 1, _MOST_WORKERS) - 1)
            workers.append(_Worker(program))
            stack.callback(workers[-1].stop)
        _wait(workers, 0)
        return [worker.package.read_bytes() for worker in workers]
