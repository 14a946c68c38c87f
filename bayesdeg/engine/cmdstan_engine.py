"""The engine that compiles each program once with CmdStan, and runs it through cmdstanpy."""

from __future__ import annotations

import hashlib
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

from bayesdeg.engine.density import Density, to_json
from bayesdeg.engine.interface import (
    MAX_TREE_DEPTH,
    REFRESH,
    STATISTICS,
    BuildError,
    Draws,
    Job,
    Progress,
)
from bayesdeg.engine.laplace import approximate
from bayesdeg.engine.stanli_engine import Sampler, StanliEngine, explained
from bayesdeg.errors import EngineError
from bayesdeg.files import cache_folder, replacing
from bayesdeg.numerics.arrays import Floats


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
        with self._worker(job, progress) as (worker, task):
            options = {"seed": job.seed, "iter_sampling": job.draws, **_warmed_up(job, progress)}
            options |= {"max_treedepth": MAX_TREE_DEPTH, "refresh": REFRESH}
            worker.run(task | {"sample": options}, f"run {job.program}.stan")
            with np.load(worker.folder / "draws.npz") as archive:
                arrays = dict(archive)
        statistics = {ours: arrays.pop(stan) for stan, ours in STATISTICS.items()}
        return Draws(arrays, statistics, self.name, self.versions())

    def approximate(self, job: Job, progress: Progress) -> Draws:
        """Draw from the Laplace approximation, weighted by the compiled program's density.

        CmdStan cannot map given points to parameters, so stanli shapes and labels the proposal.
        """
        if problem := StanliEngine().problem():
            raise EngineError(f"method='laplace' needs stanli with either engine. {problem}")
        with self._worker(job, progress) as (worker, task), explained(job):
            density = Density(job.program, job.code, job.data)

            def log_density(points: Floats) -> Floats:
                heights = density.log_density(points)
                possible = np.isfinite(heights)  # one rejected point would stop CmdStan
                worker.run(task | {"points": points[possible]}, f"evaluate {job.program}.stan")
                heights[possible] = np.load(worker.folder / "heights.npy")
                return heights

            return approximate(job, density, log_density, self, progress)

    @contextmanager
    def _worker(self, job: Job, progress: Progress) -> Iterator[tuple[Worker, dict[str, Any]]]:
        found = find_installation()
        if found is None:
            raise EngineError(self.problem())
        executable = _executable(job.program, job.code, found, progress)
        progress.describe("Sampling")
        with working(found.folder, progress) as worker:
            (worker.folder / "data.json").write_text(to_json(job.data), encoding="utf-8")
            yield worker, {"executable": str(executable)}


def _warmed_up(job: Job, progress: Progress) -> dict[str, Any]:
    """Return cmdstanpy's options for chains that need no more warm-up, if stanli can give it.

    The pooled warm-up is a dozen short runs and many single gradients, and CmdStan would need a
    process for each. Without stanli it warms each chain up by itself, which takes longer.
    """
    if StanliEngine().problem() is None:
        with suppress(RuntimeError, ValueError):
            sampler = Sampler(job)
            tuning = sampler.warm_up(progress)
            return {
                "inits": [sampler.density.parameters(point) for point in tuning.points],
                "iter_warmup": 0,
                "adapt_engaged": False,
                "metric": tuning.metric,
                "inv_metric": tuning.inv_metric,
                "step_size": tuning.step_size,
            }
    return {
        "inits": [dict(values) for values in job.inits],
        "iter_warmup": 5 * job.warmup,
        "adapt_delta": job.target_accept,
    }


def _executable(program: str, text: str, cmdstan: Installation, progress: Progress) -> Path:
    """Return the cached executable, building it under a lock if need be."""
    from filelock import FileLock

    # An executable links to libraries inside its installation, so the folder is in the key.
    key = hashlib.sha256(repr((text, str(cmdstan.folder), platform.machine())).encode())
    cache = cmdstan.cache
    target = cache / f"{program}-{key.hexdigest()[:16]}{EXE}"
    if target.exists():
        return target
    progress.announce(f"Compiling {program}.stan with CmdStan, which takes minutes but only once")
    try:
        cache.mkdir(parents=True, exist_ok=True)
        # One lock for all programs: a first build also makes objects that they share.
        with FileLock(cache / "build.lock"), working(cmdstan.folder, progress) as worker:
            if not target.exists():
                source, folder = f"{program}.stan", worker.folder
                (folder / source).write_text(text, encoding="utf-8")
                worker.run({"source": source}, f"build {source}")
                with replacing(target) as partial:
                    shutil.copy(folder / f"{program}{EXE}", partial)
        (cache / _FAILURE).unlink(missing_ok=True)
    except EngineError as error:
        with suppress(OSError):
            (cache / _FAILURE).write_text(str(error), encoding="utf-8")
        raise BuildError(str(error)) from None
    except OSError as error:
        raise BuildError(
            f"The compiled program cannot be kept in {cache}: {error}. "
            'Set BAYESDEG_CACHE to a folder that you can write, or use engine="stanli".'
        ) from error
    return target


