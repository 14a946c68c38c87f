"""What every fitted model offers."""

from __future__ import annotations

import html
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.arrays import Floats, Ints, check_size, spaced
from bayesdeg.errors import ConvergenceWarning, check_count, counted, warn
from bayesdeg.files import PathLike
from bayesdeg.intervals import interval_table
from bayesdeg.models.arviz_bridge import to_arviz
from bayesdeg.models.diagnostics import Diagnostics, advice, diagnose, mixing
from bayesdeg.models.model import Model
from bayesdeg.models.prior_table import log_density
from bayesdeg.models.record import Record
from bayesdeg.models.sampling import Problem, SamplerOptions, check_options, solve
from bayesdeg.models.storage import write_record
from bayesdeg.priors import Normal
from bayesdeg.seeds import stream

OUTCOME = "y"  # the one name in observed_data, posterior_predictive and log_likelihood

_MOST_BYTES = 400e6


class Fit(ABC):
    """A model's posterior draws, with the data that they came from.

    A model's ``fit`` method and ``bayesdeg.load`` make it. It needs no Stan engine.

    Attributes
    ----------
    model
        The settings that were fitted.
    seed : int
        Fixes the draws and every prediction. It is chosen and kept if none was given.
    engine : str
        The engine that sampled.
    versions : dict
        The versions of bayesdeg and of the engine at that time.
    """

    _point: ClassVar[str]  # what one term of the log likelihood is
    _own_parameters: ClassVar[tuple[str, ...]] = ()  # tied to this fit's knots or units

    def __init__(self, model: Model, record: Record) -> None:
        self.model, self._record = model, record
        self.seed: int = record.run["seed"]
        self.engine: str = record.run["engine"]
        self.versions: dict[str, str] = dict(record.run["versions"])
        self._prior_only: bool = record.run["prior_only"]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each parameter, in the data's units after any transform.

        The columns are ``estimate`` (the median), ``sd``, ``lower``, ``upper``, ``ess`` (the
        smaller of bulk and tail) and ``r_hat``. A parameter that the data fix has neither.
        """
        names, draws = self._parameters
        pooled = draws.reshape(-1, len(names))
        table = interval_table(pooled, names, level)
        table.insert(1, "sd", (pooled - pooled[0]).std(axis=0, ddof=1))
        return table.join(self._mixing)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Checks of the sampler: ``ok``, ``divergences``, ``max_r_hat`` and ``min_ess``."""
        return diagnose(self._mixing, self._record.sample_stats)

    def prior_summary(self) -> pd.DataFrame:
        """Return the priors that were used, in the data's units after any transform."""
        slots, rows = self.model._slots(), {}
        for name, prior in self._record.priors.items():
            stem = name.partition("[")[0]
            cut = ", above 0" if slots[stem].positive and isinstance(prior, Normal) else ""
            source = "user" if {name, stem} & set(self.model.priors) else "default"
            rows[name] = (f"{prior}{cut}", source, slots[stem].meaning)
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "source", "meaning"])
        return table.rename_axis("parameter")

    def posterior_predictive(self) -> xr.DataArray:
        """Simulate the data again from each draw, in the measured units.

        On the result of ``model.prior_predictive`` these are draws from the prior.
        """
        self._check_pointwise("simulation")
        return self._by_point(self._replicate(self._stream("replicate")))

    def log_likelihood(self) -> xr.DataArray:
        """Return each draw's log density of each data point, in the measured units."""
        self._check_pointwise("log likelihood")
        return self._by_point(self._log_likelihood()).assign_attrs(point=self._point)

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ wants them. It is built on first use.

        Predictive draws and the pointwise log likelihood are left out, with a warning, if
        each would pass 400 MB. Their own methods still give them.
        """
        record, observed = self._record, self._observed()
        draws = record.posterior.copy(deep=True).assign_attrs(inference_library="bayesdeg")
        groups = {"observed_data": observed.to_dataset(name=OUTCOME)}
        size = 8 * observed.size * self._count
        if size > _MOST_BYTES:
            warn(
                f"idata leaves out the predictive draws and the log likelihood, which need "
                f"{size / 1e9:.1f} GB each. Fit with fewer draws, or call "
                "fit.posterior_predictive() and fit.log_likelihood().",
                UserWarning,
            )
        elif self._prior_only:
            groups["prior_predictive"] = self.posterior_predictive().to_dataset()
        else:
            groups["posterior_predictive"] = self.posterior_predictive().to_dataset()
            groups["log_likelihood"] = xr.Dataset(
                {OUTCOME: self.log_likelihood()}, attrs={"point": self._point}
            )
        statistics = record.sample_stats.copy(deep=True)
        if self._prior_only:
            return to_arviz(groups | {"prior": draws, "sample_stats_prior": statistics})
        fixed = [name for name in draws if name not in self._varying_posterior()]
        constant = draws[fixed].isel(chain=0, draw=0, drop=True, missing_dims="ignore")
        groups |= {
            "posterior": draws.drop_vars(fixed),
            "sample_stats": statistics,
            "log_prior": self._log_prior(),
            "constant_data": xr.merge([self._conditions(), constant], combine_attrs="drop"),
        }
        return to_arviz(groups)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which ``bayesdeg.load`` opens. A failure leaves ``path`` as is."""
        write_record(path, type(self.model).__name__, self.model._encode(), self._record)

    def report(
        self,
        path: PathLike,
        threshold: Any = None,
        *,
        level: float = 0.95,
        title: str | None = None,
        bootstrap: int | None = None,
        **keywords: Any,
    ) -> None:
        """Write one HTML page that works offline: the answers, their checks, and their basis.

        Parameters
        ----------
        path : path
        threshold : float, str or callable
            Needed by every model of a measured value.
        level : float
        title : str, optional
        bootstrap : int, optional
            Add the frequentist fit, with this many replicates; 0 gives estimates alone.
        **keywords
            Those of the fit's predictions, such as ``units``, ``future``, ``stress`` and ``life``.
        """
        from bayesdeg.report import write_report

        write_report(self, path, {"threshold": threshold, **keywords}, level, title, bootstrap)

    def __repr__(self) -> str:
        return "\n".join([*self._heading(), self._brief(self.summary()).to_string(**_FORMAT)])

    def _repr_html_(self) -> str:
        title, *rest = map(html.escape, self._heading())
        heading = "<br>".join([f"<strong>{title}</strong>", *rest])
        table = self._brief(self.summary()).to_html(border=0, **_FORMAT)
        return f"<div><p>{heading}</p>{table}</div>"

    # What a model supplies.

    @property
    @abstractmethod
    def data(self) -> Any:
        """The data that were fitted."""

    @abstractmethod
    def _describe_data(self) -> list[str]:
        """Say in a line or two what was fitted."""

    @abstractmethod
    def _observed(self) -> xr.DataArray:
        """Return the outcome."""

    @abstractmethod
    def _conditions(self) -> xr.Dataset:
        """Return the rest of the data, such as times."""

    @abstractmethod
    def _replicate(self, rng: np.random.Generator) -> Floats:
        """Simulate the outcome: (draw, point)."""

    @abstractmethod
    def _log_likelihood(self) -> Floats:
        """Return the log density of the measured outcome: (draw, point)."""

    def _inputs(self) -> tuple[Any, ...]:
        """Return the arguments that fit the same data again."""
        return (self.data,)

    def _doubts(self) -> list[str]:
        """Name weaknesses of the data that a report should repeat."""
        return []

    # What a model can use.

    @classmethod
    def _sample(cls, model: Model, pose: Callable[[], Problem], options: SamplerOptions) -> Self:
        """Check the options before any pilot fit, then pose the problem and sample it."""
        options = check_options(options)
        return cls(model, solve(pose(), options))._checked()

    def _checked(self) -> Self:
        """Warn if the sampler did badly."""
        if not self.diagnostics.ok:
            warn(advice(self.diagnostics, self._mixing), ConvergenceWarning)
        return self

    def _draws(self, name: str) -> Floats:
        """Return a variable with its chains joined: (draw, ...)."""
        values = self._record.posterior[name].values
        return values.reshape(-1, *values.shape[2:])

    @property
    def _count(self) -> int:
        """The number of draws in all chains."""
        return self._record.posterior.sizes["chain"] * self._record.posterior.sizes["draw"]

    def _varying_posterior(self) -> xr.Dataset:
        """Leave out parameters that the data fix, on which ArviZ's plots and R-hat fail."""
        draws = self._record.posterior
        return draws[[name for name in draws if np.ptp(draws[name].values)]]

    def _picked(self, draws: int) -> Ints:
        """Spread at most this many draws over the chains."""
        check_count("draws", draws, 1)
        return spaced(self._count, draws)

    def _log_prior(self) -> xr.Dataset:
        """Evaluate the named priors. A vector's elements are summed."""
        slots, (names, draws) = self.model._slots(), self._parameters
        terms: dict[str, Floats] = {}
        for name, prior in self._record.priors.items():
            stem = name.partition("[")[0]
            density = log_density(prior, slots[stem].positive, draws[:, :, names.get_loc(name)])
            terms[stem] = terms.get(stem, 0.0) + density
        index = self._record.sample_stats.coords
        return xr.Dataset({k: (("chain", "draw"), v) for k, v in terms.items()}, coords=index)

    def _stream(self, *purpose: str) -> np.random.Generator:
        return stream(self.seed, *purpose)

    @cached_property
    def _parameters(self) -> tuple[pd.Index, Floats]:
        """Every parameter's name, and the draws as (chain, draw, parameter)."""
        names, columns = [], []
        for name, values in self._record.posterior.items():
            labels = itertools.product(*(values[dim].values for dim in values.dims[2:]))
            names += [f"{name}[{', '.join(map(str, at))}]" if at else name for at in labels]
            columns.append(values.values.reshape(*values.shape[:2], -1))
        return pd.Index(names, name="parameter"), np.concatenate(columns, axis=2)

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        names, draws = self._parameters
        return pd.DataFrame(dict(zip(["ess", "r_hat"], mixing(draws), strict=True)), index=names)

    def _check_pointwise(self, what: str) -> None:
        check_size(what, self._count * self._observed().size, "Fit with fewer draws.")

    def _by_point(self, values: Floats, like: xr.DataArray | None = None) -> xr.DataArray:
        observed, posterior = self._observed() if like is None else like, self._record.posterior
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], **observed.coords}
        shaped = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *observed.shape)
        return xr.DataArray(shaped, coords, ("chain", "draw", *observed.dims), name=OUTCOME)

    def _heading(self) -> list[str]:
        sizes = self._record.posterior.sizes
        return [
            f"{self.model._describe()}: {'prior only' if self._prior_only else 'posterior'}",
            *self._describe_data(),
            f"{counted(sizes['chain'], 'chain')} of {sizes['draw']} draws on {self.engine}, "
            f"seed {self.seed}",
            f"Diagnostics {self.diagnostics}",
            "Medians and 95% intervals; summary() has every parameter",
        ]

    def _brief(self, table: pd.DataFrame) -> pd.DataFrame:
        """Leave the long vectors out of a summary."""
        sizes = {name: values[0, 0].size for name, values in self._record.posterior.items()}
        return table[[sizes[name.partition("[")[0]] <= 3 for name in table.index]]


_FORMAT: dict[str, Any] = {
    "float_format": "{:.4g}".format,
    "formatters": {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format},
    "na_rep": "-",
    "index_names": False,
}
