"""Batches with specimens that are known only to lie beyond a limit.

Given its exact specimens a batch's effect is normal. The others' probability is averaged over that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, log_softmax, logsumexp

from bayesdeg.numerics.arrays import Floats, Ints, group_index, group_sums, rounded

_NODES = np.linspace(-5, 5, 61)  # of a standard normal; evenly spaced ones suit a sharp limit


@dataclass(frozen=True)
class CensoredBatches:
    """Specimens' levels or limits. Batch i has those from bounds[i] up to bounds[i + 1]."""

    bounds: Ints
    level: Floats
    side: Ints  # 1 above its limit, -1 below, and 0 if it is exact

    def exact(self) -> tuple[Floats, Floats, Floats]:
        """Return each batch's count, mean and sum of squares, of its exact specimens."""
        is_exact = (self.side == 0).astype(float)
        counts = group_sums(is_exact, self.bounds)
        means = group_sums(is_exact * self.level, self.bounds) / counts.clip(1)
        errors = is_exact * (self.level - means[group_index(self.bounds)])
        return counts, means, group_sums(errors**2, self.bounds)

    def stan_data(self, has_batch: bool) -> dict[str, Any]:
        """Lay the specimens out for addt.stan. Like limits of one batch are counted together."""
        rows = np.column_stack([group_index(self.bounds), self.side, self.level])[self.side != 0]
        distinct, repeats = np.unique(rows, axis=0, return_counts=True)
        batch = distinct[:, 0].astype(int)
        nodes = _NODES if has_batch else np.zeros(1)
        counts, means, squares = self.exact()
        data = {
            "n_seen": np.count_nonzero(counts),
            "seen": np.flatnonzero(counts) + 1,
            "n_limits": len(batch),
            "limit_batch": batch + 1,
            "limit": rounded(distinct[:, 2]),
            "side": distinct[:, 1],
            "n_censored": len(set(batch)),
            "repeats": (np.unique(batch)[:, None] == batch) * repeats.astype(float),
            "n_nodes": len(nodes),
            "nodes": nodes,
            "log_weights": log_softmax(-(nodes**2) / 2),
        }
        sums = {"counts": counts, "means": rounded(means), "within_squares": rounded(squares.sum())}
        return data | sums if len(batch) else data

    def log_density(self, path: Floats, between: Floats, within: Floats) -> Floats:
        """Return (draw, batch), for paths (draw, batch) and variances (draw, 1)."""
        counts, means, squares = self.exact()
        wide = within + counts * between
        misfit = squares / within + counts * (means - path) ** 2 / wide
        log_det = (counts - 1) * np.log(within) + np.log(wide) + counts * np.log(2 * np.pi)
        total = -(misfit + log_det) / 2
        centre = path + counts * between / wide * (means - path)
        sd = np.sqrt(between * within / wide)
        batch = group_index(self.bounds)
        for one in np.unique(batch[self.side != 0]):
            effects = centre[:, [one]] + sd[:, [one]] * _NODES
            terms = log_softmax(-(_NODES**2) / 2)
            for row in np.flatnonzero((batch == one) & (self.side != 0)):
                terms = terms + log_ndtr(self.side[row] * (effects - self.level[row]) / within**0.5)
            total[:, one] += logsumexp(terms, axis=1)
        return total
