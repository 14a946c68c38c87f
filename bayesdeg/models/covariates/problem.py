"""Prepare records for covariates.stan and for the two-step estimate, in the paper's terms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdeg.classical.seasonal_var import SeasonalVar
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import PriorTable, Scale
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context, saved_conditions
from bayesdeg.data import Covariates
from bayesdeg.errors import DataError, DataWarning, counted, listing, warn
from bayesdeg.numerics.arrays import Floats, Ints, Labelled, compress, group_sums, rounded
from bayesdeg.numerics.autoregression import Series, VarParameters, seasonal_basis
from bayesdeg.numerics.normals import covariance_root, label_correlation, pair_names

_SD_SEASONAL = 2.0  # prior sd of a sine's or cosine's coefficient, in the records' sd
# Rows with one count of lags, their multiple of the level, and each owner's first row.
_Block = tuple[Floats, Floats, Ints]


@dataclass(frozen=True)
class ProcessForm:
    """A model's settings, with the covariates that it is fitted to."""

    names: tuple[str, ...]
    period: float | None
    lags: int
    seasonal_variance: Sequence[str]
    trend: bool

    @property
    def periods(self) -> dict[str, float]:
        """The period of each parameter that is a phase."""
        if self.period is None:
            return {}
        names = ["phase", "variance_phase"] if self.seasonal_variance else ["phase"]
        return dict.fromkeys(names, self.period)

    def coordinates(self) -> dict[str, Any]:
        """Label the posterior's dimensions."""
        labels = {
            "covariate": list(self.names),
            "varying": list(self.seasonal_variance),
            **pair_names(self.names),
            "lag": list(range(1, self.lags + 1)),
            "earlier": list(self.names) if self.lags else [],
        }
        return {name: values for name, values in labels.items() if values}

    def label(self, parameters: VarParameters) -> Labelled:
        """Restate as in the paper's equations 6 and 7, where the errors' scale is least at 1."""
        each, coefficient = ("covariate",), parameters.coefficient
        labelled: Labelled = {"mean": (each, coefficient[..., 0, :])}
        least = 1 - np.linalg.norm(parameters.swing, axis=-2)
        if self.period is not None:
            amplitude, phase = _polar(coefficient[..., 1:3, :], self.period)
            labelled |= {"amplitude": (each, amplitude), "phase": (each, phase)}
            if self.seasonal_variance:
                columns = [self.names.index(name) for name in self.seasonal_variance]
                amplitude, phase = _polar(parameters.swing[..., columns], self.period)
                labelled["variance_amplitude"] = (("varying",), amplitude / (1 - amplitude))
                labelled["variance_phase"] = (("varying",), phase)
        if self.trend:
            labelled["trend"] = (each, coefficient[..., -1, :])
        if parameters.sd_level is not None:
            labelled["sd_level"] = (each, parameters.sd_level)
        sd = np.linalg.norm(parameters.root, axis=-1)
        labelled["sigma"] = (each, sd * least)
        labelled |= label_correlation(parameters.root)
        if self.lags:
            ratio = least[..., None, :, None] / least[..., None, None, :]
            labelled["phi"] = (("lag", "covariate", "earlier"), parameters.phi * ratio)
        return labelled

    def unlabel(self, draws: Callable[[str], Floats], levels: bool) -> VarParameters:
        """Undo ``label``, given a function from a name to its (draw, ...)."""
        mean = draws("mean")
        terms = [mean[:, None]]
        swing = np.zeros((len(mean), 2, len(self.names)))
        if self.period is not None:
            terms.append(_cartesian(draws("amplitude"), draws("phase"), self.period))
            if self.seasonal_variance:
                columns = [self.names.index(n) for n in self.seasonal_variance]
                size = draws("variance_amplitude")
                swing[..., columns] = _cartesian(
                    size / (1 + size), draws("variance_phase"), self.period
                )
        if self.trend:
            terms.append(draws("trend")[:, None])
        least = 1 - np.linalg.norm(swing, axis=1)
        phi = (
            draws("phi")
            if self.lags
            else np.zeros((len(mean), 0, len(self.names), len(self.names)))
        )
        return VarParameters(
            np.concatenate(terms, axis=1),
            swing,
            phi * least[:, None, None, :] / least[:, None, :, None],
            covariance_root(draws("sigma") / least, draws),
            draws("sd_level") if levels else None,
        )


