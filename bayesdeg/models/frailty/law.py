"""The law of the frailty model: one baseline, a population of speeds, and new units' updates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from bayesdeg.conditions.futures import Future
from bayesdeg.core.record import Record
from bayesdeg.life.crossing import interpolate
from bayesdeg.life.distribution import Cdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints, Mask, group_sums, spaced
from bayesdeg.numerics.brownian import Noise, Residual
from bayesdeg.numerics.grids import draw_on_grid, zoom
from bayesdeg.numerics.seeds import Streams, stratified
from bayesdeg.numerics.splines import MonotoneSpline, slope_basis
from bayesdeg.paths.law import MOST_DRAWS, PLAIN_POPULATION, ForecastWindow, PathLaw, Readings
from bayesdeg.paths.smooth import RisingPaths, noise_of

_POWERS = np.linspace(0, 1, 5)
_GRID_POINTS, _FINAL_POINTS = 18, 40
_NEGLIGIBLE = 12.0  # log density below the peak
_PILOT_DRAWS = 25  # draws used to find where a new unit's posterior lies
_HUGE, _TINY = 1e150, 1e-150  # stand in for infinity and 0 where those would give NaN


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

    def log_density(self, log_frailty: Floats, draws: slice = slice(None)) -> Floats:
        """Return the log density of a new unit's log frailty: (..., draw), up to a constant."""
        grid, table = self._densities
        place = np.interp(log_frailty, grid, np.arange(len(grid)))
        left = np.minimum(place.astype(np.intp), len(grid) - 2)
        low = table[:, draws][left]
        high = table[:, draws][left + 1]
        return low + (place - left).astype(np.float32)[..., None] * (high - low)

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
        table = np.log(self._normal_share / self.sd) - z**2 / 2
        kernels = np.zeros(z.shape)
        widths = np.maximum(self.widths, self.widths.mean(axis=0))
        for centre, width, share in zip(self.centres.T, widths.T, self.shares.T, strict=True):
            near = slice(*np.searchsorted(grid, [min(centre - 6 * width), max(centre + 6 * width)]))
            z = (grid[near] - centre[:, None]) / width[:, None]
            kernels[:, near] += (share / width)[:, None] * np.exp(-(z**2) / 2)
        with np.errstate(divide="ignore"):
            return grid, np.logaddexp(table, np.log(kernels)).T.astype(np.float32, order="C")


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
    silverman = _silverman(_box_cox(centred, power))

    # Restated on the log scale, where no kernel reaches below a frailty of 0.
    widths = np.minimum(silverman * np.exp(-power * centred), spreads[0][:, None])
    kept = stratified(rng, draws, 1)
    moves = np.sqrt(1 - kept**2) * widths * ndtri(stratified(rng, draws, units))
    gammas = -np.log(stratified(rng, draws, units + 1))
    shares = gammas[:, :units] / gammas.sum(axis=1, keepdims=True)
    return Population(mean, sd, log_frailty - power * widths**2 / 2 + moves, kept * widths, shares)


def _silverman(values: Floats) -> Floats:
    """Return Silverman's bandwidth for each row: (draw, 1)."""
    lower, upper = np.quantile(values, [0.25, 0.75], axis=1, keepdims=True)
    sd = values.std(axis=1, ddof=1, keepdims=True)
    spread = np.minimum(sd, np.where(upper > lower, (upper - lower) / 1.34, sd))
    return 0.9 * spread * values.shape[1] ** -0.2


def kernel_estimate(log_frailty: Floats, mean: Floats, sd: Floats) -> Population:
    """Return the paper's estimate: kernels with Silverman's bandwidth on the frailty itself."""
    frailty = np.exp(log_frailty)
    units = log_frailty.shape[1]
    silverman = _silverman(frailty)
    widths = np.sqrt(np.log1p((silverman / frailty) ** 2)) + 1e-9  # lognormals of the same moments
    return Population(
        mean, sd, log_frailty - widths**2 / 2, widths, np.full_like(widths, 1 / units)
    )


def _box_cox(log_values: Floats, power: Floats | float) -> Floats:
    return log_values * exprel(power * log_values)


