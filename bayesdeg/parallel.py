"""Run independent tasks here, or on a user's executor."""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from tqdm import tqdm

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_WORKER = threading.local()  # in one of our threads, it holds that pool's ``abandoned`` event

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
    in_threads: bool = False,  # if there is no executor
) -> Iterator[_Result]:
    """Yield results in the tasks' order. Each task carries its own seed, so workers do not matter.

    Any object with ``submit`` will do as the executor, such as a Dask client.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    if total is None:
        tasks = list(tasks)
        total = len(tasks)
    if executor is not None:
        results = _on(executor, function, tasks, _AHEAD)
    else:
        results = threaded(function, tasks) if in_threads and total > 1 else map(function, tasks)
    with progress_bar(progress, total, delay=delay) as bar:
        for result in results:
            bar.update()
            yield result


class _BlasLimit:
    """Holds BLAS to one thread while anyone asks for that.

    The setting is the process's, and threadpoolctl lets only the thread that changed it restore it.
    The first to ask need not be the last to leave, so a thread of our own does both.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._keeper = ThreadPoolExecutor(1)
                self._limit = self._keeper.submit(_blas().limit, limits=1, user_api="blas").result()
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._keeper.submit(self._limit.restore_original_limits)
                    self._keeper.shutdown()


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS from starting threads, which spin after each call and change the rounding."""
    with _BLAS_LIMIT.held():
        yield


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def threaded(function: Callable[[_Task], _Result], tasks: Iterable[_Task]) -> Iterator[_Result]:
    """Map in a few threads, in order. It pays for work on large arrays, which frees the GIL."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(
        threads, initializer=setattr, initargs=(_WORKER, "abandoned", abandoned)
    )
    with one_blas_thread():
        try:
            yield from _on(pool, function, tasks, 2 * threads)
        finally:  # after Ctrl-C or an error, nobody waits for the tasks that still run
            abandoned.set()
            pool.shutdown(wait=False)


def stop_if_abandoned() -> None:
    """End a task of ``threaded`` whose result nobody awaits. Long loops call this."""
    if hasattr(_WORKER, "abandoned") and _WORKER.abandoned.is_set():
        raise CancelledError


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
