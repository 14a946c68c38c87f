"""The package's errors and warnings."""

from __future__ import annotations

import inspect
import math
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import TypeVar

Caution = tuple[str, type[Warning]]

_Data = TypeVar("_Data")
_PASSED_OVER = ("bayesdeg", "contextlib", "functools")  # the latter two wrap our methods
_COLLECTED: ContextVar[list[Caution] | None] = ContextVar("collected warnings", default=None)


class DataError(ValueError):
    """The data cannot be used as given. The message names the cause and a remedy."""


class EngineError(RuntimeError):
    """A Stan engine is missing, or could not build or run a program."""


class ConvergenceWarning(UserWarning):
    """The sampler's draws may not represent the posterior."""


class ExtrapolationWarning(UserWarning):
    """A result leans on the model outside the range of the data."""


class DataWarning(UserWarning):
    """Part of the data was skipped, or looks unsuited to the model."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    collected = _COLLECTED.get()
    if collected is not None:
        collected.append((message, category))
        return
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, category, stacklevel=depth)


def extrapolating(reason: str) -> list[str]:
    """Warn that a result leans on extrapolation, and return that as its notes."""
    note = f"This result leans on extrapolation: {reason}"
    warn(note, ExtrapolationWarning)
    return [note]


@contextmanager
def collecting_warnings() -> Iterator[list[Caution]]:
    """Gather the package's warnings in a list. Unlike ``catch_warnings``, it suits threads."""
    collected: list[Caution] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, shortening a long list."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: int, noun: str) -> str:
    """Put a number before a noun, as in "1 unit" and "2 failures at age zero"."""
    head, *rest = re.split(r"(?= (?:after|at|in|that|to|with|within|without) )", noun, maxsplit=1)
    plural = "es" if head.endswith(("s", "ch")) else "s"
    return f"{number} {head}{'' if number == 1 else plural}{''.join(rest)}"


def rows_named(rows: Iterable[object]) -> str:
    """Name rows for a message, as in "row 3" and "rows 3, 8"."""
    distinct = list(dict.fromkeys(rows))
    return f"row{'' if len(distinct) == 1 else 's'} {listing(distinct)}"


def units_named(units: Iterable[object]) -> str:
    """Count and name units for a message, as in "2 units (A, B)"."""
    names = list(units)
    return f"{counted(len(names), 'unit')} ({listing(names)})"


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Raise a ValueError that lists the choices unless ``value`` is one of them."""
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}.")


def check_keywords(given: Iterable[str], known: Collection[str]) -> None:
    """Raise a TypeError that lists the options if any of ``given`` is not one."""
    unknown = [repr(name) for name in given if name not in known]
    if unknown:
        raise TypeError(f"Unknown option {listing(unknown)}. The options are {listing(known)}.")


def check_count(name: str, value: object, minimum: int) -> None:
    """Raise a ValueError unless ``value`` is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def check_level(level: object, name: str = "level") -> None:
    """Raise a ValueError unless ``level`` is the probability of an interval."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"{name} must lie between 0 and 1, as 0.9 does; it is {level!r}.")


def check_positive(name: str, value: object) -> None:
    """Raise a ValueError unless ``value`` is a finite number above 0."""
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


def check_data(name: str, value: object, kind: type[_Data]) -> _Data:
    """Raise a TypeError that names the reader unless ``value`` is checked data of this kind."""
    if not isinstance(value, kind):
        reader = re.sub("(?=[A-Z])", "_", kind.__name__).lower()
        raise TypeError(
            f"{name} must be {kind.__name__}, not {type(value).__name__}. Make them with "
            f"bayesdeg.read{reader}(table, ...)."
        )
    return value
