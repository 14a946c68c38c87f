"""Lay readings and histories out for general_path.stan and for maximum likelihood."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

from bayesdeg.classical.mixed_lines import MixedLines
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import ABSENT_SPREAD, PriorTable, Scale
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context, saved_conditions
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.histories import Histories, line_up
from bayesdeg.errors import DataWarning, warn
from bayesdeg.models.general_path.effects import NODES, Effect, choose_effect, exposures, rotate
from bayesdeg.numerics.arrays import Floats, Labelled, Mask, rounded
from bayesdeg.numerics.transforms import stress_scale
from bayesdeg.paths.scaling import MIN_SIGMA, Scaling, drop_known_start, noisy_readings

_RIDGE = 0.5  # a typical coefficient, in typical rates, for those that the data leave open
_SD_FREE_TERM = 2.0  # prior sd of a linear effect's rise over its range, in typical rates


@dataclass(frozen=True)
class ConditionedPaths:
    """Readings with the covariates that the model uses."""

    paths: Paths
    covariates: Covariates
    starts: Floats | None


@dataclass(frozen=True)
class Layout:
    """The effects, with the scales of the data. Terms are in the effects' order."""

    data: ConditionedPaths
    effects: list[Effect]
    random_intercept: bool
    random_slope: bool
    scaling: Scaling
    rate: float  # a typical unit's change of level per unit of time, which scales the priors
    used: Paths  # the readings that count as measurements
    level: Floats  # theirs, transformed
    design: Floats  # (reading, term)

    @cached_property
    def free(self) -> Mask:
        """Which terms are unconstrained."""
        return self._by_term([[True] * e.n_free + [False] * e.n_positive for e in self.effects])

    @cached_property
    def heated(self) -> Mask:
        """Which terms belong to Arrhenius effects."""
        return self._by_term(
            [[e.shape == "arrhenius"] * (e.n_free + e.n_positive) for e in self.effects]
        )

    @property
    def arrhenius(self) -> list[Effect]:
        """The Arrhenius effects."""
        return [e for e in self.effects if e.shape == "arrhenius"]

    @property
    def shaped(self) -> list[Effect]:
        """The effects with positive spline coefficients."""
        return [e for e in self.effects if e.n_positive and e.shape != "arrhenius"]

    @property
    def stan_order(self) -> np.ndarray:
        """The terms as Stan has them: free, shaped, Arrhenius."""
        return np.argsort(np.where(self.free, 0, 1 + self.heated), kind="stable")

    @property
    def coords(self) -> dict[str, list[str]]:
        """The labels of the posterior's dimensions."""
        terms = [f"{e.name}.{k + 1}" for e in self.effects for k in range(e.n_free + e.n_positive)]
        labels = {
            "term": [term for term, heated in zip(terms, self.heated, strict=True) if not heated],
            "effect": [e.name for e in self.shaped + self.arrhenius],
            "temperature": [e.name for e in self.arrhenius],
        }
        return {name: values for name, values in labels.items() if values}

    @property
    def context(self) -> Context:
        """What a fit keeps, with all that it needs to rebuild the bases."""
        effects = json.dumps(
            [{k: v for k, v in asdict(e).items() if v is not None} for e in self.effects]
        )
        data = self.data
        return Context(
            self.coords,
            xr.Dataset(self.scaling.constants, attrs={"effects": effects}),
            {"paths": data.paths.to_dataset()} | saved_conditions(data.covariates, data.starts),
        )

    @cached_property
    def columns(self) -> Floats:
        """Columns of 1 (0 if the start is exact), time, the terms in Stan's order, and the level.

        Levels are in spans, and time in spans per typical rate.
        """
        scaling = self.scaling
        tick = self.scaling.span / self.rate
        start = np.full(len(self.level), float(not scaling.exact_start))
        terms = self.design[:, self.stan_order]
        level = (self.level - scaling.origin) / scaling.span
        return rounded(np.column_stack([start, self.used.time / tick, terms / tick, level]))

    def mixed(self) -> MixedLines:
        """Pose the columns as a mixed model, whose solution also sets the sampler's coordinates."""
        columns, heated = self.columns, self.arrhenius
        plain = columns.shape[1] - 1 - NODES * len(heated)
        return MixedLines(
            design=columns[:, :-1],
            time=columns[:, 1],
            level=columns[:, -1],
            bounds=self.used.bounds,
            free=np.arange(plain + len(heated)) < 2 + self.free.sum(),
            random=np.array([self.random_intercept, self.random_slope]),
            combine=partial(_combine, plain, heated),
            n_shape=len(heated),
        )

    @staticmethod
    def _by_term(flags: list[list[bool]]) -> Mask:
        return np.array([flag for some in flags for flag in some], dtype=bool)


