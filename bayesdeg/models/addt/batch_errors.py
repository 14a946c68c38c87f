"""Normal errors that are correlated within a batch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesdeg.arrays import Floats, Ints, group_sums


@dataclass(frozen=True)
class BatchErrors:
    """Draws of the variances, (draw, 1). Paths are (draw, batch)."""

    between: Floats
    within: Floats
    bounds: Ints  # batch i has the specimens from bounds[i] up to bounds[i + 1]

    def log_density(self, level: Floats, path: Floats) -> Floats:
        """Return the log density of each batch's levels."""
        counts = np.diff(self.bounds)
        means = group_sums(level, self.bounds) / counts
        squares = group_sums((level - np.repeat(means, counts)) ** 2, self.bounds)
        wide = self.within + counts * self.between
        misfit = squares / self.within + counts * (means - path) ** 2 / wide
        volume = (counts - 1) * np.log(self.within) + np.log(wide) + counts * np.log(2 * np.pi)
        return -(misfit + volume) / 2

    def simulate(self, path: Floats, rng: np.random.Generator) -> Floats:
        """Return new levels: (draw, specimen)."""
        means = rng.normal(path, np.sqrt(self.between))
        return rng.normal(np.repeat(means, np.diff(self.bounds), axis=1), np.sqrt(self.within))