def failed_build() -> Path | None:
    """Return the file that holds the compiler's complaint, if the last build failed."""
    found = find_installation()
    return found.cache / _FAILURE if found and (found.cache / _FAILURE).exists() else None


_FAILURE = "failed-build.txt"
_DONE = "The task is done."
EXE = ".exe" if os.name == "nt" else ""

HOW_TO_INSTALL = (
    "Install CmdStan with `conda install -c conda-forge cmdstan`, or, if you have make and a C++ "
    'compiler, with `python -c "import cmdstanpy; cmdstanpy.install_cmdstan()"`, or set CMDSTAN '
    "to an installation. "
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

    @property
    def cache(self) -> Path:
        """The folder for the programs that it has compiled."""
        return cache_folder() / f"cmdstan-{self.version_text}"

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
        return _missing_tool(driver)


def _missing_tool(driver: str) -> str | None:
    """Look for make and a compiler as this version of cmdstanpy does."""
    makes = ["make"]
    if platform.system() == "Windows":
        makes = ["mingw32-make"] if driver.startswith("1.") else ["mingw32-make", "make"]
    makes = [os.environ["MAKE"]] if os.environ.get("MAKE") else makes
    if not _on_path(*makes):
        looks_further = len(makes) == 2 and _finds_rtools()
        return None if looks_further else f"CmdStan needs {makes[-1]}, which is not on the PATH."
    if not _on_path(os.environ.get("CXX"), "g++", "clang++", "c++"):
        return "CmdStan needs a C++ compiler, and none is on the PATH."
    return None


def _finds_rtools() -> bool:
    """Ask cmdstanpy 2 for its RTools, in a child process since that changes the PATH."""
    code = "import cmdstanpy.utils as u; u.cxx_toolchain_path()"
    return not subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=False
    ).returncode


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


@dataclass(frozen=True)
class Worker:
    """A running cmdstan_worker.py, whose folder also takes all of its temporary files."""

    process: subprocess.Popen[str]
    folder: Path
    progress: Progress

    def run(self, task: dict[str, Any], purpose: str) -> None:
        """Hand a task over, and wait until it is done."""
        (self.folder / "task.json").write_text(to_json(task), encoding="utf-8")
        with suppress(OSError):  # it has died, and its output says why
            print(file=self.process.stdin, flush=True)
        last_lines: deque[str] = deque(maxlen=25)
        for line in self.process.stdout or ():
            if line.rstrip().endswith(_DONE):
                return
            if not self.progress.read(line):
                last_lines.append(line)
        raise EngineError(
            f'CmdStan could not {purpose}; engine="stanli" may. Its last lines were:\n'
            + "".join(last_lines)
        )


@contextmanager
def working(cmdstan: Path, progress: Progress) -> Iterator[Worker]:
    """Start a worker. It loads cmdstanpy while the caller prepares the first task."""
    with scratch_folder() as folder:
        settings = dict.fromkeys(["TMPDIR", "TEMP", "TMP"], str(folder)) | {
            "CMDSTAN": str(cmdstan),
            "PYTHONPATH": os.pathsep.join(entry for entry in sys.path if entry),
            "PYTHONIOENCODING": "utf-8",
        }
        script = Path(__file__).with_name("cmdstan_worker.py")
        with subprocess.Popen(
            [sys.executable, "-P", "-u", script, folder, _DONE],
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
        ) as process:
            try:
                yield Worker(process, folder, progress)
            except BaseException:
                _stop(process)
                raise
            process.kill()  # it is idle, and Python would take a while to unload


def _stop(worker: subprocess.Popen[str]) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(worker.pid)], capture_output=True)
        return
    with suppress(ProcessLookupError, PermissionError):  # the group has gone
        os.killpg(worker.pid, signal.SIGTERM)  # lets make delete a half-written target
        worker.wait()
        time.sleep(0.2)
        os.killpg(worker.pid, signal.SIGKILL)
