"""Parametric paths with random coefficients (Lu and Meeker 1993)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from bayesdeg.classical.two_stage import TwoStage
from bayesdeg.conditions.futures import Future
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import Parameter, PriorTable, Scale
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.core.record import Context, Record
from bayesdeg.core.sampling import Problem
from bayesdeg.data import Paths
from bayesdeg.errors import DataError, check_choice, listing
from bayesdeg.life.crossing import first_crossing, time_grid
from bayesdeg.life.distribution import Cdf, TabledCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints, Labelled, Mask, group_index, rounded, spaced
from bayesdeg.numerics.brownian import Residual
from bayesdeg.numerics.formulas import TERMS, Formula, UnitFits, fit_units
from bayesdeg.numerics.normals import covariance_root, far_out, label_correlation, pair_names
from bayesdeg.numerics.seeds import Streams
from bayesdeg.numerics.transforms import TRANSFORMS, soft_free
from bayesdeg.paths.fit import ClassicalPathFit, PathFit
from bayesdeg.paths.law import MOST_DRAWS, ForecastWindow, PathLaw, Readings
from bayesdeg.paths.model import StressModel
from bayesdeg.paths.scaling import MIN_SIGMA, Scaling, noisy_readings
from bayesdeg.paths.smooth import RisingPaths, SmoothPaths, noise_of
from bayesdeg.paths.stress.clock import BETA, PilotClock
from bayesdeg.priors import Normal

# Each coefficient has a scale of its own for these defaults; see _PRIORS.
_PARAMETERS = {
    "mean": Parameter(Normal(0, 1), "a coefficient's mean over units", positive=False, vector=True),
    "sd": Parameter(Normal(0, 0.5), "a coefficient's spread between units", vector=True),
    "sigma": Parameter(Normal(0, 0.25), "measurement noise"),
    "beta": BETA,
}
_NODES = 64  # for the coefficients that are not integrated exactly
_MOST_NODES = 2**14
_SHARP = 0.15  # sd of the exact part, over that of the rest
_PARTICLES = 800  # for up to 1,000 draws, and in proportion beyond
_MOVES = 5
_FEW_UNITS = 8  # with no more, the means' spread hangs on the sds, and steps must be small
_TAILS = 6.0  # degrees of freedom of the particles' distribution
# The default priors' mean and sd of each coefficient's mean, on the scaled data.
_PRIORS = {
    "initial": (0.0, 1.0),
    "rate": (0.0, 4.0),
    "log_rate": (0.0, 2.0),  # about the rate that covers the readings' range
    "log_change": (0.0, 2.0),
    "log_exponent": (0.0, 1.0),
    "exponent": (0.5, 2.0),
}


@dataclass(frozen=True)
class ParametricPathModel(StressModel[PathFit, ClassicalPathFit]):
    """A formula whose coefficients are jointly normal over units (Lu and Meeker 1993).

    ``fit(paths)`` takes the readings of at least three units. ``fit_classical`` is the paper's
    two-stage estimate.

    Parameters
    ----------
    path : {"linear", "exponential", "power", "paris"}
        "linear" and "power" describe the transformed value. "exponential" and "paris" describe
        the measured value, so for them ``transform`` only sets the scale of the noise.
    transform, direction, acceleration, priors
        As for ``FrailtyModel``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> cracks = bd.datasets.load("lu_meeker_fatigue")
    >>> paths = bd.read_paths(cracks, unit="specimen", time="megacycles", value="inches")
    >>> fit = bd.ParametricPathModel("paris", transform="log").fit(paths, seed=1)
    """

    path: str = "linear"

    incomparable = ("coefficient",)
    extrapolation = "The formula is trusted out there."

    def __post_init__(self) -> None:
        check_choice("path", self.path, TERMS)
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        return _PARAMETERS

    def problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        """Prepare readings for parametric.stan."""
        clock, data = self._scale(paths)
        problem = parametric_problem(data, self.prior_table, use_likelihood)
        legs = clock.stan_data(time_leg=(group_index(data.bounds), data.time))
        return clock.posed(problem, **legs)

    def estimate(self, paths: Paths) -> Estimated:
        """Fit each unit alone, and then their population."""
        clock, data = self._scale(paths)
        return clock.estimated(two_stage_estimate(data))

    def clock_law(self, record: Record) -> FormulaLaw:
        """Return the draws of the coefficients' distribution."""
        return FormulaLaw.of(record, FormulaScales.of(self.path, self.transform, record.constants))

    def _scale(self, paths: Paths) -> tuple[PilotClock, FormulaData]:
        clock = self.pilot_clock(paths, {"linear": "line", "power": "power"}.get(self.path, "any"))
        return clock, scale_readings(clock.paths, clock.scaling, self.path, self.transform)


