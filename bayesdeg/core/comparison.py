"""A posterior beside the classical estimates of the same model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.core.parameters import stem_of
from bayesdeg.core.questions import Question
from bayesdeg.errors import listing, warn
from bayesdeg.priors import life_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The settings in which two compared fits may differ, each with the parameters whose meaning it
# changes. A difference in any other setting changes the model too much, and is refused.
_REDEFINED_BY: dict[str, tuple[str, ...]] = {
    "knots": (),
    "degree": (),
    "order": (),
    "batch_effect": (),
    "offset": (),
    "random_intercept": (),
    "random_slope": (),
    "trend": (),
    "random_rate": ("rate", "sigma"),
    "residual": ("sigma",),
    "components": ("sigma", "sd_residual"),
    "lags": ("phi", "sigma", "correlation"),
    "seasonal_variance": ("phi", "sigma", "sd"),
}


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
    columns, twin = ["estimate", "lower", "upper"], classical.point
    theirs = twin.definitions
    changed = [name for name, value in fit.definitions.items() if value != theirs[name]]
    refused = [name for name in changed if name not in _REDEFINED_BY]
    if refused:
        raise ValueError(
            f"The two models differ in {listing(refused)}, so their parameters cannot be compared. "
            "Fit both with the same settings."
        )
    classical_table = classical.summary(level)[columns].add_suffix("_classical")
    table = fit.summary(level)[columns].join(classical_table, how="inner")
    stems = table.index.map(stem_of)
    for stem, period in fit.periods.items():  # put both phases on the same turn of the circle
        rows = table[stems == stem]
        turns = ((rows["estimate_classical"] - rows["estimate"]) / period).round()
        table.loc[rows.index, classical_table.columns] = rows[classical_table.columns].sub(
            period * turns, axis=0
        )
    left_out = set(fit.model.incomparable)
    for setting in changed:
        redefined = [stem for stem in _REDEFINED_BY[setting] if stem in stems]
        if redefined:
            warn(
                f"The two models differ in {setting}, which changes the meaning of "
                f"{listing(redefined)}. The table leaves that out.",
                UserWarning,
            )
        left_out.update(redefined)
    return Comparison(table[~stems.isin(left_out)])


def lives_side_by_side(
    fit: Any, classical: Any, keywords: dict[str, Any], p: ArrayLike, level: float
) -> pd.DataFrame:
    """Join the two fits' quantiles of a new unit's life."""
    ours, theirs = (
        Question(one, keywords).ask("failure_time").quantile(p, level) for one in (fit, classical)
    )
    return ours.join(theirs.add_suffix("_classical")).rename(index=life_name)
