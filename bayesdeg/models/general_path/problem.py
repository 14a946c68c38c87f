"""Prepare readings and histories for general_path.stan, and restate its draws."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, Mask, rounded
from bayesdeg.classical.mixed_lines import MixedLines
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.histories import Histories, line_up
from bayesdeg.errors import DataWarning, warn
from bayesdeg.models.general_path.design import exposures, rotate
from bayesdeg.models.general_path.effects import NODES, Effect, choose_effect
from bayesdeg.models.general_path.pilot import mixed_lines, spline_guess
from bayesdeg.models.path_scaling import (
    MIN_SIGMA,
    Scaling,
    drop_known_start,
    noisy_readings,
    scale_paths,
)
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.record import saved_conditions
from bayesdeg.models.sampling import Labelled, Problem
from bayesdeg.transforms import stress_scale

if TYPE_CHECKING:
    from bayesdeg.models.general_path.model import GeneralPathModel

_SD_FREE_TERM = 2.0  # prior sd of a linear effect's rise over its range, in typical rates


@dataclass(frozen=True)
class Layout:
    """The effects, with the scales of the data. Terms are in the effects' order."""

    effects: list[Effect]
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
    def constants(self) -> xr.Dataset:
        """What a saved fit needs to rebuild the bases."""
        effects = json.dumps([asdict(effect) for effect in self.effects])
        return xr.Dataset(self.scaling.constants, attrs={"effects": effects})

    @cached_property
    def columns(self) -> Floats:
        """Columns of 1 (0 if the start is exact), time, the terms in Stan's order, and the level.

        Levels are in spans, and time in spans per typical rate.
        """
        scaling, tick = self.scaling, self.scaling.span / self.rate
        start = np.full(len(self.level), float(not scaling.exact_start))
        terms, level = self.design[:, self.stan_order], (self.level - scaling.origin) / scaling.span
        return rounded(np.column_stack([start, self.used.time / tick, terms / tick, level]))

    def mixed(self, model: GeneralPathModel) -> MixedLines:
        """Return the scaled data as a mixed model."""
        random = np.array([model.random_intercept, model.random_slope])
        return mixed_lines(
            self.columns, self.used._bounds, 2 + int(self.free.sum()), self.arrhenius, random
        )

    @staticmethod
    def _by_term(flags: list[list[bool]]) -> Mask:
        return np.array([flag for some in flags for flag in some], dtype=bool)


def lay_out(
    model: GeneralPathModel, paths: Paths, covariates: Covariates, starts: Floats | None
) -> Layout:
    """Check the data against each other, and choose the bases."""
    scaling = scale_paths(paths, model.transform, model.direction, min_units=1 + 2 * model._random)
    histories = line_up(covariates, paths.units, paths._ages, starts)
    effects = [_effect(model, histories, name, scaling.sign) for name in covariates.names]
    change = np.abs(scaling.level[paths._bounds[1:] - 1] - scaling.origin)
    rate = max(change.sum() / paths._ages.sum(), scaling.span / scaling.duration / 4)
    noisy = noisy_readings(paths, scaling.exact_start)
    used = paths._readings(noisy)
    design = exposures(effects, histories, used.unit_index, used.time)
    return Layout(effects, scaling, rate, used, scaling.level[noisy], design)


def general_path_problem(
    model: GeneralPathModel,
    paths: Paths,
    covariates: Covariates,
    starts: Floats | None,
    use_likelihood: bool,
) -> Problem:
    """Assemble Stan's data."""
    layout = lay_out(model, paths, covariates, starts)
    scaling = layout.scaling
    per_level, per_time = Scale(scaling.span), Scale(layout.rate)
    scales = {"initial_level": Scale(scaling.span, scaling.origin), "rate": per_time}
    scales |= {"sd_intercept": per_level, "sd_slope": per_time, "sigma": per_level}
    scales |= {f"size[{e.name}]": per_time for e in layout.shaped + layout.arrhenius}
    scales |= {f"activation_energy[{e.name}]": Scale() for e in layout.arrhenius}
    priors, stan_priors = choose_priors(model.priors, model._slots(), scales)
    drop_known_start(priors, model.priors, paths, scaling)

    rotated = rotate(layout.columns, layout.columns[:, 1], layout.used._bounds)
    # The steps of an unrestricted spline add up, like a random walk, to about one linear rise.
    free = [[0, _SD_FREE_TERM / e.n_free**0.5] for e in layout.effects for _ in range(e.n_free)]
    first_term = np.cumsum([1] + [e.n_positive for e in layout.shaped])
    count = int(first_term[-1] - 1)
    guess, root = np.zeros(count), 0.3 * np.eye(count)
    if count and use_likelihood:
        guess, root = spline_guess(layout.mixed(model), rotated, count)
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
        "has_intercept": int(model.random_intercept),
        "has_slope": int(model.random_slope),
        "use_likelihood": int(use_likelihood),
        "min_sigma": MIN_SIGMA,
        "prior_free": np.array(
            [stan_priors.pop("prior_initial_level"), stan_priors.pop("prior_rate"), *free]
        ),
        "prior_sd_intercept": [0.0, 1.0],  # read only where the model's own replace them
        "prior_sd_slope": [0.0, 1.0],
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
            "correlation": rng.uniform(-0.5, 0.5, model.random_intercept * model.random_slope),
            "sigma": near(0.1, 1)[0],
        }

    return Problem(
        "general_path",
        stan_data,
        start=start,
        label=lambda draws: label_draws(layout, draws),
        coords=layout.coords,
        constants=layout.constants,
        data={"paths": paths._dataset()} | saved_conditions(covariates, starts),
        priors=priors,
    )


def _effect(model: GeneralPathModel, histories: Histories, name: str, sign: int) -> Effect:
    shape = "unrestricted" if model.effects is None else model.effects[name]
    weight = histories.until - histories.since
    x = histories.columns()[name][weight > 0]
    stress_scale(shape, x, name)  # refuses temperatures below absolute zero
    effect = choose_effect(name, shape, x, weight[weight > 0], model.order, model.knots, sign)
    if effect.shape == "constant":
        warn(
            f"Column {name!r} is {x[0]:g} throughout, so its effect cannot be told from the "
            "constant rate. It is taken as flat.",
            DataWarning,
        )
    return effect


def label_draws(layout: Layout, draws: dict[str, Floats]) -> Labelled:
    """Restate scaled draws in the user's units."""
    scaling, free = layout.scaling, draws["free"]
    start = free[..., 0] * (not scaling.exact_start)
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
