"""What every engine takes and gives: a program with its data, a progress bar, and draws."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Protocol

from bayesdeg.numerics.arrays import Floats

REFRESH = 50  # iterations between Stan's progress lines

_ITERATION = re.compile(r"(?:Chain \[(\d+)\] )?Iteration:\s*(\d+) / \d+")


class Progress:
    """A bar on standard error, or nothing at all when ``shown`` is false."""

    def __init__(self, iterations: int, shown: bool) -> None:
        self.shown = shown
        self._reached: dict[str | None, int] = {}
        self._bar: Any = None
        if shown:
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(total=iterations, desc="Sampling", bar_format=layout)

    def describe(self, activity: str) -> None:
        """Say what is going on."""
        if self.shown:
            self._bar.set_description_str(activity)

    def read(self, line: str) -> bool:
        """Advance if ``line`` is one of Stan's progress lines, and say whether it was."""
        match = _ITERATION.search(line)
        if match and self.shown:
            self._reached[match[1]] = int(match[2])
            self._bar.update(min(sum(self._reached.values()), self._bar.total) - self._bar.n)
        return match is not None

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self.shown:
            self._bar.close()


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


_INCLUDE = re.compile(r"^[ \t]*#include (\S+)[ \t]*$", re.MULTILINE)


def program_names() -> list[str]:
    """List the programs, without their suffix."""
    names = (entry.name for entry in files("stan_models").iterdir())
    return sorted(name.removesuffix(".stan") for name in names if name.endswith(".stan"))


def program_text(name: str) -> str:
    """Return a program with its includes written out, so that no engine needs a search path."""
    return _expand(f"{name}.stan")


def _expand(file: str) -> str:
    text = files("stan_models").joinpath(file).read_text(encoding="utf-8")
    return _INCLUDE.sub(lambda match: _expand(match[1]), text)
