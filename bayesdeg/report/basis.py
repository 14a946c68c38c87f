"""The part of the page that tells how the model was fitted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from bayesdeg.core import diagnostics as checks
from bayesdeg.core.checks import faults
from bayesdeg.core.comparison import side_by_side
from bayesdeg.core.contents import ReportTable, Section
from bayesdeg.core.sensitivity import prior_influence
from bayesdeg.errors import listing

_SWAYED = "Assumptions that were made before the data noticeably sway the fit."


@dataclass(frozen=True)
class Basis:
    """The part of a report that depends on how the model was fitted."""

    run: str  # the run in a few words
    checks: str  # the title of the predictive checks
    sections: list[Section]
    verdict: str  # on the computation, as the start of a sentence
    doubts: list[str]
    sound: bool = True
    cause: list[str] = field(default_factory=list)  # why it is not sound, and what to try


def basis_of(fit: Any, level: float, bootstrap: int | None) -> Basis:
    """Describe a fit's method, and with a ``bootstrap`` set the frequentist fit beside it."""
    if fit.record.classical:
        return _of_estimates(fit, level)
    return (_of_mixture if fit.record.members else _of_posterior)(fit, level, bootstrap)


def _of_posterior(fit: Any, level: float, bootstrap: int | None) -> Basis:
    influence = prior_influence(fit.record, fit.model.parameters())
    sections = [_priors_section(fit, influence), _diagnostics_section(fit, level)]
    if bootstrap is not None:
        sections.append(_frequentist_section(fit, bootstrap, level))
    # A spline's roughness is meant to lean on its prior.
    swayed = influence.index[influence > checks.INFLUENTIAL].drop("roughness", errors="ignore")
    doubts = [f"{_SWAYED} See prior_summary() for {listing(swayed)}."] if len(swayed) else []
    doubts += [checks.ROUGH] if fit.diagnostics.is_rough else []
    computation = "The computation"
    if fit.record.approximate:
        computation = "The computation, a quick Laplace approximation,"
    verdict, cause = f"{computation} passed its checks", []
    if fit.diagnostics.is_rough:
        verdict = f"{computation} is usable"
    if fit.record.prior_only:
        verdict = "These are draws of the prior: the data have not been used"
    elif not fit.diagnostics.ok:
        verdict = f"{computation} did not pass its checks"
        cause = faults(fit.sampler_checks())
    sound = fit.diagnostics.ok and not fit.record.prior_only
    return Basis(
        fit.describe_run(), "Posterior predictive checks", sections, verdict, doubts, sound, cause
    )


def _of_mixture(fit: Any, level: float, bootstrap: int | None) -> Basis:
    """Show the candidates, and then each member's priors and diagnostics."""
    if bootstrap is not None:
        fit.model.estimate(fit.data)  # which explains that there is none
    about = (
        "Each candidate made forecasts of data that it had not seen. Its score measures their "
        "error, so lower is better, and its coverage is that of 90% intervals."
    )
    table = fit.candidates
    each = {}
    left_out = [f"{label}: {note}" for label, note in table.get("note", {}).items() if note]
    shown = ReportTable("The candidates", table[["weight", "score", "coverage"]].round(3))
    sections = [Section("The models behind the answer", [about, *left_out], tables=[shown])]
    for label, member in fit.members.items():
        each[label] = _of_posterior(member, level, None)
        sections += [replace(s, title=f"{s.title}: {label}") for s in each[label].sections]
    worst = next(
        each[k] for k, member in fit.members.items() if member.diagnostics is fit.diagnostics
    )
    cause = [f"{label}: {text}" for label, basis in each.items() for text in basis.cause]
    doubts = [checks.ROUGH] if fit.diagnostics.is_rough else []
    return replace(worst, run=fit.describe_run(), sections=sections, doubts=doubts, cause=cause)


def _of_estimates(fit: Any, level: float) -> Basis:
    estimates = fit.record.brief(fit.summary(level)).dropna(axis=1, how="all")
    section = Section(
        "Estimates",
        [f"{fit.describe_intervals(level)}."],
        tables=[ReportTable("The main parameters", estimates)],
    )
    doubts = []
    if not fit.bootstrap:
        doubts.append("No bootstrap was run, so the estimates have no intervals.")
    if fit.failed:
        doubts.append(f"{fit.failed} bootstrap replicates failed: intervals may be too narrow.")
    doubts += fit.notes
    run = f"a classical fit by {fit.method}"
    return Basis(run, "Predictive checks", [section], f"This is {run}", doubts)


def _priors_section(fit: Any, influence: pd.Series) -> Section:
    about = (
        "Influence is how far the estimate would move, in posterior standard deviations, if "
        f"its prior counted twice. Below {checks.INFLUENTIAL} the data decide."
    )
    priors = fit.prior_summary().assign(influence=influence)
    table = ReportTable("Priors, in the data's units after any transform", priors)
    return Section("Priors and their influence", [about], tables=[table])


def _diagnostics_section(fit: Any, level: float) -> Section:
    ess = f"an effective sample size (ESS) of at least {checks.MIN_ESS}"
    wanted = f"no divergence, R-hat at most {checks.MAX_R_HAT} and {ess}"
    if fit.record.approximate:
        rough = f" ({checks.MAX_ROUGH_K} for a rough but usable one)" * fit.diagnostics.capped
        wanted = (
            f"a Pareto k, which measures the approximation's misfit, of at most "
            f"{checks.MAX_PARETO_K}{rough}, and {ess}"
        )
    about = f"There should be {wanted}. The result is {fit.diagnostics}."
    if fit.diagnostics.is_rough:
        about += f" {checks.ROUGH}"
    estimates = fit.record.brief(fit.summary(level)).round({"ess": 0, "r_hat": 3})
    table = ReportTable(f"The main parameters, with {100 * level:g}% intervals", estimates)
    return Section("Diagnostics", [about], tables=[table])


def _frequentist_section(fit: Any, bootstrap: int, level: float) -> Section:
    """Fit the same data classically, for a report."""
    classical = fit.model.fit_classical(
        *fit.inputs, bootstrap=bootstrap, seed=fit.seed, progress=False
    )
    about = (
        f"The classical fit is by {classical.method}. Of {bootstrap} bootstrap replicates, "
        f"{classical.failed} failed."
    )
    table = side_by_side(fit, classical, level)
    figure = ("Both estimates and their intervals.", lambda ax: table.plot(most=12, ax=ax))
    tables = [ReportTable("Bayesian and classical estimates", table)]
    return Section("Frequentist comparison", [about], [figure], tables)
