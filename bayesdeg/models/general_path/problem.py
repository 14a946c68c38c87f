"""Prepare readings and histories for general_path.stan, and restate its draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesdeg.arrays import Floats, rounded
from bayesdeg.data import Covariates, Paths
from bayesdeg.models.general_path.design import rotate
from bayesdeg.models.general_path.effects import NODES
from bayesdeg.models.general_path.layout import Layout, lay_out
from bayesdeg.models.general_path.pilot import spline_guess
from bayesdeg.models.path_scaling import (
    MIN_SIGMA,
    drop_known_start,
)
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.record import saved_conditions
from bayesdeg.models.sampling import Labelled, Problem

if TYPE_CHECKING:
    from bayesdeg.models.general_path.model import GeneralPathModel

_SD_FREE_TERM = 2.0  # prior sd of a linear effect's rise over its range, in typical rates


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
