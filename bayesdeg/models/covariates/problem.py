"""Prepare records for covariates.stan, and restate its draws in the paper's terms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, group_sums, rounded
from bayesdeg.data import Covariates
from bayesdeg.errors import DataError, DataWarning, counted, listing, warn
from bayesdeg.models.covariates.parameters import Parameters, coordinates, label
from bayesdeg.models.covariates.rows import stan_rows
from bayesdeg.models.covariates.series import Series, seasonal_basis
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.record import saved_conditions
from bayesdeg.models.sampling import Labelled, Problem

if TYPE_CHECKING:
    from bayesdeg.models.covariates.model import CovariateModel

_SD_SEASONAL = 2.0  # prior sd of a sine's or cosine's coefficient, in the records' sd


def series_of(covariates: Covariates, starts: Floats | None) -> Series:
    """Put the records on the clock of the seasons."""
    shift = 0.0 if starts is None else starts[covariates.unit_index]
    return Series(covariates._bounds, covariates.time + shift, covariates.values, covariates._step)


def check_series(model: CovariateModel, covariates: Covariates, starts: Floats | None) -> Series:
    """Return the series, or say why the model cannot be fitted to it."""
    if not covariates._step:
        raise DataError("The covariates have one record per unit, so there is no process to fit.")
    covariates._only(model.seasonal_variance)
    series = series_of(covariates, starts)
    steady = (series.values == series.values[series.bounds[series.unit_index]]).all(axis=0)
    if steady.any():
        raise DataError(
            f"Column {listing(map(repr, np.array(covariates.names)[steady].tolist()))} never "
            "changes within a series, so it has no process to fit. Leave it out: forecasts hold "
            "a unit's fixed covariates at their values."
        )
    full = np.sum(series.run_length >= model.lags)
    needed = 5 + len(covariates.names) * (model.lags + 1)
    if full < needed:
        raise DataError(
            f"Only {counted(int(full), 'record')} follow {model.lags} others without a gap, and "
            f"this model needs at least {needed}. Give more records or fewer lags."
        )
    steps = np.diff(series.time)[series.run_length[1:] > 0] / series.step
    if model.lags and np.mean(np.abs(steps - 1) > 0.25) > 0.2:
        warn(
            f"The records are unevenly spaced, but lags take them as one every {series.step:g} "
            f"{covariates.time_name}. Resample them, or use lags=0.",
            DataWarning,
        )
    if model.period is not None and model.period <= 2 * series.step:
        raise DataError(f"A period of {model.period:g} cannot be seen at steps of {series.step:g}.")
    if model.period is not None and np.ptp(series.time) < model.period / 2:
        warn(
            f"The records span {np.ptp(series.time):g} {covariates.time_name}, under half the "
            f"period of {model.period:g}. The seasons rest largely on the prior.",
            DataWarning,
        )
    standard = (series.values - series.values.mean(axis=0)) / series.values.std(axis=0)
    if np.linalg.svd(standard, compute_uv=False)[-1] < 1e-6 * np.sqrt(len(standard)):
        raise DataError(
            f"One of {listing(covariates.names)} is a linear function of the others. Leave it out."
        )
    return series


def saved_parts(covariates: Covariates, starts: Floats | None, series: Series) -> dict[str, Any]:
    """Return the constants and the data of a fit."""
    constants = xr.Dataset({"step": series.step, "centre": float(series.time.mean())})
    return {"constants": constants, "data": saved_conditions(covariates, starts)}


@dataclass(frozen=True)
class _Guess:
    """Least squares on the standardised records."""

    coefficient: Floats
    error: Floats  # a rough standard error of each
    within: Floats  # sd of each covariate about its unit's mean
    between: Floats  # sd of those means
    errors: Floats  # (record, covariate), in units of ``within``


def _guess(series: Series, x: Floats, basis: Floats) -> _Guess:
    inverse = np.linalg.inv(basis.T @ basis + np.eye(basis.shape[1]))
    coefficient = inverse @ basis.T @ x
    rest = x - basis @ coefficient
    means = group_sums(rest, series.bounds) / np.diff(series.bounds)[:, None]
    errors = rest - means[series.unit_index]
    within = errors.std(axis=0) + 1e-6
    error = 2 * np.sqrt(np.diag(inverse))[:, None] * within
    error[0] += means.std(axis=0) / np.sqrt(len(means))
    return _Guess(coefficient, error, within, means.std(axis=0) + within / 10, errors / within)


def _is_slow(series: Series, errors: Floats) -> bool:
    """Say whether the process may be near a unit root, where the posterior curves sharply."""
    later = np.flatnonzero(series.run_length > 0)
    # Taking each unit's mean off hides about this much of the correlation.
    hidden = 4 * (len(series.bounds) - 1) / len(errors)
    return bool(np.abs(np.mean(errors[later] * errors[later - 1], axis=0)).max() + hidden > 0.85)


def _warn_of_short_gaps(series: Series, errors: Floats) -> None:
    """Say so if the process clearly remembers across gaps, where the model has it start afresh."""
    after = np.setdiff1d(np.flatnonzero(series.run_length == 0), series.bounds)
    if len(after) < 20:
        return
    correlation = np.mean(errors[after] * errors[after - 1], axis=0).max()
    if correlation > 0.3 + 2 / np.sqrt(len(after)):
        warn(
            f"The records have {len(after)} gaps, across which they are still strongly correlated. "
            "The model starts afresh after a gap, so its intervals will be too narrow. Fill the "
            "gaps, average over longer steps, or count only the time that was recorded.",
            DataWarning,
        )


def covariates_problem(
    model: CovariateModel, covariates: Covariates, starts: Floats | None, use_likelihood: bool
) -> Problem:
    """Assemble Stan's data. Stan sees standardised values, and trends per span of the records."""
    series, names = check_series(model, covariates, starts), covariates.names
    shift, factor = series.values.mean(axis=0), series.values.std(axis=0)
    span, levels = float(np.ptp(series.time)), len(covariates.units) > 1
    basis = seasonal_basis(series.time, model.period, model.trend, series.time.mean())
    per_term = np.r_[np.ones(basis.shape[1] - model.trend), [1 / span] * model.trend]
    x, basis = rounded((series.values - shift) / factor), rounded(basis * per_term)

    scales: dict[str, Scale] = {}
    for name, middle, sd in zip(names, shift, factor, strict=True):
        scales |= {f"mean[{name}]": Scale(sd, middle), f"sd[{name}]": Scale(sd)}
        scales |= {f"trend[{name}]": Scale(sd / span)} if model.trend else {}
        scales |= {f"sd_level[{name}]": Scale(sd)} if levels else {}
    priors, stan_priors = choose_priors(model.priors, model._slots(), scales)
    terms = [stan_priors.pop("prior_mean")]
    terms += [np.tile([0, _SD_SEASONAL], (len(names), 1))] * (2 * (model.period is not None))
    terms += [stan_priors.pop("prior_trend")] if model.trend else []
    prior_coefficient = np.stack(terms, axis=1)  # (covariate, term, 2)

    guess = _guess(series, x, basis)
    accept = 0.9 if levels else 0.8
    if model.lags:
        _warn_of_short_gaps(series, guess.errors)
        accept = 0.99 if _is_slow(series, guess.errors) else accept
    varying = np.eye(len(names))[[names.index(name) for name in model.seasonal_variance]]
    stan_data = {
        "K": len(names),
        "p": model.lags,
        "n_basis": basis.shape[1],
        **stan_rows(series, x, basis, model.lags, levels, rotate=not len(varying)),
        "n_varying": len(varying),
        "varying": varying,
        "use_likelihood": int(use_likelihood),
        "prior_coefficient": prior_coefficient.reshape(-1, 2),
        **stan_priors,
        "by_innovation": int(use_likelihood),
        "guess": guess.coefficient if use_likelihood else prior_coefficient[..., 0].T,
        "guess_sd": guess.error if use_likelihood else prior_coefficient[..., 1].T,
    }

    def start(rng: np.random.Generator) -> dict[str, Any]:
        jitter = np.exp(rng.uniform(-0.3, 0.3, (2, len(names))))
        return {
            "coefficient_raw": rng.uniform(-2, 2, guess.error.shape),
            "swing_raw": rng.uniform(-0.2, 0.2, (2, len(varying))),
            "sd_innovation": guess.within * jitter[0],
            "correlation_root": np.eye(len(names)),
            "partial_raw": rng.uniform(-0.2, 0.2, (model.lags * len(names), len(names))),
            "sd_level": guess.between * jitter[1] if levels else [],
        }

    def restate(draws: dict[str, Floats]) -> Labelled:
        coefficient = draws["coefficient"] * per_term[:, None] * factor
        coefficient[..., 0, :] += shift
        shape, count = coefficient.shape[:2], len(names)
        longest = draws["predictors"][..., -count:, :]
        phi = longest[..., count:].reshape(*shape, count, model.lags, count).swapaxes(-2, -3)
        parameters = Parameters(
            coefficient,
            swing=draws.get("swing", np.zeros((*shape, 2, 0))) @ varying,
            phi=phi * factor[:, None] / factor,
            root=longest[..., :count] * factor[:, None],
            sd_level=draws["sd_level"] * factor if levels else None,
        )
        return label(model, names, parameters) | {
            "sd": (("covariate",), draws["sd_process"] * factor)
        }

    return Problem(
        "covariates",
        stan_data,
        start=start,
        label=restate,
        coords=coordinates(model, names),
        **saved_parts(covariates, starts, series),
        priors=priors,
        # Learning a dense metric pays only for a few parameters.
        metric="dense_e" if len(names) ** 2 * model.lags <= 9 else "diag_e",
        target_accept=accept,
    )
