"""What a column of events says became of each unit."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from bayesdeg.data.tables.cells import is_empty, is_number, parse_number, unit_id
from bayesdeg.data.tables.table import Table
from bayesdeg.errors import DataError, DataWarning, check_choice, listing, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask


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
_NAMES_MODE = r"\b(modes?|causes?|mechanisms?|(fail\w*|fault|defect) (type|reason|location|site))\b"
_NAMES_STATE = r"\b(state|status|outcome|result|fate|[cdfs]|f s)\b"
# What a survivor's cell may say in a column of modes, though a mode might say so too.
_MAY_SURVIVE = (
    r"^(\W+|[a-z]|left|right|interval)$"
    r"|\b(not?|non|nil|end\w*|still|in (service|use|test|progress))\b"
    r"|unfail|unbrok|remov|withdr|intact|stop|terminat|retire|lost|cens|susp|surviv|running|working"
    r"|\bgood|\bok|\bpass|run.?out|time.?out|complet|ongoing|active|operat(ing|ional)|healthy|normal"
)
_CODES = {
    "failed": Event.FAILED,
    "censored": Event.SURVIVED,
    "left": Event.FAILED_BEFORE,
    "interval": Event.FAILED_BETWEEN,
}
_GIVE_CODES = "Give codes=, a dict from each value to 'failed', 'censored', 'left' or 'interval'."


def read_events(
    table: Table,
    column: Hashable,
    failed: object,
    codes: Mapping[Any, str] | None,
    holds_modes: bool = False,
) -> Ints:
    """Return each row's ``Event``. ``failed`` and ``codes`` are what the user says values mean."""
    index, cells = table.distinct(column)
    words = [_word(cell) for cell in cells]
    coded = _as_coded(codes)
    found = set(words) - coded.keys()
    if failed is not None:
        meanings = _as_told(column, failed, found, holds_modes or _names_modes(column))
    elif coded:  # the other words keep their meanings, but numbers and answers do not
        meanings = {word: event for word, event in _EVENTS.items() if len(word) > 1}
    elif _are_modes(column, found):
        meanings = _as_modes(table, column, found)
    elif found <= _ANSWERS.keys() and (found != {"f"} or _name_says(column) is not None):
        means_failure = _meaning_of_yes(column, found)
        meanings = {word: Event(yes == means_failure) for word, yes in _ANSWERS.items()}
        if not means_failure:
            table.notes.append(f"By its name, a 1 or a yes in {column!r} is a survivor")
    else:  # among words, an answer can only have its usual meaning
        meanings = {word: Event(yes) for word, yes in _ANSWERS.items() if word not in "tyn"}
        meanings |= _EVENTS
    meanings |= coded
    is_unknown = np.array([word not in meanings for word in words])[index]
    if is_unknown.any():
        raise DataError(
            f"Column {column!r} must say whether each unit failed, but it holds "
            f"{listing((repr(word) if word else 'empty' for word in sorted(found)), 12)}; see "
            f"{rows_named(table.rows[is_unknown])}. Fill in any that are empty, and give "
            "failed=, the values that mean failure; or codes=, as in "
            "{'x': 'failed', '': 'censored'}."
            + (" For SurPyval, -1 is 'left', 0 'failed' and 1 'censored'." if "-1" in found else "")
        )
    return np.array([meanings[word] for word in words], np.intp)[index]


def name_modes(table: Table, column: Hashable) -> tuple[Mask, Mask]:
    """Return which rows of a column of modes may name one, and which clearly do."""
    index, cells = table.distinct(column)
    words = [_word(cell) for cell in cells]
    is_named = np.array([not _marks_survivor(word) for word in words])
    is_unclear = np.array([_may_mark_survivor(word) for word in words])
    return is_named[index], (is_named & ~is_unclear)[index]


def events_of_modes(table: Table, column: Hashable) -> Ints:
    """Take any mode for a failure, and a blank or a word such as "censored" for a survivor."""
    is_named, is_clear = name_modes(table, column)
    if (is_unclear := is_named & ~is_clear).any():
        words = map(repr, dict.fromkeys(table.labels(column)[is_unclear]))
        raise DataError(
            f"Column {column!r} holds {listing(words)} ({rows_named(table.rows[is_unclear])}), "
            "which may be a mode or mark a survivor. Give failed=, a list of the modes; or "
            "event=, a column that says whether each unit failed."
        )
    return np.where(is_named, Event.FAILED, Event.SURVIVED)


