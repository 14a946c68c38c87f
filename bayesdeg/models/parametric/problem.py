"""The pilot fit of random coefficients, their Stan data, and their two-stage estimate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesdeg.classical.two_stage import TwoStage
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import PriorTable, Scale
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.errors import DataError, listing
from bayesdeg.models.parametric.own_law import OwnLaw
from bayesdeg.models.parametric.scales import FormulaData
from bayesdeg.models.parametric.written import OwnFormula
from bayesdeg.numerics.arrays import Floats, Labelled
from bayesdeg.numerics.formulas import Formula, UnitFits, fit_common, holding, linearised
from bayesdeg.numerics.transforms import soft_free
from bayesdeg.paths.scaling import MIN_SIGMA
from bayesdeg.priors import Prior

Start = Callable[[np.random.Generator], dict[str, Any]]

_FEW_UNITS = 8  # with no more, the means' spread hangs on the sds, and steps must be small


@dataclass(frozen=True)
class Pilot:
    """A rough fit. It sets the sampler's coordinates, and starts it or the two-stage fit."""

    fits: UnitFits  # of each unit's own terms
    common: Floats
    covariance: Floats
    sigma: float


def parametric_problem(
    data: FormulaData, table: PriorTable, use_likelihood: bool, earlier: Record | None = None
) -> Problem:
    """Run the pilot fit, or take it from an earlier run, and assemble Stan's data."""
    scales, formula, size = data.scales, data.scales.formula, data.scales.size
    priors, stan_priors = _choose_priors(data, table)
    prior = np.vstack(
        [stan_priors["prior_mean"], stan_priors.get("prior_common", np.empty((0, 2)))]
    )
    spread = data.prior[:size, 1]
    sds = stan_priors["prior_sd"]
    known_sd = np.where((sds[:, 2] == 1) & (sds[:, 1] < 1), np.exp(sds[:, 0].clip(max=50)), np.nan)
    find = partial(fit_pilot, data, prior, known_sd)
    find = find if earlier is None else partial(_sampled_pilot, data, earlier)
    pilot = pilot_or_plain(find, partial(_plain_pilot, data))
    fits, sigma = pilot.fits, pilot.sigma
    pull = fits.push + np.einsum("ukl,ul->uk", fits.weight, fits.coefficients)
    sd = np.sqrt(np.diag(pilot.covariance))
    unit_variance = np.diag(
        np.linalg.inv(fits.weight.mean(axis=0) / sigma**2 + np.diag(spread**-2))
    )
    # Few units leave an sd a long upper tail, which wants the log scale below the knee.
    knee = 0.5 * (1 + (12 / len(pull)) ** 2) * np.sqrt(sd**2 + unit_variance)
    knee = knee if use_likelihood else spread / 2
    is_own = isinstance(formula, OwnFormula)
    own_data, start_means = (_own if is_own else _built_in)(data, pilot, prior, use_likelihood)
    readings = data.every
    stan_data = {
        **readings,
        "N": len(readings["time"]),
        "n_censored": len(readings["side"]),
        "n_units": len(pull),
        "unit": readings["unit"] + 1,
        "K": size,
        "use_likelihood": int(use_likelihood),
        "min_sigma": MIN_SIGMA,
        **stan_priors,
        "weight": use_likelihood * fits.weight.reshape(len(pull), -1),
        "pull": use_likelihood * pull,
        "knee": knee,
        **own_data,
    }

    def start(rng: np.random.Generator) -> dict[str, Any]:
        return start_means(rng) | {
            "free_sds": soft_free(sd * np.exp(rng.uniform(-0.5, 0.5, len(sd))), knee),
            "correlation_root": np.eye(len(sd)),
            "sigma": sigma * np.exp(rng.uniform(-0.3, 0.3)),
            "raw": rng.uniform(-1, 1, pull.shape),
        }

    def label(draws: dict[str, Floats]) -> Labelled:
        root = draws["sds"][..., None] * draws["correlation_root"]
        return scales.label(draws["means"], root, draws["sigma"], draws["coefficient"])

    accept = 0.99 if len(pull) <= _FEW_UNITS else 0.95
    problem = Problem("parametric", stan_data, start, label, data.context, priors, accept)
    return replace(problem, program="formula", text=formula.path.stan_code()) if is_own else problem


