"""What every engine takes and gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from bayesdeg.arrays import Floats
from bayesdeg.engine.progress import Progress

MAX_TREE_DEPTH = 10

# Stan's sampler columns, and ArviZ's names for them.
STATISTICS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


@dataclass(frozen=True)
class Job:
    """One run of NUTS."""

    program: str  # a file in stan_models, without its suffix
    data: Mapping[str, Any]
    inits: Sequence[Mapping[str, Any]]  # one per chain, on the constrained scale
    seed: int
    draws: int
    warmup: int
    target_accept: float
    metric: str = "diag_e"


@dataclass(frozen=True)
class Draws:
    """Arrays with dimensions (chain, draw, ...). Variables of size zero are left out."""

    variables: dict[str, Floats]
    statistics: dict[str, Floats]  # under ArviZ's names
    engine: str
    versions: dict[str, str]


class Engine(Protocol):
    """A way to run Stan programs."""

    name: str

    def problem(self) -> str | None:
        """Say why the engine cannot run here and what to do about it, or return None."""

    def versions(self) -> dict[str, str]:
        """Name the versions of the engine's parts that are installed."""

    def sample(self, job: Job, progress: Progress) -> Draws:
        """Run the job, or raise an EngineError."""