def all_failed(table: Table, is_confirmed: bool) -> Ints:
    """Take every row for a failure, unless a column that is not read may say otherwise."""
    suspects = [repr(table.names[i]) for i in table.unused() if _may_hold_events(table, i)]
    if suspects and not is_confirmed:
        raise DataError(
            f"Give event=, the column that says whether each unit failed: perhaps "
            f"{listing(suspects)}. If every unit did, give failed='all'."
        )
    if len(table.names) == 1 and table.missing_rows().size:
        warn(
            f"There is no age in {rows_named(table.missing_rows())}. If they are survivors, give "
            "their ages and event=.",
            DataWarning,
        )
    table.notes.append("With no event=, every unit is taken to have failed")
    return np.full(len(table.rows), Event.FAILED, np.intp)


def doubt_last_ties(column: Hashable, times: Floats, counts: Ints) -> None:
    """Warn if lives that all count as failures tie at their end, as survivors do."""
    tied = counts[times == times.max()].sum()
    earlier = np.bincount(np.unique(times, return_inverse=True)[1], counts)[:-1]
    if tied > earlier.max(initial=1):
        warn(
            f"Every unit is taken to have failed, but {tied} share the last time in {column!r}, as "
            "survivors would. Give event=, or failed='all' if they did fail.",
            DataWarning,
        )


def doubt_direction(
    table: Table, column: Hashable, times: Floats, has_failed: Mask, counts: Ints
) -> None:
    """Warn if ones and zeros seem swapped: failures are scattered, and a test's ends are tied."""
    if not {_word(cell) for cell in table.distinct(column)[1]} <= _ANSWERS.keys():
        return
    ends, index = np.unique(times[has_failed], return_inverse=True)
    sizes = np.bincount(index, counts[has_failed])
    others = np.unique(times[~has_failed])
    if not ends.size or len(others) <= len(ends) or others[-1] >= ends[-1]:
        return
    is_tied = sizes[sizes > 1].sum() >= 0.8 * sizes.sum()
    is_scattered = 2 * len(others) > counts[~has_failed].sum()
    is_reversed = _name_says(column) is False
    if (is_tied and is_scattered) or (is_reversed and len(ends) == 1 and len(others) > 2):
        warn(
            f"Column {column!r} may be read backwards: its failures all come at "
            f"{listing(f'{end:g}' for end in ends)}, as a test's survivors do. A 1 or a yes is "
            f"taken as {'a survivor' if is_reversed else 'a failure'}. Say which with failed=1 or "
            "failed=0.",
            DataWarning,
        )


def _may_hold_events(table: Table, position: int) -> bool:
    names = f"{_NAMES_SURVIVAL}|{_NAMES_FAILURE}|{_NAMES_EITHER}|{_NAMES_MODE}|{_NAMES_STATE}"
    cells = table.sample(position)
    words = set(map(_word, cells))
    if words and words <= {"-1", *_ANSWERS, *_EVENTS}:
        return True
    is_sparse = len(cells) < min(len(table.rows), 200) and table.is_text(table.names[position])
    is_named = bool(re.search(names, _plain_name(table.names[position])))
    return is_named or is_sparse or any(len(word) > 1 and word in _EVENTS for word in words)


def _word(cell: object) -> str:
    numbers = [parse_number(cell, mark) for mark in ".,"]
    number = next((one for one in numbers if one is not None and np.isfinite(one)), None)
    text = unit_id(cell if number is None else number).lower()
    return re.sub(r"(?<=\w)[ _-]censor(ed|ing)$", "", text) if text[:1] in "lri" else text


def _as_told(
    column: Hashable, failed: object, found: set[str], holds_modes: bool
) -> dict[str, Event]:
    several = isinstance(failed, Iterable) and not isinstance(failed, str)
    told = {_word(one) for one in (failed if several else [failed])}  # type: ignore[attr-defined]
    answers = {k: yes for k, yes in _ANSWERS.items() if k != "f" or not _may_f_be_failed(found)}
    told |= {word for word in found for one in told if answers.get(word, 2) == answers.get(one)}
    if len(found) > 1 and not told & found:
        raise DataError(
            f"failed={failed!r} is not in column {column!r}, which holds "
            f"{listing(map(repr, sorted(found)), 12)}."
        )
    inspected = {"left": Event.FAILED_BEFORE, "interval": Event.FAILED_BETWEEN}
    if holds_modes:  # one may be named "left"
        inspected = {word: event for word, event in inspected.items() if word not in told}
    _doubt_survivors(column, found - told - {"", *inspected}, told)
    has_survivors = bool(found - told - {""})
    is_blank_clear = not has_survivors or (_names_modes(column) and not found & _EVENTS.keys())
    known = found if is_blank_clear and found != {""} else found - {""}
    return {word: Event(word in told) for word in known} | inspected


