"""The engine that compiles each program once with CmdStan, and runs it through cmdstanpy."""

from __future__ import annotations

import hashlib
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from bayesdeg.engine.interface import (
    MAX_TREE_DEPTH,
    REFRESH,
    STATISTICS,
    Draws,
    Job,
    Progress,
    program_text,
)
from bayesdeg.engine.stanli_engine import StanliEngine
from bayesdeg.errors import EngineError
from bayesdeg.files import cache_folder, replacing


class CmdStanEngine:
    """The reference implementation of Stan. It needs make and a C++ compiler."""

    name = "cmdstan"

    def problem(self) -> str | None:
        """Say why CmdStan cannot be used and how to install it, or return None."""
        found = find_installation()
        problem = found.problem() if found else "No CmdStan was found."
        return problem and f"{problem} {HOW_TO_INSTALL}"

    def versions(self) -> dict[str, str]:
        """Name the versions of cmdstanpy and CmdStan."""
        found = find_installation()
        parts = {"cmdstanpy": cmdstanpy_version(), "CmdStan": found and found.version_text}
        return {name: version for name, version in parts.items() if version}

    def sample(self, job: Job, progress: Progress) -> Draws:
        """Compile the program unless it is cached, and run a process for each chain."""
        found = find_installation()
        if found is None:
            raise EngineError(self.problem())
        task = {
            "executable": str(_executable(job.program, found, progress)),
            "data": dict(job.data),
            "options": {
                "inits": [dict(values) for values in job.inits],
                "seed": job.seed,
                "iter_warmup": job.warmup,
                "iter_sampling": job.draws,
                "adapt_delta": job.target_accept,
                "max_treedepth": MAX_TREE_DEPTH,
                "metric": job.metric,
                # CmdStan would need a process for each gradient of this guess.
                "inv_metric": StanliEngine().first_metric(job),
                "refresh": REFRESH,
            },
        }
        progress.describe("Sampling")
        with scratch_folder() as folder:
            run_worker(task, folder, found.folder, progress, f"run {job.program}.stan")
            with np.load(folder / "draws.npz") as archive:
                arrays = dict(archive)
        statistics = {ours: arrays.pop(stan) for stan, ours in STATISTICS.items()}
        return Draws(arrays, statistics, self.name, self.versions())


def _executable(program: str, cmdstan: Installation, progress: Progress) -> Path:
    """Return the cached executable, building it under a lock if need be."""
    from filelock import FileLock

    text = program_text(program)
    # An executable links to libraries inside its installation, so the folder is in the key.
    key = hashlib.sha256(repr((text, str(cmdstan.folder), platform.machine())).encode())
    cache = cache_folder() / f"cmdstan-{cmdstan.version_text}"
    target = cache / f"{program}-{key.hexdigest()[:16]}{EXE}"
    if target.exists():
        return target
    progress.describe(f"Compiling {program}.stan (only once)")
    try:
        cache.mkdir(parents=True, exist_ok=True)
        # One lock for all programs: a first build also makes objects that they share.
        with FileLock(cache / "build.lock"), scratch_folder() as folder:
            if not target.exists():
                source = f"{program}.stan"
                (folder / source).write_text(text, encoding="utf-8")
                run_worker({"source": source}, folder, cmdstan.folder, progress, f"build {source}")
                with replacing(target) as partial:
                    shutil.copy(folder / f"{program}{EXE}", partial)
    except OSError as error:
        raise EngineError(
            f"The compiled program cannot be kept in {cache}: {error}. "
            'Set BAYESDEG_CACHE to a folder that you can write, or use engine="stanli".'
        ) from error
    return target


EXE = ".exe" if os.name == "nt" else ""

HOW_TO_INSTALL = (
    'Install CmdStan with `python -c "import cmdstanpy; cmdstanpy.install_cmdstan()"`, which '
    "needs make and a C++ compiler, or set CMDSTAN to an installation. "
    'engine="stanli" needs neither.'
)