def _choose_priors(
    data: FormulaData, table: PriorTable
) -> tuple[dict[str, Prior], dict[str, Floats]]:
    """Put each term's own default into its scale, as the table's defaults are standard."""
    scales, size = data.scales, data.scales.size
    middle, spread = data.prior.T
    prior_scales = {"sigma": Scale(scales.span), **data.stress_scales}
    for k, name in enumerate(scales.formula.names):
        width = scales.factor[k] * spread[k]
        centred = Scale(width, scales.shift[k] + scales.factor[k] * middle[k])
        own = {f"mean[{name}]": centred, f"sd[{name}]": Scale(abs(width))}
        prior_scales |= own if k < size else {f"common[{name}]": centred}
    priors, for_stan = table.choose(prior_scales)
    for name, rows in (("prior_mean", slice(size)), ("prior_common", slice(size, None))):
        if name in for_stan:
            for_stan[name] = for_stan[name] * spread[rows, None] + np.outer(middle[rows], [1, 0])
    sds, is_log = for_stan["prior_sd"], for_stan["prior_sd"][:, 2] == 1
    sds[is_log, 0] += np.log(spread[:size][is_log])
    sds[~is_log, :2] *= spread[:size][~is_log, None]
    return priors, for_stan


def _built_in(
    data: FormulaData, pilot: Pilot, prior: Floats, use_likelihood: bool
) -> tuple[dict[str, Any], Start]:
    """Return the rest of parametric.stan's data, and where its means start."""
    formula, fits = data.scales.formula, pilot.fits
    guess = fits.coefficients.mean(axis=0)
    information = fits.weight.sum(axis=0) / pilot.sigma**2 + np.diag(prior[:, 1] ** -2)
    error = np.sqrt(np.diag(np.linalg.inv(information)))
    stan_data = {
        "is_power": int(formula.path == "power"),
        "is_growth": int("log_rate" in formula.names),
        "free_start": int(formula.free_start),
        "direction": formula.sign,
        "log_span": formula.log_span,
        "floor_level": formula.floor_level,
        "guess": guess if use_likelihood else prior[:, 0],
        "guess_sd": error if use_likelihood else 100 * prior[:, 1],
    }
    return stan_data, lambda rng: {"means_raw": rng.uniform(-2, 2, len(guess))}


def _own(
    data: FormulaData, pilot: Pilot, prior: Floats, use_likelihood: bool
) -> tuple[dict[str, Any], Start]:
    """Likewise for formula.stan. Haste is linearised as one more common term."""
    formula, size, own = data.scales.formula, data.scales.size, pilot.fits.coefficients

    def hastened(terms: Floats, time: Floats) -> Floats:
        return formula(terms[:-1], time * np.exp(terms[-1]))

    point = np.column_stack([own, np.tile(np.r_[pilot.common, 0], (len(own), 1))])
    weight = linearised(hastened, data.bounds, data.time, data.level, point).weight
    weight = weight * (use_likelihood and pilot.fits.weight.any())
    # What the units say of the means and common terms, once their own are integrated out.
    each = weight[:, :-1, :-1] / pilot.sigma**2
    inner = np.linalg.inv(each[:, :size, :size] + np.linalg.inv(pilot.covariance))
    information = np.sum(each - each[:, :, :size] @ inner @ each[:, :size], axis=0)
    root = np.linalg.cholesky(np.linalg.inv(information + np.diag(prior[:, 1] ** -2)))
    stan_data = formula.stan_data | {
        "C": formula.shared,
        "coupling": weight[:, size:, :size].reshape(len(own), -1),
        "guess": point.mean(axis=0)[:-1] if use_likelihood else prior[:, 0],
        "guess_root": root,
    }
    return stan_data, lambda rng: {"centres_raw": rng.uniform(-0.5, 0.5, len(root))}


