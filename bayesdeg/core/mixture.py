"""What a fit offers if it is a weighted mixture of other fits."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesdeg.core import diagnostics as checks
from bayesdeg.core.checks import Check, faults, record_checks
from bayesdeg.core.fit import Fit
from bayesdeg.display import PARAMETERS, Printout
from bayesdeg.numerics.arrays import Floats, Ints


class MixtureFit(Fit[Any, Any]):
    """A fit whose model has ``members(record)``: each one's model and record, by name."""

    @property
    def candidates(self) -> pd.DataFrame:
        """Every candidate, the heaviest first.

        It has its ``weight``, its ``score`` on held-out cases, for which lower is better, and the
        ``coverage`` of its 90% intervals there.
        """
        table = pd.DataFrame.from_dict(self.record.run["candidates"], orient="tight")
        table = table.sort_values(["weight", "score"], ascending=[False, True])
        return table.rename_axis("candidate")

    @cached_property
    def members(self) -> dict[str, Any]:
        """The fits of the candidates that have a weight, under their names in ``candidates``."""
        members = self.model.members(self.record)
        return {label: model.restore(record) for label, (model, record) in members.items()}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the members' parameters.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By candidate and parameter, with the columns of ``Fit.summary``.
        """
        tables = {label: fit.summary(level) for label, fit in self.members.items()}
        return pd.concat(tables, names=["candidate"])

    def prior_summary(self) -> pd.DataFrame:
        """Return the members' priors.

        Returns
        -------
        DataFrame
            By candidate and parameter, with the columns of ``Fit.prior_summary``.
        """
        tables = {label: fit.prior_summary() for label, fit in self.members.items()}
        return pd.concat(tables, names=["candidate"])

    def prior_sensitivity(self, threshold: Any = None, **keywords: Any) -> pd.DataFrame:
        """Return how much each member owes to its priors.

        Parameters
        ----------
        threshold, **keywords
            As for ``Fit.prior_sensitivity``.

        Returns
        -------
        DataFrame
            By candidate and quantity, with the columns of ``Fit.prior_sensitivity``.
        """
        tables = {
            k: fit.prior_sensitivity(threshold, **keywords) for k, fit in self.members.items()
        }
        return pd.concat(tables, names=["candidate"])

    def as_priors(self, widen: float = 1.0) -> dict[str, Any]:
        """Refuse, as a mixture has no parameters of its own.

        Parameters
        ----------
        widen : float

        Returns
        -------
        dict
        """
        raise ValueError(
            "A mixture has no parameters to carry forward. Fit the earlier units and the new ones "
            "together, or use as_priors of a single model, such as a ParametricPathModel."
        )

    @cached_property
    def diagnostics(self) -> checks.Diagnostics:
        """The diagnostics of the member that did worst."""
        each = [fit.diagnostics for fit in self.members.values()]
        return min(each, key=lambda one: (one.ok, not one.is_rough, one.min_ess))

    def sampler_checks(self) -> list[Check]:
        """Check each member's run."""
        return [
            replace(check, finding=f"{label}: {check.finding}")
            for label, fit in self.members.items()
            for check in fit.sampler_checks()
        ]

    def printout(self) -> Printout:
        """Show the candidates' weights in place of parameters."""
        weights = self.candidates[["weight", "score", "coverage"]]
        return Printout(
            self._lines(), weights, layout=PARAMETERS | {"float_format": "{:.3g}".format}
        )

    def describe_run(self) -> str:
        """Say in a few words where the draws came from."""
        source = f"{len(self.members)} of the candidates"
        return f"{self.record.count} draws from {source}, on {self.engine}"

    def _lines(self) -> list[str]:
        is_approximate = any(fit.record.approximate for fit in self.members.values())
        kind = "a mixture of posteriors" + (", partly approximate" if is_approximate else "")
        return [
            f"{self.model.describe()}: {kind}",
            *self.describe(),
            f"{self.describe_run()}, seed {self.seed}",
            f"Diagnostics of the worst member {self.diagnostics}",
            *faults([*record_checks(self.record), *self.quick_checks()]),
            "Held-out scores and coverage of 90% intervals; candidates has more",
        ]


def share_out(weights: Floats, count: int) -> Ints:
    """Give each of this many draws to a candidate, in runs."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
