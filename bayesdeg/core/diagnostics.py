"""Whether a posterior can be trusted: the sampler's checks, and the weight of the priors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.core.parameters import Parameter, log_density, stem_of
from bayesdeg.core.record import Record
from bayesdeg.engine.interface import MAX_TREE_DEPTH
from bayesdeg.errors import counted
from bayesdeg.numerics.arrays import Floats, Ints

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_PARETO_K = 0.7
MAX_ROUGH_K = 1.5  # of capped weights
INFLUENTIAL = 0.25  # posterior standard deviations
ROUGH = (
    "The state-space model's posterior is a rough approximation here. In simulations its life "
    "intervals mostly held all the same, but those of its own parameters may be too narrow."
)


@dataclass(frozen=True)
class Diagnostics:
    """Checks of a sampler run, over every parameter in ``fit.summary()``.

    Attributes
    ----------
    divergences : int
        Draws at which the sampler lost the posterior. There should be none.
    max_r_hat : float
        The largest rank-normalised split R-hat. It should be at most 1.01.
    min_ess : float
        The smallest effective sample size, bulk or tail. It should be at least 400.
        For "laplace" it is taken at the ends of 95% intervals, and ``weights_ess`` is what must be.
    tree_depth_hits : int
        Draws whose trajectory was cut short. They cost time but bias nothing.
    method : str
        "nuts" or "laplace". The latter has no chains, and so no divergences and no R-hat.
    pareto_k : float or None
        For "laplace": how heavy the tail of the importance weights is. It should be at most 0.7.
    capped : bool
        Whether heavy weights are capped, as for ``StateSpaceModel``. A Pareto k up to 1.5 then
        makes the posterior rough, which its life intervals are known to bear, and is no failure.
    weights_ess : float or None
        For "laplace": the effective number of draws over all. It should be at least 400.
    """

    divergences: int
    max_r_hat: float
    min_ess: float
    tree_depth_hits: int
    method: str = "nuts"
    pareto_k: float | None = None
    capped: bool = False
    weights_ess: float | None = None

    @property
    def is_rough(self) -> bool:
        """Whether capped weights stand in for ones that were too uneven to use."""
        return self.capped and MAX_PARETO_K < (self.pareto_k or 0) <= MAX_ROUGH_K

    @property
    def ok(self) -> bool:
        """Whether every figure is as it should be."""
        if self.pareto_k is not None:
            is_enough = (self.weights_ess or 0) >= MIN_ESS
            return is_enough and self.pareto_k <= (MAX_ROUGH_K if self.capped else MAX_PARETO_K)
        return not self.divergences and self.max_r_hat <= MAX_R_HAT and self.min_ess >= MIN_ESS

    def __str__(self) -> str:
        verdict = ("ok, but rough" if self.is_rough else "ok") if self.ok else "NOT OK"
        if self.pareto_k is not None:
            return (
                f"{verdict}: Laplace approximation, Pareto k {self.pareto_k:.2f}, "
                f"ESS {self.weights_ess:.0f}, and {self.min_ess:.0f} at the least sure interval end"
            )
        return (
            f"{verdict}: {counted(self.divergences, 'divergence')}, "
            f"largest R-hat {self.max_r_hat:.3f}, smallest ESS {self.min_ess:.0f}"
        )


def mixing(draws: Floats) -> tuple[Floats, Floats]:
    """Return ESS and R-hat of (chain, draw, parameter). A fixed parameter has neither."""
    from arviz_stats.base import array_stats

    ess, r_hat = np.full((2, draws.shape[2]), np.nan)
    free = np.ptp(draws, axis=(0, 1)) > 0
    if free.any():
        values, axes = draws[:, :, free], {"chain_axis": 0, "draw_axis": 1}
        # ArviZ wants two chains for R-hat, so a single one is compared with itself.
        half = values.shape[1] // 2
        chains = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half, -1)
        with np.errstate(invalid="ignore", divide="ignore"):
            bulk = array_stats.ess(values, method="bulk", **axes)
            tail = array_stats.ess(values, method="tail", prob=(0.05, 0.95), **axes)
            ess[free] = np.fmin(bulk, tail)
            r_hat[free] = array_stats.rhat(chains, **axes)
    return ess, r_hat


def weighted_ess(draws: Floats, counts: Ints) -> Floats:
    """Return the smallest ESS, of the median and a 95% interval's ends, of (draw, parameter).

    Each draw was resampled so many times. Heavy weights tend to lie in the tails, so the ends of an
    interval are less sure than the weights' own ESS says. This is the usual variance of a
    self-normalised estimate (Owen 2013, chapter 9), for the share below each quantile.
    """
    weights = counts / counts.sum()
    ess = np.full(draws.shape[1], 1 / np.sum(weights**2))
    for p in (0.025, 0.5, 0.975):
        quantile = np.quantile(draws, p, axis=0, weights=weights, method="inverted_cdf")
        beyond = draws <= quantile if p < 0.5 else draws >= quantile
        share = weights @ beyond
        with np.errstate(invalid="ignore", divide="ignore"):
            ess = np.fmin(ess, share * (1 - share) / (weights**2 @ (beyond - share) ** 2))
    return np.where(np.ptp(draws, axis=0) > 0, ess, np.nan)


def mixing_table(record: Record) -> pd.DataFrame:
    """Return each parameter's ``ess`` and ``r_hat``. Weighted draws have no chains to compare."""
    names, draws = record.elements
    if record.approximate:
        log_densities = record.sample_stats["lp"].values.ravel()
        firsts = np.flatnonzero(np.diff(log_densities, prepend=np.nan))  # copies lie side by side
        distinct = draws.reshape(len(log_densities), -1)[firsts]
        ess = weighted_ess(distinct, np.diff(firsts, append=len(log_densities)))
        return pd.DataFrame({"ess": ess, "r_hat": np.nan}, index=names)
    ess, r_hat = mixing(draws)
    return pd.DataFrame({"ess": ess, "r_hat": r_hat}, index=names)