@dataclass(frozen=True)
class FrailtyLaw(PathLaw):
    """Unit i follows ``start + offset[i] + rise(frailty[i] * t)``. Arrays are (draw, 1)."""

    start: Floats
    rise: MonotoneSpline
    noise: Residual
    sd_offset: Floats  # 0 in a model without offsets
    population: Population
    sampled: tuple[Floats, Floats] | None  # the fitted units' frailties and offsets: (draw, unit)
    prior_only: bool

    @classmethod
    def of(cls, record: Record, distribution: str) -> FrailtyLaw:
        """Build from a fit's draws."""
        sign = int(record.constants["sign"])
        frailty = record.draws("frailty")
        mean = record.column("mean_log_frailty")
        sd = record.column("sd_log_frailty")
        if distribution == "lognormal" or PLAIN_POPULATION in record.constants.attrs:
            population = lognormal(mean, sd)
        elif record.classical:
            population = kernel_estimate(np.log(frailty), mean, sd)
        else:
            population = smoothed_bootstrap(np.log(frailty), mean, sd, record.streams("population"))
        offset = np.zeros_like(frailty)
        if "offset" in record.posterior:
            offset = sign * record.draws("offset")
        return cls(
            start=sign * record.column("initial_level"),
            rise=MonotoneSpline(record.constants["knot_time"].values, record.draws("slope")),
            noise=noise_of(record),
            sd_offset=record.column("sd_offset", absent=0.0),
            population=population,
            sampled=None if record.classical else (frailty, offset),  # estimates have no spread
            prior_only=record.prior_only,
        )

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        return self.start[:, 0]

    @cached_property
    def weights(self) -> tuple[Floats, Floats]:
        """(term, draw): 1, the start less the first draw's and the slopes; then their products.

        The pairs run through a lower triangle by rows, and those off its diagonal count twice.
        """
        weights = np.vstack([np.ones(len(self)), (self.start - self.start[0]).T, self.rise.slope.T])
        row, column = _triangle(len(weights))
        return weights, weights[row] * weights[column] * (1 + (row != column))[:, None]

    def take(self, draws: Ints) -> FrailtyLaw:
        """Keep these draws."""
        return FrailtyLaw(
            self.start[draws],
            MonotoneSpline(self.rise.knots, self.rise.slope[draws]),
            self.noise.take(draws),
            self.sd_offset[draws],
            self.population.take(draws),
            self.sampled and (self.sampled[0][draws], self.sampled[1][draws]),
            self.prior_only,
        )

    def condition(self, readings: Readings, streams: Streams) -> RisingPaths:
        """Draw each unit's frailty and offset."""
        frailty, offset = np.empty((2, len(self), len(readings.units)))
        for part in readings.pieces(_GRID_POINTS * _PILOT_DRAWS):
            some = readings.part(part).measured
            for i, (name, grid) in enumerate(zip(some.units, _grids(self, some), strict=True)):
                drawn = _NewUnit(self, *some.of(i)).sample(grid, streams("new unit", name))
                frailty[:, part.start + i], offset[:, part.start + i] = drawn
        return self._paths(frailty, offset, readings, streams)

    def fitted_paths(self, readings: Readings, streams: Streams) -> RisingPaths:
        """Use the frailties that the sampler drew."""
        if self.sampled is None:
            return self.condition(readings, streams)
        return self._paths(*self.sampled, readings, streams)

    def of_fitted(self, units: slice) -> FrailtyLaw:
        """Keep the sampled frailties of these units."""
        if self.sampled is None:
            return self
        return replace(self, sampled=(self.sampled[0][:, units], self.sampled[1][:, units]))

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return the life of a unit with a frailty of 1."""
        height = threshold.levels(np.array([self.noise.duration])) - self.start
        return float(np.median(self.rise.inverse(height)))

    def is_endless(self, threshold: Threshold) -> bool:
        """Say whether life has a closed form."""
        return threshold.fixed is not None and not self.noise.wanders

    @property
    def can_recross(self) -> bool:
        """Whether a residual can carry a path past the threshold and back."""
        return self.noise.wanders

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Return the population's share above the least frailty that would have failed.

        That is the least of ``clock(s) / s`` over s <= t, where ``clock(s)`` is the time that the
        baseline needs to reach the threshold of age s. So it needs no simulation.
        """
        law = self
        grid = window.grid
        moving = not self.is_endless(threshold)
        if moving or self.sd_offset.any():
            draws = spaced(len(self), MOST_DRAWS)
            law = self.take(draws)
            threshold = threshold.take(draws)
            law = replace(law, sd_offset=abs(1 - threshold.start_weight) * law.sd_offset)
        levels = threshold.levels(grid)
        spread = law.sd_offset
        if law.noise.wanders:  # a residual counts as an offset that grows with age
            spread = np.sqrt(spread**2 + law.noise.sd**2 * law.noise.ticks(grid))
        offsets, weights = _offset_quadrature(law, levels, streams("offset nodes"))
        clocks = []
        for offset in offsets.T:
            clock = np.clip(
                law.rise.inverse(levels - law.start - offset[:, None] * spread), 0, _HUGE
            )
            if moving:  # restated as the fixed threshold that would have failed the same units
                ages = np.maximum(grid, _TINY)
                clock = np.minimum.accumulate(clock / ages, axis=1) * ages
            clocks.append(clock)
        return partial(_share_failed, law.population, clocks, weights, grid if moving else None)

    def _paths(
        self, frailty: Floats, offset: Floats, readings: Readings, streams: Streams
    ) -> RisingPaths:
        curves = FrailtyCurves(self, frailty, offset)
        return RisingPaths(curves, self.noise, readings, streams, self.prior_only)


