"""The few combinations of the signals that show wear most clearly, and their noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, null_space

from bayesdeg.numerics.arrays import Floats, Ints, group_products, group_sums
from bayesdeg.numerics.brownian import Noise
from bayesdeg.signals.stored import Stored
from bayesdeg.signals.tracks import Fleet, Tracks

POWERS = np.array([0, 2.5, 7])  # of the share of life used, in a trajectory

_WANDER = np.sqrt([0, 0.3, 1, 3, 10, 30, 100, 1000, 10_000])  # over a typical life, in noise sd
_VAGUE = 5.0  # sd of a trajectory's coefficients, while the noise is estimated


@dataclass(frozen=True)
class Directions(Stored):
    """Each is a smooth trajectory, plus Brownian motion, plus white noise."""

    loadings: Floats  # (signal, direction), which give an sd of 1
    sigma: Floats  # (direction,): of one reading
    wander: Floats  # over a typical life

    @classmethod
    def of(cls, fleet: Fleet, count: int) -> Directions:
        """Find at most this many."""
        tracks = fleet.tracks
        basis = (tracks.time / fleet.life[tracks.unit])[:, None] ** POWERS
        loadings = _loadings(fleet, basis, count)
        noises = [_noise(tracks, basis, one) for one in (tracks.level @ loadings).T]
        return cls(loadings, *np.transpose(noises))

    def statistics(self, tracks: Tracks, rows: Ints) -> Floats:
        """Return what the readings up to these steps say of coefficients of powers of age.

        That is (case, direction, power, power + 1): the information, and then the score at 0.
        """
        basis = tracks.time[:, None] ** POWERS
        each = []
        for own, sigma, wander in zip(self.loadings.T, self.sigma, self.wander, strict=True):
            columns = np.column_stack([basis, tracks.level @ own])
            white = Noise(sigma, wander).whiten(columns, tracks.time, tracks.unit, tracks.count)[0]
            products = white[:, :-1, None] * white[:, None]
            sums = tracks.cumulative(products.reshape(len(white), -1))[rows]
            each.append(sums.reshape(len(rows), *products.shape[1:]))
        return np.stack(each, axis=1)


def _loadings(fleet: Fleet, basis: Floats, count: int) -> Floats:
    """Solve generalised eigenproblems, which set the signals' trends against their noise.

    The first direction is that in which the failed units changed most alike, which neither a
    drifting sensor nor a unit's offset can pass for. The others hold most of the remaining change,
    and tell kinds of fault apart.
    """
    tracks = fleet.tracks
    root = np.sqrt(tracks.count)[:, None]
    sums = group_products(root * basis, root * np.hstack([basis, tracks.level]), tracks.bounds)
    gram = sums[:, :, : len(POWERS)] + 1e-6 * np.eye(len(POWERS))
    coefficients = np.linalg.solve(gram, sums[:, :, len(POWERS) :])
    smooth = np.einsum("np,npj->nj", basis, coefficients[tracks.unit])
    rest = root * (tracks.level - smooth)
    noise = rest.T @ rest / max(len(rest) - len(POWERS) * len(tracks), len(rest) / 4)
    noise += np.diag(0.02 * np.diag(noise) + 1e-4)
    change = _within_units(smooth, tracks)

    of_failed = fleet.failed[tracks.unit]
    shapes = _within_units(basis[:, 1:], tracks)[of_failed]
    common = shapes @ np.linalg.lstsq(shapes, change[of_failed])[0]
    unshared = _mean_square(change[of_failed] - common)
    loadings = eigh(_mean_square(common), noise + unshared)[1][:, -1:]
    if len(noise) > 1:
        free = null_space((noise @ loadings).T)
        others = eigh(_mean_square(change @ free), free.T @ noise @ free)[1][:, ::-1]
        loadings = np.hstack([loadings, free @ others[:, : count - 1]])
    rise = basis[:, 1] @ change @ loadings
    return np.copysign(1, rise) * loadings / np.maximum((tracks.level @ loadings).std(axis=0), 1e-9)


def _within_units(values: Floats, tracks: Tracks) -> Floats:
    means = group_sums(values, tracks.bounds) / np.diff(tracks.bounds)[:, None]
    return values - means[tracks.unit]


def _mean_square(rows: Floats) -> Floats:
    return rows.T @ rows / len(rows)


def _noise(tracks: Tracks, basis: Floats, level: Floats) -> tuple[float, float]:
    """Return the sd of the white noise and of the wander that are likeliest."""
    columns = np.column_stack([basis, level])
    found = []
    for ratio in _WANDER:
        white, half_log_det = Noise(1.0, ratio).whiten(
            columns, tracks.time, tracks.unit, tracks.count
        )
        sums = group_products(white[:, :-1], white, tracks.bounds)
        variance = 0.1 / (1 + ratio**2)
        for _ in range(4):
            precision = sums[:, :, :-1] + variance / _VAGUE**2 * np.eye(len(POWERS))
            solved = np.linalg.solve(precision, sums)
            misfit = np.sum(
                (white[:, -1] - np.sum(white[:, :-1] * solved[tracks.unit, :, -1], 1)) ** 2
            )
            freedom = len(white) - np.trace(solved[:, :, :-1], axis1=1, axis2=2).sum()
            used, variance = variance, (misfit + 1e-4) / (freedom + 1)
        loss = (
            2 * half_log_det
            + (len(white) - len(tracks) * len(POWERS)) * np.log(used)
            + np.linalg.slogdet(precision)[1].sum()
            + misfit / used
            + np.sum(solved[:, :, -1] ** 2) / _VAGUE**2
        )
        found.append((loss, np.sqrt(variance), ratio * np.sqrt(variance)))
    return min(found)[1:]
