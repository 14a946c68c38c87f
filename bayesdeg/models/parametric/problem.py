"""Prepare readings for parametric.stan, and restate its draws in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, Ints, group_index, rounded
from bayesdeg.data import Paths
from bayesdeg.errors import DataError
from bayesdeg.formulas import Formula, UnitFits, fit_units
from bayesdeg.models.correlation import label_correlation, pair_names
from bayesdeg.models.path_scaling import MIN_SIGMA, noisy_readings, scale_paths
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.sampling import Labelled, Problem
from bayesdeg.transforms import TRANSFORMS

if TYPE_CHECKING:
    from bayesdeg.models.parametric.model import ParametricPathModel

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
class Scales:
    """How the scaled data and coefficients become the user's."""

    formula: Formula
    origin: float
    span: float
    duration: float

    @classmethod
    def of(cls, model: ParametricPathModel, constants: xr.Dataset) -> Scales:
        """Rebuild from a fit's constants."""
        sign = int(constants["sign"])
        origin, span, duration = (float(constants[k]) for k in ("origin", "span", "duration"))
        log_span = float(rounded(span * (TRANSFORMS[model.transform].log_base or 0)))
        floor = 0.0 if log_span else float(rounded(-sign * origin / span))
        return cls(
            Formula(model.path, not constants["exact_start"], sign, log_span, floor),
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
class Setup:
    """The scaled readings."""

    scales: Scales
    bounds: Ints
    time: Floats
    level: Floats
    prior: Floats  # (coefficient, 2): the default for their means
    saved: dict[str, Any]  # the coordinates, constants and data of a fit


def set_up(model: ParametricPathModel, paths: Paths) -> Setup:
    """Check and scale the readings."""
    scaling = scale_paths(paths, model.transform, model.direction)
    growth = model.path in ("exponential", "paris")
    if growth and model.transform is None and scaling.origin <= 0:
        raise DataError(
            f"The {model.path} path needs values that start above 0, and {paths.value_name!r} "
            f"starts at about {scaling.origin:.3g}. Use the linear or the power path."
        )
    constants = xr.Dataset(
        scaling.constants | {k: getattr(scaling, k) for k in ("origin", "span", "duration")}
    )
    scales, used = Scales.of(model, constants), noisy_readings(paths, scaling.exact_start)
    names = scales.formula.names
    prior = np.array([_PRIORS[name] for name in names])
    if growth:
        prior[names.index("log_rate"), 0] = rounded(
            np.log(scales.formula.log_span or np.log1p(scaling.span / scaling.origin))
        )
    saved = {
        "coords": {"term": names, "unit": list(paths.units)} | pair_names(names),
        "constants": constants,
        "data": {"paths": paths._dataset()},
    }
    bounds = np.searchsorted(paths.unit_index[used], np.arange(len(paths.units) + 1))
    return Setup(
        scales,
        bounds,
        rounded(paths.time[used] / scaling.duration),
        rounded(scaling.rising[used]),
        prior,
        saved,
    )


def parametric_problem(model: ParametricPathModel, paths: Paths, use_likelihood: bool) -> Problem:
    """Run the pilot fit and assemble Stan's data."""
    setup = set_up(model, paths)
    scales, formula = setup.scales, setup.scales.formula
    shift, factor = scales.linear_map
    # The slots' defaults are standard, so each coefficient's own prior goes into its scale.
    middle, spread = setup.prior.T
    prior_scales = {"sigma": Scale(scales.span)}
    for name, *numbers in zip(formula.names, factor * spread, shift + factor * middle, strict=True):
        prior_scales |= {f"mean[{name}]": Scale(*numbers), f"sd[{name}]": Scale(abs(numbers[0]))}
    priors, stan_priors = choose_priors(model.priors, model._slots(), prior_scales)
    stan_priors["prior_mean"] = stan_priors["prior_mean"] * spread[:, None] + np.outer(
        middle, [1, 0]
    )
    stan_priors["prior_sd"] = stan_priors["prior_sd"] * spread[:, None]

    fits, covariance, sigma = fit_pilot(setup)
    pull = fits.push + np.einsum("ukl,ul->uk", fits.weight, fits.coefficients)
    guess, sd = fits.coefficients.mean(axis=0), np.sqrt(np.diag(covariance))
    error = np.sqrt((sd**2 + sigma**2) / len(pull))
    stan_data = {
        "N": len(setup.time),
        "n_units": len(pull),
        "unit": group_index(setup.bounds) + 1,
        "time": setup.time,
        "level": setup.level,
        "is_power": int(model.path == "power"),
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
        "guess": guess,
        "guess_sd": error if use_likelihood else spread,
    }

    def start(rng: np.random.Generator) -> dict[str, Any]:
        return {
            "means": guess + error * rng.uniform(-2, 2, len(sd)),
            "sds": sd * np.exp(rng.uniform(-0.5, 0.5, len(sd))),
            "correlation_root": np.eye(len(sd)),
            "sigma": sigma * np.exp(rng.uniform(-0.3, 0.3)),
            "raw": rng.uniform(-1, 1, pull.shape),
        }

    def label(draws: dict[str, Floats]) -> Labelled:
        root = draws["sds"][..., None] * draws["correlation_root"]
        return scales.label(draws["means"], root, draws["sigma"], draws["coefficient"])

    return Problem("parametric", stan_data, start, label, **setup.saved, priors=priors)


def fit_pilot(setup: Setup) -> tuple[UnitFits, Floats, float]:
    """Alternate between the units' modes and EM updates of their covariance and the noise."""
    mean, spread = setup.prior.T
    point, covariance, variance = mean, np.diag(spread**2) / 4, 0.1**2
    for _ in range(25):
        precision = np.linalg.inv(covariance)
        fits = fit_units(
            setup.scales.formula,
            setup.bounds,
            setup.time,
            setup.level,
            point,
            mean,
            variance * precision,
        )
        point, each = fits.coefficients, np.linalg.inv(fits.weight / variance + precision)
        mean = (point.sum(axis=0) + covariance @ (setup.prior[:, 0] / spread**2)) / (
            len(point) + np.diag(covariance) / spread**2
        )
        covariance = (point - mean).T @ (point - mean) / len(point) + each.mean(axis=0)
        covariance += 0.02 * np.diag(np.diag(covariance))
        variance = max(
            (fits.squares.sum() + np.sum(each * fits.weight)) / len(setup.time), 4 * MIN_SIGMA**2
        )
    return fits, covariance, float(np.sqrt(variance))
