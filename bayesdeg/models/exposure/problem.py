"""Prepare lifetimes for exposure.stan, with a shortcut where it is accurate, and for ML."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import ndtri
from scipy.stats import qmc

from bayesdeg.classical.weighted_likelihood import WeightedLikelihood
from bayesdeg.conditions.groups import NO_POOLING, SD_GROUP
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import PriorTable, Scale
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.errors import DataError, listing
from bayesdeg.life.families import FAMILIES
from bayesdeg.models.exposure.likelihood import ExposedLives, Likelihood, Spells
from bayesdeg.numerics.arrays import Floats, Ints, Labelled, group_sums, spaced
from bayesdeg.numerics.seeds import stream
from bayesdeg.priors import Life

TOLERANCE = 0.02  # the most by which the shortcut may change the log likelihood of a draw
_TRIED = 30  # points on which a shortcut is chosen
_CHECKED = 20  # draws spread over the run, and as many of the most extreme
_FITTED_SDS = 6.0  # posterior standard deviations in which the shortcut is fitted
_MOST_TERMS = 130
_LOG_SIGMA_RANGE = (-9.0, 4.0)  # of the pilot
_LOG_RATE_STEP = 10.0  # about the most by which one of its strides changes a record's log rate
_MOST_STRIDES = 100


class ExposureProblem:
    """Stan's data, with or without the shortcut."""

    def __init__(
        self,
        lives: ExposedLives,
        table: PriorTable,
        use_likelihood: bool,
        belief: Life | None = None,
    ) -> None:
        self.lives, self._use_likelihood = lives, use_likelihood
        time, _, spread = lives.scales
        self._likelihood = lives.likelihood.standardised(*lives.scales)
        scales = {
            f"beta[{name}]": Scale(1 / sd) for name, sd in zip(lives.effects, spread, strict=True)
        }
        self._priors, self._stan_priors = table.choose(scales | {"scale": Scale(time)})
        contrasts = np.tile([0, SD_GROUP], (lives.width - len(spread), 1))
        self._stan_priors["prior_beta"] = np.vstack([self._stan_priors["prior_beta"], contrasts])
        self._has_quantile = belief is not None
        self._to_quantile: Floats = np.zeros(1 + lives.width)
        if belief is not None:
            del self._priors["scale"]
            self._stan_priors["prior_scale"] = Scale(time).to_stan(belief.lognormal)
            self._to_quantile = lives.to_quantile(belief)
        prior = np.vstack(
            [self._stan_priors[f"prior_{name}"] for name in ("sigma", "scale", "beta")]
        )
        prior[:2, 0] = np.log(prior[:2, 0])
        # The ratios suit a posterior that the data shape, and the plain values suit the prior.
        self._coupled = float(use_likelihood and self._likelihood.failures > 0 and belief is None)
        self._mode = prior[:, 0]
        self._covariance = np.diag(prior[:, 1] ** 2)
        if use_likelihood:
            self._mode, self._covariance = pilot_or_plain(
                partial(laplace, self._likelihood, prior, self._coupled, self._to_quantile),
                lambda: (np.zeros(len(prior)), np.eye(len(prior)) / 100),
            )

    def shortcut(self) -> Shortcut | None:
        """Return the cheapest polynomial that is accurate on the Laplace approximation."""
        if not (self._use_likelihood and self.lives.effects):
            return None
        noise = stream(0, "trial").standard_normal((400, len(self._mode)))
        free = self._mode + 1.3 * noise @ np.linalg.cholesky(self._covariance).T
        location, sigma, beta = from_free(free, self._coupled, self._to_quantile)
        middle = beta.mean(axis=0)
        covariance = np.atleast_2d(np.cov(beta.T))
        trial, exact = (location[:_TRIED], sigma[:_TRIED], beta[:_TRIED]), None
        for found in shortcuts(self._likelihood.spells, middle, covariance):
            exact = self._totals(*trial) if exact is None else exact
            if np.abs(self._totals(*trial, found) - exact).max() < TOLERANCE / 10:
                return found
        return None

    def error(self, shortcut: Shortcut, record: Record) -> float:
        """Return the most that the shortcut changed the log likelihood of a run's draws."""
        time = self.lives.scales[0]
        scale = record.column("scale")
        sigma = record.column("sigma")
        beta = self.lives.coefficients(record, scaled=True)
        far = np.linalg.norm((beta - shortcut.middle) @ shortcut.axes.T, axis=1)
        rows = np.union1d(spaced(len(far), _CHECKED), np.argsort(far)[-_CHECKED:])
        checked = np.log(scale / time)[rows], sigma[rows], beta[rows]
        return float(np.abs(self._totals(*checked, shortcut) - self._totals(*checked)).max())

    def _totals(
        self, location: Floats, sigma: Floats, beta: Floats, shortcut: Shortcut | None = None
    ) -> Floats:
        excess = None if shortcut is None else shortcut.excess(beta)
        return self._likelihood.terms(location, sigma, beta, excess).sum(axis=1)

    def problem(self, shortcut: Shortcut | None) -> Problem:
        """Assemble the data."""
        likelihood, lives = self._likelihood, self.lives
        spells = likelihood.spells
        width = lives.width
        context = lives.context
        pooling = NO_POOLING
        if lives.grouping is not None:
            pooling = lives.grouping.pooling(
                self._covariance * np.exp(2 * self._coupled * self._mode[0])
            )
            floor = xr.Dataset({"sd_group_floor": pooling["sd_group_floor"]})
            context = replace(context, constants=floor)
        exact = shortcut is None and spells.deviation.any()
        records = slice(None if exact else 0)
        used = shortcut or Shortcut(
            np.zeros(width), np.empty((0, width)), np.empty((0, 0), np.intp), np.empty((0, 0))
        )
        guess = self._mode.copy()
        root = np.linalg.cholesky(self._covariance)
        if self._use_likelihood and not (likelihood.failures or self._has_quantile):
            # Stan measures the scale otherwise.
            root = np.diag(np.sqrt(np.diag(self._covariance)))
            guess[1], root[1, 1] = 0.0, 1.0
        exactly = slice(likelihood.n_failed)
        stan_data = {
            "n_failed": likelihood.n_failed,
            "n_censored": likelihood.n_censored,
            "n_entered": likelihood.n_entered,
            "n_found": likelihood.n_found,
            "n": len(spells.time),
            "weight": likelihood.weight,
            "K": width,
            "log_time": np.log(spells.time),
            "mean_x": spells.mean,
            "x_at_failure": likelihood.weight[exactly] @ spells.last[exactly],
            "family": [int(name == lives.distribution) for name in FAMILIES],
            "n_records": len(spells.share[records]),
            "deviation": spells.deviation[records],
            "share": spells.share[records],
            "first_record": spells.bounds[records] + 1,
            "n_terms": len(used.powers),
            "n_axes": len(used.axes),
            **vars(used),
            "use_likelihood": int(self._use_likelihood),
            **self._stan_priors,
            **pooling,
            "guess": guess,
            "guess_root": root,
            "coupled": self._coupled,
            "has_quantile": int(self._has_quantile),
            "to_quantile": self._to_quantile,
        }
        return Problem(
            "exposure",
            stan_data,
            start=lambda rng: {"raw": rng.uniform(-2, 2, width + 2)},
            label=lives.label,
            context=context,
            priors=self._priors,
            target_accept=_target_accept(likelihood),
            approximation=None if shortcut is None else _CheckedShortcut(self, shortcut),
        )


