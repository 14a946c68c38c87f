"""What every engine takes and gives: a program with its data, a progress bar, and draws."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from bayesdeg.errors import EngineError
from bayesdeg.numerics.arrays import Floats
from bayesdeg.parallel import progress_bar

METHODS = ("nuts", "laplace")
REFRESH = 50  # iterations between Stan's progress lines

_ITERATION = re.compile(r"(?:Chain \[(\d+)\] )?Iteration:\s*(\d+) / \d+")


class BuildError(EngineError):
    """A program could not be compiled, or its executable could not be kept."""


class Progress:
    """A bar on standard error, if one is wanted and someone is there to see it."""

    def __init__(self, iterations: int, shown: bool) -> None:
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        self._bar = progress_bar("Sampling" if shown else None, iterations, bar_format=layout)
        self._is_wanted = shown
        self.shown = not self._bar.disable
        self._reached: dict[str | None, int] = {}

    def describe(self, activity: str) -> None:
        """Say what is going on."""
        if self.shown:
            self._bar.set_description_str(activity)

    def announce(self, activity: str) -> None:
        """Say that something slow begins. That goes into a log too."""
        if self._is_wanted and not self.shown:
            print(f"bayesdeg: {activity}", file=sys.stderr, flush=True)
        self.describe(activity)

    def advance(self, iterations: int) -> None:
        """Count iterations as done."""
        if self.shown:
            self._bar.update(min(iterations, self._bar.total - self._bar.n))

    def read(self, line: str) -> bool:
        """Advance if ``line`` is one of Stan's progress lines, and say whether it was."""
        match = _ITERATION.search(line)
        if match:
            self.advance(int(match[2]) - self._reached.get(match[1], 0))
            self._reached[match[1]] = int(match[2])
        return match is not None

    def close(self) -> None:
        """Leave the bar as it stands."""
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
    """One run."""

    program: str  # a file in stan_models, without its suffix
    data: Mapping[str, Any]
    inits: Sequence[Mapping[str, Any]]  # one per chain, on the constrained scale
    seed: int
    draws: int
    warmup: int
    target_accept: float
    method: str = "nuts"
    is_nonsmooth: bool = False  # the density has kinks, and may have lesser modes
    text: str | None = None  # in place of the file's

    @property
    def code(self) -> str:
        """The program that runs."""
        return self.text or program_text(self.program)


@dataclass(frozen=True)
class Weighting:
    """How well importance sampling went."""

    pareto_k: float
    ess: float
    proposals: int


@dataclass(frozen=True)
class Draws:
    """Arrays with dimensions (chain, draw, ...). Variables of size zero are left out."""

    variables: dict[str, Floats]
    statistics: dict[str, Floats]  # under ArviZ's names
    engine: str
    versions: dict[str, str]
    weighting: Weighting | None = None  # of the Laplace approximation


class Engine(Protocol):
    """A way to run Stan programs."""

    name: str

    def problem(self) -> str | None:
        """Say why the engine cannot run here and what to do about it, or return None."""

    def versions(self) -> dict[str, str]:
        """Name the versions of the engine's parts that are installed."""

    def sample(self, job: Job, progress: Progress) -> Draws:
        """Run NUTS, or raise an EngineError."""

    def approximate(self, job: Job, progress: Progress) -> Draws:
        """Draw from the Laplace approximation, or raise an EngineError."""


_INCLUDE = re.compile(r"^[ \t]*#include (\S+)[ \t]*$", re.MULTILINE)


def program_folder() -> Path:
    """Return stan_models, which is inside an installed package and beside it in a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "stan_models"
    return installed if installed.is_dir() else package.with_name("stan_models")


def program_names() -> list[str]:
    """List the programs, without their suffix."""
    return sorted(file.stem for file in program_folder().glob("*.stan"))


def program_text(name: str) -> str:
    """Return a program with its includes written out, so that no engine needs a search path."""
    return read_program(program_folder() / f"{name}.stan")


def read_program(file: Path) -> str:
    """Return a file's program, with includes from beside it, or else from among our own."""

    def included(match: re.Match[str]) -> str:
        beside = file.parent / match[1]
        return read_program(beside if beside.exists() else program_folder() / match[1])

    return _INCLUDE.sub(included, file.read_text(encoding="utf-8-sig"))
