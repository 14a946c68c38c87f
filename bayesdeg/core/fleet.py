"""Predict for many units within bounded memory: in pieces, on any executor, with fewer draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import TypeVar

from bayesdeg.errors import check_count, warn
from bayesdeg.numerics.arrays import MOST_ELEMENTS, check_size, chunks
from bayesdeg.parallel import run_tasks

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")

_ROOMY = 30_000_000  # draws x units, past which the default draws are cut
_FEWEST, _FEWEST_BY_DEFAULT = 20, 100
_PATIENCE = 3.0  # seconds before a progress bar appears


def affordable(
    asked: int | None, default: int, available: int, each: int, what: str = "units"
) -> tuple[int, list[str]]:
    """Return how many draws to use if each takes this many numbers, and a note of any cut."""
    if asked is not None:
        check_count("draws", asked, 1)
    wanted = min(default if asked is None else asked, available)
    most = MOST_ELEMENTS // 2 // each
    if asked is None:
        most = min(most, max(_ROOMY // each, _FEWEST_BY_DEFAULT))
    if wanted <= most:
        return wanted, []
    check_size("prediction", 2 * min(wanted, _FEWEST) * each, f"Ask for fewer {what} at a time.")
    note = (
        f"To fit in memory, this uses {most} posterior draws instead of {wanted}, so the ends of "
        f"its intervals are rougher. Ask for fewer {what} at a time to have them all."
    )
    warn(note, UserWarning)
    return most, [note]


def unit_pieces(units: int, draws: int) -> list[slice]:
    """Split the units. The pieces depend on nothing else, and so neither do the results."""
    return list(chunks(units, 4 * max(draws, 100)))


def by_pieces(
    work: Callable[[_Piece], _Result],
    piece: Callable[[slice], _Piece],
    parts: list[slice],
    executor: Executor | None,
) -> Iterator[tuple[slice, _Result]]:
    """Work through the pieces, making each only when it is needed. Long work shows progress."""
    pieces = map(piece, parts)
    results = run_tasks(
        work, pieces, executor, "Predicting", total=len(parts), delay=_PATIENCE, in_threads=True
    )
    return ((part, result) for result, part in zip(results, parts, strict=True))
