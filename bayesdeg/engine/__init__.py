"""Run a Stan program and return its draws. Nothing here knows about degradation."""

from __future__ import annotations

import os
from contextlib import closing

from bayesdeg.engine.cmdstan_engine import CmdStanEngine, failed_build
from bayesdeg.engine.interface import BuildError, Draws, Engine, Job, Progress
from bayesdeg.engine.stanli_engine import StanliEngine
from bayesdeg.errors import EngineError, check_choice, warn

__all__ = ["ENGINES", "Draws", "Job", "choose_engine", "sample"]


# In the order that "auto" prefers.
ENGINES: dict[str, Engine] = {"cmdstan": CmdStanEngine(), "stanli": StanliEngine()}


def _named(name: str) -> str:
    """Check an engine's name. ``BAYESDEG_ENGINE`` decides what "auto" means, if it is set."""
    check_choice("engine", name, ["auto", *ENGINES])
    if name == "auto":
        name = os.environ.get("BAYESDEG_ENGINE") or "auto"
        check_choice("BAYESDEG_ENGINE", name, ["auto", *ENGINES])
    return name


def choose_engine(name: str = "auto", method: str = "nuts") -> Engine:
    """Return a usable engine."""
    name = _named(name)
    preferred = list(ENGINES.values())
    if method != "nuts":  # which needs stanli in any case, and then has nothing to compile
        preferred = [ENGINES["stanli"]]
    elif failed_build():
        preferred.reverse()
    problems = []
    for engine in preferred if name == "auto" else [ENGINES[name]]:
        problem = engine.problem()
        if problem is None:
            return engine
        problems.append(problem)
    raise EngineError(" ".join(problems))


def sample(job: Job, engine: str = "auto", progress: bool = False) -> Draws:
    """Run a job, with a progress bar on standard error if asked."""
    try:
        return _run(choose_engine(engine, job.method), job, progress)
    except BuildError as error:
        if _named(engine) != "auto" or ENGINES["stanli"].problem():
            raise
        warn(f"This fit uses stanli instead. {error}", UserWarning)
    return _run(ENGINES["stanli"], job, progress)


def _run(engine: Engine, job: Job, progress: bool) -> Draws:
    with closing(Progress(len(job.inits) * (job.warmup + job.draws), progress)) as bar:
        return engine.sample(job, bar) if job.method == "nuts" else engine.approximate(job, bar)