@dataclass(frozen=True)
class Installation:
    """A folder that is meant to hold CmdStan."""

    folder: Path

    @property
    def version(self) -> tuple[int, ...]:
        """The version in the makefile or the folder's name; empty if there is none."""
        try:
            makefile = (self.folder / "makefile").read_text(encoding="utf-8", errors="replace")
        except OSError:
            makefile = ""
        pattern = r"(?:CMDSTAN_VERSION\s*:?=\s*|cmdstan-)(\d+)\.(\d+)\.(\d+)"
        match = re.search(pattern, f"{self.folder.name} {makefile}")
        return tuple(map(int, match.groups())) if match else ()

    @property
    def version_text(self) -> str:
        """The version as people write it."""
        return ".".join(map(str, self.version)) or "of unknown version"

    def problem(self) -> str | None:
        """Say why this installation cannot build the programs, or return None."""
        for part in ("makefile", f"bin/stanc{EXE}", "src/cmdstan/main.cpp"):
            if not (self.folder / part).is_file():
                return f"{self.folder} is not a complete CmdStan: it has no {part}."
        driver = cmdstanpy_version()
        if driver is None:
            return "cmdstanpy is not installed."
        needed = (2, 35) if driver.startswith("1.") else (2, 37)
        if self.version < needed:
            return (
                f"{self.folder} holds CmdStan {self.version_text}, but with cmdstanpy {driver} "
                f"bayesdeg needs {needed[0]}.{needed[1]} or later."
            )
        if not _on_path(os.environ.get("MAKE"), "make", "mingw32-make"):
            return "CmdStan needs make, which is not on the PATH."
        if not _on_path(os.environ.get("CXX"), "g++", "clang++", "c++"):
            return "CmdStan needs a C++ compiler, and none is on the PATH."
        return None


def find_installation() -> Installation | None:
    """Look where cmdstanpy does: at ``CMDSTAN``, or else the newest in ``~/.cmdstan``."""
    if os.environ.get("CMDSTAN"):
        return Installation(Path(os.environ["CMDSTAN"]).expanduser().absolute())
    try:
        folders = [f for f in Path("~/.cmdstan").expanduser().glob("cmdstan-*") if f.is_dir()]
    except (OSError, RuntimeError):  # an account with no home folder
        return None
    return max(map(Installation, folders), key=lambda found: found.version, default=None)


def cmdstanpy_version() -> str | None:
    """Return the installed version, or None."""
    try:
        return version("cmdstanpy")
    except PackageNotFoundError:
        return None


def _on_path(*commands: str | None) -> bool:
    return any(shutil.which(word) for command in commands for word in (command or "").split()[:1])


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a temporary folder, if possible one whose path make can handle."""
    usual = tempfile.gettempdir()
    awkward = re.search(r"[^\w./\\:-]", usual, re.ASCII) and os.access("/tmp", os.W_OK)
    with tempfile.TemporaryDirectory(prefix="bayesdeg-", dir="/tmp" if awkward else usual) as name:
        yield Path(name)


def run_worker(
    task: dict[str, Any], folder: Path, cmdstan: Path, progress: Progress, purpose: str
) -> None:
    """Carry out a task in ``folder``, which also takes all of its temporary files."""
    text = json.dumps(task, default=lambda array: array.tolist())
    (folder / "task.json").write_text(text, encoding="utf-8")
    settings = dict.fromkeys(["TMPDIR", "TEMP", "TMP"], str(folder)) | {
        "CMDSTAN": str(cmdstan),
        "PYTHONPATH": os.pathsep.join(entry for entry in sys.path if entry),
        "PYTHONIOENCODING": "utf-8",
    }
    last_lines: deque[str] = deque(maxlen=25)
    with subprocess.Popen(
        [sys.executable, "-P", "-u", Path(__file__).with_name("cmdstan_worker.py"), folder],
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,
    ) as worker:
        try:
            for line in worker.stdout or ():
                if not progress.read(line):
                    last_lines.append(line)
        except BaseException:
            _stop(worker)
            raise
    if worker.returncode:
        raise EngineError(
            f'CmdStan could not {purpose}; engine="stanli" may. Its last lines were:\n'
            + "".join(last_lines)
        )


def _stop(worker: subprocess.Popen[str]) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(worker.pid)], capture_output=True)
        return
    with suppress(ProcessLookupError, PermissionError):  # the group has gone
        os.killpg(worker.pid, signal.SIGTERM)  # lets make delete a half-written target
        worker.wait()
        time.sleep(0.2)
        os.killpg(worker.pid, signal.SIGKILL)
