"""The sampling plans of Zhou, Serban and Gebraeel (2011), Section 5."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from bayesdeg.data import Paths
from bayesdeg.data.checked import refuse_censored
from bayesdeg.errors import DataError, check_count, check_data, check_positive, listing
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import queries
from bayesdeg.numerics.seeds import resolve_seed, stream


def exponential_times(end: float, count: int, *, ratio: float = 4.0) -> Floats:
    """Return times from 0 to ``end`` whose steps shrink exponentially.

    Few units last to the end, so it is sampled more densely: by about ``ratio`` times.

    Examples
    --------
    >>> exponential_times(90, 3).round().tolist()
    [0.0, 60.0, 90.0]
    """
    check_positive("end", end)
    check_positive("ratio", ratio)
    check_count("count", count, 2)
    shares = np.linspace(0, 1, count)
    return end * shares * exprel(-np.log(ratio) * shares) / exprel(-np.log(ratio))


def resampled(paths: Paths, times: ArrayLike) -> Paths:
    """Interpolate each unit linearly at those of the times that its record spans."""
    grid = np.unique(queries("times", times))
    own = check_data("paths", paths, Paths).slices
    refuse_censored(paths, "Interpolation", "Fit the readings as they are.")
    kept = [grid[(grid >= paths.time[rows][0]) & (grid <= paths.time[rows][-1])] for rows in own]
    lost = [unit for unit, ages in zip(paths.units, kept, strict=True) if not len(ages)]
    if lost:
        raise DataError(f"None of the times lies within the record of unit {listing(lost)}.")
    values = [
        np.interp(ages, paths.time[rows], paths.value[rows])
        for ages, rows in zip(kept, own, strict=True)
    ]
    index = np.repeat(np.arange(len(kept)), [len(ages) for ages in kept])
    gridded = replace(
        paths,
        unit_index=index,
        time=np.concatenate(kept),
        value=np.concatenate(values),
        source_rows=None,
    )
    return gridded.with_facts_of(paths, np.arange(len(kept)))


def sparse(paths: Paths, readings: int = 6, *, seed: int | None = None) -> Paths:
    """Keep this many of each unit's readings, chosen at random."""
    check_count("readings", readings, 1)
    rng = stream(resolve_seed(seed), "sparse")
    keep = np.full(len(check_data("paths", paths, Paths)), False)
    for rows in paths.slices:
        keep[rows.start + rng.permutation(rows.stop - rows.start)[:readings]] = True
    return paths.keep(keep)


def fragmented(
    paths: Paths, fragments: int = 2, length: int = 3, *, seed: int | None = None
) -> Paths:
    """Keep, of each unit, separate runs of ``length`` readings that begin at random."""
    check_count("fragments", fragments, 1)
    check_count("length", length, 1)
    rng = stream(resolve_seed(seed), "fragments")
    keep = np.full(len(check_data("paths", paths, Paths)), False)
    for rows in paths.slices:
        room = max(rows.stop - rows.start - fragments * (length - 1), fragments)
        starts = np.sort(rng.permutation(room)[:fragments]) + np.arange(fragments) * (length - 1)
        keep[np.minimum(rows.start + starts[:, None] + np.arange(length), rows.stop - 1)] = True
    return paths.keep(keep)