def lay_out(
    data: ConditionedPaths,
    scaling: Scaling,
    shapes: Mapping[str, str],
    *,
    order: int,
    knots: int,
    random_intercept: bool,
    random_slope: bool,
) -> Layout:
    """Check the data against each other, and choose the bases."""
    paths = data.paths
    histories = line_up(data.covariates, paths.units, paths.ages, data.starts)
    effects = [
        _effect(
            histories,
            name,
            shape,
            order,
            knots,
            scaling.sign,
            data.covariates.temperatures.get(name),
        )
        for name, shape in shapes.items()
    ]
    change = np.abs(scaling.level[paths.bounds[1:] - 1] - scaling.origin)
    rate = max(change.sum() / paths.ages.sum(), scaling.span / scaling.duration / 4)
    noisy = noisy_readings(paths, scaling.exact_start)
    used = paths.keep_in_place(noisy)
    design = exposures(effects, histories, used.unit_index, used.time)
    return Layout(
        data,
        effects,
        random_intercept,
        random_slope,
        scaling,
        rate,
        used,
        scaling.level[noisy],
        design,
    )


def _effect(
    histories: Histories, name: str, shape: str, order: int, knots: int, sign: int, unit: str | None
) -> Effect:
    weight = histories.until - histories.since
    x = histories.columns()[name][weight > 0]
    stress_scale(shape, x, name, unit)  # refuses temperatures below absolute zero
    effect = choose_effect(name, shape, x, weight[weight > 0], order, knots, sign, unit)
    if effect.shape == "constant":
        warn(
            f"Column {name!r} is {x[0]:g} throughout, so its effect cannot be told from the "
            "constant rate. It is taken as flat.",
            DataWarning,
        )
    return effect


def spline_guess(
    mixed: MixedLines, rotated: dict[str, Floats], count: int
) -> tuple[Floats, Floats]:
    """Return a normal approximation for the ``count`` positive spline coefficients."""
    fit = mixed.estimate()
    (a, b, c) = rotated["line"].T
    sigma = max(fit.sigma, 1e-5)
    spread = np.stack([a, b, np.zeros_like(a), c], axis=1).reshape(-1, 2, 2) @ fit.root
    factor = np.linalg.cholesky(sigma**2 * np.eye(2) + spread @ spread.swapaxes(1, 2))
    between = np.linalg.solve(factor, np.stack([rotated["first"], rotated["second"]], axis=1))
    rows = np.vstack([rotated["within"] / sigma, *between])
    design = rows[:, :-1] @ mixed.combine(fit.shape)
    own = slice(mixed.free.sum(), mixed.free.sum() + count)
    # Centred on the constrained estimate, so that none counts on another's being negative.
    covariance = np.linalg.inv(design.T @ design + np.diag(np.where(mixed.free, 3.0, _RIDGE) ** -2))
    check_finite(fit.coefficients, covariance)
    return fit.coefficients[own], np.linalg.cholesky((covariance + covariance.T)[own, own] / 2)


def _plain_guess(count: int) -> tuple[Floats, Floats]:
    return np.zeros(count), 0.3 * np.eye(count)


def _combine(plain: int, heated: list[Effect], log_energy: Floats) -> Floats:
    """Give each Arrhenius effect one coefficient, its size."""
    curves = [
        e.warming(np.ones(1), np.exp(x), e.nodes)[:, None]
        for e, x in zip(heated, log_energy, strict=True)
    ]
    return block_diag(np.eye(plain), *curves)


def general_path_problem(layout: Layout, table: PriorTable, use_likelihood: bool) -> Problem:
    """Assemble Stan's data."""
    paths = layout.data.paths
    scaling = layout.scaling
    per_time = Scale(layout.rate)
    scales = {
        "level": Scale(scaling.span, scaling.origin),
        "change": Scale(scaling.span),
        "rate": per_time,
    }
    scales |= {f"size[{e.name}]": per_time for e in layout.shaped + layout.arrhenius}
    scales |= {f"activation_energy[{e.name}]": Scale() for e in layout.arrhenius}
    priors, stan_priors = table.choose(scales)
    drop_known_start(priors, table.given, paths, scaling)

    rotated = rotate(layout.columns, layout.columns[:, 1], layout.used.bounds)
    # The steps of an unrestricted spline add up, like a random walk, to about one linear rise.
    free = [[0, _SD_FREE_TERM / e.n_free**0.5] for e in layout.effects for _ in range(e.n_free)]
    first_term = np.cumsum([1] + [e.n_positive for e in layout.shaped])
    count = int(first_term[-1] - 1)
    guess, root = _plain_guess(count)
    if count and use_likelihood:
        guess, root = pilot_or_plain(
            partial(spline_guess, layout.mixed(), rotated, count), partial(_plain_guess, count)
        )
    stan_data: dict[str, Any] = {
        "N": len(layout.used),
        "n_units": len(paths.units),
        "n_free": 2 + len(free),
        "n_shaped": len(layout.shaped),
        "n_shares": count,
        "guess": rounded(guess),
        "guess_root": root,
        "first_term": first_term,
        "n_arrhenius": len(layout.arrhenius),
        "n_nodes": NODES,
        "nodes": np.reshape([e.nodes for e in layout.arrhenius], (-1, NODES)).T,
        "n_within": len(rotated["within"]),
        **rotated,
        "has_intercept": int(layout.random_intercept),
        "has_slope": int(layout.random_slope),
        "use_likelihood": int(use_likelihood),
        "min_sigma": MIN_SIGMA,
        "prior_free": np.array(
            [stan_priors.pop("prior_initial_level"), stan_priors.pop("prior_rate"), *free]
        ),
        "prior_sd_intercept": ABSENT_SPREAD,  # read only where the model's own replace them
        "prior_sd_slope": ABSENT_SPREAD,
        **stan_priors,
    }

    def start(rng: np.random.Generator) -> dict[str, Any]:
        def near(value: float, count: int) -> Floats:
            return value * np.exp(rng.uniform(-1, 1, count))

        return {
            "raw": rng.uniform(-1.5, 1.5, count),
            "warming": near(0.5, stan_data["n_arrhenius"]),
            "activation_energy": near(0.4, stan_data["n_arrhenius"]),
            "sd_intercept": near(0.1, stan_data["has_intercept"]),
            "sd_slope": near(0.2, stan_data["has_slope"]),
            "correlation": rng.uniform(-0.5, 0.5, layout.random_intercept * layout.random_slope),
            "sigma": near(0.1, 1)[0],
        }

    return Problem(
        "general_path",
        stan_data,
        start=start,
        label=partial(label_draws, layout),
        context=layout.context,
        priors=priors,
    )


