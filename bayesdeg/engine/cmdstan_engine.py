"""The engine that compiles each program once with CmdStan, and runs it through cmdstanpy."""

from __future__ import annotations

import hashlib
import platform
import shutil
from pathlib import Path

import numpy as np

from bayesdeg.cache import cache_folder
from bayesdeg.engine.cmdstan_install import (
    EXE,
    HOW_TO_INSTALL,
    Installation,
    cmdstanpy_version,
    find_installation,
)
from bayesdeg.engine.cmdstan_process import run_worker, scratch_folder
from bayesdeg.engine.interface import MAX_TREE_DEPTH, STATISTICS, Draws, Job
from bayesdeg.engine.programs import program_text
from bayesdeg.engine.progress import REFRESH, Progress
from bayesdeg.engine.stanli_engine import StanliEngine
from bayesdeg.errors import EngineError
from bayesdeg.files import replacing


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
