"""Prepare lifetimes for exposure.stan, and sample with a shortcut if it proves accurate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, Ints, spaced
from bayesdeg.data import Covariates, Lifetimes
from bayesdeg.data.histories import Histories, line_up, no_histories
from bayesdeg.errors import DataError, DataWarning, warn
from bayesdeg.life.families import FAMILIES
from bayesdeg.models.exposure.posterior import Likelihood, from_free, laplace
from bayesdeg.models.exposure.shortcut import Shortcut, build_shortcut
from bayesdeg.models.exposure.spells import spells_of
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.record import Record, saved_conditions
from bayesdeg.models.sampling import Labelled, Problem, SamplerOptions, solve
from bayesdeg.priors import Prior
from bayesdeg.seeds import stream

if TYPE_CHECKING:
    from bayesdeg.models.exposure.model import CumulativeExposureModel

TOLERANCE = 0.02  # the most by which the shortcut may change the log likelihood of a draw
_CHECKED = 100  # draws spread over the run, and as many of the most extreme
_FEW_FAILURES = 20  # with no more, the posterior is skewed and needs small steps


@dataclass(frozen=True)
class Setup:
    """The model with its checked data."""

    model: CumulativeExposureModel
    lifetimes: Lifetimes
    covariates: Covariates | None
    starts: Floats | None

    @cached_property
    def effects(self) -> dict[str, str]:
        """The form of each covariate's effect."""
        if self.model.effects is not None:
            return dict(self.model.effects)
        return dict.fromkeys(self.covariates.names if self.covariates else (), "linear")

    @cached_property
    def histories(self) -> Histories:
        """The units' records up to their ends."""
        lives = self.lifetimes
        if self.covariates is None:
            return no_histories(lives.time)
        return line_up(
            self.covariates._only(list(self.effects)), lives.units, lives.time, self.starts
        )

    @cached_property
    def spell_unit(self) -> Ints:
        """The unit of each spell. One that was never watched adds nothing to the likelihood."""
        lives = self.lifetimes
        watched = lives.time > lives.entry
        kinds = (lives.failed, watched & ~lives.failed, watched & (lives.entry > 0))
        return np.concatenate([np.flatnonzero(kind) for kind in kinds])

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood in the user's units."""
        lives, unit = self.lifetimes, self.spell_unit
        ended, failed = int(np.sum(lives.time > lives.entry)), int(lives.failed.sum())
        if not ended:
            raise DataError(f"No unit was watched for any time: check column {lives.time_name!r}.")
        until = np.r_[lives.time[unit[:ended]], lives.entry[unit[ended:]]]
        spells = spells_of(self.histories, self.effects, unit, until)
        return Likelihood(spells, failed, ended - failed, FAMILIES[self.model.distribution])

    @cached_property
    def scales(self) -> tuple[float, Floats, Floats]:
        """A typical time, and the covariates' mean and sd. Failures set the time if any."""
        spells, lives = self.likelihood.spells, self.lifetimes
        weight = spells.time / spells.time.sum()
        centre = weight @ spells.mean
        within = (np.repeat(weight, np.diff(spells.bounds)) * spells.share) @ spells.deviation**2
        spread = np.sqrt(weight @ (spells.mean - centre) ** 2 + within)
        for name, (low, high) in self.ranges.items():
            if low == high:
                raise DataError(
                    f"Column {name!r} is {low:g} throughout, so its effect cannot be told from "
                    "the scale of life. Leave it out of effects."
                )
        typical = np.log(lives.time[lives.failed] if lives.failed.any() else lives.time.max())
        return float(np.exp(np.mean(typical))), centre, spread

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each covariate's least and greatest record."""
        columns = self.histories.columns()
        return {
            name: (float(columns[name].min()), float(columns[name].max())) for name in self.effects
        }

    @property
    def saved(self) -> dict[str, Any]:
        """The coordinates, constants and data of a fit."""
        data = {"lifetimes": self.lifetimes._dataset()} | saved_conditions(
            self.covariates, self.starts
        )
        coords = {"covariate": list(self.effects)} if self.effects else {}
        return {"coords": coords, "constants": xr.Dataset(), "data": data}

    def label(self, draws: dict[str, Floats]) -> Labelled:
        """Restate scaled draws in the user's units."""
        time, centre, spread = self.scales
        log_scale = draws["log_scale"] + np.log(time)
        beta = draws.get("beta", np.empty((*log_scale.shape, 0))) / spread
        labelled: Labelled = {"mu": ((), log_scale + beta @ centre)}
        if len(spread):
            labelled["beta"] = (("covariate",), beta)
        return labelled | {"sigma": ((), draws["sigma"]), "scale": ((), np.exp(log_scale))}


