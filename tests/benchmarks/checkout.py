"""Times calls in a process of their own, which imports the library from any checkout."""

import os
import pickle
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parents[2]


class Timing(NamedTuple):
    seconds: float
    table: Any  # a row for each series and model
    peak_bytes: int  # of the whole process so far, imports and data included


class Checkout:
    """A process that has imported the library from ``path``."""

    def __init__(self, path=HERE, **environment):
        self.path = Path(path).resolve()
        self.process = subprocess.Popen(
            [sys.executable, __file__],
            env=os.environ | {"PYTHONPATH": str(self.path)} | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        imported = Path(pickle.load(self.process.stdout))
        if self.path not in imported.parents:
            raise SystemExit(f"{self.path} is not a checkout of torchcmgnd")

    def run(self, function, *args, threads=None, **keywords):
        """Time one call of the library, by default on all of torch's threads."""
        pickle.dump((function, args, keywords, threads), self.process.stdin)
        self.process.stdin.flush()
        return Timing(*pickle.load(self.process.stdout))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.communicate()


def peak_bytes():
    """On Linux. ``getrusage`` would start from the peak of the parent process."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")), 0)


def serve(requests, replies):
    import torch

    import torchcmgnd as tc

    warnings.simplefilter("ignore", tc.FitWarning)
    warnings.filterwarnings("error", "compile=True could not")
    reply, all_threads = tc.__file__, torch.get_num_threads()
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        try:
            function, args, keywords, threads = pickle.load(requests)
        except EOFError:
            return
        torch.set_num_threads(threads or all_threads)
        began = time.perf_counter()
        result = getattr(tc, function)(*args, progress=False, **keywords)
        seconds = time.perf_counter() - began
        table = result.table if isinstance(result, tc.Selection) else result.to_frame()
        columns = ["series", "constraints", "n_obs", "n_iter", "log_likelihood", "status"]
        reply = seconds, table.filter(columns).astype({"status": str}), peak_bytes()


if __name__ == "__main__":
    serve(sys.stdin.buffer, sys.stdout.buffer)