def _share_failed(
    population: Population,
    clocks: list[Floats],  # for each node of the offset: (draw, grid), or (draw, 1) without one
    weights: Floats,  # (draw, node)
    grid: Floats | None,
    times: Floats,
) -> Floats:
    total = np.zeros((len(weights), times.shape[1]))
    for clock, weight in zip(clocks, weights.T, strict=True):
        needed = clock if grid is None else interpolate(grid, clock, times)
        with np.errstate(divide="ignore", invalid="ignore"):
            critical = np.where(needed > 0, np.log(needed) - np.log(times), -np.inf)
        total += weight[:, None] * population.above(critical)
    return total


def _offset_quadrature(
    law: FrailtyLaw, levels: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return (draw, node) standard normals and weights, fine enough for the frailty kernels."""
    spread = np.hypot(law.sd_offset, law.noise.sd)
    if not spread.any():
        return np.zeros((len(law), 1)), np.ones((len(law), 1))
    height = np.median(levels, axis=1, keepdims=True) - law.start
    clocks = np.clip(law.rise.inverse(height + spread * [-1, 1]), _TINY, _HUGE)
    sharpness = np.median(np.diff(np.log(clocks))) / 2 / law.population.detail
    count = int(np.clip(9 * sharpness, 11, 41))
    # Shifting each draw's nodes at random leaves the posterior mean free of grid error.
    nodes = (np.arange(count) + rng.random((len(law), 1))) * 9 / count - 4.5
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class FrailtyCurves:
    """The smooth curves of some units. Arrays are (draw, unit)."""

    law: FrailtyLaw
    frailty: Floats
    offset: Floats

    @cached_property
    def outlying(self) -> Mask:
        """Which units' log frailty is over 5 standard deviations from the mean."""
        population = self.law.population
        distance = np.abs(np.log(self.frailty[::10]) - population.mean[::10]) / population.sd[::10]
        return np.median(distance, axis=0) > 5

    def of_unit(self, unit: int, time: Floats, draws: slice = slice(None)) -> Floats:
        """Evaluate one unit: (draw, time)."""
        start = self.law.start[draws] + self.offset[draws, unit, None]
        return start + self.law.rise(self.frailty[draws, unit, None] * time, draws)

    def at(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        return self.law.start + self.offset[:, unit] + self.law.rise(self.frailty[:, unit] * time)

    def time_to(self, level: Floats, units: slice) -> Floats:
        """Return the age at which each of these units reaches a fixed level: (draw, unit)."""
        clock = self.law.rise.inverse(level - self.law.start - self.offset[:, units])
        return clock / np.maximum(self.frailty[:, units], 1e-100)


@dataclass(frozen=True)
class _NewUnit:
    """A unit that was not in the fit.

    Given a draw of the law, it has one unknown that matters: its log frailty. The posterior of
    that is tabulated on a grid and sampled, and the offset is then normal.
    """

    law: FrailtyLaw
    time: Floats
    level: Floats

    @cached_property
    def _whitening(self) -> tuple[Floats, Floats]:
        """A matrix that makes the errors independent, and each draw's variance of them.

        Under a residual process, the draws share its typical size relative to the noise.
        """
        noise = self.law.noise
        count = len(self.time)
        if not (noise.wanders and count):
            return np.eye(count), noise.sigma[:, 0] ** 2
        axes, weight = noise.precision(self.time)
        typical = 1 / np.mean(1 / weight, axis=0)
        return (axes * np.sqrt(typical)).T, np.mean(typical / weight, axis=1)

    def misfit(self, log_frailty: Floats) -> Floats:
        """Return chi-square (point, draw) as a quadratic form in the slopes and the start."""
        law, (whiten, noise), knots = self.law, self._whitening, self.law.rise.knots
        clock = np.exp(log_frailty)[:, None] * self.time
        # The slopes past the furthest reading play no part.
        size = 2 + min(int(np.searchsorted(knots, clock.max(initial=0))) + 1, len(knots))
        design = np.ones((*clock.shape, size))
        design[..., 0] = law.start[0, 0] - self.level  # off both sides, to keep the squares small
        basis = slope_basis(clock.ravel(), knots)[:, : size - 2]
        design[..., 2:] = basis.reshape(*clock.shape, size - 2)
        if law.noise.wanders:
            design = whiten @ design
        (weights, pairs) = law.weights
        (row, column) = _triangle(size)
        squares = (design.swapaxes(1, 2) @ design)[:, row, column] @ pairs[: len(row)]
        if law.sd_offset.any():
            ones = whiten.sum(axis=1)
            spread = law.sd_offset[:, 0] ** 2
            sums = ones @ design @ weights[:size]
            squares -= sums**2 * (spread / (noise + ones @ ones * spread))
        return squares / noise

    def sample(self, grid: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return a frailty and an offset for each draw, given a grid of log frailties."""
        law = self.law
        density = law.population.log_density(grid) - self.misfit(grid) / 2
        frailty = np.exp(draw_on_grid(grid, density, rng.random(len(law))))
        if not law.sd_offset.any():
            return frailty, np.zeros_like(frailty)
        residual = self.level - law.start - law.rise(frailty[:, None] * self.time)
        (whiten, noise) = self._whitening
        spread = law.sd_offset[:, 0] ** 2
        pull = whiten.sum(axis=1) @ whiten
        variance = spread / (1 + pull.sum() * spread / noise)
        return frailty, rng.normal(residual @ pull * variance / noise, np.sqrt(variance))


@cache
def _triangle(size: int) -> tuple[Ints, Ints]:
    return np.tril_indices(size)


def _grids(law: FrailtyLaw, readings: Readings) -> Floats:
    """Find where each new unit's log frailty may lie, from a few draws: (unit, node)."""
    pilot_draws = slice(None, None, max(1, len(law) // _PILOT_DRAWS))
    time = readings.time
    bounds = readings.bounds
    sigma, sd, spread = (
        float(np.sqrt(np.mean(one**2))) for one in (law.noise.sigma, law.noise.sd, law.sd_offset)
    )
    noise = Noise(sigma, sd if time.size else 0.0, law.noise.bend)
    unit = readings.unit_index

    def whiten(columns: Floats) -> Floats:
        return noise.whiten(columns, time / law.noise.duration, unit)[0]

    ones = whiten(np.ones((len(time), 1)))
    rest = readings.level[:, None] - law.start[pilot_draws, 0]
    shrink = spread**2 / (1 + spread**2 * group_sums(ones**2, bounds))

    def log_posterior(grid: Floats) -> Floats:
        basis = slope_basis((np.exp(grid)[unit] * time[:, None]).ravel(), law.rise.knots)
        rise = (basis @ law.rise.slope[pilot_draws].T).reshape(
            len(time), _GRID_POINTS, rest.shape[1]
        )
        errors = whiten((rest[:, None] - rise).reshape(len(time), _GRID_POINTS * rest.shape[1]))
        squares = group_sums(errors**2, bounds)
        if spread:
            squares -= shrink * group_sums(ones * errors, bounds) ** 2
        prior = law.population.log_density(grid, pilot_draws)
        return (prior - squares.reshape(prior.shape) / 2).swapaxes(1, 2)

    half_width = max(10.0, 8 * float(np.median(law.population.sd)))
    wide = law.population.mean.mean() + np.linspace(-half_width, half_width, _GRID_POINTS)
    grid = zoom(log_posterior, np.tile(wide, (len(bounds) - 1, 1)), _NEGLIGIBLE)
    return np.linspace(grid[:, 0], grid[:, -1], _FINAL_POINTS, axis=1)