class ExposureProblem:
    """Stan's data, with or without the shortcut."""

    def __init__(self, setup: Setup, use_likelihood: bool) -> None:
        self.setup, self._use_likelihood = setup, use_likelihood
        time, _, spread = setup.scales
        self._likelihood = setup.likelihood.standardised(*setup.scales)
        scales = {
            f"beta[{name}]": Scale(1 / sd) for name, sd in zip(setup.effects, spread, strict=True)
        }
        chosen = choose_priors(
            setup.model.priors, setup.model._slots(), scales | {"scale": Scale(time)}
        )
        self._priors: dict[str, Prior] = chosen[0]
        self._stan_priors = stan = chosen[1]
        prior = np.vstack([stan["prior_sigma"], stan["prior_scale"], stan["prior_beta"]])
        prior[:2, 0] = np.log(prior[:2, 0])
        # The ratios suit a posterior that the data shape, and the plain values suit the prior.
        self._coupled = float(use_likelihood and self._likelihood.n_failed > 0)
        self._mode, self._covariance = prior[:, 0], np.diag(prior[:, 1] ** 2)
        if use_likelihood:
            self._mode, self._covariance = laplace(self._likelihood, prior, self._coupled)

    def shortcut(self) -> Shortcut | None:
        """Return the cheapest polynomial that is accurate on the Laplace approximation."""
        if not (self._use_likelihood and self.setup.effects):
            return None
        noise = stream(0, "trial").standard_normal((400, len(self._mode)))
        free = self._mode + 1.3 * noise @ np.linalg.cholesky(self._covariance).T
        location, sigma, beta = from_free(free, self._coupled)
        covariance = np.atleast_2d(np.cov(beta.T))
        for degree in (2, 3, 4, 6, 9):
            found = build_shortcut(self._likelihood.spells, beta.mean(axis=0), covariance, degree)
            if (
                found is None
                or self._error(found, location[:30], sigma[:30], beta[:30]) < TOLERANCE / 10
            ):
                return found
        return None

    def solve(self, options: SamplerOptions) -> Record:
        """Sample, and sample again with the exact sum if the shortcut fails at the draws."""
        shortcut = self.shortcut()
        if shortcut is not None:
            record = solve(self.problem(shortcut), options)
            time, _, spread = self.setup.scales
            scale, sigma, beta = (
                record.posterior[name].values.reshape(record.posterior["sigma"].size, -1)
                for name in ("scale", "sigma", "beta")
            )
            far = np.linalg.norm((beta * spread - shortcut.middle) @ shortcut.axes.T, axis=1)
            rows = np.union1d(spaced(len(far), _CHECKED), np.argsort(far)[-_CHECKED:])
            error = self._error(
                shortcut, np.log(scale / time)[rows], sigma[rows], (beta * spread)[rows]
            )
            if error <= TOLERANCE:
                return replace(record, run=record.run | {"shortcut_error": error})
        return solve(self.problem(None), options)

    def _error(self, shortcut: Shortcut, location: Floats, sigma: Floats, beta: Floats) -> float:
        exact, quick = (
            self._likelihood.terms(location, sigma, beta, e) for e in (None, shortcut.excess(beta))
        )
        return float(np.abs((quick - exact).sum(axis=1)).max())

    def problem(self, shortcut: Shortcut | None) -> Problem:
        """Assemble the data."""
        likelihood, setup = self._likelihood, self.setup
        spells, width = likelihood.spells, len(setup.effects)
        exact = shortcut is None and spells.deviation.any()
        records = slice(None if exact else 0)
        used = shortcut or Shortcut(
            np.zeros(width), np.empty((0, width)), np.empty((0, 0), np.intp), np.empty((0, 0))
        )
        guess, root = self._mode.copy(), np.linalg.cholesky(self._covariance)
        if self._use_likelihood and not likelihood.n_failed:  # Stan measures the scale otherwise
            root = np.diag(np.sqrt(np.diag(self._covariance)))
            guess[1], root[1, 1] = 0.0, 1.0
        stan_data = {
            "n_failed": likelihood.n_failed,
            "n_censored": likelihood.n_censored,
            "n_entered": len(spells.time) - likelihood.n_failed - likelihood.n_censored,
            "K": width,
            "log_time": np.log(spells.time),
            "mean_x": spells.mean,
            "x_at_failure": spells.last[: likelihood.n_failed].sum(axis=0),
            "family": [int(name == setup.model.distribution) for name in FAMILIES],
            "n_records": len(spells.share[records]),
            "deviation": spells.deviation[records],
            "share": spells.share[records],
            "first_record": spells.bounds[records] + 1,
            "n_terms": len(used.powers),
            "n_axes": len(used.axes),
            **vars(used),
            "use_likelihood": int(self._use_likelihood),
            **self._stan_priors,
            "guess": guess,
            "guess_root": root,
            "coupled": self._coupled,
        }
        return Problem(
            "exposure",
            stan_data,
            start=lambda rng: {"raw": rng.uniform(-2, 2, width + 2)},
            label=setup.label,
            **setup.saved,
            priors=self._priors,
            target_accept=0.85 if likelihood.n_failed > _FEW_FAILURES else 0.98,
        )


def warn_of_few_failures(lifetimes: Lifetimes) -> None:
    """Say so if the data hardly bound life from above."""
    failures = int(lifetimes.failed.sum())
    if failures < 3:
        warn(
            f"The data have {failures or 'no'} failure{'' if failures == 1 else 's'}, so the prior "
            "is doing the work. See fit.prior_summary(), and give priors that you can defend.",
            DataWarning,
        )
