"""The progress line on standard error."""

from collections.abc import Sequence

from tqdm import tqdm

from .runtime import Runtime

_QUIET_SECONDS = 2  # unless it was asked for, work that ends sooner shows no line


class Progress:
    """Counts the series that are done, and says when a kernel is being compiled."""

    def __init__(self, chunks: Sequence[Sequence[int]], runtime: Runtime) -> None:
        self._bar = None
        worthwhile = len(chunks) > 1 or runtime.compile
        if runtime.progress or (runtime.progress is None and worthwhile):
            delay = 0 if runtime.progress else _QUIET_SECONDS
            self._bar = tqdm(total=sum(map(len, chunks)), unit=" series", delay=delay)
            remote = runtime.compile and runtime.executor is not None
            self._bar.set_description("compiling and fitting" if remote else "fitting", not delay)

    def advance(self, n_series: int) -> None:
        if self._bar is not None:
            self._bar.update(n_series)

    def compiling(self, busy: bool) -> None:
        if self._bar is not None:
            self._bar.delay = 0
            self._bar.set_description("compiling" if busy else "fitting")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
