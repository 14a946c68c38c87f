"""A model with its data, as it goes to Stan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bayesdeg.core.record import Context, Record
from bayesdeg.engine.interface import program_text
from bayesdeg.numerics.arrays import Floats, Labelled
from bayesdeg.priors import Prior


class Approximation(Protocol):
    """A shortcut in a problem's likelihood, which is checked where the draws turn out to lie."""

    def error(self, record: Record) -> float | None:
        """Return the most that it changed a draw's log likelihood, or None if that is too much."""

    def exact(self) -> Problem:
        """Return the problem without the shortcut."""


@dataclass(frozen=True)
class Problem:
    """A model with its data, ready for Stan."""

    program: str
    stan_data: dict[str, Any]
    start: Callable[[np.random.Generator], dict[str, Any]]  # one chain's initial values
    label: Callable[[dict[str, Floats]], Labelled]  # restates Stan's draws in the user's units
    context: Context
    priors: dict[str, Prior]
    target_accept: float = 0.95  # unless the user gives one
    approximation: Approximation | None = None
    is_nonsmooth: bool = False  # NUTS is slow on it, so the default is Laplace with capped weights
    text: str | None = None  # in place of the program's file
    # If the data are reduced in a way that is right only for the model's own likelihood.
    unreduced: Callable[[], Problem] | None = None

    def in_full(self) -> Problem:
        """Return the problem without shortcuts, as a program that a user edits must get it."""
        if self.approximation is not None:
            return self.approximation.exact()
        return self if self.unreduced is None else self.unreduced()

    @property
    def code(self) -> str:
        """The program that runs."""
        return self.text or program_text(self.program)
