"""Functional principal components of degradation signals (Zhou, Serban and Gebraeel 2011)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.classical.scores import ScoreEstimate, ScoreLikelihood
from bayesdeg.core.classical import Estimated, Stacked, same_as
from bayesdeg.core.fit import with_bootstrap
from bayesdeg.core.futures import Future
from bayesdeg.core.model import PathModel
from bayesdeg.core.outline import Figure
from bayesdeg.core.parameters import Parameter, PriorTable, Scale
from bayesdeg.core.path_fit import ClassicalPathFit, PathFit
from bayesdeg.core.path_law import MOST_DRAWS, Outlook, PathLaw, Readings
from bayesdeg.core.record import Context, Record
from bayesdeg.core.sampling import Problem
from bayesdeg.core.scaling import MIN_SIGMA, Scaling, check_length, noisy_readings, scale_paths
from bayesdeg.core.smooth import SmoothPaths, noise_of
from bayesdeg.data import Paths
from bayesdeg.errors import DataError, check_choice, check_count, counted
from bayesdeg.life.crossing import first_crossing, time_grid
from bayesdeg.life.distribution import Cdf, TabledCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints, Labelled, Mask, group_products, rounded, spaced
from bayesdeg.numerics.brownian import Residual, spectrum
from bayesdeg.numerics.components import (
    MOST_COMPONENTS,
    Components,
    Decomposition,
    Signals,
    decompose,
)
from bayesdeg.numerics.intervals import interval_table
from bayesdeg.numerics.normals import (
    covariance_root,
    draw_from_precision,
    far_out,
    label_correlation,
    pair_names,
)
from bayesdeg.numerics.seeds import Streams
from bayesdeg.numerics.transforms import TRANSFORMS, Transform
from bayesdeg.priors import Normal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Defaults are for levels in spans of the readings, and scores in their smoothed sd.
_PARAMETERS = {
    "sigma": Parameter(Normal(0, 0.25), "measurement noise", "change"),
    "sd_residual": Parameter(
        Normal(0, 0.25), "spread of the residual process at the last time", "change"
    ),
    "score_mean": Parameter(
        Normal(0, 1), "correction to the smoothed mean", positive=False, vector=True
    ),
    "sd_score": Parameter(Normal(0, 2.5), "spread of a component between units", vector=True),
}
_MIN_TIMES = 4
_NODE_STEP = 0.4


class FPCAFit(PathFit):
    """The result of ``FPCAModel.fit``."""

    @property
    def bandwidth(self) -> float:
        """The sd of the kernel that smoothed the mean, in the data's time unit."""
        return float(self.record.constants["bandwidth"])

    @with_bootstrap
    def mean(self, level: float = 0.95) -> pd.DataFrame:
        """Return the mean path over the fitted times, taken back to the measured units.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By age: ``estimate`` (the median), ``lower`` and ``upper``.
        """
        grid = self.law.curves.grid
        draws = self.forecaster.values(self.law.population(grid)[0])
        return interval_table(draws, pd.Index(grid, name=self.data.time_name), level)

    def eigenfunctions(self) -> pd.DataFrame:
        """Return the components. Each has a mean square of 1 over the fitted times.

        Returns
        -------
        DataFrame
            A row for each age and a column for each component.
        """
        curves, names = self.law.curves, self.record.posterior.get_index("component")
        times = pd.Index(curves.grid, name=self.data.time_name)
        return pd.DataFrame(curves.table[:, 1:].copy(), times, names)

    @with_bootstrap
    def variance_explained(self, level: float = 0.95) -> pd.DataFrame:
        """Return the shares of the variance, averaged over time.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            For each component, the residual process and the noise: ``estimate`` (the mean),
            ``lower`` and ``upper``.
        """
        noise, names = self.law.noise, list(self.record.posterior.get_index("component"))
        residual = noise.sd**2 * noise.ticks(self.law.curves.grid).mean()
        parts = np.hstack([self.record.draws("sd_score") ** 2, residual, noise.sigma**2])
        index = pd.Index([*names, "residual", "noise"], name="component")
        return interval_table(parts / parts.sum(axis=1, keepdims=True), index, level, mean=True)

    def plot_mean(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw ``mean()`` over the readings.

        Parameters
        ----------
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_mean

        return plot_mean(self.data.to_frame(), self.mean(level), level, ax)

    def plot_components(self, *, ax: Axes | None = None) -> Axes:
        """Draw ``eigenfunctions()``.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_components

        return plot_components(self.eigenfunctions(), self.variance_explained()["estimate"], ax)

    def plot_variance(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw ``variance_explained()``.

        Parameters
        ----------
        level : float
            The probability of the interval.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_shares

        return plot_shares(self.variance_explained(level), ax)

    def describe(self) -> list[str]:
        """Add the number of components, and the bandwidth."""
        components = counted(self.record.posterior.sizes["component"], "component")
        return [
            *super().describe(),
            f"{components}; mean smoothed with bandwidth {self.bandwidth:.3g}",
        ]

    def figures(self, level: float) -> list[Figure]:
        """Add the components to a report."""
        caption = "The ways in which units differ, with their shares of the variance."
        return [(caption, self.plot_components)]


class ClassicalFPCAFit(ClassicalPathFit):
    """The result of ``FPCAModel.fit_classical``."""

    mean = same_as(FPCAFit.mean)
    eigenfunctions = same_as(FPCAFit.eigenfunctions)
    variance_explained = same_as(FPCAFit.variance_explained)
    plot_mean = same_as(FPCAFit.plot_mean)
    plot_components = same_as(FPCAFit.plot_components)
    plot_variance = same_as(FPCAFit.plot_variance)


@dataclass(frozen=True)
class FPCAModel(PathModel[FPCAFit, ClassicalFPCAFit]):
    """Signals of any shape, as a mean and a few principal components (Zhou et al. 2011).

    ``fit(paths)`` takes signals that may be complete, sparse or fragmented, at irregular times, and
    may stop on failure. ``fit_classical`` plugs the smoothed estimates in.

    Parameters
    ----------
    components : int, optional
        How many. By default BIC chooses 1 to 6.
    residual : {"brownian", "white"}
        What the components leave: Brownian motion within each unit as well as white noise, or
        white noise alone as in the paper, whose intervals are too narrow on real cracks.
    transform, direction, priors
        As for ``FrailtyModel``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> signals = bd.datasets.simulate_fpca(1, sampling="sparse", seed=1)
    >>> fit = bd.FPCAModel().fit(signals.paths, seed=1)
    >>> field = bd.datasets.simulate_fpca(1, units=3, seed=2).paths.until(0.3)
    >>> remaining = fit.remaining_life(threshold=10, units=field).summary()
    """

    components: int | None = None
    residual: str = field(default="brownian", kw_only=True)

    fit_class = FPCAFit
    classical_class = ClassicalFPCAFit
    extrapolation = "Out there the mean and the components go on as straight lines."

    def __post_init__(self) -> None:
        if self.components is not None:
            check_count("components", self.components, 1)
            if self.components > MOST_COMPONENTS:
                raise ValueError(
                    f"components must be at most {MOST_COMPONENTS}, not {self.components}."
                )
        check_choice("residual", self.residual, ["brownian", "white"])
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        present = {"sd_residual": self.residual != "white"}
        return {name: one for name, one in _PARAMETERS.items() if present.get(name, True)}

    def problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        """Prepare signals for fpca.stan."""
        return fpca_problem(self._smooth(paths), self.prior_table, use_likelihood)

    def estimate(self, paths: Paths) -> Estimated:
        """Plug the smoothed estimates in."""
        return plug_in(self._smooth(paths))

    def law(self, record: Record) -> FPCALaw:
        """Return the draws of the scores' distribution."""
        return FPCALaw.of(record, TRANSFORMS[self.transform])

    def _smooth(self, paths: Paths) -> Smoothed:
        min_units = max(3, (self.components or 0) + 2)
        scaling = scale_paths(paths, self.transform, self.direction, min_units)
        return smooth(paths, scaling, self.components, self.residual)


@dataclass(frozen=True)
class FPCALaw(PathLaw):
    """A path is the mean plus the components times jointly normal scores."""

    curves: Components
    mean: Floats  # (draw, component)
    root: Floats  # (draw, component, component)
    noise: Residual
    exact_start: float | None  # the level at age 0, if it is known
    prior_only: bool

    @classmethod
    def of(cls, record: Record, transform: Transform) -> FPCALaw:
        """Build from a fit's draws."""
        constants, sign, start = record.constants, int(record.constants["sign"]), None
        table = np.column_stack(
            [sign * constants["mean"].values, constants["eigenfunction"].values]
        )
        if constants["exact_start"]:
            paths = record.data["paths"]
            start = sign * float(
                transform.forward(paths["value"].values[paths["time"].values.argmin()])
            )
        return cls(
            Components(constants["grid_time"].values, table),
            sign * record.draws("score_mean"),
            covariance_root(record.draws("sd_score"), record.draws),
            noise_of(record),
            start,
            record.prior_only,
        )

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        if self.exact_start is not None:
            return np.full(len(self.mean), self.exact_start)
        return self.population(np.zeros(1))[0][:, 0]

    @property
    def domain(self) -> tuple[float, float]:
        """The times over which the curves were smoothed."""
        return self.curves.grid[0], self.curves.grid[-1]

    def __len__(self) -> int:
        return len(self.mean)

    def take(self, draws: Ints) -> FPCALaw:
        """Keep these draws."""
        return replace(
            self, mean=self.mean[draws], root=self.root[draws], noise=self.noise.take(draws)
        )

    def condition(self, readings: Readings, streams: Streams) -> SmoothPaths:
        """Draw each unit's scores."""
        scores = np.empty((len(readings.units), self.mean.shape[1], len(self)))
        for i, name in enumerate(readings.units):
            time, level = (np.empty(0), np.empty(0)) if self.prior_only else readings.measured.of(i)
            scores[i] = self.update(
                time, level, streams("unit", name).standard_normal(scores.shape[1:])
            )
        return SmoothPaths(
            ScoredCurves(self, scores), self.noise, readings, streams, self.prior_only
        )

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return when the mean path crosses."""
        grid = time_grid(self.noise.duration, 10 * self.noise.duration)
        mean = self.take(spaced(len(self), 20)).population(grid)[0].mean(axis=0)
        return float(first_crossing(grid, mean - np.median(threshold.levels(grid), axis=0)))

    def life_cdf(self, threshold: Threshold, outlook: Outlook, streams: Streams) -> Cdf:
        """Follow Proposition 2, which takes it that a path past the threshold stays there."""
        draws, grid = spaced(len(self), 2 * MOST_DRAWS), outlook.grid
        mean, sd = self.take(draws).population(grid)
        past = np.clip((mean - threshold.take(draws).levels(grid)) / sd, -40, 40)
        return TabledCdf(grid, np.maximum.accumulate(past, axis=1), probit=True)

    def population(self, time: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the sd of a new unit's true path: (draw, time)."""
        values = self.curves(time).T
        variance = np.sum((self.root.swapaxes(1, 2) @ values[1:]) ** 2, axis=1)
        return values[0] + self.mean @ values[1:], np.sqrt(
            variance + self.noise.sd**2 * self.noise.ticks(time)
        )

    def update(self, time: Floats, level: Floats, normals: Floats) -> Floats:
        """Turn standard normals (component, draw) into one unit's scores, by Proposition 1."""
        columns, (precision, pull) = self.curves(time), self._prior
        columns[:, 0] = level - columns[:, 0]
        weight = np.broadcast_to(self.noise.sigma**-2, (len(self.mean), len(time)))
        if self.noise.wanders:
            axes, weight = self.noise.precision(time)
            columns = axes.T @ columns
        sums = (columns.T[1:, None] * columns.T) @ weight.T
        return draw_from_precision(precision + sums[:, 1:], pull + sums[:, 0], normals)

    @cached_property
    def _prior(self) -> tuple[Floats, Floats]:
        whiten = np.linalg.inv(self.root)
        precision = whiten.swapaxes(1, 2) @ whiten
        return precision.transpose(1, 2, 0).copy(), np.einsum("dkl,dl->kd", precision, self.mean)


@dataclass(frozen=True)
class ScoredCurves:
    """The smooth curves of some units."""

    law: FPCALaw
    scores: Floats  # (unit, component, draw)

    @cached_property
    def outlying(self) -> Mask:
        """Which units have a score over 6 standard deviations from its mean."""
        return far_out(self.scores, self.law.mean, self.law.root)

    def of_unit(self, unit: int, time: Floats, draws: slice = slice(None)) -> Floats:
        """Evaluate one unit: (draw, time)."""
        values = self.law.curves(time).T
        return values[0] + self.scores[unit, :, draws].T @ values[1:]

    def at(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        values = self.law.curves(time)
        return values[:, 0] + np.einsum("pkd,pk->dp", self.scores[unit], values[:, 1:])


@dataclass(frozen=True)
class Smoothed:
    """The scaled signals and their smoothed curves."""

    paths: Paths
    scaling: Scaling
    signals: Signals
    found: Decomposition

    @property
    def context(self) -> Context:
        """The coordinates, constants and data of a fit."""
        scaling, curves = self.scaling, self.found.curves
        constants = {
            "mean": ("grid", scaling.origin + scaling.sign * scaling.span * curves.table[:, 0]),
            "eigenfunction": (("grid", "component"), curves.table[:, 1:]),
            "grid_time": ("grid", curves.grid * scaling.duration),
            "bandwidth": self.found.bandwidth * scaling.duration,
            "bend": self.found.noise.bend,
        }
        names = [str(k + 1) for k in range(len(self.found.sd_score))]
        return Context(
            {"component": names} | pair_names(names),
            xr.Dataset(constants | scaling.constants),
            {"paths": self.paths.to_dataset()},
        )


def smooth(paths: Paths, scaling: Scaling, components: int | None, residual: str) -> Smoothed:
    """Check and smooth the signals."""
    used = noisy_readings(paths, scaling.exact_start)
    unit = np.unique(paths.unit_index[used], return_inverse=True)[1]
    signals = Signals(
        unit, rounded(paths.time[used] / scaling.duration), rounded(scaling.rising[used])
    )
    times, counts = len(np.unique(signals.time)), np.diff(signals.bounds)
    if times < max(_MIN_TIMES, (components or 0) + 1):
        raise DataError(
            f"Column {paths.time_name!r} has {counted(times, 'distinct time')}. Smoothing needs at "
            f"least {_MIN_TIMES}, and more than there are components: try ParametricPathModel."
        )
    if np.sum(counts > 1) < 3:
        raise DataError("A covariance needs at least 3 units that were read more than once.")
    check_length(residual, paths)
    return Smoothed(paths, scaling, signals, decompose(signals, components, residual != "white"))


def fpca_problem(smoothed: Smoothed, table: PriorTable, use_likelihood: bool) -> Problem:
    """Assemble Stan's data."""
    found, scaling, wanders = smoothed.found, smoothed.scaling, "sd_residual" in table.parameters
    count = len(found.sd_score)
    scales = scaling.scales
    for k, sd in enumerate(scaling.span * found.sd_score, 1):
        scales |= {f"score_mean[{k}]": Scale(scaling.sign * sd), f"sd_score[{k}]": Scale(sd)}
    priors, stan_priors = table.choose(scales)
    stan_data = {
        "n_units": len(smoothed.signals.bounds) - 1,
        "K": count,
        **stan_products(smoothed.signals, found, wanders),
        "has_residual": int(wanders),
        "use_likelihood": int(use_likelihood),
        "min_sigma": MIN_SIGMA,
        "prior_sd_residual": [0.0, 1.0],  # read only if the model's own replaces it
        **stan_priors,
    }

    def start(rng: np.random.Generator) -> dict[str, Any]:
        jitter = np.exp(rng.uniform(-0.5, 0.5, count + 2))
        return {
            "score_mean": rng.uniform(-0.3, 0.3, count),
            "sd_score": jitter[2:],
            "correlation_root": np.eye(count),
            "sigma": MIN_SIGMA + found.noise.sigma * jitter[0],
            "sd_residual": [found.noise.sd_residual * jitter[1]] if wanders else [],
        }

    return Problem(
        "fpca", stan_data, start, partial(label_draws, smoothed), smoothed.context, priors
    )


def stan_products(signals: Signals, found: Decomposition, wanders: bool) -> dict[str, Any]:
    """Rotate each unit's readings, and gather their cross-products by variance."""
    curves, count = found.curves(signals.time), len(found.sd_score)
    columns = np.column_stack([curves[:, 1:] * found.sd_score, signals.level - curves[:, 0]])
    spread = np.zeros(len(columns))
    if wanders:
        for rows in map(slice, signals.bounds[:-1], signals.bounds[1:]):
            spread[rows], axes = spectrum(signals.time[rows], found.noise.bend)
            columns[rows] = axes.T @ columns[rows]
    nodes, shares = _share_out(spread)
    left, right = np.triu_indices(count)
    pair = np.zeros((count, count), dtype=int)
    pair[left, right] = pair[right, left] = np.arange(len(left)) + 1
    terms = np.hstack([columns[:, left] * columns[:, right], columns[:, :-1] * columns[:, -1:]])
    return {
        "n_spreads": len(nodes),
        "spread": nodes,
        "n_readings": shares.sum(axis=0),
        "squares": columns[:, -1] ** 2 @ shares,
        "products": np.vstack(list(group_products(terms, shares, signals.bounds).swapaxes(0, 1))),
        "pair": pair.ravel(),
    }


def _share_out(spread: Floats) -> tuple[Floats, Floats]:
    """Return a few nodes, and (reading, node) weights that interpolate between them.

    Six-point interpolation in the log gets every 1 / variance right to 0.01%, and makes a
    gradient's cost independent of the number of readings.
    """
    positive = spread > 1e-12 * spread.max()
    if not positive.any():
        return np.zeros(1), np.ones((len(spread), 1))
    least = spread[positive].min()
    place = np.log(np.maximum(spread, least) / least) / _NODE_STEP
    count = max(int(np.ceil(place.max())) + 1, 6)
    first = np.clip(place.astype(int) - 2, 0, count - 6)
    shares, six = np.zeros((len(spread), count + 1)), np.arange(6)
    for j in six:
        others = np.delete(six, j)
        weight = np.prod(((place - first)[:, None] - others) / (j - others), axis=1)
        shares[np.arange(len(spread)), first + j + 1] = positive * weight
    shares[~positive, 0] = 1.0
    return np.r_[0.0, least * np.exp(_NODE_STEP * np.arange(count))], shares


def label_draws(smoothed: Smoothed, draws: dict[str, Floats]) -> Labelled:
    """Restate scaled draws in the user's units."""
    span, sd = smoothed.scaling.span, smoothed.scaling.span * smoothed.found.sd_score
    labelled: Labelled = {"sigma": ((), span * draws["sigma"])}
    if "sd_residual" in draws:
        labelled["sd_residual"] = ((), span * draws["sd_residual"][..., 0])
    labelled["score_mean"] = (("component",), smoothed.scaling.sign * sd * draws["score_mean"])
    labelled["sd_score"] = (("component",), sd * draws["sd_score"])
    return labelled | label_correlation(draws["correlation_root"])


def plug_in(smoothed: Smoothed) -> Estimated:
    """Plug the smoothed eigenvalues and noise in, with uncorrelated scores as in the paper."""
    signals, found = smoothed.signals, smoothed.found
    curves, count = found.curves(signals.time), len(found.sd_score)
    likelihood = ScoreLikelihood(
        curves[:, 1:] * found.sd_score, signals.time, signals.level - curves[:, 0], signals.bounds
    )

    def restate(stacked: Stacked) -> Labelled:
        draws = {
            "score_mean": stacked("mean"),
            "correlation_root": stacked("root"),
            "sigma": stacked("noise.sigma"),
        }
        draws["sd_score"] = np.linalg.norm(stacked("root"), axis=-1)
        if found.noise.sd_residual:
            draws["sd_residual"] = stacked("noise.sd_residual")[..., None]
        return label_draws(smoothed, draws)

    return Estimated(
        "plug-in estimates",
        likelihood,
        ScoreEstimate(np.zeros(count), np.eye(count), found.noise),
        restate,
        smoothed.context,
    )