@dataclass(frozen=True)
class _CheckedShortcut:
    """Lets the sampler fall back on the exact sum."""

    posed: ExposureProblem
    shortcut: Shortcut

    def error(self, record: Record) -> float | None:
        error = self.posed.error(self.shortcut, record)
        return error if error <= TOLERANCE else None

    def exact(self) -> Problem:
        return self.posed.problem(None)


def _target_accept(likelihood: Likelihood) -> float:
    """Ask for smaller steps where few failures, or few inspections, leave the posterior skewed."""
    failures = likelihood.failures
    if failures > 20 and likelihood.n_failed + likelihood.n_found > 20:
        return 0.85
    return 0.98 if failures > 5 else 0.997


def from_free(
    free: Floats, coupled: float, to_quantile: Floats | float = 0.0
) -> tuple[Floats, Floats, Floats]:
    """Turn exposure.stan's coordinates (draw, K + 2) into the log scale, sigma and beta."""
    rest = free[:, 1:] * np.exp(coupled * free[:, :1])
    sigma = np.exp(free[:, :1])
    shift = np.sum(np.hstack([sigma, rest[:, 1:]]) * to_quantile, axis=1, keepdims=True)
    return rest[:, :1] - shift, sigma, rest[:, 1:]


def laplace(
    likelihood: Likelihood, prior: Floats, coupled: float, to_quantile: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Return the mode and covariance in Stan's coordinates.

    ``prior`` has a row (mean, sd) for log sigma, the log scale and each coefficient.
    """
    spells = likelihood.spells
    size = len(prior)

    def loss_and_slope(point: Floats) -> tuple[float, Floats]:
        # One pass over the records gives the exposures and their slopes; the rest is cheap.
        beta = from_free(point[None], coupled)[2][0]
        weight = spells.share * np.exp(np.minimum(spells.deviation @ beta, 600))
        total = group_sums(weight, spells.bounds)
        slope = group_sums(spells.deviation * weight[:, None], spells.bounds) / total[:, None]
        points = point + 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        location, sigma, moved = from_free(points, coupled, to_quantile)
        terms = likelihood.terms(location, sigma, moved, np.log(total) + (moved - beta) @ slope.T)
        z = (
            np.hstack([points[:, :1], from_free(points, coupled)[0], moved]) - prior[:, 0]
        ) / prior[:, 1]
        loss = (z**2).sum(axis=1) / 2 - terms.sum(axis=1) - coupled * (size - 1) * points[:, 0]
        return float(loss[0]), (loss[1 : size + 1] - loss[size + 1 :]) / 2e-5

    # A rare value lies many standard deviations out, so a small step changes its rate hugely.
    extreme = np.abs(spells.mean).max(axis=0) + np.abs(spells.deviation).max(axis=0)
    mode = _descend(loss_and_slope, np.r_[1.0, 5.0, np.minimum(1.0, _LOG_RATE_STEP / extreme)])
    changes = [
        loss_and_slope(mode + step)[1] - loss_and_slope(mode - step)[1]
        for step in 1e-4 * np.eye(size)
    ]
    hessian = np.array(changes) / 2e-4
    check_finite(mode, hessian)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    covariance = vectors / np.maximum(values, 1e-2) @ vectors.T
    np.linalg.cholesky(covariance)  # which fails if rounding has made it singular
    return mode, covariance


def _descend(loss_and_slope: Callable[[Floats], tuple[float, Floats]], stride: Floats) -> Floats:
    """Find the minimum nearest to 0, by searching within one stride at a time.

    Far away, exposures are capped so that they do not overflow. The computed loss has false minima
    there, into which a free search can leap.
    """
    from scipy.optimize import Bounds, minimize

    point = np.zeros(len(stride))
    for _ in range(_MOST_STRIDES):
        low = point - stride
        high = point + stride
        low[0] = max(low[0], _LOG_SIGMA_RANGE[0])
        high[0] = min(high[0], _LOG_SIGMA_RANGE[1])
        found = minimize(
            loss_and_slope,
            point,
            jac=True,
            method="SLSQP",
            bounds=Bounds(low, high),
            options={"maxiter": 300},
        ).x
        if (np.abs(found - point) < 0.99 * stride).all():
            return found
        point = found
    raise FloatingPointError("it found no maximum")


@dataclass(frozen=True)
class Shortcut:
    """A polynomial in the coefficients that stands for the sum over each unit's records.

    It is the twin of the one in exposure.stan.
    """

    middle: Floats  # (covariate,)
    axes: Floats  # (axis, covariate)
    powers: Ints  # (term, axis)
    polynomial: Floats  # (spell, term)

    def excess(self, beta: Floats) -> Floats:
        """Approximate ``Spells.excess``."""
        return _terms((beta - self.middle) @ self.axes.T, self.powers) @ self.polynomial.T


def shortcuts(spells: Spells, middle: Floats, covariance: Floats) -> Iterator[Shortcut]:
    """Fit ever higher polynomials around a posterior, while they are quicker than the exact sum."""
    varying = np.flatnonzero(spells.deviation.any(axis=0))
    if not len(varying):
        return
    root = _FITTED_SDS * np.linalg.cholesky(covariance[np.ix_(varying, varying)])
    axes = np.zeros((len(varying), len(middle)))
    axes[:, varying] = np.linalg.inv(root)
    # Points spread like the posterior, but over twice as wide.
    halton = qmc.Halton(len(varying), scramble=False).random(4 * _MOST_TERMS + 17)[1:]
    places = ndtri(halton) * 2.2 / _FITTED_SDS
    beta = np.tile(middle, (len(places), 1))
    beta[:, varying] += places @ root.T
    excess = np.empty((0, len(spells.time)))
    for degree in (2, 3, 4, 6, 9):
        count = math.comb(len(varying) + degree, degree)
        if count > _MOST_TERMS or count * len(spells.time) > 3 * len(spells.share):
            return
        picks = itertools.combinations_with_replacement(range(len(varying) + 1), degree)
        powers = np.array([np.bincount(pick, minlength=len(varying) + 1)[1:] for pick in picks])
        excess = np.vstack([excess, spells.excess(beta[len(excess) : 4 * count + 16])])
        polynomial = np.linalg.pinv(_terms(places[: len(excess)], powers)) @ excess
        yield Shortcut(middle, axes, powers, polynomial.T)


def _terms(places: Floats, powers: Ints) -> Floats:
    return np.prod((2 * np.tanh(places / 2))[:, None, :] ** powers, axis=2)


def maximum_likelihood(lives: ExposedLives) -> Estimated:
    """Maximise the exact likelihood."""
    if not lives.lifetimes.failed.any():
        raise DataError("With no failures the likelihood has no maximum. Use fit, with priors.")
    groups = lives.lifetimes.by_group() if lives.grouping else {}
    if unfailed := [label for label, own in groups.items() if not own.failed.any()]:
        raise DataError(
            f"Group {listing(unfailed)} has no failure, so the likelihood has no maximum. Use fit."
        )
    scaled = lives.likelihood.standardised(*lives.scales)
    likelihood = WeightedLikelihood(
        partial(_log_likelihood, scaled),
        lives.spell_unit,
        np.r_[0.0, 1.0, np.zeros(lives.width)],
        "there are too few failures",
        lives.lifetimes.count if lives.lifetimes.is_grouped else None,
    )
    fit = likelihood.estimate()

    def restate(stacked: Stacked) -> Labelled:
        location, sigma, beta = from_free(stacked("point")[0], 1.0)
        return lives.label({"log_scale": location.T, "sigma": sigma.T, "beta": beta[None]})

    maximum = fit.log_likelihood - scaled.weight[: scaled.n_failed].sum() * np.log(lives.scales[0])
    return Estimated(
        "maximum likelihood",
        likelihood,
        fit,
        restate,
        lives.context,
        log_likelihood=maximum,
        aic=2 * (len(fit.point) - maximum),
    )


def _log_likelihood(likelihood: Likelihood, points: Floats) -> Floats:
    return likelihood.terms(*from_free(points, 1.0))