def _polar(pair: Floats, period: float) -> tuple[Floats, Floats]:
    """Write a sin + b cos as amplitude * sin(t - phase), with the phases' draws kept together."""
    wave = pair[..., 0, :] - 1j * pair[..., 1, :]
    middle = np.angle(wave.reshape(-1, wave.shape[-1]).mean(axis=0)) % (2 * np.pi)
    return np.abs(wave), (middle + np.angle(wave * np.exp(-1j * middle))) * period / (2 * np.pi)


def _cartesian(amplitude: Floats, phase: Floats, period: float) -> Floats:
    angle = 2 * np.pi * phase / period
    return amplitude[:, None] * np.stack([np.cos(angle), -np.sin(angle)], axis=1)


def series_of(covariates: Covariates, starts: Floats | None) -> Series:
    """Put the records on the clock of the seasons."""
    shift = 0.0 if starts is None else starts[covariates.unit_index]
    return Series(covariates.bounds, covariates.time + shift, covariates.values, covariates.step)


def check_series(form: ProcessForm, covariates: Covariates, starts: Floats | None) -> Series:
    """Return the series, or say why the model cannot be fitted to it."""
    if not covariates.step:
        raise DataError("The covariates have one record per unit, so there is no process to fit.")
    covariates.only(form.seasonal_variance)
    series = series_of(covariates, starts)
    steady = (series.values == series.values[series.bounds[series.unit_index]]).all(axis=0)
    if steady.any():
        raise DataError(
            f"Column {listing(map(repr, np.array(covariates.names)[steady].tolist()))} never "
            "changes within a series, so it has no process to fit. Leave it out: forecasts hold "
            "a unit's fixed covariates at their values."
        )
    full = np.sum(series.run_length >= form.lags)
    needed = 5 + len(covariates.names) * (form.lags + 1)
    if full < needed:
        raise DataError(
            f"Only {counted(int(full), 'record')} follow {form.lags} others without a gap, and "
            f"this model needs at least {needed}. Give more records or fewer lags."
        )
    steps = np.diff(series.time)[series.run_length[1:] > 0] / series.step
    if form.lags and np.mean(np.abs(steps - 1) > 0.25) > 0.2:
        warn(
            f"The records are unevenly spaced, but lags take them as one every {series.step:g} "
            f"{covariates.time_name}. Resample them, or use lags=0.",
            DataWarning,
        )
    if form.period is not None and form.period <= 2 * series.step:
        raise DataError(f"A period of {form.period:g} cannot be seen at steps of {series.step:g}.")
    if form.period is not None and np.ptp(series.time) < form.period / 2:
        warn(
            f"The records span {np.ptp(series.time):g} {covariates.time_name}, under half the "
            f"period of {form.period:g}. The seasons rest largely on the prior.",
            DataWarning,
        )
    standard = (series.values - series.values.mean(axis=0)) / series.values.std(axis=0)
    if np.linalg.svd(standard, compute_uv=False)[-1] < 1e-6 * np.sqrt(len(standard)):
        raise DataError(
            f"One of {listing(covariates.names)} is a linear function of the others. Leave it out."
        )
    return series


def _context(
    form: ProcessForm, covariates: Covariates, starts: Floats | None, series: Series
) -> Context:
    constants = xr.Dataset({"step": series.step, "centre": float(series.time.mean())})
    return Context(form.coordinates(), constants, saved_conditions(covariates, starts))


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
    check_finite(coefficient, error, errors)
    return _Guess(coefficient, error, within, means.std(axis=0) + within / 10, errors / within)


