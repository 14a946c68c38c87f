"""The life of a system, from the lives of its parts."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdeg.errors import DataWarning, check_count, counted, listing, warn
from bayesdeg.life.bootstrap import BootstrapLife
from bayesdeg.life.distribution import Cdf, JoinedCdf, LifeDistribution
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.numerics.seeds import stream

# The source of lives that join several fits. A fit's draws take the same rows in all of them.
JOINT = "joint"
_ROWS = 4000

_INDEPENDENT = (
    "The parts are taken to fail independently: with no common cause, no shared load and no repair."
)


@dataclass(frozen=True)
class SystemCdf:
    """The chance that more parts have failed than can be spared."""

    parts: tuple[tuple[Cdf, int], ...]  # each kind's CDF, and how many there are of it
    spare: int

    def __call__(self, times: Floats) -> Floats:
        """Evaluate at (draw or 1, point)."""
        failed: Any = 0.0
        exactly: list[Any] = [1.0] + [0.0] * self.spare  # the chance of each number of failures
        for cdf, count in self.parts:
            chance = cdf(times)
            for _ in range(count):
                failed = failed + exactly[-1] * chance
                fewer = [0.0, *exactly[:-1]]
                exactly = [a + (b - a) * chance for a, b in zip(exactly, fewer, strict=True)]
        return failed


def system(
    lives: Sequence[LifeDistribution] | Mapping[Any, LifeDistribution], need: int | None = None
) -> LifeDistribution:
    """Return the life of a system that works while enough of its parts do.

    The parts are taken to fail independently. What is not known of each life carries over: lives
    from one fit are joined draw by draw, and those from separate fits count as independent.

    Parameters
    ----------
    lives : list or dict
        Results of ``failure_time`` or of ``system``, one for each part. Repeat a life for like
        parts, as in ``[pump] * 3``.
    need : int, optional
        How many parts must work. By default all, which is a series system; 1 is a parallel one.

    Returns
    -------
    LifeDistribution
        Its horizon is the shortest of the parts'. If every life is classical, so is this one.

    Warns
    -----
    DataWarning
        If the lives name different units of time, or one's uncertainty cannot be carried over.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> lives = bd.datasets.simulate_exposure(beta=0.0, mu=4.0, seed=1).lifetimes
    >>> pump = bd.CumulativeExposureModel().fit(lives, seed=1).failure_time()
    >>> list(bd.system([pump] * 3, need=2).quantile(0.1))
    ['estimate', 'lower', 'upper']
    """
    parts = list(lives.values()) if isinstance(lives, Mapping) else lives
    is_list = isinstance(parts, Sequence) and len(parts) > 0
    if not (is_list and all(isinstance(one, LifeDistribution) for one in parts)):
        raise TypeError("system takes a list of results of failure_time, such as [seal, bearing].")
    need = len(parts) if need is None else need
    check_count("need", need, 1)
    if need > len(parts):
        raise ValueError(f"need is {need}, but the system has {counted(len(parts), 'part')}.")
    doubts = _doubts(parts)
    for doubt in doubts:
        warn(doubt, DataWarning)
    notes = [*(note for one in parts for note in one.notes), *doubts, _INDEPENDENT]
    classical = [one for one in parts if isinstance(one, BootstrapLife)]
    if 0 < len(classical) < len(parts) and any(one.has_replicates for one in classical):
        notes.append("Bootstrap replicates stand in for posterior draws, as an approximation.")
    uncertain = _join([one.with_uncertainty() for one in parts], need, notes)
    if len(classical) < len(parts):
        return uncertain
    return BootstrapLife(
        _join([one.point for one in classical], need, notes),
        uncertain if all(one.has_replicates for one in classical) else None,
        all(one.bias_corrected for one in classical),
    )


def joint_draws(life: LifeDistribution) -> Ints:
    """Return which of a life's draws stands in each row of a system that joins several fits."""
    return np.argsort(_joint_rows(life)) * _draws(life)[1] // _ROWS


def _join(parts: list[LifeDistribution], need: int, notes: list[str]) -> LifeDistribution:
    counts = Counter(parts)
    is_one_fit = len(set(map(_draws, counts))) == 1
    cdfs: list[Cdf] = [one.shares_failed for one in counts]
    if not is_one_fit:
        cdfs = [JoinedCdf.of([(_joint_rows(one), one.shares_failed)]) for one in counts]
    spare = len(parts) - need
    return LifeDistribution(
        SystemCdf(tuple(zip(cdfs, counts.values(), strict=True)), spare),
        scale=min(one.scale for one in parts),
        time_name=parts[0].time_name,
        failure=f"failure of {spare + 1} of {counted(len(parts), 'part')}",
        horizon=min(one.horizon for one in parts),
        notes=list(dict.fromkeys(notes)),
        source=_draws(parts[0])[0] if is_one_fit else JOINT,
    )


def _draws(life: LifeDistribution) -> tuple[str, int]:
    """Identify a life's draws, and count them. One with no source goes by its values."""
    shares = life.shares_failed(np.minimum(life.scale * np.logspace(-2, 2, 5), life.horizon)[None])
    return life.source or hashlib.sha256(shares.tobytes()).hexdigest(), len(shares)


def _joint_rows(life: LifeDistribution) -> Ints:
    """Shuffle by the source, as separate fits may share a seed and so be alike by position."""
    if life.source == JOINT:
        return np.arange(_ROWS)
    return stream(0, "system", *map(str, _draws(life))).permutation(_ROWS)


def _doubts(parts: Sequence[LifeDistribution]) -> list[str]:
    doubts = []
    if len(names := {one.time_name for one in parts}) > 1:
        doubts.append(
            f"The lives are in {listing(map(repr, sorted(names)))}. The system's holds only if "
            "those are one unit of time."
        )
    exact = [one for one in parts if isinstance(one, BootstrapLife) and not one.has_replicates]
    if exact and not all(isinstance(one, BootstrapLife) for one in parts):
        doubts.append(
            "A classical life has no bootstrap, so it is taken as exact and the intervals are too "
            "narrow. Fit it with bootstrap=1000."
        )
    sizes = {_draws(one.with_uncertainty()) for one in set(parts)}
    if len(sizes) > len(dict(sizes)):
        doubts.append(
            "Lives from one fit have different numbers of draws, so their errors count as "
            "independent. Ask for each with the same draws=."
        )
    return doubts
