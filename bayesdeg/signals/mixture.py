"""Draw lives from the weighted parts.

Each draw belongs to one part and one of its posterior draws. All units share those, so that fleet
counts carry the uncertainty that they have in common.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesdeg.core.mixture import share_out
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.numerics.seeds import Streams, stratified
from bayesdeg.parallel import one_blas_thread
from bayesdeg.signals.forecast import Grid, LifeLaw
from bayesdeg.signals.tracks import Tracks

_POSTERIOR_DRAWS = 50  # each costs a grid for every case, and then gives lives cheaply


@dataclass(frozen=True)
class Mixture:
    """Laws that each have as many posterior draws as their weight earns."""

    laws: tuple[LifeLaw, ...]
    by_age: LifeLaw  # with as many draws as they have together, for units with no signals

    @classmethod
    def of(cls, laws: Sequence[LifeLaw], weights: Floats, most: int = _POSTERIOR_DRAWS) -> Mixture:
        """Thin the parts' laws. The first knows the age alone."""
        counts = np.bincount(share_out(weights, min(most, _POSTERIOR_DRAWS)), minlength=len(laws))
        pairs = zip(laws, counts, strict=True)
        thinned = tuple(law.thinned(count) for law, count in pairs if count)
        return cls(thinned, laws[0].thinned(counts.sum()))

    def __len__(self) -> int:
        return sum(map(len, self.laws))

    def remaining(self, tracks: Tracks, rows: Ints, ages: Floats, shares: Floats) -> Floats:
        """Return the cases' remaining lives at (posterior draw, case, share), as (draw, case).

        A case at a blind step goes by its unit's last that was not, and by having lasted since.
        """
        seen = tracks.latest(~tracks.is_blind)[rows]
        left = np.empty(shares.shape)
        for laws, cases in [(self.laws, seen >= 0), ((self.by_age,), seen < 0)]:
            if cases.any():
                each = np.split(shares[:, cases], np.cumsum([len(law) for law in laws])[:-1])
                grids = (law.on_grid(law.states(tracks, seen[cases]), ages[cases]) for law in laws)
                left[:, cases] = np.concatenate(list(map(Grid.quantiles, grids, each)))
        return left.transpose(2, 0, 1).reshape(-1, len(rows))

    def spread_over(self, tracks: Tracks, rows: Ints, each: int) -> Floats:
        """Return so many evenly spread remaining lives for each posterior draw: (draw, case)."""
        count = each * len(self)
        shares = ((np.arange(count) + 0.5) / count).reshape(each, len(self)).T
        # A turn for each row keeps the lowest shares from all going to the first part.
        turned = (np.arange(len(self))[:, None] + 19 * np.arange(each)) % len(self)
        shares = np.take_along_axis(shares, turned, axis=0)
        return self.remaining(tracks, rows, tracks.age[rows], shares[:, None].repeat(len(rows), 1))


@dataclass(frozen=True)
class Piece:
    """All that a worker needs to know of some units."""

    mixture: Mixture
    tracks: Tracks
    units: tuple[str, ...]  # they key the random streams
    ages: Floats  # at which they are known to work
    streams: Streams
    draws: int


@one_blas_thread()  # so that a worker's answers are those of this process
def draw_remaining(piece: Piece) -> Floats:
    """Return the units' remaining lives: (draw, unit)."""
    count = len(piece.mixture)
    each = -(-piece.draws // count)
    shares = [stratified(piece.streams("unit", name), each, count).T for name in piece.units]
    tracks = piece.tracks
    return piece.mixture.remaining(tracks, tracks.lasts, piece.ages, np.stack(shares, 1))[
        : piece.draws
    ]