@dataclass(frozen=True)
class FormulaLaw(PathLaw):
    """A path is a formula whose K coefficients are jointly normal."""

    scales: FormulaScales
    mean: Floats  # (draw, K)
    root: Floats  # (draw, K, K)
    noise: Residual  # in the data's units
    sampled: Floats | None  # the fitted units' coefficients: (unit, K, draw)

    @classmethod
    def of(cls, record: Record, scales: FormulaScales) -> FormulaLaw:
        """Build from a fit's draws."""
        shift, factor = scales.linear_map
        sampled = ((record.draws("coefficient") - shift) / factor).transpose(1, 2, 0)
        return cls(
            scales,
            (record.draws("mean") - shift) / factor,
            covariance_root(record.draws("sd"), record.draws) / factor[:, None],
            noise_of(record),
            None if record.classical else sampled,  # estimates have no spread
        )

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        scales = self.scales
        start = self.mean[:, 0] if scales.formula.free_start else np.zeros(len(self.mean))
        return scales.formula.sign * scales.origin + scales.span * start

    @property
    def sigma(self) -> Floats:
        """The noise on the scaled data: (draw,)."""
        return self.noise.sigma[:, 0] / self.scales.span

    def take(self, draws: Ints) -> FormulaLaw:
        """Keep these draws."""
        sampled = None if self.sampled is None else self.sampled[..., draws]
        return FormulaLaw(
            self.scales, self.mean[draws], self.root[draws], self.noise.take(draws), sampled
        )

    def condition(self, readings: Readings, streams: Streams) -> SmoothPaths:
        """Draw each unit's coefficients."""
        return self._paths(self._update(readings.measured, streams), readings, streams)

    def fitted_paths(self, readings: Readings, streams: Streams) -> SmoothPaths:
        """Use the coefficients that the sampler drew."""
        if self.sampled is None:
            return self.condition(readings, streams)
        return self._paths(self.sampled, readings, streams)

    def of_fitted(self, units: slice) -> FormulaLaw:
        """Keep the sampled coefficients of these units."""
        return self if self.sampled is None else replace(self, sampled=self.sampled[units])

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return the life of a unit with the mean coefficients."""
        grid = time_grid(self.scales.duration, 10 * self.scales.duration)
        median_unit = FormulaCurves(self, np.median(self.mean, axis=0)[None, :, None])
        typical = median_unit.of_unit(0, grid)[0]
        limit = threshold.take(spaced(len(self), 20)).levels(grid)
        return float(first_crossing(grid, typical - np.median(limit, axis=0)))

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Tabulate the share of coefficients whose path has crossed.

        A point estimate is one draw many times over, so it can have many more nodes. Others need
        more where the exact part of the integral smooths little, as two-stage estimates with a
        nearly singular covariance do. Those make do with fewer times.
        """
        draws = spaced(len(self), MOST_DRAWS)
        grid = window.grid
        nodes = max(_NODES * (self.mean.shape[1] - 1), 1)
        if nodes > 1 and (self.mean == self.mean[0]).all():
            draws, nodes = draws[:1], _MOST_NODES
        law = self.take(draws)
        threshold = threshold.take(draws)
        if not 1 < nodes < _MOST_NODES or not law.is_sharp(threshold, window.typical_life):
            return TabledCdf(grid, law.failing(grid, threshold, nodes))
        grid = threshold.refine(np.r_[grid[:-1:4], grid[-1]])
        table = np.clip(law.failing(grid, threshold, 8 * nodes), 1e-9, 1 - 1e-15)
        return TabledCdf(grid, np.where(table > 1e-9, ndtri(table), -8.0), probit=True)

    def scaled(self, level: Floats) -> Floats:
        """Restate rising levels."""
        return (level - self.scales.formula.sign * self.scales.origin) / self.scales.span

    def failing(self, grid: Floats, threshold: Threshold, count: int) -> Floats:
        """Return the share failed (draw, time), from this many nodes.

        Every path rises with its second coefficient, which is integrated exactly.
        """
        formula = self.scales.formula
        (nodes, sd) = self._nodes(count)
        limit = self.scaled(threshold.levels(grid)) + np.zeros(len(grid))
        own = formula.free_start * threshold.start_weight * (nodes[0] - self.mean[:, :1])
        least = np.full(nodes.shape[1:], np.inf)
        table = np.empty((len(self.mean), len(grid)))
        for i, time in enumerate(grid / self.scales.duration):
            np.minimum(least, formula.needed(nodes, time, limit[:, [i]] + own), out=least)
            table[:, i] = ndtr((nodes[int(formula.free_start)] - least) / sd).mean(axis=1)
        return table

    def is_sharp(self, threshold: Threshold, age: float) -> bool:
        """Say whether, in many draws, the other coefficients all but decide a unit's fate."""
        formula = self.scales.formula
        (nodes, sd) = self._nodes(_NODES)
        time = np.full(1, min(age, 10 * self.scales.duration))
        limit = self.scaled(threshold.levels(time))
        needed = formula.needed(nodes, time / self.scales.duration, limit)
        margin = np.clip(nodes[int(formula.free_start)] - needed, -1e100, 1e100)
        low, high = np.quantile(margin, [0.16, 0.84], axis=1)
        return bool(np.mean(sd[:, 0] < _SHARP * (high - low) / 2) > 0.2)

    def _nodes(self, count: int) -> tuple[Floats, Floats]:
        """Spread (K, draw, node) coefficients evenly, with the second at its mean given the rest.

        Also return its sd about that: (draw, 1).
        """
        second = int(self.scales.formula.free_start)
        size = self.mean.shape[1]
        order = [k for k in range(size) if k != second] + [second]
        root = np.linalg.cholesky((self.root @ self.root.swapaxes(1, 2))[:, order][:, :, order])
        normals = np.zeros((size, count))
        if size > 1:
            normals[:-1] = ndtri(qmc.Sobol(size - 1, scramble=False).random(count).T + 0.5 / count)
            normals[:-1] /= normals[:-1].std(axis=1, keepdims=True)
        nodes = self.mean[:, :, None] + (root @ normals)[:, np.argsort(order)]
        return nodes.swapaxes(0, 1), root[:, -1:, -1]

    def _paths(self, coefficients: Floats, readings: Readings, streams: Streams) -> SmoothPaths:
        return RisingPaths(FormulaCurves(self, coefficients), self.noise, readings, streams, False)

    def _update(self, readings: Readings, streams: Streams) -> Floats:
        """Draw units' coefficients given their readings: (unit, K, draw).

        Particles around each unit's mode are weighted to its posterior under the average
        population. Metropolis moves among them then bring in each draw's own parameters.
        """
        formula, bounds, sigma = self.scales.formula, readings.bounds, self.sigma
        time = readings.time / self.scales.duration
        level = self.scaled(readings.level)
        middle = self.mean.mean(axis=0)
        variance = float(np.mean(sigma**2))
        spread = np.mean(self.root @ self.root.swapaxes(1, 2), axis=0) + np.atleast_2d(
            np.cov(self.mean.T, bias=True)
        )
        precision = np.linalg.inv(spread)
        fits = fit_units(formula, bounds, time, level, middle, middle, variance * precision)
        roots = np.linalg.cholesky(np.linalg.inv(fits.weight / variance + precision))
        whiten = np.linalg.inv(self.root).transpose(1, 2, 0).copy()
        size = len(middle)
        count = max(_PARTICLES, _PARTICLES * len(self.mean) // MOST_DRAWS)
        centres = self.mean.T[:, None].copy()
        shares = np.linspace(0, 1, _MOVES * len(self.mean) + 2)[1:-1]
        drawn = np.empty((len(roots), size, len(self.mean)))
        for i, rows in enumerate(map(slice, bounds[:-1], bounds[1:])):
            rng = streams("unit", readings.units[i])
            shocks = rng.standard_normal((size, count)) / np.sqrt(
                rng.chisquare(_TAILS, count) / _TAILS
            )
            particles = fits.coefficients[i][:, None] + roots[i] @ shocks
            squares = np.sum(
                (level[rows, None] - formula(particles, time[rows, None])) ** 2, axis=0
            )
            distance = np.sum(
                (particles - middle[:, None]) * (precision @ (particles - middle[:, None])), axis=0
            )
            # Heavier tails than any one draw's, as a proposal should have.
            average = -(squares - squares.min()) / (2.4 * variance) - 15 * np.log1p(distance / 30)
            weight = average + (_TAILS + size) / 2 * np.log1p(np.sum(shocks**2, axis=0) / _TAILS)
            mass = np.cumsum(np.exp(weight - weight.max()))
            tries = rng.permutation(np.searchsorted(mass, mass[-1] * shares)).reshape(_MOVES, -1)
            apart = particles.take(tries, axis=1) - centres
            white = sum(whiten[:, k, None] * apart[k] for k in range(size))
            merit = -(np.sum(white**2, axis=0) + squares[tries] / sigma**2) / 2 - average[tries]
            chosen, best = tries[0], merit[0]
            for other, new, gumbel in zip(
                tries[1:], merit[1:], rng.standard_exponential(merit[1:].shape), strict=True
            ):
                chosen = np.where(new + gumbel > best, other, chosen)
                best = np.where(new + gumbel > best, new, best)
            drawn[i] = particles[:, chosen]
        return drawn


@dataclass(frozen=True)
class FormulaCurves:
    """The curves of some units."""

    law: FormulaLaw
    coefficients: Floats  # (unit, K, draw)

    @cached_property
    def outlying(self) -> Mask:
        """Which units have a coefficient over 6 standard deviations from its mean."""
        return far_out(self.coefficients, self.law.mean, self.law.root)

    def of_unit(self, unit: int, time: Floats, draws: slice = slice(None)) -> Floats:
        """Evaluate one unit: (draw, time)."""
        return self._evaluate(self.coefficients[unit, :, draws, None], time)

    def at(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        return self._evaluate(self.coefficients[unit].transpose(1, 2, 0), time)

    def time_to(self, level: Floats, units: slice) -> Floats:
        """Return the age at which each of these units reaches a fixed level: (draw, unit)."""
        scales = self.law.scales
        coefficients = self.coefficients[units].transpose(1, 2, 0)
        return scales.duration * scales.formula.time_to(coefficients, self.law.scaled(level))

    def _evaluate(self, coefficients: Floats, time: Floats) -> Floats:
        scales = self.law.scales
        return scales.formula.sign * scales.origin + scales.span * scales.formula(
            coefficients, time / scales.duration
        )


@dataclass(frozen=True)
class FormulaScales:
    """How the scaled data and coefficients become the user's."""

    formula: Formula
    origin: float
    span: float
    duration: float

    @classmethod
    def of(cls, path: str, transform: str | None, constants: xr.Dataset) -> FormulaScales:
        """Rebuild from a fit's constants."""
        sign = int(constants["sign"])
        origin, span, duration = (float(constants[k]) for k in ("origin", "span", "duration"))
        log_span = float(rounded(span * (TRANSFORMS[transform].log_base or 0)))
        floor = 0.0 if log_span else float(rounded(-sign * origin / span))
        return cls(
            Formula(path, not constants["exact_start"], sign, log_span, floor),
            origin,
            span,
            duration,
        )

    @property
    def linear_map(self) -> tuple[Floats, Floats]:
        """The user's coefficients are ``shift + factor * scaled ones``."""
        level = self.formula.sign * self.span
        maps = {
            "initial": (self.origin, level),
            "rate": (0.0, level / self.duration),
            "log_rate": (-np.log(self.duration), 1.0),
            "log_change": (np.log(self.span), 1.0),
        }
        shift, factor = np.transpose([maps.get(name, (0.0, 1.0)) for name in self.formula.names])
        return shift, factor

    def label(self, mean: Floats, root: Floats, sigma: Floats, coefficient: Floats) -> Labelled:
        """Restate draws of the mean, the covariance's Cholesky factor and the rest."""
        shift, factor = self.linear_map
        root = factor[:, None] * root
        return {
            "mean": (("term",), shift + factor * mean),
            "sd": (("term",), np.linalg.norm(root, axis=-1)),
            **label_correlation(root),
            "sigma": ((), self.span * sigma),
            "coefficient": (("unit", "term"), shift + factor * coefficient),
        }


@dataclass(frozen=True)
class FormulaData:
    """The scaled readings."""

    scales: FormulaScales
    bounds: Ints
    time: Floats
    level: Floats
    prior: Floats  # (coefficient, 2): the default for their means
    context: Context
    stress_scales: dict[str, Scale]


def scale_readings(paths: Paths, scaling: Scaling, path: str, transform: str | None) -> FormulaData:
    """Check that the formula suits the readings, and scale them."""
    growth = path in ("exponential", "paris")
    if growth and transform is None and scaling.origin <= 0:
        raise DataError(
            f"The {path} path needs values that start above 0, and {paths.value_name!r} "
            f"starts at about {scaling.origin:.3g}. Use the linear or the power path."
        )
    constants = xr.Dataset(
        scaling.constants | {k: getattr(scaling, k) for k in ("origin", "span", "duration")}
    )
    scales = FormulaScales.of(path, transform, constants)
    used = noisy_readings(paths, scaling.exact_start)
    names = scales.formula.names
    prior = np.array([_PRIORS[name] for name in names])
    if growth:
        prior[names.index("log_rate"), 0] = rounded(
            np.log(scales.formula.log_span or np.log1p(scaling.span / scaling.origin))
        )
    coords = {"term": names, "unit": list(paths.units)} | pair_names(names)
    bounds = np.searchsorted(paths.unit_index[used], np.arange(len(paths.units) + 1))
    return FormulaData(
        scales,
        bounds,
        rounded(paths.time[used] / scaling.duration),
        rounded(scaling.rising[used]),
        prior,
        Context(coords, constants, {"paths": paths.to_dataset()}),
        scaling.stress_scales,
    )


def parametric_problem(data: FormulaData, table: PriorTable, use_likelihood: bool) -> Problem:
    """Run the pilot fit and assemble Stan's data."""
    scales, formula = data.scales, data.scales.formula
    shift, factor = scales.linear_map
    # The table's defaults are standard, so each coefficient's own prior goes into its scale.
    middle, spread = data.prior.T
    prior_scales = {"sigma": Scale(scales.span), **data.stress_scales}
    for name, width, centre in zip(
        formula.names, factor * spread, shift + factor * middle, strict=True
    ):
        prior_scales |= {f"mean[{name}]": Scale(width, centre), f"sd[{name}]": Scale(abs(width))}
    priors, stan_priors = table.choose(prior_scales)
    stan_priors["prior_mean"] = stan_priors["prior_mean"] * spread[:, None] + np.outer(
        middle, [1, 0]
    )
    stan_priors["prior_sd"] = stan_priors["prior_sd"] * spread[:, None]

    fits, covariance, sigma = pilot_or_plain(partial(fit_pilot, data), partial(_plain_pilot, data))
    pull = fits.push + np.einsum("ukl,ul->uk", fits.weight, fits.coefficients)
    guess = fits.coefficients.mean(axis=0)
    sd = np.sqrt(np.diag(covariance))
    error = np.sqrt((sd**2 + sigma**2) / len(pull))
    unit_variance = np.diag(
        np.linalg.inv(fits.weight.mean(axis=0) / sigma**2 + np.diag(spread**-2))
    )
    # Few units leave an sd a long upper tail, which wants the log scale below the knee.
    knee = 0.5 * (1 + (12 / len(pull)) ** 2) * np.sqrt(sd**2 + unit_variance)
    knee = knee if use_likelihood else spread / 2
    stan_data = {
        "N": len(data.time),
        "n_units": len(pull),
        "unit": group_index(data.bounds) + 1,
        "time": data.time,
        "level": data.level,
        "is_power": int(formula.path == "power"),
        "is_growth": int("log_rate" in formula.names),
        "free_start": int(formula.free_start),
        "K": len(middle),
        "direction": formula.sign,
        "log_span": formula.log_span,
        "floor_level": formula.floor_level,
        "use_likelihood": int(use_likelihood),
        "min_sigma": MIN_SIGMA,
        **stan_priors,
        "weight": use_likelihood * fits.weight.reshape(len(pull), -1),
        "pull": use_likelihood * pull,
        "knee": knee,
        "guess": guess,
        "guess_sd": error if use_likelihood else spread,
    }

    def start(rng: np.random.Generator) -> dict[str, Any]:
        return {
            "means": guess + error * rng.uniform(-2, 2, len(sd)),
            "free_sds": soft_free(sd * np.exp(rng.uniform(-0.5, 0.5, len(sd))), knee),
            "correlation_root": np.eye(len(sd)),
            "sigma": sigma * np.exp(rng.uniform(-0.3, 0.3)),
            "raw": rng.uniform(-1, 1, pull.shape),
        }

    def label(draws: dict[str, Floats]) -> Labelled:
        root = draws["sds"][..., None] * draws["correlation_root"]
        return scales.label(draws["means"], root, draws["sigma"], draws["coefficient"])

    accept = 0.99 if len(pull) <= _FEW_UNITS else 0.95
    return Problem(
        "parametric", stan_data, start, label, data.context, priors, target_accept=accept
    )


def fit_pilot(data: FormulaData) -> tuple[UnitFits, Floats, float]:
    """Alternate between the units' modes and EM updates of their covariance and the noise."""
    mean, spread = data.prior.T
    point = mean
    covariance = np.diag(spread**2) / 4
    variance = 0.1**2
    for _ in range(25):
        precision = np.linalg.inv(covariance)
        fits = fit_units(
            data.scales.formula,
            data.bounds,
            data.time,
            data.level,
            point,
            mean,
            variance * precision,
        )
        point = fits.coefficients
        each = np.linalg.inv(fits.weight / variance + precision)
        mean = (point.sum(axis=0) + covariance @ (data.prior[:, 0] / spread**2)) / (
            len(point) + np.diag(covariance) / spread**2
        )
        covariance = (point - mean).T @ (point - mean) / len(point) + each.mean(axis=0)
        covariance += 0.02 * np.diag(np.diag(covariance))
        variance = max(
            (fits.squares.sum() + np.sum(each * fits.weight)) / len(data.time), 4 * MIN_SIGMA**2
        )
    check_finite(fits.coefficients, fits.weight, fits.push, covariance, variance)
    return fits, covariance, float(np.sqrt(variance))


def _plain_pilot(data: FormulaData) -> tuple[UnitFits, Floats, float]:
    """Put every unit at the prior's mean, with no weight, which leaves Stan non-centred."""
    (mean, spread) = data.prior.T
    units = len(data.bounds) - 1
    weight = np.zeros((units, len(mean), len(mean)))
    push = np.zeros((units, len(mean)))
    fits = UnitFits(np.tile(mean, (units, 1)), weight, push, np.zeros(units))
    return fits, np.diag(spread**2) / 100, 0.1


def two_stage_estimate(data: FormulaData) -> Estimated:
    """Fit each unit alone, and then their population."""
    formula = data.scales.formula
    few = np.diff(data.bounds) < len(formula.names)
    if few.any():
        raise DataError(
            f"The two-stage estimate needs {len(formula.names)} readings of every unit, and unit "
            f"{listing(np.array(data.context.coords['unit'])[few])} has fewer. Leave it out, or "
            "use fit."
        )
    stages = TwoStage(formula, data.bounds, data.time, data.level)

    def restate(stacked: Stacked) -> Labelled:
        return data.scales.label(
            stacked("mean"), stacked("root"), stacked("sigma"), stacked("coefficients")
        )

    return Estimated(
        "two-stage estimate",
        stages,
        stages.estimate(fit_pilot(data)[0].coefficients),
        restate,
        data.context,
    )
