"""A residual that wanders within each unit: Brownian motion on a bent clock, plus white noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.special import expit, exprel

from bayesdeg.numerics.arrays import Floats, Ints, Mask, group_index, group_products

_SD_BEND = 4.0  # a weak penalty, for data with no residual to show a bend


def clock(time: Floats, bend: float) -> Floats:
    """Return expm1(bend t) / expm1(bend) for t up to 1, and a straight line from there."""
    inside = np.minimum(time, 1.0)
    return (
        inside * exprel(bend * inside) + (time - inside) * max(np.exp(bend), exprel(bend))
    ) / exprel(bend)


def spectrum(time: Floats, bend: float) -> tuple[Floats, Floats]:
    """Return the eigenvalues and eigenvectors of the motion's covariance at these times."""
    factorise = _cached_spectrum if len(time) < 300 else _spectrum
    return factorise(time.tobytes(), bend)


def _spectrum(time: bytes, bend: float) -> tuple[Floats, Floats]:
    ticks = clock(np.frombuffer(time), bend)
    values, vectors = np.linalg.eigh(np.minimum.outer(ticks, ticks))
    return np.maximum(values, 0.0), vectors


_cached_spectrum = lru_cache(maxsize=64)(_spectrum)  # units on one grid share a factorisation


@dataclass(frozen=True)
class Noise:
    """Point estimates of the noise, for times that end at 1."""

    sigma: float
    sd_residual: float = 0.0  # of the motion at time 1
    bend: float = 0.0

    def whiten(
        self, columns: Floats, time: Floats, unit: Ints, counts: Ints | int = 1
    ) -> tuple[Floats, float]:
        """Make the rows of (reading, column) independent. Return half the log determinant too.

        Differences within a unit have a tridiagonal covariance, so this costs O(readings). A row
        may be the mean of ``counts`` readings.
        """
        if not self.sd_residual:
            sd = self.sigma / np.sqrt(np.broadcast_to(counts, time.shape))
            return columns / sd[:, None], float(np.log(sd).sum())
        follows, root = self._factor(time, unit, counts)
        changes = np.array(columns, order="F")  # as LAPACK and the sums by unit want it
        changes[1:] -= follows[1:, None] * changes[:-1]
        white = dtbtrs(root, changes, uplo="L", overwrite_b=True)[0]
        return white, float(np.log(root[0]).sum())

    def integrate(self, columns: Floats, time: Floats, bounds: Ints) -> tuple[Floats, float]:
        """Explain the last column by the others, with standard normal weights for each unit.

        Returns the units' expected weights and the negative log likelihood.
        """
        unit = group_index(bounds)
        white, half_log_det = self.whiten(columns, time, unit)
        sums = group_products(white[:, :-1], white, bounds)
        precision = sums[:, :, :-1] + np.eye(sums.shape[1])
        weights = np.linalg.solve(precision, sums[:, :, -1:])[..., 0]
        misfit = np.sum((white[:, -1] - np.sum(white[:, :-1] * weights[unit], axis=1)) ** 2)
        penalty = np.sum(weights**2) + np.linalg.slogdet(precision)[1].sum()
        return weights, half_log_det + float(misfit + penalty) / 2

    def motion(self, rest: Floats, time: Floats, unit: Ints) -> Floats:
        """Return the part of these residuals that is expected to be motion and not white noise."""
        follows, root = self._factor(time, unit)
        pull = cho_solve_banded((root, True), rest - follows * np.roll(rest, 1))
        return rest - self.sigma**2 * (pull - np.roll(follows * pull, -1))

    def _factor(self, time: Floats, unit: Ints, counts: Ints | int = 1) -> tuple[Mask, Floats]:
        follows = np.r_[False, np.diff(unit) == 0]
        ticks = clock(time, self.bend)
        white = self.sigma**2 / np.broadcast_to(counts, time.shape)
        steps = self.sd_residual**2 * (ticks - follows * np.roll(ticks, 1))
        diagonal = white + follows * np.roll(white, 1) + steps
        return follows, cholesky_banded(
            [diagonal, -white * np.roll(follows, -1)], lower=True, check_finite=False
        )

    def refit(self, loss: Callable[[Noise], float], floor: float) -> Noise:
        """Minimise a negative log likelihood from here. A residual of 0 stays 0."""
        from scipy.optimize import minimize

        def noise(point: Floats) -> Noise:
            size = float(np.exp(point[0]))
            rest = point[1:]
            if not len(rest):
                return Noise(size)
            return Noise(
                size * float(expit(-rest[0])), size * float(expit(rest[0])), float(rest[1])
            )

        point = [np.log(self.sigma + self.sd_residual)]
        if self.sd_residual:
            point += [np.log(self.sd_residual / self.sigma), self.bend]
        bounds = [(np.log(floor), 3), (-4, 7), (-8, 12)][: len(point)]
        found = minimize(
            lambda x: loss(noise(x)) + (noise(x).bend / _SD_BEND) ** 2 / 2,
            np.clip(point, *np.transpose(bounds)),
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 25, "eps": 1e-5, "ftol": 1e-7},
        )
        return noise(found.x)


