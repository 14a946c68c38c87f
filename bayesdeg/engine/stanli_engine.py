"""The engine that needs no compiler: stanli runs Stan inside this process."""

from __future__ import annotations

import io
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache
from importlib.metadata import PackageNotFoundError, version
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
from bayesdeg.errors import EngineError
from bayesdeg.numerics.arrays import Floats

_STDOUT_LOCK, _IMPORT_LOCK = threading.Lock(), threading.Lock()
_THREAD = threading.local()


class StanliEngine:
    """Stan's compiler, mathematics and NUTS, from the stanli wheel."""

    name = "stanli"

    def problem(self) -> str | None:
        """Say why stanli does not load, or return None."""
        try:
            _stanli()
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
        """Build the program and run its chains in threads."""
        try:
            model, inits = _build(job)
            with _following(progress) as refresh:
                fit = _run(
                    model,
                    inits,
                    seed=job.seed,
                    warmup=job.warmup,
                    samples=job.draws,
                    delta=job.target_accept,
                    max_depth=MAX_TREE_DEPTH,
                    metric=job.metric,
                    inv_metric=_metric(job, model, inits),
                    refresh=refresh,
                )
        except (RuntimeError, ValueError) as error:
            raise EngineError(f"stanli could not run {job.program}.stan: {error}") from error
        return Draws(
            {name: fit.draws(name)[: len(inits)] for name in fit.variables},
            {
                ours: fit[stan].reshape(-1, job.draws)[: len(inits)]
                for stan, ours in STATISTICS.items()
            },
            self.name,
            self.versions(),
        )

    def first_metric(self, job: Job) -> Floats | None:
        """Return the inverse metric that a run would start with, if the program builds here."""
        try:
            return None if self.problem() else _metric(job, *_build(job))
        except (RuntimeError, ValueError):
            return None


def _stanli() -> Any:
    """Import stanli, and note the thread that does so first."""
    with _IMPORT_LOCK:
        first = "stanli" not in sys.modules
        import stanli

        _THREAD.loaded_stanli = first or getattr(_THREAD, "loaded_stanli", False)
    return stanli


def _build(job: Job) -> tuple[Any, Floats]:
    """Return the model, and the chains' starts on its unconstrained scale."""
    model = _stanli().Model(mir=_compiled(program_text(job.program)), data=dict(job.data))
    return model, np.array([model.unconstrain(dict(values)) for values in job.inits])


@cache
def _compiled(text: str) -> Any:
    return _stanli().stan_to_mir(text)


def _run(model: Any, inits: Floats, **settings: Any) -> Any:
    """Sample a chain from each start, and perhaps a spare one.

    stanli sets up autodiff only in the thread that loaded it and in those that it starts. A
    gradient in any other crashes the process, and it starts none for a single chain.
    """
    if len(inits) == 1 and not getattr(_THREAD, "loaded_stanli", False):
        inits = np.vstack([inits, inits])
    threads = min(len(inits), max(os.cpu_count() or 1, 2))
    return model.sample(chains=len(inits), inits=inits, parallel_chains=threads, **settings)


def _metric(job: Job, model: Any, inits: Floats) -> Floats | None:
    def log_density(points: Floats) -> Floats:
        # A step too small to move. ``log_prob_grad`` would take its gradient in this thread.
        still = {"warmup": 0, "adapt_engaged": False, "step_size": 1e-300, "max_depth": 1}
        parts = np.array_split(points, 1 + len(points) // 32)  # each chain copies the program
        runs = (_run(model, part, samples=1, refresh=0, **still) for part in parts)
        return np.concatenate([run["lp__"] for run in runs])

    try:
        return first_metric(log_density, inits.mean(axis=0), job.metric == "dense_e")
    except RuntimeError:  # the density is not defined between the starts
        return None


class _Tap(io.StringIO):
    """Takes what the sampling thread prints, and lets other threads' output through."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._progress, self._thread, self._stdout = progress, threading.get_ident(), sys.stdout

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


_STEP = 1e-3
_AT_EACH_END = 40  # axes that are probed; between them lie units' effects, standardised already


def first_metric(log_density: Callable[[Floats], Floats], point: Floats, dense: bool) -> Floats:
    """Return an inverse metric from the curvature at ``point``. ``log_density`` takes rows.

    Stan starts with every scale at 1, and first updates them after 100 iterations. Where the data
    fix one parameter to 1%, those iterations take more gradients than the rest of the run
    together.
    """
    axes = np.arange(len(point))
    axes = np.union1d(axes[:_AT_EACH_END], axes[-_AT_EACH_END:])
    moves = _STEP * (np.arange(len(point)) == axes[:, None])
    heights = log_density(np.vstack([point, point + moves, point - moves]))
    curvature = np.abs(heights[1:].reshape(2, -1).sum(axis=0) - 2 * heights[0]) / _STEP**2
    # Away from the mode a flat spot says little, so no scale starts above Stan's own.
    variances = np.ones(len(point))
    variances[axes] /= np.where(np.isfinite(curvature), np.maximum(curvature, 1.0), 1.0)
    return np.diag(variances) if dense else variances