def _may_f_be_failed(found: set[str]) -> bool:
    """Say whether an F stands beside another word for no, and none for yes, as in F and N."""
    answers = [_ANSWERS[word] for word in found if word in _ANSWERS]
    return "f" in found and len(answers) > 1 and not any(answers)


def _doubt_survivors(column: Hashable, survivors: set[str], told: set[str]) -> None:
    """Refuse to take what may be a code for left or interval censoring as one for survival."""
    codes = sorted(filter(is_number, survivors))
    letters = sorted(survivors & {"l", "i"})
    if _names_modes(column) or not (letters or len(codes) > 1 or (codes == ["-1"] and "0" in told)):
        return
    message = (
        f"With failed=, {listing(map(repr, letters or codes))} in column {column!r} would mean "
        "survival, but may mean failure at an unknown age: SurPyval has -1 for left-censored and 2 "
        f"for interval-censored, R has 2 and 3, and others L and I. {_GIVE_CODES}"
    )
    if "-1" in codes and len(codes) > 1:
        raise DataError(message)
    warn(message, DataWarning)


def _as_coded(codes: Mapping[Any, str] | None) -> dict[str, Event]:
    if codes is not None and not isinstance(codes, Mapping):
        raise TypeError(f"codes must be a dict, not {type(codes).__name__}.")
    for meaning in (codes or {}).values():
        check_choice("Each meaning in codes", meaning, _CODES)
    return {_word(code): _CODES[meaning] for code, meaning in (codes or {}).items()}


def _are_modes(column: Hashable, found: set[str]) -> bool:
    """Say whether a column clearly holds modes of failure, and marks its survivors in one way."""
    marks = {word for word in found if _marks_survivor(word)}
    modes = found - marks
    is_unclear = any(is_number(word) or re.search(_MAY_SURVIVE, word) for word in modes)
    is_alone = marks == {""} or (bool(marks) and "" not in marks)
    return _names_modes(column) and is_alone and bool(modes - _ANSWERS.keys()) and not is_unclear


def _marks_survivor(word: str) -> bool:
    is_word = _EVENTS.get(word) == Event.SURVIVED and word not in ("c", "s", "r", "right")
    return is_word or (is_empty(word) and word != "?")


def _may_mark_survivor(word: str) -> bool:
    if len(word) == 1 and word.isalnum():
        return word in "0csrn"
    return word in ("-1", "false", "none") or bool(re.search(_MAY_SURVIVE, word))


def _as_modes(table: Table, column: Hashable, found: set[str]) -> dict[str, Event]:
    meanings = {word: Event(not _marks_survivor(word)) for word in sorted(found)}
    modes = [repr(word) for word, event in meanings.items() if event]
    marks = [repr(word) if word else "a blank" for word, event in meanings.items() if not event]
    table.notes.append(
        f"The modes in {column!r} all count as failures ({listing(modes, 30)}), and "
        f"{listing(marks)} as a survivor"
    )
    return meanings


def _plain_name(column: Hashable) -> str:
    return re.sub(r"[\W_]+", " ", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(column))).lower()


def _names_modes(column: Hashable) -> bool:
    return bool(re.search(_NAMES_MODE, _plain_name(column)))


def _name_says(column: Hashable) -> bool | None:
    """Say whether, by the column's name, a yes means failure."""
    name = _plain_name(column)
    survival, failure = (bool(re.search(one, name)) for one in (_NAMES_SURVIVAL, _NAMES_FAILURE))
    if survival == failure:
        return None
    return failure != bool(re.search(_NEGATION, name))


def _meaning_of_yes(column: Hashable, found: set[str]) -> bool:
    """Say whether a yes or a 1 means failure, and ask if that is not clear."""
    says = _name_says(column)
    name = str(column).lower()
    ask = f"Column {column!r} holds {listing(map(repr, sorted(found)))}, and"
    if found == {"f"} or _may_f_be_failed(found):
        raise DataError(f"{ask} 'f' may be for failed or for false. Give failed=.")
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
