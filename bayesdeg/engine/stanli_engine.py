"""The engine that needs no compiler: stanli runs Stan inside this process."""

from __future__ import annotations

import io
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from bayesdeg.engine.density import Density, import_stanli, loaded_here
from bayesdeg.engine.interface import MAX_TREE_DEPTH, REFRESH, STATISTICS, Draws, Job, Progress
from bayesdeg.engine.laplace import approximate
from bayesdeg.engine.warmup import Tuning, tune
from bayesdeg.errors import EngineError
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.seeds import stream
from bayesdeg.parallel import stop_if_abandoned

_STDOUT_LOCK = threading.Lock()
_WARMUP_DEPTH = 7  # longer trajectories under a rough metric teach little more


class StanliEngine:
    """Stan's compiler, mathematics and NUTS, from the stanli wheel."""

    name = "stanli"

    def problem(self) -> str | None:
        """Say why stanli does not load, or return None."""
        try:
            import_stanli()
        except (ImportError, OSError) as error:
            return f"stanli does not load ({error}). Reinstall it with pip, or install CmdStan."
        return None

    def versions(self) -> dict[str, str]:
        """Name stanli's version."""
        try:
            return {"stanli": version("stanli")}
        except PackageNotFoundError:
            return {}

    def sample(self, job: Job, progress: Progress) -> Draws:
        """Build the program, warm its chains up, and run them in threads."""
        with explained(job):
            sampler = Sampler(job)
            tuning = sampler.warm_up(progress)
            with _following(progress) as refresh:
                fit = sampler.run(tuning, job.draws, job.seed, MAX_TREE_DEPTH, refresh)
        chains = len(job.inits)
        return Draws(
            {name: fit.draws(name)[:chains] for name in fit.variables},
            {ours: fit[stan].reshape(-1, job.draws)[:chains] for stan, ours in STATISTICS.items()},
            self.name,
            self.versions(),
        )

    def approximate(self, job: Job, progress: Progress) -> Draws:
        """Draw from the Laplace approximation, weighted by this engine's density."""
        with explained(job):
            density = Density(job.program, job.code, job.data)
            return approximate(job, density, density.log_density, self, progress)


@contextmanager
def explained(job: Job) -> Iterator[None]:
    """Turn stanli's errors into ours."""
    try:
        yield
    except EngineError:
        raise
    except (RuntimeError, ValueError) as error:
        raise EngineError(f"stanli could not run {job.program}.stan: {error}") from error


class Sampler:
    """One job's NUTS, which runs with a given tuning."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.density = Density(job.program, job.code, job.data)
        self._model = import_stanli().Model(**self.density.source)

    def warm_up(self, progress: Progress) -> Tuning:
        """Move the chains from their starts, and tune them."""
        job = self._job
        seeds = stream(self._job.seed, "warm-up")

        def walk(tuning: Tuning, count: int) -> tuple[Floats, Floats]:
            fit = self.run(tuning, count, int(seeds.integers(2**31)), _WARMUP_DEPTH, 0)
            chains, size = tuning.points.shape
            points = self.density.unconstrain(np.vstack(fit.draws()[:chains]))
            progress.advance(chains * count)
            rates = fit["accept_stat__"].reshape(-1, count)[:chains]
            return points.reshape(chains, count, size), rates

        return tune(self.density, walk, self.density.free(job.inits), job.warmup, job.target_accept)

    def run(self, tuning: Tuning, draws: int, seed: int, depth: int, refresh: int) -> Any:
        """Sample a chain from each point, and perhaps a spare one.

        stanli sets up autodiff only in the thread that loaded it and in those that it starts. A
        gradient in any other crashes the process, and it starts none for a single chain.
        """
        stop_if_abandoned()
        points = tuning.points
        if len(points) == 1 and not loaded_here():
            points = np.vstack([points, points])
        return self._model.sample(
            chains=len(points),
            parallel_chains=min(len(points), max(os.cpu_count() or 1, 2)),
            inits=points,
            seed=seed,
            warmup=0,
            adapt_engaged=False,
            samples=draws,
            step_size=tuning.step_size,
            metric=tuning.metric,
            inv_metric=tuning.inv_metric,
            max_depth=depth,
            refresh=refresh,
        )


class _Tap(io.StringIO):
    """Takes what the sampling thread prints, and lets other threads' output through."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._progress = progress
        self._thread = threading.get_ident()
        self._stdout = sys.stdout

    def write(self, text: str) -> int:
        if threading.get_ident() == self._thread:
            self._progress.read(text)
        elif self._stdout is not None:
            self._stdout.write(text)
        return len(text)


@contextmanager
def _following(progress: Progress) -> Iterator[int]:
    """Feed the bar from ``sys.stdout``, where stanli reports, and yield stanli's ``refresh``.

    Only one thread can hold ``sys.stdout``; fits in the others run without reporting.
    """
    if not (progress.shown and _STDOUT_LOCK.acquire(blocking=False)):
        yield 0
        return
    try:
        with redirect_stdout(_Tap(progress)):
            yield REFRESH
    finally:
        _STDOUT_LOCK.release()
