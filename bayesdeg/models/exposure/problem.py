"""Prepare lifetimes for exposure.stan, and sample with a shortcut if it proves accurate."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayesdeg.arrays import Floats, spaced
from bayesdeg.data import Lifetimes
from bayesdeg.errors import DataWarning, warn
from bayesdeg.life.families import FAMILIES
from bayesdeg.models.exposure.posterior import from_free, laplace
from bayesdeg.models.exposure.setup import Setup
from bayesdeg.models.exposure.shortcut import Shortcut, build_shortcut
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.record import Record
from bayesdeg.models.sampling import Problem, SamplerOptions, solve
from bayesdeg.priors import Prior
from bayesdeg.seeds import stream

if TYPE_CHECKING:
    pass

TOLERANCE = 0.02  # the most by which the shortcut may change the log likelihood of a draw
_CHECKED = 100  # draws spread over the run, and as many of the most extreme
_FEW_FAILURES = 20  # with no more, the posterior is skewed and needs small steps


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
