"""The progress line on standard error."""

from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from .runtime import Runtime

_QUIET_SECONDS = 2  # unless it was asked for, work that ends sooner shows no line


class Progress:
    """Counts the series that are done, and says when a kernel is being compiled."""

    def __init__(self, chunks: Sequence[Sequence[int]], runtime: Runtime) -> None:
        self._bar = None
        worthwhile = len(chunks) > 1 or runtime.compile
        if runtime.progress or (runtime.progress is None and worthwhile):
            self._bar = bar(runtime.progress, total=sum(map(len, chunks)), unit=" series")
            remote = runtime.compile and runtime.executor is not None
            self._bar.set_description(
                "compiling and fitting" if remote else "fitting", bool(runtime.progress)
            )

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


def bar(wanted: bool | None, at_once: bool = False, **settings: Any) -> tqdm:
    """Make the one kind of bar: at once if it is ``wanted``, and by default after a while."""
    # Any value of disable, False too, would override the user's TQDM_DISABLE.
    off = {"disable": True} if wanted is False else {}
    return tqdm(delay=0 if wanted or at_once else _QUIET_SECONDS, **off, **settings)