def fit_pilot(data: FormulaData, prior: Floats, known_sd: Floats) -> Pilot:
    """Alternate between the units' modes and EM updates of their covariance and the noise.

    ``prior`` is of the means and common terms. ``known_sd`` is NaN where a user gave none.
    """
    formula, size = data.scales.formula, data.scales.size
    readings = data.bounds, data.time, data.level
    (centre, common), (spread, common_spread) = (np.split(one, [size]) for one in prior.T)
    point = mean = centre
    covariance = np.diag(data.prior[:size, 1] ** 2) / (4 if isinstance(formula, Formula) else 25)
    variance = 0.1**2
    for _ in range(25):
        stretch = np.nan_to_num(known_sd / np.sqrt(np.diag(covariance)), nan=1.0)
        precision = np.linalg.inv(covariance * np.outer(stretch, stretch))
        held = prior[size:, 0], variance / common_spread**2
        fits, common = fit_common(
            formula, *readings, point, mean, variance * precision, common, held, steps=1
        )
        point = fits.coefficients
        each = np.linalg.inv(fits.weight / variance + precision)
        mean = np.linalg.solve(
            len(point) * precision + np.diag(spread**-2),
            precision @ point.sum(axis=0) + centre / spread**2,
        )
        covariance = (point - mean).T @ (point - mean) / len(point) + each.mean(axis=0)
        covariance += 0.02 * np.diag(np.diag(covariance))
        variance = max(
            (fits.squares.sum() + np.sum(each * fits.weight)) / len(data.time), 4 * MIN_SIGMA**2
        )
    check_finite(fits.coefficients, fits.weight, fits.push, covariance, variance)
    return Pilot(fits, common, covariance, float(np.sqrt(variance)))


def _sampled_pilot(data: FormulaData, record: Record) -> Pilot:
    """Linearise at the medians of some draws."""
    law = OwnLaw.of(record, data.scales)
    assert law.sampled is not None
    common, point = np.median(law.common, axis=0), np.median(law.sampled, axis=2)
    formula = holding(data.scales.formula, common)
    fits = linearised(formula, data.bounds, data.time, data.level, point)
    check_finite(fits.weight, fits.push)
    covariance = np.mean(law.root @ law.root.swapaxes(1, 2), axis=0)
    return Pilot(fits, common, covariance, float(np.median(law.sigma)))


def _plain_pilot(data: FormulaData) -> Pilot:
    """Put every unit at the prior's mean, with no weight, which leaves Stan non-centred."""
    size, units = data.scales.size, len(data.bounds) - 1
    mean, spread = data.prior[:size].T
    zeros = np.zeros((units, size, size))
    fits = UnitFits(np.tile(mean, (units, 1)), zeros, zeros[:, 0], np.zeros(units))
    return Pilot(fits, data.prior[size:, 0], np.diag(spread**2) / 100, 0.1)


def two_stage_estimate(data: FormulaData) -> Estimated:
    """Fit each unit alone, and then their population."""
    formula, size = data.scales.formula, data.scales.size
    few = np.diff(data.bounds) < size
    if few.any():
        raise DataError(
            f"The two-stage estimate needs {size} readings of every unit, and unit "
            f"{listing(np.array(data.context.coords['unit'])[few])} has fewer. Leave it out, or "
            "use fit."
        )
    pilot = fit_pilot(data, data.prior, np.full(size, np.nan))
    stages = TwoStage(formula, data.bounds, data.time, data.level)

    def restate(stacked: Stacked) -> Labelled:
        return data.scales.label(
            stacked("mean"), stacked("root"), stacked("sigma"), stacked("coefficients")
        )

    return Estimated(
        "two-stage estimate",
        stages,
        stages.estimate(pilot.fits.coefficients, pilot.common),
        restate,
        data.context,
    )
