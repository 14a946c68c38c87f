"""The page's account of the data, the fit and its checks."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayesdeg.evaluate.compare import compare_estimates
from bayesdeg.models.addt import ADDTFit
from bayesdeg.models.covariates import CovariateFit
from bayesdeg.models.exposure import ExposureFit
from bayesdeg.models.fpca import FPCAFit
from bayesdeg.models.frailty import FrailtyFit
from bayesdeg.models.general_path import GeneralPathFit
from bayesdeg.models.path_fit import PathFit
from bayesdeg.priors import LogNormal
from bayesdeg.report.blocks import Section

INFLUENTIAL = 0.25  # posterior standard deviations
_RUNS = 0.3  # correlation of neighbouring residuals


def data_section(fit: Any) -> Section:
    """Show the data as they were read."""
    section = Section("The data as read", [f"{line}." for line in fit._describe_data()])
    section.tabulate("Check these against your file", fit.data.to_frame(), index=False, most=8)
    if getattr(fit, "covariates", None) is not None:
        section.tabulate("Covariates", fit.covariates.to_frame(), index=False, most=5)
    return section


def fitted_section(fit: Any, threshold: Any, level: float) -> Section:
    """Draw the fit beside the data."""
    section = Section("The fitted model")
    if isinstance(fit, CovariateFit):
        for name in fit.data.names:
            section.draw(f"{name} and its fitted mean.", fit.plot, name, level=level)
    elif isinstance(fit, ExposureFit):
        section.draw("The points should follow the line.", fit.plot, level=level)
    else:
        section.draw("The measurements and the fitted paths.", fit.plot, threshold, level=level)
    if isinstance(fit, FrailtyFit | ADDTFit):
        section.draw(
            "On one clock, all measurements should follow one curve.",
            fit.plot_baseline,
            level=level,
        )
    elif isinstance(fit, FPCAFit):
        section.draw(
            "The ways in which units differ, with their shares of the variance.",
            fit.plot_components,
        )
    elif isinstance(fit, GeneralPathFit):
        for name in fit.covariates.names:
            section.draw(f"What {name} adds to the rate.", fit.plot_effect, name, level=level)
    return section


def checks_section(fit: Any, level: float) -> Section:
    """Compare data simulated from the fit with the real ones."""
    section = Section(
        "Posterior predictive checks",
        ["Data simulated from the fit should look like the real data."],
    )
    section.draw("The data beside what the model expects.", fit.plot_predictive, level=level)
    if not isinstance(fit, ExposureFit):
        section.draw("The residuals should show no pattern.", fit.plot_residuals)
    return section


def misfit(fit: Any) -> list[str]:
    """Say in words where the residuals contradict the model."""
    if not isinstance(fit, PathFit) or fit._noise.sd.any():
        return []
    table = fit.residuals()
    pairs = table["unit"].to_numpy()[1:] == table["unit"].to_numpy()[:-1]
    residual = table["residual"].to_numpy()
    runs = (
        float(np.mean((residual[1:] * residual[:-1])[pairs]) / np.mean(residual**2))
        if pairs.sum() > 20
        else 0.0
    )
    if runs < _RUNS:
        return []
    return [
        f"Each unit's readings stray from its path in runs (correlation {runs:.2f}), so the "
        "intervals for single units are probably too narrow. A backtest measures by how much."
    ]


def prior_table(fit: Any) -> pd.DataFrame:
    """List the priors, with how far doubling each one's weight would move its own parameter."""
    table, (names, draws), densities = fit.prior_summary(), fit._parameters, fit._log_prior()
    shifts = {}
    for name in table.index:
        values = draws[:, :, names.get_loc(name)].ravel()
        density = densities[name.partition("[")[0]].values.ravel()
        if isinstance(fit._record.priors[name], LogNormal):  # weighed on the log scale
            density = density + np.log(values)
        # Ranks keep a long tail from deciding the answer.
        ranks = pd.Series(values).rank().to_numpy()
        shifts[name] = abs(np.cov(ranks, density)[0, 1]) / ranks.std()
    return table.assign(influence=pd.Series(shifts).round(2))


def priors_section(table: pd.DataFrame) -> Section:
    """Show the priors and their influence."""
    about = (
        "Influence is how far the estimate would move, in posterior standard deviations, if its "
        f"prior counted twice. Below {INFLUENTIAL} the data decide."
    )
    section = Section("Priors and their influence", [about])
    section.tabulate("Priors, in the data's units after any transform", table)
    return section


def diagnostics_section(fit: Any, level: float) -> Section:
    """Show the sampler's checks and the estimates."""
    rule = (
        "There should be no divergence, R-hat at most 1.01 and an effective sample size (ESS) of "
        "at least 400."
    )
    section = Section("Diagnostics", [f"{rule} The result is {fit.diagnostics}."])
    table = fit._brief(fit.summary(level)).round({"ess": 0, "r_hat": 3})
    section.tabulate(f"The main parameters, with {100 * level:g}% intervals", table)
    return section


def classical_section(fit: Any, bootstrap: int, level: float) -> Section:
    """Set the paper's own estimator beside the posterior."""
    classical = fit.model.fit_classical(
        *fit._inputs(), bootstrap=bootstrap, seed=fit.seed, progress=False
    )
    about = (
        f"The classical fit is by {classical.method}. Of {bootstrap} bootstrap replicates, "
        f"{classical.failed} failed."
    )
    section = Section("Frequentist comparison", [about])
    table = compare_estimates(fit, classical, level)
    section.draw("Both estimates and their intervals.", table.plot, most=12)
    section.tabulate("Bayesian and classical estimates", table)
    return section
