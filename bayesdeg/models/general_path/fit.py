"""A fitted general path model and its predictions."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats, check_size
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.histories import Histories, Starts
from bayesdeg.errors import check_choice, check_count, check_data
from bayesdeg.intervals import interval_table, queries, tails
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.crossing import default_horizon, time_grid
from bayesdeg.life.threshold import Threshold, ThresholdLike
from bayesdeg.models.futures import Future, FutureLike, Origin
from bayesdeg.models.futures.conditions import Conditioned
from bayesdeg.models.futures.population import Start
from bayesdeg.models.general_path import lives
from bayesdeg.models.general_path.curves import GeneralPaths, Lines, Shared
from bayesdeg.models.general_path.saved import shared_of
from bayesdeg.models.path_fit import PathFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdeg.models.general_path.model import GeneralPathModel

_HELD = "Splines are held constant out there; linear and Arrhenius effects go on."
_BEYOND = "The rate is taken to stay the same at any level."


class GeneralPathFit(PathFit, Conditioned):
    """The result of ``GeneralPathModel.fit``.

    Its predictions share these keywords.

    future : CovariateModel fit, Covariates or dict
        The conditions to come: simulated, scheduled or constant. A list joins constants to
        one of the others. Covariates that have never changed for a unit stay as they are.
    shared : bool
        Whether all units meet the same simulated weather.
    horizon : float, optional
        Lives beyond this count as infinite. The default is ten typical lives, within 10 to 100
        times the longest record, but no further than a schedule. A long simulation is cut
        short, with a warning if lives go on.
    draws : int
        The most posterior draws to use.
    """

    model: GeneralPathModel
    _own_parameters = ("coefficient",)

    def effect(
        self, name: str, values: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return what a covariate adds to the rate, relative to its average over the records.

        By default ``values`` are 101 points across the fitted range.
        """
        check_choice("name", name, self.covariates.names)
        effect = self._shared.effects[self.covariates.names.index(name)]
        x = (
            np.linspace(*effect.range, 101)
            if values is None
            else queries("values", values, -np.inf)
        )
        draws = self._sign * self._shared.effect(effect, x[None])
        return interval_table(draws, pd.Index(x, name=name), level)

    def plot_effect(self, name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw ``effect(name)`` with its band."""
        from bayesdeg.plots.covariates import plot_effect

        table, data = self.effect(name, level=level), self.data
        label = f"effect on {self._transform.label(data.value_name)} per {data.time_name}"
        return plot_effect(table, self._own_paths.histories.columns()[name], label, level, ax)

    def failure_time(
        self,
        threshold: ThresholdLike,
        *,
        future: FutureLike = None,
        start: Start = None,
        shared: bool = False,
        horizon: float | None = None,
        draws: int = 1000,
        simulations: int = 200,
    ) -> LifeDistribution:
        """Return the life distribution of new units.

        Parameters
        ----------
        threshold : float, str or callable
            As for the frailty model.
        start : float or (float, float), optional
            The calendar time at which units enter service, or a range over which they do.
        shared : bool
            With True, the band also shows how much the one weather that they get matters.
        simulations : int
            Simulated units per posterior draw.
        future, horizon, draws
            See the class.
        """
        some, limit = self._some(threshold, draws)
        coming = self._future(
            future, self._new_units(start, simulations, future), len(some), shared, population=True
        )
        return self._distribution(
            some, some.lines.moved(some.start, 0 * some.rate), limit, coming, horizon
        )

    def remaining_life(
        self,
        threshold: ThresholdLike,
        units: Paths | None = None,
        *,
        future: FutureLike = None,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
        shared: bool | None = None,
        horizon: float | None = None,
        draws: int = 1000,
    ) -> RemainingLife:
        """Return the time left to each unit, given its readings, its history and its survival.

        Parameters
        ----------
        threshold : float, str or callable
        units : Paths, optional
            Readings of units that were not in the fit. By default the fitted ones.
        covariates, starts : optional
            The units' histories and calendar starts, if they are not those of the fit.
            Records after a unit's last reading are not used.
        shared : bool, optional
            By default units share their weather if ``future`` was fitted to a calendar series.
        future, horizon, draws
            See the class.
        """
        some, limit = self._some(threshold, draws)
        units, paths, origin = self._present(some, units, covariates, starts)
        coming = self._future(future, origin, len(some), shared)
        grid, notes = self._grid(some, limit, coming, horizon)
        later = lives.future_lives(paths, limit, coming, grid, self._stream("weather"))
        ages = np.minimum(lives.past_lives(paths, limit, 20), later)
        notes += coming.note_end(grid[-1], np.isinf(ages).mean() * (horizon is None))
        return self._remaining(ages, units, limit, grid[-1], _BEYOND, notes)

    def remaining_life_distribution(
        self,
        threshold: ThresholdLike,
        unit: object,
        *,
        future: FutureLike = None,
        starts: Starts | None = None,
        horizon: float | None = None,
        draws: int = 1000,
        simulations: int = 200,
    ) -> LifeDistribution:
        """Return one fitted unit's remaining life, with a band for the parameters' uncertainty."""
        some, limit = self._some(threshold, draws)
        one = self.data.select([unit])
        origin = self._origin(one, None, starts)
        assert origin.past is not None
        now = some.mean(origin.past, np.zeros(1, np.intp), one._ages)
        lines = self._lines(some, one, origin.past).moved(now, 0 * now, one._ages)
        if np.mean(lines.level > limit.levels(one._ages)) > 0.5:
            raise ValueError(
                f"Unit {one.units[0]} has probably failed already; see remaining_life."
            )
        check_count("simulations", simulations, 1)
        coming = self._future(
            future, origin.repeated(simulations), len(some), False, population=True
        )
        return self._distribution(some, lines, limit, coming, horizon)

    def predict_level(
        self,
        times: ArrayLike,
        units: Paths | None = None,
        *,
        level: float = 0.95,
        future: FutureLike = None,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
        draws: int = 1000,
    ) -> pd.DataFrame:
        """Return each unit's true path at these ages, with the keywords of ``remaining_life``."""
        ages, some = self._ages_asked(times), self._shared.take(self._picked(draws))
        units, paths, origin = self._present(some, units, covariates, starts)
        coming, further = None, ages.max() - origin.age
        if further.max() > 0:
            coming = self._future(future, origin, len(some), False)
            coming.note_range(self._ranges, coming.cover(further), _HELD)
        levels = lives.levels_at(paths, coming, ages, self._stream("weather"))
        return self._level_table(levels.swapaxes(0, 1), units, [ages] * len(units.units), level)

    def expected_failures(
        self,
        threshold: ThresholdLike,
        ages: ArrayLike | None = None,
        *,
        level: float = 0.95,
        future: FutureLike = None,
        starts: Starts | None = None,
    ) -> pd.DataFrame:
        """Compare the fitted units' failures by each age with those of new units in their place.

        ``observed`` counts units with a reading past the threshold. ``expected``, ``lower`` and
        ``upper`` predict it from each unit's history up to its last reading. With ``future``,
        three more columns that end in ``_all`` count as if every unit had stayed on test,
        in the recorded weather where there is some and in simulated weather elsewhere.
        """
        data, (some, limit) = self.data, self._some(threshold, 2000)
        ages = np.linspace(0, data.time.max(), 101) if ages is None else queries("ages", ages)
        origin, rng = self._origin(data, None, starts), self._stream("expected")
        assert origin.past is not None
        lines = some.lines.draw(rng.standard_normal((2, len(some), len(origin))))
        paths = GeneralPaths(some, origin.past, *lines)
        failures = {"": lives.past_lives(paths, limit, 100)}
        if future is not None:
            further = np.maximum(ages.max() - origin.age, 1e-12 * self._duration)
            coming = self._future(future, origin, len(some), None, keep_recorded=True)
            reach = coming.cover(further)
            later = lives.future_lives(paths, limit, coming, time_grid(reach, reach), rng)
            failures["_all"] = np.minimum(failures[""], later)
        columns: dict[str, Any] = {
            "observed": (self._observed_lives(limit, data)[:, None] <= ages).sum(axis=0)
        }
        for suffix, drawn in failures.items():
            counts = np.transpose([(drawn <= age).sum(axis=1) for age in ages])
            lower, upper = np.quantile(counts, tails(level), axis=0, method="inverted_cdf")
            columns |= {
                f"expected{suffix}": counts.mean(axis=0),
                f"lower{suffix}": lower,
                f"upper{suffix}": upper,
            }
        return pd.DataFrame(columns, index=pd.Index(ages, name=data.time_name))

    def plot_expected_failures(
        self,
        threshold: ThresholdLike,
        *,
        level: float = 0.95,
        future: FutureLike = None,
        starts: Starts | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw ``expected_failures``."""
        from bayesdeg.plots.life import plot_observed_failures

        table = self.expected_failures(threshold, level=level, future=future, starts=starts)
        return plot_observed_failures(table, level, ax)

    def _some(self, threshold: ThresholdLike, draws: int) -> tuple[Shared, Threshold]:
        picked = self._picked(draws)
        return self._shared.take(picked), self._threshold(threshold).take(picked)

    def _present(
        self,
        some: Shared,
        units: Paths | None,
        covariates: Covariates | None,
        starts: Starts | None,
    ) -> tuple[Paths, GeneralPaths, Origin]:
        units = self.data if units is None else check_data("units", units, Paths)
        check_size("prediction", 10 * len(some) * len(units.units), "Ask for fewer units or draws.")
        origin = self._origin(units, covariates, starts)
        assert origin.past is not None
        lines = some.lines if self._prior_only else self._lines(some, units, origin.past)
        normals = self._unit_normals(units, 2, len(some))
        return units, GeneralPaths(some, origin.past, *lines.draw(normals)), origin

    def _lines(self, some: Shared, units: Paths, histories: Histories) -> Lines:
        used = units._readings(self._counted(units))
        return some.update(used, self._rising(used), histories)

    def _grid(
        self, some: Shared, limit: Threshold, coming: Future, horizon: float | None
    ) -> tuple[Floats, list[str]]:
        duration = self._duration
        typical = lives.typical_life(
            some, limit, coming, min(duration, coming.horizon(horizon, duration))
        )
        reach = coming.horizon(horizon, default_horizon(typical, duration))
        notes = coming.note_range(self._ranges, min(2 * typical, reach), _HELD)
        return time_grid(4 * typical, reach), notes

    def _distribution(
        self, some: Shared, lines: Lines, limit: Threshold, coming: Future, horizon: float | None
    ) -> LifeDistribution:
        grid, notes = self._grid(some, limit, coming, horizon)
        cdf = lives.population_cdf(some, lines, limit, coming, grid, self._stream("population"))
        notes += coming.note_end(grid[-1], (1 - cdf(grid[None, -1:]).mean()) * (horizon is None))
        return self._life(cdf, limit, grid, grid[-1], _BEYOND, notes)

    @cached_property
    def _shared(self) -> Shared:
        return shared_of(self._record)

    @cached_property
    def _own_paths(self) -> GeneralPaths:
        return self._present(self._shared, None, None, None)[1]

    @property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {effect.name: effect.range for effect in self._shared.effects}
