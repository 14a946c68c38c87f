"""The distribution of log frailty among units not yet seen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from bayesdeg.arrays import Floats, Ints
from bayesdeg.seeds import stratified

_POWERS = np.linspace(0, 1, 5)


@dataclass(frozen=True)
class Population:
    """For each draw, a normal mixed with any number of narrower normal kernels."""

    mean: Floats  # (draw, 1)
    sd: Floats  # (draw, 1)
    centres: Floats  # (draw, kernel)
    widths: Floats  # (draw, kernel)
    shares: Floats  # (draw, kernel); what they leave of 1 is the normal's

    def take(self, draws: Ints) -> Population:
        """Keep these draws."""
        arrays = (self.mean, self.sd, self.centres, self.widths, self.shares)
        return Population(*(array[draws] for array in arrays))

    @cached_property
    def _normal_share(self) -> Floats:
        return np.maximum(1 - self.shares.sum(axis=1, keepdims=True), 1e-12)

    @property
    def detail(self) -> float:
        """The typical width of the finest features."""
        return float(np.median(self.widths if self.widths.size else self.sd))

    def above(self, log_frailty: Floats) -> Floats:
        """Return the share of units faster than each value of (draw, point)."""
        total = self._normal_share * ndtr((self.mean - log_frailty) / self.sd)
        for centre, width, share in zip(self.centres.T, self.widths.T, self.shares.T, strict=True):
            total += share[:, None] * ndtr((centre[:, None] - log_frailty) / width[:, None])
        return total

    def log_density(self, log_frailty: Floats, draws: slice) -> Floats:
        """Return the log density of a new unit's log frailty: (draw, point), up to a constant."""
        grid, table = self._densities
        place = np.interp(log_frailty, grid, np.arange(len(grid)))
        left = np.minimum(place.astype(np.intp), len(grid) - 2)
        low, high = table[left, draws], table[left + 1, draws]
        return (low + (place - left)[:, None] * (high - low)).T

    @cached_property
    def _densities(self) -> tuple[Floats, Floats]:
        """Tabulate (point, draw) once, most finely where units are.

        No kernel is narrower than on average, or a unit would be drawn to a spike whatever its
        readings.
        """
        spread = float(np.median(self.sd))
        places = np.sinh(np.linspace(-1, 1, 501) * np.arcsinh(20 + 15 / spread))
        grid = self.mean.mean() + spread * places
        z = (grid - self.mean) / self.sd
        table, kernels = np.log(self._normal_share / self.sd) - z**2 / 2, np.zeros(z.shape)
        widths = np.maximum(self.widths, self.widths.mean(axis=0))
        for centre, width, share in zip(self.centres.T, widths.T, self.shares.T, strict=True):
            near = slice(*np.searchsorted(grid, [min(centre - 6 * width), max(centre + 6 * width)]))
            z = (grid[near] - centre[:, None]) / width[:, None]
            kernels[:, near] += (share / width)[:, None] * np.exp(-(z**2) / 2)
        with np.errstate(divide="ignore"):
            return grid, np.logaddexp(table, np.log(kernels)).T.copy()


def lognormal(mean: Floats, sd: Floats) -> Population:
    """Return the population with no kernels."""
    return Population(mean, sd, centres=mean[:, :0], widths=mean[:, :0], shares=mean[:, :0])


def smoothed_bootstrap(
    log_frailty: Floats, mean: Floats, sd: Floats, rng: np.random.Generator
) -> Population:
    """Give each fitted unit a kernel with a Dirichlet share, and the normal one share more.

    On average this is the paper's kernel estimate with Silverman's bandwidth. That rule is
    made for normal data, so it is applied to the power of the frailty, from the log up to
    the paper's power of 1, that looks most normal.

    A band that takes the kernels as known is far too narrow in the tails. So each draw
    spends a random part of a kernel's variance on moving it, which leaves the mean unchanged.
    """
    draws, units = log_frailty.shape
    centred = log_frailty - log_frailty.mean(axis=1, keepdims=True)
    # With a geometric mean of 1, the Box-Cox likelihood is highest where the variance is least.
    spreads = np.array([_box_cox(centred, power).std(axis=1, ddof=1) for power in _POWERS])
    power = _POWERS[spreads.argmin(axis=0)][:, None]
    lower, upper = np.quantile(_box_cox(centred, power), [0.25, 0.75], axis=1)
    silverman = 0.9 * np.minimum(spreads.min(axis=0), (upper - lower) / 1.34) * units**-0.2

    # Restated on the log scale, where no kernel reaches below a frailty of 0.
    widths = np.minimum(silverman[:, None] * np.exp(-power * centred), spreads[0][:, None])
    kept = stratified(rng, draws, 1)
    moves = np.sqrt(1 - kept**2) * widths * ndtri(stratified(rng, draws, units))
    gammas = -np.log(stratified(rng, draws, units + 1))
    shares = gammas[:, :units] / gammas.sum(axis=1, keepdims=True)
    return Population(mean, sd, log_frailty - power * widths**2 / 2 + moves, kept * widths, shares)


def kernel_estimate(log_frailty: Floats, mean: Floats, sd: Floats) -> Population:
    """Return the paper's estimate: kernels with Silverman's bandwidth on the frailty itself."""
    frailty, units = np.exp(log_frailty), log_frailty.shape[1]
    lower, upper = np.quantile(frailty, [0.25, 0.75], axis=1, keepdims=True)
    spread = frailty.std(axis=1, ddof=1, keepdims=True)
    silverman = (
        0.9
        * np.minimum(spread, np.where(upper > lower, (upper - lower) / 1.34, spread))
        * units**-0.2
    )
    widths = np.sqrt(np.log1p((silverman / frailty) ** 2)) + 1e-9  # lognormals of the same moments
    return Population(
        mean, sd, log_frailty - widths**2 / 2, widths, np.full_like(widths, 1 / units)
    )


def _box_cox(log_values: Floats, power: Floats | float) -> Floats:
    return log_values * exprel(power * log_values)
