"""Run independent tasks here, or on a user's executor."""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from tqdm import tqdm

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_LIMIT_LOCK = threading.Lock()
_limited = 0
_limits: Any = None

_MOST_THREADS = 4
_AHEAD = 256  # tasks that may be waiting on an executor, or waiting to be read


def progress_bar(activity: str | None, total: int, **layout: Any) -> tqdm:
    """Return a bar that shows in a terminal or a notebook, unless there is no activity."""
    watched = getattr(sys.stderr, "isatty", bool)() or type(sys.stderr).__module__.startswith(
        ("ipykernel", "marimo")
    )
    return tqdm(desc=activity, total=total, disable=not (activity and watched), **layout)


def run_tasks(
    function: Callable[[_Task], _Result],
    tasks: Iterable[_Task],
    executor: Executor | None,
    progress: str | None = None,
    *,
    total: int | None = None,  # of the tasks; if it is given, they are made only when needed
    delay: float = 0.0,  # seconds before a bar appears
) -> Iterator[_Result]:
    """Yield results in the tasks' order. Each task carries its own seed, so workers do not matter.

    Any object with ``submit`` will do as the executor, such as a Dask client.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    if total is None:
        tasks = list(tasks)
        total = len(tasks)
    with progress_bar(progress, total, delay=delay) as bar:
        for result in (
            map(function, tasks) if executor is None else _on(executor, function, tasks, _AHEAD)
        ):
            bar.update()
            yield result


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from starting threads, which spin after each call and hold up our own."""
    global _limited, _limits
    with _LIMIT_LOCK:  # the setting is the process's, so the last to leave restores it
        _limits = _limits if _limited else _blas().limit(limits=1, user_api="blas")
        _limited += 1
    try:
        yield
    finally:
        with _LIMIT_LOCK:
            _limited -= 1
            if not _limited:
                _limits.restore_original_limits()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def threaded(function: Callable[[_Task], _Result], tasks: Iterable[_Task]) -> Iterator[_Result]:
    """Map in a few threads, in order. It pays for work on large arrays, which frees the GIL."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        yield from _on(pool, function, tasks, 2 * threads)


def _on(
    executor: Executor, function: Callable[[_Task], _Result], tasks: Iterable[_Task], ahead: int
) -> Iterator[_Result]:
    waiting: deque[Future[_Result]] = deque()
    try:
        for task in tasks:
            waiting.append(executor.submit(function, task))
            if len(waiting) >= ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()
