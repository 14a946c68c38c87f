"""The result of comparing plans. It imports no model, so the report can read it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlanComparison(pd.DataFrame):
    """The table of ``compare_plans``, which can draw itself."""

    _metadata = ["plans"]  # noqa: RUF012
    plans: dict[Any, pd.DataFrame]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each plan's precision, and any probability of demonstrating the target."""
        from bayesdeg.plots.planning import plot_plans

        return plot_plans(self, ax)