def diagnose(table: pd.DataFrame, record: Record) -> Diagnostics:
    """Reduce a ``mixing_table``, and the sampler's statistics, to the worst."""
    if record.approximate:
        run = record.run
        min_ess = float(table["ess"].min())
        return Diagnostics(
            0, np.nan, min_ess, 0, "laplace", run["pareto_k"], "capped" in run, run["ess"]
        )
    sample_stats = record.sample_stats
    return Diagnostics(
        divergences=int(sample_stats["diverging"].sum()),
        max_r_hat=float(table["r_hat"].max()),
        min_ess=float(table["ess"].min()),
        tree_depth_hits=int((sample_stats["tree_depth"] >= MAX_TREE_DEPTH).sum()),
    )


def advice(found: Diagnostics, table: pd.DataFrame) -> tuple[str, str]:
    """Say what is wrong with a run, and what to try."""
    findings = ["The draws may not represent the posterior."]
    if found.pareto_k is not None:
        findings.append(
            f"The Laplace approximation has a Pareto k of {found.pareto_k:.2f} (the limit is "
            f"{MAX_ROUGH_K if found.capped else MAX_PARETO_K}), and an effective sample size (ESS) "
            f"of {found.weights_ess:.0f} (the aim is {MIN_ESS})."
        )
        remedy = "Try more draws, or fit" if found.capped else "Fit"
        return " ".join(findings), f"{remedy} with method='nuts', which is slower and exact."
    remedies = []
    if found.divergences:
        verb = "was" if found.divergences == 1 else "were"
        findings.append(f"There {verb} {counted(found.divergences, 'divergence')}.")
        remedies.append(
            "Try target_accept=0.99, and give tighter priors to what the data say little about."
        )
    if found.max_r_hat > MAX_R_HAT:
        findings.append(
            f"R-hat is {found.max_r_hat:.3f} for {table['r_hat'].idxmax()} (the limit is "
            f"{MAX_R_HAT}), so the chains disagree."
        )
        remedies.append("Try a longer warmup.")
    if found.min_ess < MIN_ESS:
        findings.append(
            f"The effective sample size (ESS) is {found.min_ess:.0f} for {table['ess'].idxmin()} "
            f"(the aim is {MIN_ESS})."
        )
    if found.max_r_hat > MAX_R_HAT or found.min_ess < MIN_ESS:
        remedies.append("Try more draws.")
    remedies.append("If that does not help, check with fit.plot() that the model suits the data.")
    return " ".join(findings), " ".join(remedies)


def log_prior(record: Record, parameters: Mapping[str, Parameter]) -> xr.Dataset:
    """Evaluate the named priors at each draw. A vector's elements are summed."""
    names, draws = record.elements
    terms: dict[str, Floats] = {}
    for name, prior in record.priors.items():
        stem = stem_of(name)
        density = log_density(prior, parameters[stem].positive, draws[:, :, names.get_loc(name)])
        terms[stem] = terms.get(stem, 0.0) + density
    variables = {stem: (("chain", "draw"), values) for stem, values in terms.items()}
    return xr.Dataset(variables, coords=record.sample_stats.coords)
