"""Columns of labels as indicators, so that text can be a covariate or a condition."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from bayesdeg.data.tables.cells import is_empty, is_number
from bayesdeg.data.tables.ids import doubt_spellings, number_units
from bayesdeg.data.tables.table import SWITCHES, Table
from bayesdeg.errors import DataError, listing
from bayesdeg.numerics.arrays import Floats, Mask

LABEL = " is "  # joins a column of text to one of its labels, in the name of an indicator

_MOST_LABELS = 30


def condition_columns(table: Table, name: Hashable, needed: Mask) -> dict[str, Floats]:
    """Return a condition's numbers, or an indicator of each of its labels."""
    table.fill_down(name)
    remedy = "Every reading needs its conditions: fill them in, or remove these rows."
    if not table.is_text(name):
        numbers = table.numbers(name, switches=True)
        table.refuse(name, np.isnan(numbers) & needed, "missing value", remedy)
        return {str(name): numbers}
    labels = table.labels(name)
    table.refuse(name, (labels == "") & needed, "missing value", remedy)
    distinct = sorted(set(labels[needed]))
    doubt_spellings(distinct)
    _check_count(name, len(distinct), "a condition", "give numbers")
    return {f"{name}{LABEL}{label}": 1.0 * (labels == label) for label in distinct}


def covariate_columns(table: Table, names: Sequence[Hashable]) -> dict[str, Floats]:
    """Return covariates by name, with NaN for missing numbers. Text gives indicators."""
    columns: dict[str, Floats] = {}
    for name in names:
        table.fill_down(name)
        if _is_labelled(table, name):
            columns |= _contrasts(table, name)
        else:
            _refuse_numbered_labels(table, name)
            columns[str(name)] = table.numbers(name, switches=True)
    return columns


def baselines_of(table: Table, names: Sequence[Hashable]) -> dict[str, str]:
    """Return the label that has no indicator, for each covariate of text that has several."""
    labels = {str(n): number_units(table.labels(n))[0] for n in names if _is_labelled(table, n)}
    return {name: own[0] for name, own in labels.items() if len(own) > 1}


def _is_labelled(table: Table, name: Hashable) -> bool:
    return table.is_text(name) and not all(
        is_empty(cell) or str(cell).strip().lower() in SWITCHES for cell in table.distinct(name)[1]
    )


def _refuse_numbered_labels(table: Table, name: Hashable) -> None:
    """Refuse text such as 1A or 12 V, which may be labels or numbers with their units."""
    cells = table.sample(table.names.index(name))
    is_text = all(isinstance(cell, str) and not is_number(cell) for cell in cells)
    if cells and is_text and not table.is_text(name):
        raise DataError(
            f"Column {name!r} has text such as {cells[0]!r}. If these are numbers, write them "
            "plainly. If they are labels, begin each with a letter, or give the column as group=."
        )


def _contrasts(table: Table, name: Hashable) -> dict[str, Floats]:
    """Return an indicator of each label but the first, which is the baseline."""
    labels, index = number_units(table.labels(name))
    is_missing = np.array([is_empty(one) and one.lower() != "none" for one in labels])
    table.refuse(name, is_missing[index], "missing value", "Give every row its label.")
    _check_count(name, len(labels), "a covariate", "give it as group=")
    first = min(1, len(labels) - 1)
    columns = {f"{name}{LABEL}{labels[i]}": 1.0 * (index == i) for i in range(first, len(labels))}
    baseline = f", against {labels[0]!r}" if first else ""
    table.notes.append(
        f"The text in {name!r} is read as 1 or 0 in {listing(map(repr, columns))}{baseline}"
    )
    return columns


def _check_count(name: Hashable, count: int, role: str, remedy: str) -> None:
    if count > _MOST_LABELS:
        raise DataError(
            f"Column {name!r} has {count} labels, which is too many for {role}. Merge them into at "
            f"most {_MOST_LABELS}, or {remedy}."
        )