def _plain_guess(x: Floats, basis: Floats) -> _Guess:
    """Take the records as errors about a constant mean."""
    shape = (basis.shape[1], x.shape[1])
    spread = np.ones(x.shape[1])
    return _Guess(np.zeros(shape), np.full(shape, 0.2), spread, spread / 2, x)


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
    form: ProcessForm,
    covariates: Covariates,
    starts: Floats | None,
    table: PriorTable,
    use_likelihood: bool,
) -> Problem:
    """Assemble Stan's data. Stan sees standardised values, and trends per span of the records."""
    series = check_series(form, covariates, starts)
    names = covariates.names
    shift = series.values.mean(axis=0)
    factor = series.values.std(axis=0)
    span = float(np.ptp(series.time))
    levels = len(covariates.units) > 1
    basis = seasonal_basis(series.time, form.period, form.trend, series.time.mean())
    per_term = np.ones(basis.shape[1])
    if form.trend:
        per_term[-1] = 1 / span
    x = rounded((series.values - shift) / factor)
    basis = rounded(basis * per_term)

    scales: dict[str, Scale] = {}
    for name, middle, sd in zip(names, shift, factor, strict=True):
        scales |= {f"mean[{name}]": Scale(sd, middle), f"sd[{name}]": Scale(sd)}
        if form.trend:
            scales[f"trend[{name}]"] = Scale(sd / span)
        if levels:
            scales[f"sd_level[{name}]"] = Scale(sd)
    priors, stan_priors = table.choose(scales)
    terms = [stan_priors.pop("prior_mean")]
    if form.period is not None:
        seasonal = np.tile([0, _SD_SEASONAL], (len(names), 1))
        terms += [seasonal, seasonal]
    if form.trend:
        terms.append(stan_priors.pop("prior_trend"))
    prior_coefficient = np.stack(terms, axis=1)  # (covariate, term, 2)

    guess = pilot_or_plain(partial(_guess, series, x, basis), partial(_plain_guess, x, basis))
    accept = 0.8
    if levels:  # with few units, the mean's spread hangs on theirs
        accept = 0.9 if len(covariates.units) > 10 else 0.97
    if form.lags:
        _warn_of_short_gaps(series, guess.errors)
        accept = 0.99 if _is_slow(series, guess.errors) else accept
    varying = np.eye(len(names))[[names.index(name) for name in form.seasonal_variance]]
    stan_data = {
        "K": len(names),
        "p": form.lags,
        "n_basis": basis.shape[1],
        **stan_rows(series, x, basis, form.lags, levels, rotate=not len(varying)),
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
            "partial_raw": rng.uniform(-0.2, 0.2, (form.lags * len(names), len(names))),
            "sd_level": guess.between * jitter[1] if levels else [],
        }

    def restate(draws: dict[str, Floats]) -> Labelled:
        coefficient = draws["coefficient"] * per_term[:, None] * factor
        coefficient[..., 0, :] += shift
        shape = coefficient.shape[:2]
        count = len(names)
        longest = draws["predictors"][..., -count:, :]
        phi = longest[..., count:].reshape(*shape, count, form.lags, count).swapaxes(-2, -3)
        parameters = VarParameters(
            coefficient,
            swing=draws.get("swing", np.zeros((*shape, 2, 0))) @ varying,
            phi=phi * factor[:, None] / factor,
            root=longest[..., :count] * factor[:, None],
            sd_level=draws["sd_level"] * factor if levels else None,
        )
        return form.label(parameters) | {"sd": (("covariate",), draws["sd_process"] * factor)}

    return Problem(
        "covariates",
        stan_data,
        start=start,
        label=restate,
        context=_context(form, covariates, starts, series),
        priors=priors,
        target_accept=accept,
    )


