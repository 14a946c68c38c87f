"""A frequentist fit, which answers the same questions as a Bayesian one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayesdeg.errors import collecting_warnings
from bayesdeg.intervals import tails
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.models.fit import Fit
from bayesdeg.models.signal_fit import SignalFit

if TYPE_CHECKING:
    from bayesdeg.models.bootstrap import Estimated

# A Bayesian fit's methods that give a table of estimates with confidence intervals.
_TABLES = ["effect", "mean", "seasonal", "mttf", "thermal_index", "acceleration_factor"]


def _join(point: pd.DataFrame, replicates: pd.DataFrame | None) -> pd.DataFrame:
    """Take the estimate from one table and the interval from the other."""
    table = (point if replicates is None else replicates).assign(estimate=point["estimate"])
    if replicates is None:
        table[table.columns.intersection(["lower", "upper", "p_above"])] = np.nan
    return table


class ClassicalLife(LifeDistribution):
    """The plug-in distribution of life, with percentile bootstrap intervals."""

    def __init__(self, point: LifeDistribution, replicates: LifeDistribution | None) -> None:
        vars(self).update(vars(point))
        self._point, self._replicates = point, replicates
        self.horizon = min(point.horizon, (replicates or point).horizon)

    def quantile(self, p: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Return the age by which a share ``p`` of units has failed."""
        return self._both(lambda life: life.quantile(p, level))

    def mean(self, level: float = 0.95) -> pd.DataFrame:
        """Return the mean time to failure."""
        return self._both(lambda life: life.mean(level))

    def _probabilities(self, times: ArrayLike, level: float, failed: bool) -> pd.DataFrame:
        return self._both(lambda life: life._probabilities(times, level, failed))

    def _both(self, ask: Callable[[LifeDistribution], pd.DataFrame]) -> pd.DataFrame:
        return _join(ask(self._point), None if self._replicates is None else ask(self._replicates))


class ClassicalFit:
    """The result of a model's ``fit_classical``.

    Beside the methods here it has its Bayesian twin's tables, such as ``effect`` and ``mttf``.
    Intervals come from the bootstrap, and are NaN without one.

    Attributes
    ----------
    method : str
    bootstrap, failed : int
        How many replicates were run, and how many of them gave no estimate.
    log_likelihood : float or None
        Its maximum, for estimators that have one.
    selection : DataFrame or None
        The AIC of each set of knots that was tried.
    """

    def __init__(
        self, found: Estimated, point: Fit, replicates: Fit | None, bootstrap: int, failed: int
    ) -> None:
        self._point, self._replicates, self._corrected = point, replicates, found.bias_corrected
        self.model, self.seed, self.method = point.model, point.seed, found.method
        self.log_likelihood, self.selection = found.log_likelihood, found.selection
        self.bootstrap, self.failed = bootstrap, failed

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return each ``estimate``, with the bootstrap's ``sd``, ``lower`` and ``upper``."""
        (names, draws), ends = self._point._parameters, ndtri(tails(level))
        table = pd.DataFrame({"estimate": draws[0, 0]}, names).assign(
            sd=np.nan, lower=np.nan, upper=np.nan
        )
        if self._replicates is not None:
            for name, values in zip(names, self._replicates._parameters[1][0].T, strict=True):
                if "unit" in self._point._record.posterior[name.partition("[")[0]].dims:
                    continue  # a replicate's units are new ones
                below = (
                    np.sum(np.sign(table.at[name, "estimate"] - values)) / (len(values) + 1) + 1
                ) / 2
                shares = ndtr(2 * self._corrected * ndtri(below) + ends)
                table.loc[name, ["sd", "lower", "upper"]] = [
                    values.std(ddof=1),
                    *np.quantile(values, shares),
                ]
        return table

    def failure_time(self, *args: Any, **keywords: Any) -> LifeDistribution:
        """Return the life distribution of a new unit, with the Bayesian fit's arguments."""
        return ClassicalLife(*self._ask("failure_time", args, keywords))

    def remaining_life(self, *args: Any, **keywords: Any) -> RemainingLife:
        """Return plug-in predictions, which ignore the estimates' uncertainty."""
        return self._plug_in("remaining_life", args, keywords)

    def predict_level(self, *args: Any, **keywords: Any) -> pd.DataFrame:
        """Return a path, with a confidence band for ADDT and else a plug-in interval."""
        if "stress" in keywords:
            return _join(*self._ask("predict_level", args, keywords))
        return self._plug_in("predict_level", args, keywords)

    def __getattr__(self, name: str) -> Any:
        if name == "data":
            return self._point.data
        if name not in _TABLES or not hasattr(self._point, name):
            raise AttributeError(f"A classical fit of this model has no {name!r}.")
        return lambda *args, **keywords: _join(*self._ask(name, args, keywords))

    def __repr__(self) -> str:
        table = self._point._brief(self.summary()).dropna(axis=1, how="all")
        kind = "bias-corrected" if self._corrected else "percentile"
        note = (
            f"95% {kind} intervals from {self.bootstrap} bootstrap replicates, of which "
            f"{self.failed} failed"
        )
        lines = [
            f"{self.model._describe()}: {self.method}",
            note if self.bootstrap else "No bootstrap was run",
        ]
        return "\n".join([*lines, table.to_string(float_format="{:.4g}".format, index_names=False)])

    def _plug_in(self, name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        """Ask about units. Fitted ones are updated as new ones, to give them a spread."""
        if isinstance(self._point, SignalFit) and len(args) < 2 and keywords.get("units") is None:
            keywords["units"] = self._point.data
        return self._call(self._point, name, args, keywords)

    def _ask(self, name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, Any]:
        """Put one question to the point estimate and to the replicates."""
        point = self._call(self._point, name, args, keywords)
        if self._replicates is None:
            return point, None
        with collecting_warnings():  # the point estimate has given them already
            return point, self._call(self._replicates, name, args, keywords)

    def _call(self, fit: Fit, name: str, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if not hasattr(fit, name):
            raise AttributeError(f"A fit of {type(self.model).__name__} has no {name!r}.")
        future = keywords.get("future")
        if isinstance(future, ClassicalFit):
            twin = future._point if fit is self._point else future._replicates or future._point
            keywords = keywords | {"future": twin}
        return getattr(fit, name)(*args, **keywords)