def label_draws(layout: Layout, draws: dict[str, Floats]) -> Labelled:
    """Restate scaled draws in the user's units."""
    scaling, free = layout.scaling, draws["free"]
    start = np.zeros_like(free[..., 0]) if scaling.exact_start else free[..., 0]
    labelled: Labelled = {
        "initial_level": ((), scaling.origin + scaling.span * start),
        "rate": ((), layout.rate * free[..., 1]),
    }
    for name, factor in [
        ("sd_intercept", scaling.span),
        ("sd_slope", layout.rate),
        ("correlation", 1),
    ]:
        if name in draws:
            labelled[name] = ((), factor * draws[name][..., 0])
    labelled["sigma"] = ((), scaling.span * draws["sigma"])
    if "size" in draws:
        labelled["size"] = (("effect",), layout.rate * draws["size"])
    if "activation_energy" in draws:
        labelled["activation_energy"] = (("temperature",), draws["activation_energy"])
    if "term" in layout.coords:
        terms = np.concatenate([free[..., 2:], draws.get("terms", free[..., :0])], axis=-1)
        ordered = terms[..., np.argsort(layout.stan_order)]
        labelled["coefficient"] = (("term",), layout.rate * ordered[..., ~layout.heated])
    return labelled


def least_aic(layouts: Mapping[tuple[int, int], Layout], by_order: bool) -> Estimated:
    """Fit with each order and number of knots, and keep the pair with the least AIC."""
    if not layouts:
        raise ValueError("knots and order must each list at least one number to try.")
    fits = {spline: layout.mixed().estimate() for spline, layout in layouts.items()}
    best = min(fits, key=lambda spline: fits[spline].aic)
    layout = layouts[best]
    if not layout.mixed().is_determined(fits[best]):
        warn(
            "The readings cannot tell the covariates' effects from each other and from time, so "
            "other estimates fit as well and predict differently. Use fewer knots or covariates, "
            "or units that met different conditions.",
            DataWarning,
        )
    unscaling = len(layout.used) * np.log(layout.scaling.span)  # of the log likelihood
    aic = {spline: fit.aic + 2 * unscaling for spline, fit in fits.items()}
    selection = pd.DataFrame({"aic": aic}).rename_axis(["order", "knots"])
    return Estimated(
        "constrained maximum likelihood",
        layout.mixed(),
        fits[best],
        partial(_label_estimates, layout),
        layout.context,
        bias_corrected=True,
        log_likelihood=fits[best].log_likelihood - unscaling,
        selection=selection if by_order else selection.droplevel("order"),
    )


def _label_estimates(layout: Layout, stacked: Stacked) -> Labelled:
    coefficients = stacked("coefficients")
    root = stacked("root")
    split = 2 + int(layout.free.sum())
    sd = np.linalg.norm(root, axis=-1)
    draws = {"free": coefficients[..., :split], "sigma": stacked("sigma")}
    if layout.random_intercept:
        draws["sd_intercept"] = sd[..., :1]
    if layout.random_slope:
        draws["sd_slope"] = sd[..., 1:]
    if layout.random_intercept and layout.random_slope:
        draws["correlation"] = (
            np.sign(root[..., 0, :1]) * root[..., 1, :1] / np.maximum(sd[..., 1:], 1e-300)
        )
    ends = split + np.cumsum(
        [0] + [e.n_positive for e in layout.shaped] + [1] * len(layout.arrhenius)
    )
    if len(ends) > 1:
        draws["size"] = np.add.reduceat(coefficients, ends[:-1], axis=-1)
        unused = np.zeros((*sd.shape[:2], int(layout.heated.sum())))
        draws["terms"] = np.concatenate(
            [coefficients[..., split : ends[len(layout.shaped)]], unused], axis=-1
        )
    if layout.arrhenius:
        draws["activation_energy"] = np.exp(stacked("shape"))
    return label_draws(layout, draws)
