"""What a part of the signal model supplies, and how that becomes lives and scores.

A case is one unit at one step. Times are in typical lives.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax

from bayesdeg.life.families import FAMILIES
from bayesdeg.numerics.arrays import Floats, Ints, Mask, chunks
from bayesdeg.signals.tracks import Tracks

_SHIFT = 0.02  # cells are even in log(remaining life + this)
_FURTHEST = 1000.0  # remaining life
_COARSE, _FINE = 28, 56  # cells
_DEPTH = 11.0  # below its peak, at which a log density no longer counts
_WORK = 100  # elements of a part's work arrays, for each draw, case and life


class LifeLaw(ABC):
    """Draws of the distribution of a unit's age at failure, given its signals so far."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, draws: Ints) -> Self:
        """Keep these draws."""

    @abstractmethod
    def states(self, tracks: Tracks, rows: Ints) -> Floats:
        """Reduce the units' tracks up to these steps to all that matters here: (case, number)."""

    @abstractmethod
    def log_density(self, states: Floats, life: Floats) -> Floats:
        """Evaluate (case, life), up to a constant for each draw and case: (draw, case, life)."""

    @property
    @abstractmethod
    def longevity(self) -> Floats:
        """A number for each draw that is larger where its lives tend to be."""

    def thinned(self, count: int) -> Self:
        """Keep so many draws, evenly from short lives to long, which is surer than at random."""
        places = (2 * np.arange(count) + 1) * len(self) // (2 * count)
        return self.take(np.argsort(self.longevity)[places])

    def on_grid(self, states: Floats, ages: Floats) -> Grid:
        """Tabulate the remaining lives of units that are known to work at these ages."""
        grids = [
            self._zoom(states[part], ages[part])
            for part in chunks(len(ages), _WORK * len(self) * _FINE)
        ]
        return Grid(
            np.concatenate([grid.edges for grid in grids]),
            np.concatenate([grid.log_mass for grid in grids], axis=1),
        )

    def _zoom(self, states: Floats, ages: Floats) -> Grid:
        def tabulate(ends: Floats, cells: int) -> Grid:
            edges = np.linspace(ends[0], ends[1], cells + 1, axis=1)
            middles = (edges[:, 1:] + edges[:, :-1]) / 2
            density = self.log_density(states, ages[:, None] + np.exp(middles) - _SHIFT)
            return Grid(edges, density + middles + np.log(np.diff(edges)))

        ends = np.full((2, len(ages)), np.log([[_SHIFT], [_FURTHEST]]))
        cases = np.arange(len(ages))
        for _ in range(2):
            grid = tabulate(ends, _COARSE)
            counts = (grid.log_mass > grid.log_mass.max(axis=2, keepdims=True) - _DEPTH).any(axis=0)
            first = np.maximum(counts.argmax(axis=1) - 1, 0)
            last = np.minimum(_COARSE + 1 - counts[:, ::-1].argmax(axis=1), _COARSE)
            ends = grid.edges[cases, np.array([first, last])]
        return tabulate(ends, _FINE)

    def log_outcomes(self, states: Floats, life: Floats, failed: Mask) -> Floats:
        """Return the log density of each failure, or the log mass past a running unit's age.

        It is (draw, case), and lacks the constant that ``log_density`` lacks.
        """
        seen = self.log_density(states, life[:, None])[..., 0]
        if not failed.all():
            seen[:, ~failed] = self.on_grid(states[~failed], life[~failed]).total
        return seen


@dataclass(frozen=True)
class Grid:
    """Distributions of remaining life, in cells."""

    edges: Floats  # (case, cell + 1)
    log_mass: Floats  # (draw, case, cell), which does not sum to 1

    @property
    def total(self) -> Floats:
        """The log of each one's sum."""
        return logsumexp(self.log_mass, axis=2)

    def quantiles(self, shares: Floats) -> Floats:
        """Return the remaining lives at these (draw, case, share)."""
        mass = softmax(self.log_mass, axis=2)
        below = np.cumsum(mass, axis=2)
        # With each distribution shifted by its number, one search serves them all.
        number = np.arange(mass[..., 0].size).reshape(*mass.shape[:2], 1)
        place = np.searchsorted((below + number).ravel(), shares + number)
        cell = (place - number * mass.shape[2]).clip(0, mass.shape[2] - 1)
        own_mass, own_below = (np.take_along_axis(x, cell, axis=2) for x in (mass, below))
        position = cell + 1 - ((own_below - shares) / own_mass.clip(1e-300)).clip(0, 1)
        width = self.edges[:, 1:2] - self.edges[:, :1]
        return np.maximum(np.exp(self.edges[:, :1] + width * position) - _SHIFT, 1e-9)


@dataclass(frozen=True)
class AgeLaw(LifeLaw):
    """A life distribution that takes no notice of the signals."""

    distribution: str
    scale: Floats  # (draw,)
    sigma: Floats

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def longevity(self) -> Floats:
        """A late quantile."""
        return np.log(self.scale) + self.sigma

    def take(self, draws: Ints) -> AgeLaw:
        """Keep these draws."""
        return replace(self, scale=self.scale[draws], sigma=self.sigma[draws])

    def states(self, tracks: Tracks, rows: Ints) -> Floats:
        """Return nothing for each case."""
        return np.empty((len(rows), 0))

    def log_density(self, states: Floats, life: Floats) -> Floats:
        """Evaluate the distribution."""
        sigma = self.sigma[:, None, None]
        z = np.log(life / self.scale[:, None, None]) / sigma
        return FAMILIES[self.distribution].log_density(z) - np.log(sigma * life)
