"""Threads and processes leave the user's process as they found it, and stop when told."""

import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from multiprocessing import active_children

import pytest
import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)
from threadpoolctl import threadpool_info

from bayesdeg.cli.commands import _executor
from bayesdeg.parallel import one_blas_thread, stop_if_abandoned, threaded


def blas_threads():
    return [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]


def test_blas_gets_its_threads_back_when_the_first_to_ask_is_not_the_last_to_leave():
    before = blas_threads()
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert set(blas_threads()) <= {1}
        other.submit(second.__exit__, None, None, None).result()
        assert blas_threads() == before


def test_ctrl_c_does_not_wait_for_running_tasks_and_they_stop(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    started, released, stopped = (threading.Event() for _ in range(3))

    def work(is_first):
        if is_first:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        if released.wait(60):
            try:
                stop_if_abandoned()
            except CancelledError:
                stopped.set()

    with pytest.raises(KeyboardInterrupt):
        list(threaded(work, [True, False]))
    released.set()
    assert stopped.wait(60)


@pytest.mark.slow
def test_ctrl_c_ends_the_commands_workers():
    others = set(active_children())
    workers = []

    def interrupted():
        with _executor("--workers", 2) as pool:
            task = pool.submit(time.sleep, 120)
            while not task.running():
                time.sleep(0.01)
            workers.extend(set(active_children()) - others)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert workers
    assert all(worker.exitcode for worker in workers)
