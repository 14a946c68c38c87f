"""Rank Bayesian fits, and set one beside its frequentist twin."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from bayesdeg.errors import listing
from bayesdeg.models.arviz_bridge import import_arviz, to_arviz
from bayesdeg.models.classical_fit import ClassicalFit
from bayesdeg.models.fit import OUTCOME, Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INSTEAD = "Compare models of paths on held-out units with bayesdeg.backtest instead."


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same data by leave-one-out cross-validation, through ArviZ.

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
    (first, reference), *_ = fits.items()
    for name, fit in fits.items():
        if fit._prior_only:
            raise ValueError(f"{name!r} holds draws of the prior, which cannot be cross-validated.")
        if fit._point != reference._point:
            raise ValueError(
                f"One point is a {reference._point} in {first!r} but a {fit._point} in {name!r}. "
                f"{_INSTEAD}"
            )
        if not (
            fit._observed().equals(reference._observed())
            and fit._conditions().equals(reference._conditions())
        ):
            raise ValueError(
                f"{first!r} and {name!r} do not score the same observations. {_INSTEAD}"
            )
    arviz, rows, terms = import_arviz(), {}, {}
    for name, fit in fits.items():
        groups = {
            "posterior": fit._varying_posterior(),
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


class Comparison(pd.DataFrame):
    """The table that ``compare_estimates`` returns. ``plot()`` draws it as a forest plot."""

    def plot(self, *, most: int = 20, ax: Axes | None = None) -> Axes:
        """Draw the first ``most`` parameters, each relative to its posterior interval."""
        from bayesdeg.plots.evaluation import plot_forest

        return plot_forest(pd.DataFrame(self), most, ax)


def compare_estimates(fit: Fit, classical: ClassicalFit, level: float = 0.95) -> Comparison:
    """Return one table of the Bayesian and the classical estimates, with ``plot()`` for a figure.

    Parameters whose meaning depends on a spline's knots are left out, as the two differ in them.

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
    twin = classical._point
    if type(twin) is not type(fit) or not fit._observed().equals(twin._observed()):
        raise ValueError("The two fits must be of the same kind of model and the same data.")
    settings, theirs = fit.model._encode(), twin.model._encode()
    changed = [
        name
        for name in ("transform", "path", "acceleration")
        if settings.get(name) != theirs.get(name)
    ]
    if changed:
        raise ValueError(
            f"The two models differ in {listing(changed)}, so their parameters cannot be compared."
        )
    columns = ["estimate", "lower", "upper"]
    classical_table = classical.summary(level)[columns].add_suffix("_classical")
    table = fit.summary(level)[columns].join(classical_table, how="inner")
    return Comparison(
        table[[name.partition("[")[0] not in fit._own_parameters for name in table.index]]
    )
