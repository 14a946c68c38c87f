"""Run independent tasks here, or on a user's executor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import TypeVar

from tqdm import tqdm

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def run_tasks(
    function: Callable[[_Task], _Result],
    tasks: Iterable[_Task],
    executor: Executor | None,
    progress: str | None = None,
) -> Iterator[_Result]:
    """Yield results in the tasks' order. Each task carries its own seed, so workers do not matter.

    Any object with ``submit`` will do as the executor, such as a Dask client.
    """
    tasks = list(tasks)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    futures = [] if executor is None else [executor.submit(function, task) for task in tasks]
    results = map(function, tasks) if executor is None else (future.result() for future in futures)
    try:
        yield from tqdm(results, progress, len(tasks)) if progress else results
    finally:
        for future in futures:
            future.cancel()
