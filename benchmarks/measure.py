"""Time a call, and find the memory that it adds."""

from __future__ import annotations

import ctypes
import gc
import statistics
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import psutil

Row = dict[str, Any]


class Cost(NamedTuple):
    """The median seconds, the peak megabytes above the start, and the last result."""

    seconds: float
    megabytes: float
    result: Any


def measure(call: Callable[[], Any], repeats: int = 3) -> Cost:
    """Run the call a few times, sampling this process's resident memory meanwhile."""
    gc.collect()
    with suppress(OSError, AttributeError):  # or freed memory would be reused unseen
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, done, times = psutil.Process(), threading.Event(), []
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    for _ in range(repeats):
        result, start = None, time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            result = call()
        times.append(time.perf_counter() - start)
    done.set()
    watcher.join()
    return Cost(
        statistics.median(times), (max(*sizes, process.memory_info().rss) - sizes[0]) / 1e6, result
    )
