"""Run a model's Stan program with the user's sampler options, and label the draws."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TypedDict

import numpy as np
import xarray as xr

from bayesdeg.core.own_program import edited
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.engine import Job, sample
from bayesdeg.engine.interface import METHODS
from bayesdeg.errors import check_choice, check_count, check_keywords
from bayesdeg.files import PathLike
from bayesdeg.numerics.seeds import resolve_seed, stream
from bayesdeg.version import __version__


class SamplerOptions(TypedDict, total=False):
    """The keywords that every model's ``fit`` and ``prior_predictive`` take."""

    method: str | None
    seed: int | None
    chains: int
    draws: int
    warmup: int
    target_accept: float | None
    engine: str
    progress: bool
    program: PathLike | None


_DEFAULTS: SamplerOptions = {
    "method": None,
    "seed": None,
    "chains": 4,
    "draws": 1000,
    "warmup": 200,
    "target_accept": None,
    "engine": "auto",
    "progress": True,
    "program": None,
}


def check_options(given: SamplerOptions) -> SamplerOptions:
    """Fill in the defaults, choose a seed if there is none, and refuse what cannot work."""
    check_keywords(given, _DEFAULTS)
    options = _DEFAULTS | given
    if options["method"] is not None:  # which leaves it to the problem
        check_choice("method", options["method"], METHODS)
    check_count("chains", options["chains"], 1)
    check_count("draws", options["draws"], 8)
    check_count("warmup", options["warmup"], 1)
    accept = options["target_accept"]
    if accept is not None and not (isinstance(accept, float) and 0 < accept < 1):
        raise ValueError(f"target_accept must lie between 0 and 1, not {accept!r}.")
    options["seed"] = resolve_seed(options["seed"])
    return options


def solve(problem: Problem, options: SamplerOptions) -> Record:
    """Sample, with options that ``check_options`` returned, and again if a shortcut fails."""
    if options["program"] is not None:
        return _sample(edited(problem.in_full(), options["program"]), options)
    record = _sample(problem, options)
    if problem.approximation is None:
        return record
    error = problem.approximation.error(record)
    if error is None:
        return _sample(problem.approximation.exact(), options)
    return replace(record, run=record.run | {"shortcut_error": error})


def _sample(problem: Problem, options: SamplerOptions) -> Record:
    seed = resolve_seed(options["seed"])
    chains = int(options["chains"])
    job = Job(
        problem.program,
        problem.stan_data,
        inits=[problem.start(stream(seed, "start", str(chain))) for chain in range(chains)],
        seed=seed,
        draws=int(options["draws"]),
        warmup=int(options["warmup"]),
        target_accept=options["target_accept"] or problem.target_accept,
        method=options["method"] or ("laplace" if problem.is_nonsmooth else "nuts"),
        is_nonsmooth=problem.is_nonsmooth,
        text=problem.text,
    )
    draws = sample(job, options["engine"], options["progress"])
    index = {"chain": np.arange(chains), "draw": np.arange(job.draws)}
    context = problem.context
    posterior = context.gather(problem.label(draws.variables))
    kinds = {"diverging": bool, "tree_depth": np.int64, "n_steps": np.int64}
    statistics = xr.Dataset(
        {k: (tuple(index), v.astype(kinds.get(k, float))) for k, v in draws.statistics.items()},
        coords=index,
    )
    run = {
        "seed": seed,
        "prior_only": not problem.stan_data["use_likelihood"],
        "engine": draws.engine,
        "versions": {"bayesdeg": __version__, **draws.versions},
    }
    if options["program"] is not None:
        run["program"] = problem.text
    if draws.weighting is None:
        run |= {"warmup": job.warmup, "target_accept": job.target_accept}
    else:
        run |= {"method": job.method, **asdict(draws.weighting)}
        run |= {"capped": True} if job.is_nonsmooth else {}
    return Record(posterior, statistics, context.constants, context.data, problem.priors, run)