@dataclass(frozen=True)
class Residual:
    """Posterior draws of the noise, in the data's units. Arrays are (draw, 1).

    ``rest`` is one unit's readings less its smooth path: (draw, reading).
    """

    sigma: Floats
    sd: Floats  # of the motion at ``duration``
    bend: float
    duration: float

    @property
    def wanders(self) -> bool:
        """Whether there is any Brownian motion beside the white noise."""
        return bool(self.sd.any())

    def take(self, draws: Ints | slice) -> Residual:
        """Keep these draws."""
        return Residual(self.sigma[draws], self.sd[draws], self.bend, self.duration)

    def ticks(self, time: Floats) -> Floats:
        """Return the motion's variance at these ages, in units of ``sd**2``."""
        return clock(time / self.duration, self.bend)

    def precision(self, time: Floats) -> tuple[Floats, Floats]:
        """Return axes along which the readings are independent, and (draw, axis) weights."""
        values, vectors = spectrum(time / self.duration, self.bend)
        return vectors, 1 / (self.sigma**2 + self.sd**2 * values)

    def given(self, time: Floats, rest: Floats, at: Floats) -> tuple[Floats, Floats]:
        """Return the motion's mean and sd at some ages, given the readings: (draw, age)."""
        (axes, weight) = self.precision(time)
        ticks = self.ticks(at)
        link = axes.T @ np.minimum.outer(self.ticks(time), ticks)
        unexplained = np.maximum(ticks - self.sd**2 * (weight @ link**2), 0.0)
        return self.sd**2 * ((rest @ axes * weight) @ link), self.sd * np.sqrt(unexplained)

    def drawn(self, time: Floats, rest: Floats, at: Floats, rng: np.random.Generator) -> Floats:
        """Draw the motion jointly at increasing ages, given the readings: (draw, age)."""
        if len(at) == 1:
            mean, sd = self.given(time, rest, at)
            return mean + sd * rng.standard_normal(sd.shape)
        # Simulate any motion with its readings, and correct it by what the real ones say instead.
        ages = np.union1d(time, at)
        free = self.walk(ages, 0.0, rng)
        read = free[:, np.searchsorted(ages, time)] + self.sigma * rng.standard_normal(rest.shape)
        return free[:, np.searchsorted(ages, at)] + self.given(time, rest - read, at)[0]

    def left_out(self, time: Floats, rest: Floats) -> tuple[Floats, Floats]:
        """Return each reading's standardised error given the unit's others, and its sd."""
        axes, weight = self.precision(time)
        sd = (weight @ axes.T**2) ** -0.5
        return (rest @ axes * weight) @ axes.T * sd, sd

    def walk(self, time: Floats, start: float, rng: np.random.Generator) -> Floats:
        """Simulate the motion's change from age ``start`` to each later time: (draw, time)."""
        steps = np.sqrt(np.maximum(np.diff(self.ticks(np.r_[start, time])), 0.0))
        return self.sd * np.cumsum(
            steps * rng.standard_normal((len(self.sd), len(time)), np.float32), axis=1
        )
