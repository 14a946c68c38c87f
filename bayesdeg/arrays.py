"""Array types, and the memory bound that prediction code shares."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]

_CHUNK_ELEMENTS = 2_000_000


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
