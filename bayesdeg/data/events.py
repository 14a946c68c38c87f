"""What a column of events says became of each unit."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from enum import IntEnum

import numpy as np

from bayesdeg.data.tables.cells import parse_number, unit_id
from bayesdeg.data.tables.table import Table
from bayesdeg.errors import DataError, DataWarning, listing, rows_named, warn
from bayesdeg.numerics.arrays import Ints


class Event(IntEnum):
    """A unit's fate, as its row tells it."""

    SURVIVED = 0
    FAILED = 1
    FAILED_BEFORE = 2  # left-censored
    FAILED_BETWEEN = 3  # interval-censored


_WORDS = {
    Event.SURVIVED: "c s r right censored survived survivor surviving running suspended suspension "
    "alive working pass passed ok good operating unfailed runout",
    Event.FAILED: "f failed failure fail dead died event exact broken",
    Event.FAILED_BEFORE: "l left",
    Event.FAILED_BETWEEN: "i interval",
}
_EVENTS = {word: event for event, words in _WORDS.items() for word in words.split()}
_ANSWERS = dict.fromkeys(["1", "true", "t", "yes", "y"], True)
_ANSWERS |= dict.fromkeys(["0", "false", "f", "no", "n"], False)

# What a column's name says that a yes or a 1 means.
_NAMES_SURVIVAL = r"censored|suspen|surviv|alive|running|working|in service|runout|\bpass|\bok\b"
_NAMES_FAILURE = r"fail|dead|death|died|broke|crack|event|observed|delta"
_NAMES_EITHER = r"cens|flag|code|indicator"  # R's "cens" is 1 for a failure, and JMP's for none
_NEGATION = r"\b(not?|non|un)[ -]?(?=censored|fail|dead|broke|surviv|running|working|event)"


def read_events(table: Table, column: Hashable, failed: object) -> Ints:
    """Return each row's ``Event``. ``failed`` is the user's value, or values, that mean failure."""
    index, cells = table.distinct(column)
    words = [_word(cell) for cell in cells]
    found = set(words)
    if failed is not None:
        meanings = _as_told(column, failed, found)
    elif found <= _ANSWERS.keys() and (found != {"f"} or _name_says(column) is not None):
        means_failure = _meaning_of_yes(column, found)
        meanings = {word: Event(yes == means_failure) for word, yes in _ANSWERS.items()}
    else:  # among words, an answer can only have its usual meaning
        meanings = {word: Event(yes) for word, yes in _ANSWERS.items() if word not in "tyn"}
        meanings |= _EVENTS
    is_unknown = np.array([word not in meanings for word in words])[index]
    if is_unknown.any():
        raise DataError(
            f"Column {column!r} must say whether each unit failed, but it holds "
            f"{listing((repr(word) if word else 'empty' for word in sorted(found)), 12)}; see "
            f"{rows_named(table.rows[is_unknown])}. Fill in any that are empty, and give "
            "failed=, the values that mean failure."
        )
    return np.array([meanings[word] for word in words], np.intp)[index]


def _word(cell: object) -> str:
    numbers = [parse_number(cell, mark) for mark in ".,"]
    number = next((one for one in numbers if one is not None and np.isfinite(one)), None)
    text = unit_id(cell if number is None else number).lower()
    return re.sub(r"(?<=\w)[ _-]censor(ed|ing)$", "", text) if text[:1] in "lri" else text


def _as_told(column: Hashable, failed: object, found: set[str]) -> dict[str, Event]:
    several = isinstance(failed, Iterable) and not isinstance(failed, str)
    told = {_word(one) for one in (failed if several else [failed])}  # type: ignore[attr-defined]
    told |= {word for word in found for one in told if _ANSWERS.get(word, 2) == _ANSWERS.get(one)}
    if len(found) > 1 and not told & found:
        raise DataError(
            f"failed={failed!r} is not in column {column!r}, which holds "
            f"{listing(map(repr, sorted(found)), 12)}."
        )
    inspected = {"left": Event.FAILED_BEFORE, "interval": Event.FAILED_BETWEEN}
    return {word: Event(word in told) for word in found - {""}} | inspected


def _name_says(column: Hashable) -> bool | None:
    """Say whether, by the column's name, a yes means failure."""
    name = re.sub(r"[\W_]+", " ", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(column))).lower()
    survival, failure = (bool(re.search(one, name)) for one in (_NAMES_SURVIVAL, _NAMES_FAILURE))
    if survival == failure:
        return None
    return failure != bool(re.search(_NEGATION, name))


def _meaning_of_yes(column: Hashable, found: set[str]) -> bool:
    """Say whether a yes or a 1 means failure, and ask if that is not clear."""
    says = _name_says(column)
    name = str(column).lower()
    ask = f"Column {column!r} holds {listing(map(repr, sorted(found)))}, and"
    if found == {"f"}:
        raise DataError(f"{ask} that may be for failed or for false. Give failed=.")
    if says is not None:
        return says
    if found & {"y", "n", "t", "f"}:
        raise DataError(f"{ask} its name does not say which means failure. Give failed=.")
    if found & {"yes", "no"} or re.search(f"{_NAMES_EITHER}|{_NAMES_SURVIVAL}", name):
        warn(
            f"{ask} its name does not say which means failure. It is taken to be 1, true or yes. "
            "Say which with failed=.",
            DataWarning,
        )
    return True
