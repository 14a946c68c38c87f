"""Smooth the signals, and prepare them for fpca.stan or for plug-in estimates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdeg.classical.scores import ScoreEstimate, ScoreLikelihood
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import ABSENT_SPREAD, PriorTable, Scale
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context
from bayesdeg.data import Paths
from bayesdeg.errors import DataError, counted
from bayesdeg.models.fpca.components import Decomposition, Signals, decompose
from bayesdeg.models.fpca.mean_error import mean_error
from bayesdeg.models.fpca.raw_covariances import decompose_smoothed
from bayesdeg.numerics.arrays import Floats, Labelled, group_products, rounded
from bayesdeg.numerics.brownian import spectrum
from bayesdeg.numerics.normals import label_correlation, pair_names
from bayesdeg.numerics.transforms import soft_free
from bayesdeg.paths.scaling import MIN_SIGMA, Scaling, check_length, noisy_readings

_MIN_TIMES = 4
_NODE_STEP = 0.4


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
            "mean_error": (("grid", "mode"), scaling.span * mean_error(self.signals, self.found)),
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


def smooth(
    paths: Paths, scaling: Scaling, components: int | None, residual: str, covariance: str
) -> Smoothed:
    """Check and smooth the signals."""
    used = noisy_readings(paths, scaling.exact_start)
    unit = np.unique(paths.unit_index[used], return_inverse=True)[1]
    signals = Signals(
        unit, rounded(paths.time[used] / scaling.duration), rounded(scaling.rising[used])
    )
    times = len(np.unique(signals.time))
    counts = np.diff(signals.bounds)
    if times < max(_MIN_TIMES, (components or 0) + 1):
        raise DataError(
            f"Column {paths.time_name!r} has {counted(times, 'distinct time')}. Smoothing needs at "
            f"least {_MIN_TIMES}, and more than there are components: try ParametricPathModel."
        )
    if np.sum(counts > 1) < 3:
        raise DataError("A covariance needs at least 3 units that were read more than once.")
    check_length(residual, paths)
    if covariance == "smoothed":
        return Smoothed(paths, scaling, signals, decompose_smoothed(signals, components))
    return Smoothed(paths, scaling, signals, decompose(signals, components, residual != "white"))


def fpca_problem(smoothed: Smoothed, table: PriorTable, use_likelihood: bool) -> Problem:
    """Assemble Stan's data."""
    found = smoothed.found
    scaling = smoothed.scaling
    wanders = "sd_residual" in table.parameters
    count = len(found.sd_score)
    scales = scaling.scales
    for k, sd in enumerate(scaling.span * found.sd_score, 1):
        scales |= {f"score_mean[{k}]": Scale(scaling.sign * sd), f"sd_score[{k}]": Scale(sd)}
    priors, stan_priors = table.choose(scales)
    sigma, sd_residual = found.noise.sigma, found.noise.sd_residual
    # Either kind of noise can pass for the other, over the time between two readings.
    readings = len(smoothed.signals.time) / (len(smoothed.signals.bounds) - 1)
    guess = np.r_[np.ones(count), sigma, sd_residual][: count + 1 + wanders]
    knee = np.r_[
        np.full(count, 0.3),
        0.2 * np.hypot(sigma, sd_residual / np.sqrt(readings)),
        0.3 * np.hypot(sigma, sd_residual),
    ][: len(guess)]
    knee = rounded(knee + MIN_SIGMA) if use_likelihood else np.full(len(guess), 0.3)
    stan_data = {
        "n_units": len(smoothed.signals.bounds) - 1,
        "K": count,
        **stan_products(smoothed.signals, found, wanders),
        "has_residual": int(wanders),
        "use_likelihood": int(use_likelihood),
        "min_sigma": MIN_SIGMA,
        "prior_sd_residual": ABSENT_SPREAD,  # read only if the model's own replaces it
        **stan_priors,
        "knee": knee,
    }

    # Many dense signals make the posterior nearly normal, which allows longer steps.
    is_plentiful = stan_data["n_units"] >= max(40, 10 * count) and readings >= 15

    def start(rng: np.random.Generator) -> dict[str, Any]:
        return {
            "score_mean": rng.uniform(-0.3, 0.3, count),
            "correlation_root": np.eye(count),
            "free_scale": soft_free(guess * np.exp(rng.uniform(-0.5, 0.5, len(guess))), knee),
        }

    return Problem(
        "fpca",
        stan_data,
        start,
        partial(label_draws, smoothed),
        smoothed.context,
        priors,
        target_accept=0.85 if is_plentiful else 0.95,
    )


def stan_products(signals: Signals, found: Decomposition, wanders: bool) -> dict[str, Any]:
    """Rotate each unit's readings, and gather their cross-products by variance."""
    curves = found.curves(signals.time)
    count = len(found.sd_score)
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
    shares = np.zeros((len(spread), count + 1))
    six = np.arange(6)
    for j in six:
        others = np.delete(six, j)
        weight = np.prod(((place - first)[:, None] - others) / (j - others), axis=1)
        shares[np.arange(len(spread)), first + j + 1] = positive * weight
    shares[~positive, 0] = 1.0
    return np.r_[0.0, least * np.exp(_NODE_STEP * np.arange(count))], shares


def label_draws(smoothed: Smoothed, draws: dict[str, Floats]) -> Labelled:
    """Restate scaled draws in the user's units."""
    span = smoothed.scaling.span
    sd = smoothed.scaling.span * smoothed.found.sd_score
    labelled: Labelled = {"sigma": ((), span * draws["sigma"])}
    if "sd_residual" in draws:
        labelled["sd_residual"] = ((), span * draws["sd_residual"][..., 0])
    labelled["score_mean"] = (("component",), smoothed.scaling.sign * sd * draws["score_mean"])
    labelled["sd_score"] = (("component",), sd * draws["sd_score"])
    return labelled | label_correlation(draws["correlation_root"])


def plug_in(smoothed: Smoothed) -> Estimated:
    """Plug the estimated eigenvalues and noise in, with uncorrelated scores of mean 0."""
    signals, found = smoothed.signals, smoothed.found
    curves = found.curves(signals.time)
    count = len(found.sd_score)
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
