"""Array types, the memory bound of predictions, and operations on grouped rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Variables in the user's units, by name: the dimensions after (chain, draw), and the values.
Labelled = dict[str, tuple[tuple[str, ...], Floats]]

_CHUNK_ELEMENTS = 2_000_000
MOST_ELEMENTS = 250_000_000


def chunks(count: int, elements_each: int) -> Iterator[slice]:
    """Split ``range(count)`` so that each piece's work arrays stay near 16 MB."""
    step = max(1, _CHUNK_ELEMENTS // max(1, elements_each))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def spaced(count: int, most: int) -> Ints:
    """Pick at most ``most`` evenly spaced positions from ``range(count)``."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def frozen(values: NDArray[Any]) -> NDArray[Any]:
    """Return a copy that cannot be written to."""
    copy = np.array(values)
    copy.flags.writeable = False
    return copy


def rounded(values: Any) -> Floats:
    """Keep 10 digits of scaled data, so that a change of units leaves Stan's input identical."""
    return np.round(np.asarray(values, dtype=float), 10) + 0.0


def ranges(first: Ints, last: Ints) -> Ints:
    """Join ``range(first[i], last[i])`` for every i."""
    counts = last - first
    return np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)


def kept_bounds(bounds: Ints, keep: Mask) -> Ints:
    """Return the groups' bounds among the kept rows. A group that loses all keeps its place."""
    return np.r_[0, np.cumsum(keep)][bounds]


def group_index(bounds: Ints) -> Ints:
    """Return each row's group, where group i has the rows from bounds[i] up to bounds[i + 1]."""
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


def search_within(
    values: Floats,
    bounds: Ints,
    group: Ints,
    points: Floats,
    side: Literal["left", "right"] = "left",
) -> Ints:
    """Search for each point among its own group's sorted values, and return flat positions."""
    # Complex numbers sort by their real part first, so this needs no arithmetic on the values.
    keys = np.empty(len(values), complex)
    sought = np.empty(np.shape(points), complex)
    keys.real = group_index(bounds)
    keys.imag = values
    sought.real, sought.imag = group, points
    return np.searchsorted(keys, sought, side=side)


def group_sums(values: Floats, bounds: Ints) -> Floats:
    """Sum the first axis from each of ``bounds`` up to the next. A group may be empty."""
    sums = np.zeros((len(bounds) - 1, *values.shape[1:]))
    seen = np.diff(bounds) > 0
    if seen.any():
        sums[seen] = np.add.reduceat(values, bounds[:-1][seen], axis=0)
    return sums


def compress(rows: Floats) -> Floats:
    """Return at most as many rows as columns, with the same cross-products."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def in_order(rows: Iterable[Ints], arrays: Iterable[Floats]) -> Floats:
    """Join arrays along their first axis, so that each takes up its own ``rows``."""
    return np.concatenate(list(arrays))[np.argsort(np.concatenate(list(rows)))]


def check_size(what: str, elements: int, remedy: str) -> None:
    """Refuse an array of over 2 GB."""
    if elements > MOST_ELEMENTS:
        raise ValueError(f"This {what} needs {8 * elements / 1e9:.1f} GB of memory. {remedy}")


def group_products(left: Floats, right: Floats, bounds: Ints) -> Floats:
    """Return each group's cross-products: (group, left column, right column)."""
    return np.stack([group_sums(column[:, None] * right, bounds) for column in left.T], axis=1)


def padded(bounds: Ints, *columns: Floats) -> tuple[Any, ...]:
    """Lay groups out as (position, group), padded with 0. A mask of what is there comes first."""
    counts = np.diff(bounds)
    is_there = np.arange(max(counts.max(), 1))[:, None] < counts
    tables = np.zeros((len(columns), *is_there.T.shape))
    tables[:, is_there.T] = columns
    return is_there, *tables.swapaxes(1, 2)