def stan_rows(
    series: Series, x: Floats, basis: Floats, lags: int, levels: bool, rotate: bool
) -> dict[str, Any]:
    """Lay standardised records ``x`` and their mean's ``basis`` out in as few rows as will do."""
    both = np.hstack([x, basis])
    depth = np.minimum(series.run_length, lags)
    position = np.arange(len(x))
    lagged = np.hstack([both[position - j] * (depth >= j)[:, None] for j in range(lags + 1)])
    units = np.arange(len(series.bounds))
    blocks: list[_Block] = []
    for count in range(lags + 1):
        rows = lagged[depth == count]
        bounds = np.searchsorted(series.unit_index[depth == count], units if levels else [0])
        rows = compress(rows) if rotate and not levels else rows
        blocks.append((rows, np.ones(len(rows)), bounds))
    copies = np.ones(len(units) - 1 if levels else 0)
    if rotate and levels:
        blocks, copies = _rotate_units(blocks)
    table = np.vstack([rows for rows, _, _ in blocks])
    if rotate:  # each rotated row has records of its own
        records = table.reshape(-1, both.shape[1])
        record = np.arange(len(records)).reshape(-1, lags + 1).T
    else:
        records = both
        record = np.maximum(np.argsort(depth, kind="stable") - np.arange(lags + 1)[:, None], 0)
    return {
        "N": len(records),
        "x": records[:, : x.shape[1]],
        "basis": records[:, x.shape[1] :],
        "n_rows": len(table),
        "record": record + 1,
        "first_row": np.cumsum([1] + [len(rows) for rows, _, _ in blocks]),
        "n_records": np.bincount(depth, minlength=lags + 1).astype(float),
        "n_owners": len(copies),
        "first": np.array([bounds + 1 for _, _, bounds in blocks]),
        "exposure": np.concatenate([exposure for _, exposure, _ in blocks]),
        "copies": copies,
    }


def _rotate_units(blocks: list[_Block]) -> tuple[list[_Block], Floats]:
    """Keep one row per unit that meets its level, then rotate units with equal counts together."""
    counts = np.array([np.diff(bounds) for _, _, bounds in blocks]).T
    means = [
        group_sums(rows, bounds) / np.maximum(np.diff(bounds), 1)[:, None]
        for rows, _, bounds in blocks
    ]
    joined = np.hstack(
        [mean * np.sqrt(n)[:, None] for mean, n in zip(means, counts.T, strict=True)]
    )
    patterns, group = np.unique(counts, axis=0, return_inverse=True)
    owners = [_leading_rows(joined[group.ravel() == g]) for g in range(len(patterns))]
    sizes = np.array([len(rows) for rows in owners])
    rotated: list[_Block] = []
    parts = np.hsplit(np.vstack(owners), len(blocks))
    for (rows, _, _), mean, n, part, pattern in zip(
        blocks, means, counts.T, parts, patterns.T, strict=True
    ):
        within = _leading_rows(rows - np.repeat(mean, n, axis=0))
        exposure = np.r_[np.repeat(np.sqrt(pattern), sizes), np.zeros(len(within))]
        rotated.append((np.vstack([part, within]), exposure, np.arange(len(part) + 1)))
    return rotated, np.repeat(np.bincount(group.ravel()) / sizes, sizes)


def _leading_rows(rows: Floats) -> Floats:
    """Return as many rows as the rank, but at least one, with the same cross-products."""
    if len(rows) < 2:
        return rows
    _, size, direction = np.linalg.svd(compress(rows), full_matrices=False)
    return (size[:, None] * direction)[: max(1, np.count_nonzero(size > 1e-9 * size[0]))]


def two_step_estimate(
    form: ProcessForm, covariates: Covariates, starts: Floats | None
) -> Estimated:
    """Fit in the paper's two steps. Units' levels are their own means."""
    series = check_series(form, covariates, starts)
    names = covariates.names
    basis = seasonal_basis(series.time, form.period, form.trend, series.time.mean())
    varying = np.isin(names, list(form.seasonal_variance))
    steps = SeasonalVar(basis, series.values, series.bounds, series.run_length, varying, form.lags)

    fit = steps.estimate()
    own = form.label(VarParameters(fit.coefficient, fit.swing, fit.phi, fit.root, None))

    def restate(stacked: Stacked) -> Labelled:
        sd_level = stacked("levels").std(axis=-2, ddof=1) if len(covariates.units) > 1 else None
        parameters = VarParameters(
            stacked("coefficient"), stacked("swing"), stacked("phi"), stacked("root"), sd_level
        )
        labelled = form.label(parameters) | {"sd": (("covariate",), stacked("sd"))}
        for name, period in form.periods.items():  # replicates stay on the estimate's turn
            dims, phase = labelled[name]
            labelled[name] = (dims, phase - period * np.round((phase - own[name][1]) / period))
        return labelled

    return Estimated(
        "two-step maximum likelihood and least squares",
        steps,
        fit,
        restate,
        _context(form, covariates, starts, series),
        bias_corrected=True,
    )
