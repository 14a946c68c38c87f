"""A posterior beside the classical estimates of the same model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesdeg.core.outline import Section, Table
from bayesdeg.core.parameters import stem_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(pd.DataFrame):
    """The table that ``compare_estimates`` returns."""

    def plot(self, *, most: int = 20, ax: Axes | None = None) -> Axes:
        """Draw a forest plot, with each parameter relative to its posterior interval.

        Parameters
        ----------
        most : int
            How many parameters to show.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.evaluation import plot_forest

        return plot_forest(pd.DataFrame(self), most, ax)


def side_by_side(fit: Any, classical: Any, level: float) -> Comparison:
    """Join the two summaries, without the parameters that mean something else in each."""
    columns = ["estimate", "lower", "upper"]
    classical_table = classical.summary(level)[columns].add_suffix("_classical")
    table = fit.summary(level)[columns].join(classical_table, how="inner")
    return Comparison(table[[stem_of(name) not in fit.model.incomparable for name in table.index]])


def frequentist_section(fit: Any, bootstrap: int, level: float) -> Section:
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
    tables = [Table("Bayesian and classical estimates", table)]
    return Section("Frequentist comparison", [about], [figure], tables)
