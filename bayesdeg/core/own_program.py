"""Run a user's edited copy of a model's Stan program in place of its own."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesdeg.core.problem import Problem
from bayesdeg.engine.density import Density
from bayesdeg.engine.interface import read_program
from bayesdeg.errors import EngineError, listing
from bayesdeg.files import PathLike
from bayesdeg.numerics.arrays import Floats, Labelled


class _Watched(dict[str, Floats]):
    """Draws that note which of them are asked for."""

    asked: set[str]

    def __getitem__(self, name: str) -> Floats:
        self.asked.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: object = None) -> object:  # type: ignore[override]
        if name in self:
            self.asked.add(name)
        return super().get(name, default)


def edited(problem: Problem, path: PathLike) -> Problem:
    """Pose a problem to another program. What that adds is kept beside the model's own draws."""
    file = Path(path).expanduser()
    text = read_program(file)
    own = Density(problem.program, problem.code, problem.stan_data)
    start = problem.start(np.random.default_rng(0))
    usual = _Watched({k: one[None] for k, one in own.variables(own.free([start]), 0).items()})
    usual.asked = set()
    labels = problem.label(usual)
    try:
        shapes = Density(problem.program, text, problem.stan_data).shapes()
    except (RuntimeError, ValueError) as error:
        raise EngineError(f"{file.name} does not compile with the model's data: {error}") from error
    missing = [name for name in sorted(usual.asked) if shapes.get(name) != usual[name].shape[2:]]
    if missing:
        raise ValueError(
            f"{file.name} lacks outputs that the fit is built from: {listing(missing, 30)}. Keep "
            "each, with its dimensions, as a parameter, a transformed one or a generated quantity."
        )
    added = [name for name in shapes if name not in usual and name not in labels]

    def label(draws: dict[str, Floats]) -> Labelled:
        dims = {name: tuple(f"{name}_dim_{i}" for i in range(len(shapes[name]))) for name in added}
        return problem.label(draws) | {name: (dims[name], draws[name]) for name in added}

    return replace(problem, text=text, label=label)
