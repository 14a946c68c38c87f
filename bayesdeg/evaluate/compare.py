"""Rank Bayesian fits, and set one beside its frequentist twin."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdeg.core.classical import ClassicalFit
from bayesdeg.core.comparison import Comparison, lives_side_by_side, side_by_side
from bayesdeg.core.fit import Fit
from bayesdeg.core.inference_data import LIFE_ALONE, OUTCOME, UNLIKE_TERMS, import_arviz, to_arviz

_INSTEAD = "Compare models of paths on held-out units with bayesdeg.backtest instead."


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same data by leave-one-out cross-validation, through ArviZ.

    Parameters
    ----------
    fits : dict
        Two or more Bayesian fits, by name.

    Returns
    -------
    DataFrame
        Best first: ``elpd`` and its ``se``; ``elpd_diff`` from the best and its ``se_diff``; the
        effective number of parameters ``p``; and ``high_pareto_k``, the number of points whose
        estimate is unreliable. ArviZ warns of those.

    Raises
    ------
    ValueError
        If the fits' pointwise terms are not of the same observations.
    """
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise TypeError("compare takes a dict of at least two Bayesian fits, by name.")
    first = next(iter(fits))
    reference = fits[first].observations
    for name, fit in fits.items():
        outcome = fit.observations
        if fit.record.prior_only:
            raise ValueError(f"{name!r} holds draws of the prior, which cannot be cross-validated.")
        if outcome.point == UNLIKE_TERMS:
            raise ValueError(
                f"The members of {name!r} do not agree on what one point is. {_INSTEAD}"
            )
        if outcome.point == LIFE_ALONE:
            raise ValueError(f"The log likelihood of {name!r} leaves its signals out. {_INSTEAD}")
        if outcome.point != reference.point:
            raise ValueError(
                f"One point is a {reference.point} in {first!r} but a {outcome.point} in {name!r}. "
                f"{_INSTEAD}"
            )
        if not (
            outcome.observed.equals(reference.observed)
            and outcome.conditions.equals(reference.conditions)
        ):
            raise ValueError(
                f"{first!r} and {name!r} do not score the same observations. {_INSTEAD}"
            )
    arviz = import_arviz()
    rows = {}
    terms = {}
    for name, fit in fits.items():
        groups = {
            "posterior": fit.arviz_draws()["posterior"],
            "log_likelihood": xr.Dataset({OUTCOME: fit.log_likelihood()}),
        }
        loo = arviz.loo(to_arviz(groups), pointwise=True)
        old = hasattr(loo, "loo_i")
        terms[name] = (loo.loo_i if old else loo.elpd_i).values.ravel()
        rows[name] = {"elpd": terms[name].sum(), "se": loo.se, "p": loo.p_loo if old else loo.p}
        rows[name]["high_pareto_k"] = int((loo.pareto_k > loo.good_k).sum())
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)
    gaps = pd.DataFrame(terms).rsub(terms[table.index[0]], axis=0)
    table.insert(2, "elpd_diff", gaps.sum())
    table.insert(3, "se_diff", gaps.std(ddof=0) * len(gaps) ** 0.5)
    return table.rename_axis("fit")


def compare_estimates(
    fit: Fit,
    classical: ClassicalFit,
    level: float = 0.95,
    *,
    threshold: Any = None,
    p: ArrayLike | None = None,
    **keywords: Any,
) -> Comparison:
    """Return one table of the Bayesian and the classical estimates, with ``plot()`` for a figure.

    Parameters whose meaning depends on a spline's knots are left out, as the two differ in them.
    So, with a warning, are those that a difference in the models' settings redefines. A classical
    phase is moved by whole periods to lie beside the posterior's.

    Parameters
    ----------
    fit, classical
        The results of a model's ``fit`` and ``fit_classical``.
    level : float
        The probability of the intervals.
    threshold : float or str, optional
        With it, the first rows are B10 and the median life.
    p : float or list of float, optional
        Other shares failed. For lifetimes, which need no threshold, this asks for those rows.
    **keywords
        Others of ``failure_time``, such as ``stress``.

    Returns
    -------
    DataFrame
        By quantity: ``estimate``, ``lower`` and ``upper``, and the same ending in ``_classical``.

    Raises
    ------
    ValueError
        If the data differ, or a setting such as ``transform``, ``distribution`` or ``effects``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> fleet, model = bd.datasets.simulate_exposure(seed=1), bd.CumulativeExposureModel()
    >>> fit = model.fit(fleet.lifetimes, fleet.covariates, seed=1)
    >>> classical = model.fit_classical(fleet.lifetimes, fleet.covariates, bootstrap=50, seed=1)
    >>> ax = bd.compare_estimates(fit, classical).plot()
    """
    if not (isinstance(fit, Fit) and isinstance(classical, ClassicalFit)):
        raise TypeError(
            "compare_estimates takes the results of fit and of fit_classical, in that order."
        )
    twin = classical.point
    if type(twin.model) is not type(fit.model) or twin.inputs != fit.inputs:
        raise ValueError("The two fits must be of the same kind of model and the same data.")
    table = side_by_side(fit, classical, level)
    if threshold is None and p is None and not keywords:
        return table
    asked = {"threshold": threshold, **keywords}
    lives = lives_side_by_side(fit, classical, asked, (0.1, 0.5) if p is None else p, level)
    return Comparison(pd.concat([lives, table]).rename_axis("quantity"))
