"""Time the same work on an earlier commit, in a process of its own."""

from __future__ import annotations

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

_ROOT = Path(__file__).parents[1]


@contextmanager
def baseline(commit: str) -> Iterator[Callable[[str], float]]:
    """Yield a function from the name of some work to the seconds that the commit takes for it."""
    archive = subprocess.check_output(
        ["git", "archive", commit, "bayesdeg", "stan_models"], cwd=_ROOT
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        with subprocess.Popen(
            [sys.executable, "-u", "-m", "benchmarks.baseline"],
            cwd=folder,  # which comes first on the path
            env=os.environ | {"PYTHONPATH": str(_ROOT)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:

            def seconds(name: str) -> float:
                print(name, file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield seconds


if __name__ == "__main__":
    from benchmarks.fits import HEAVY, fitting
    from benchmarks.measure import measure

    for _name in map(str.strip, sys.stdin):
        _prepare, _repeats = HEAVY.get(_name, (None, 3))
        print(measure(_prepare() if _prepare else fitting(_name), _repeats).seconds)
