"""From a law of paths to lives and levels: the checks, batches, horizons and notes on the way."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.conditions.futures import NO_COVARIATES, Future
from bayesdeg.conditions.groups import note_groups
from bayesdeg.conditions.stress import StressFuture
from bayesdeg.core.calendar import calendar_of, from_last_records
from bayesdeg.core.checks import Check, conflict_checks, start_checks, warn_of
from bayesdeg.core.fleet import by_pieces, unit_pieces
from bayesdeg.data import Paths
from bayesdeg.errors import (
    Caution,
    DataWarning,
    collecting_warnings,
    counted,
    extrapolating,
    listing,
    units_named,
    warn,
)
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.crossing import default_horizon, time_grid
from bayesdeg.life.remaining import CLEARLY_FAILED
from bayesdeg.life.threshold import Threshold, ThresholdLike
from bayesdeg.life.turnbull import kaplan_meier
from bayesdeg.numerics.arrays import Floats, Mask, spaced
from bayesdeg.numerics.intervals import quantiles, queries
from bayesdeg.numerics.seeds import Streams
from bayesdeg.parallel import one_blas_thread
from bayesdeg.paths import model_checks
from bayesdeg.paths.first_passage import life_cdf
from bayesdeg.paths.fitted import EARLY, FittedLaw
from bayesdeg.paths.law import ForecastWindow, PathLaw, Readings, UnitPaths
from bayesdeg.paths.life_checks import FittedLives
from bayesdeg.paths.outliers import outlier_check, series_of
from bayesdeg.paths.reading_checks import check_readings
from bayesdeg.paths.scaling import find_sign
from bayesdeg.paths.trials import representatives

_Result = TypeVar("_Result")

_LATE = 0.2  # of the longest record: readings that begin after it do not show the start
_CHECKED_UNITS, _CHECKED_READINGS = 1000, 200  # in the comparison of lives, and of each unit
_CHECK_DRAWS = 100


@dataclass(frozen=True)
class Forecaster(FittedLaw):
    """Answers questions from a fitted law, with the warnings that they call for.

    A ``future`` that has covariates belongs to the units asked about, and holds their histories.
    """

    notes: tuple[str, ...] = ()  # that every answer carries

    def observed_lives(self, given: ThresholdLike, units: Paths) -> Floats:
        """Return the age at which each unit's readings first cross the threshold."""
        gap = self.seen_gaps(self.threshold(given), units)
        lives = units.crossings(gap)
        return np.where(lives.failed, lives.time, np.inf)

    @one_blas_thread()
    def failure_time(
        self,
        given: ThresholdLike,
        horizon: float | None,
        draws: int | None,
        future: Future = NO_COVARIATES,
        law: PathLaw | None = None,  # in place of the fitted one, with as many draws
    ) -> LifeDistribution:
        """Return the life distribution of a new unit, and warn if the data speak against it."""
        life = self._life(given, horizon, draws, future, law)
        if law is not None:
            return life
        is_plain = self.beta is None and not self.model.conditioned
        checks = [*conflict_checks(self.record), *self.checks]
        checks += self.life_checks(given, life if is_plain else None)
        observed = None
        group = StressFuture.of(future, 0).group if self.acceleration is None else None
        if (is_plain or group) and not self.record.prior_only:
            lives = self.data.crossings(self.seen_gaps(self.threshold(given), self.data))
            lives = lives.by_group()[group] if group else lives
            ages, shares = kaplan_meier(lives.time, lives.failed)
            observed = pd.Series(shares, ages)
        return life.beside(observed, warn_of(checks))

    def _life(
        self,
        given: ThresholdLike,
        horizon: float | None,
        draws: int | None,
        future: Future,
        law: PathLaw | None = None,
    ) -> LifeDistribution:
        law = law or self.thinned(draws)
        threshold = self.threshold(given, draws)
        window, notes = self._look_ahead(law, threshold, future, horizon)
        threshold = threshold.follow(future.origin.age.max(initial=0) + window.horizon)
        window = replace(window, grid=threshold.refine(window.grid))
        cdf = life_cdf(law, threshold, window, self.record.streams)
        times = np.array([[min(self.duration, window.horizon), window.horizon]])
        after_test, after_horizon = 1 - cdf(times).mean(axis=0)
        notes += window.future.note_end(after_horizon) + self._note_domain(after_test, None)
        notes += future.note_overrun(
            lambda age: 1 - cdf(np.array([[age]])).mean() if age < window.horizon else 0.0
        )
        notes += self._note_first_readings(threshold)
        crossings = np.zeros(1)
        if threshold.fixed is None:
            coarse = window.grid[spaced(len(window.grid), 60)]
            crossings = np.interp(np.linspace(0.01, 0.99), cdf(coarse[None]).mean(axis=0), coarse)
        return LifeDistribution(
            cdf,
            scale=self.duration,
            time_name=self.data.time_name,
            failure=f"{self.data.value_name} reaches {threshold}{future.words}",
            horizon=np.inf if horizon is None and law.is_endless(threshold) else window.horizon,
            notes=notes + self._note_threshold(threshold, crossings),
            source=self.record.fingerprint,
        )

    @one_blas_thread()
    def remaining_life(
        self,
        given: ThresholdLike,
        units: Paths | None,
        horizon: float | None,
        draws: int | None,
        future: Future = NO_COVARIATES,
        executor: Executor | None = None,
        renewal: Callable[..., LifeDistribution] | None = None,
        as_of: object = None,
    ) -> RemainingLife:
        """Return the time left to each unit after its last reading."""
        threshold = self.threshold(given, draws)
        asked = self.asked(units)
        calendar = calendar_of(asked, as_of, starts=future.origin.start)
        horizon = from_last_records(calendar, horizon)
        window, notes = self._look_ahead(self.thinned(draws), threshold, future, horizon)
        draws, cut = self.draws_for(units, draws, len(asked.units))
        threshold = self.threshold(given, draws).follow(asked.ages.max() + window.horizon)
        lives = np.empty((draws, len(asked.units)))
        medians = np.empty(len(asked.units))
        work = partial(_lives_of, threshold, replace(window, future=NO_COVARIATES))
        for part, own in self._by_pieces(work, units, draws, window.future, executor):
            lives[:, part], medians[part] = own

        late = np.mean(lives > self.duration, axis=0)[medians > asked.ages]
        notes += cut
        notes += window.future.note_end(np.isinf(lives).mean())
        notes += future.note_overrun(lambda age: (lives > np.maximum(age, asked.ages)).mean())
        notes += self._note_domain(float(late.mean()) if late.size else 0.0, units)
        notes += self._note_threshold(threshold, np.minimum(medians, asked.ages + window.horizon))
        notes += self.note_readings(units)
        is_past = self.seen_gaps(threshold, asked)[asked.bounds[1:] - 1] > 0
        return RemainingLife(
            lives,
            units=asked.units,
            ages=asked.ages,
            horizon=window.horizon,
            time_name=self.data.time_name,
            failure=f"{self.data.value_name} reaches {threshold}{future.words}",
            rng=self.record.streams("survival"),
            renewal=renewal,
            is_past=is_past,
            calendar=calendar,
            notes=notes + _note_past(asked, is_past, lives),
        )

    def median_lives(
        self, given: float | str, draws: int | None, group: object = None
    ) -> tuple[Floats, Floats]:
        """Return some draws' median lives at the reference stress, and their betas."""
        if callable(given):
            raise ValueError("This takes a fixed threshold: a number, or a share such as '70%'.")
        law = self.needed_acceleration()
        future = self.future_in(group, dict(zip(law.names, law.reference, strict=True)))
        lives = self.failure_time(given, None, draws, future).invert(np.array([0.5]))[:, 0]
        picked = self.record.pick(draws)
        return lives, self.record.draws("beta")[picked[spaced(len(picked), len(lives))]]

    def ages_at(
        self, limits: Floats, units: Paths, horizon: float, future: Future, is_newborn: Mask
    ) -> Floats:
        """Return when new units each reach a measured limit, without notes: (draw, unit).

        The readings of the newborn ones are not used.
        """
        self.model.check_units(units, self.record)
        law = self.law
        start = float(np.median(self.law.initial_level))
        fixed = np.tile(limits, (len(law), 1))
        threshold = Threshold(float(limits[0]), self.transform, self.sign, fixed, start)
        grid = time_grid(2 * self.duration, horizon)
        window = ForecastWindow(future.until(horizon, horizon), self.duration, grid)
        paths = law.condition(self.readings(units).forget(is_newborn), self.record.streams)
        return paths.failure_ages(threshold, window)

    @one_blas_thread()
    def levels(
        self,
        ages: Floats,
        units: Paths | None,
        level: float,
        draws: int | None,
        future: Future = NO_COVARIATES,
    ) -> pd.DataFrame:
        """Summarise each unit's true path at these ages, in the measured units."""
        if ages.max() > self.asked(units).ages.min():
            self.note_readings(units)
        draws = self.draws_for(units, draws, len(ages), "times")[0]

        def table(paths: UnitPaths, own: Future) -> pd.DataFrame:
            return self.level_table(
                paths, np.tile(ages, (len(paths.readings.units), 1)), level, own
            )

        pieces = self._by_pieces(table, units, draws, future, None, len(ages))
        return pd.concat(one for _, one in pieces)

    def warn_of_levels(self, table: pd.DataFrame, ages: Floats, units: Paths | None) -> None:
        """Warn if a table of ``levels`` leans on extrapolation."""
        early = ages.min() < self.data.time.min() and self._starts_late
        if not self._note_domain(float(early or ages.max() > self.duration), units):
            self._note_levels(self.sign * self.transform.forward(table["estimate"]))

    def note_readings(self, units: Paths | None) -> list[str]:
        """Warn of the fit's faults, and of outliers in new units."""
        checks = [*conflict_checks(self.record), *self.checks]
        if units is not None:
            usual = series_of(self.data, self.rising(self.data))
            own = series_of(units, self.rising(units))
            checks = [*checks, outlier_check(units, own.outliers(usual))]
            checks += start_checks(self.data, units)
        return warn_of(checks) + ([] if units is None else note_groups(self.data, units))

    def forecast_checks(self) -> list[Check]:
        """Check what bears on the forecasts of single units: the residuals."""
        readings = self.readings(self.data, self.histories)
        law = self.law.take(self.record.pick(_CHECK_DRAWS))
        return model_checks.residual_checks(
            law.fitted_paths(readings, self.record.streams).residuals()[1],
            readings.measured.unit_index,
            self.model.autocorrelation_advice(),
            self.model.has_exact_readings,
        )

    def life_checks(
        self, given: ThresholdLike | None, life: LifeDistribution | None = None
    ) -> list[Check]:
        """Compare a new unit's life with the fitted units', if they share their conditions."""
        if self.record.prior_only or self.model.conditioned:
            return []
        if given is None or (self.beta is not None and callable(given)):
            return self._stand_in_checks
        units = self._lives.units
        reached = units.crossings(self.seen_gaps(self.threshold(given), units)).failed.mean()
        checks = [self._life_check("life", given, life)] if reached or life else []
        return checks + (self._stand_in_checks if reached < 0.5 else [])

    @cached_property
    def checks(self) -> list[Check]:
        """The checks that need no threshold."""
        exact = self.data if self.data.censoring is None else self.data.keep(self.data.is_exact)
        checks = check_readings(exact, self.rising(exact))
        if self.record.prior_only:
            return checks
        names = () if self.acceleration is None else self.acceleration.names
        if self.beta is not None and names:
            assert self.data.stress is not None
            beta = self.beta[:, : len(names)]
            checks += model_checks.stress_checks(self.record, self.data.stress, beta)
        if self.beta is not None and self.grouping is not None:
            effects = self.beta[:, len(names) :][:, : len(self.grouping.labels)]
            checks += model_checks.group_checks(self.record, self.grouping, effects)
        return checks + self.forecast_checks()

    @cached_property
    def _lives(self) -> FittedLives:
        beta = None if self.beta is None else np.median(self.beta, axis=0)
        units = representatives(self.data, _CHECKED_UNITS, _CHECKED_READINGS)
        return FittedLives(units, self.readings(units), beta)

    @cached_property
    def _stand_in_checks(self) -> list[Check]:
        limit = self._lives.common_level(float(np.median(self.law.initial_level)))
        if limit is None:
            return []
        return [self._life_check("population", float(f"{self.values(np.array(limit)):.4g}"), None)]

    def _life_check(self, name: str, given: ThresholdLike, life: LifeDistribution | None) -> Check:
        if life is None:
            with collecting_warnings():
                life = self._life(given, None, _CHECK_DRAWS, self.reference_future())
        return self._lives.check(
            name, life, self.seen_gaps(self.threshold(given), self._lives.units)
        )

    def _by_pieces(
        self,
        work: Callable[[UnitPaths, Future], _Result],
        units: Paths | None,
        draws: int,
        future: Future,
        executor: Executor | None,
        width: int = 1,  # of the work's arrays, for each draw and unit
    ) -> Iterator[tuple[slice, _Result]]:
        """Work on the paths of some units at a time, and warn of new ones that look atypical."""
        law = self.thinned(draws)
        asked = self.asked(units)
        readings = self.readings(asked, future.origin.past)
        is_new = units is not None or law.is_from_sample
        if is_new:
            self.model.check_units(asked, self.record)
        parts = unit_pieces(len(asked.units), len(law) * max(width // 10, 1))

        def piece(part: slice) -> _Piece:
            own = law if is_new else law.of_fitted(part)
            return _Piece(own, readings.part(part), future.part(part), self.record.streams, is_new)

        atypical: list[str] = []
        for part, (result, odd) in by_pieces(partial(_work_on, work), piece, parts, executor):
            atypical += odd
            yield part, result
        if atypical and not self.record.prior_only:
            kind = "unit" if units is None else "new unit"
            warn(
                f"The readings of {counted(len(atypical), kind)} ({listing(atypical)}) are "
                "unlike any that the model expects, so treat their predictions with caution. "
                "Check that times and values are in the same units as the fitted data.",
                DataWarning,
            )

    def _look_ahead(
        self, law: PathLaw, threshold: Threshold, future: Future, horizon: float | None
    ) -> tuple[ForecastWindow, list[str]]:
        """Settle the horizon, and note any conditions outside the fitted ones."""
        for text, kind in self._doubts_of_direction:
            warn(text, kind)
        duration = law.duration_at_use(self.duration, future)
        # The typical life is guessed from a stretch of the future no longer than the test.
        trial = future.until(None, min(duration, future.until(horizon, duration).horizon))
        typical = law.typical_life(threshold, trial)
        future = future.until(horizon, default_horizon(typical, duration))
        grid = time_grid(2 * duration, future.horizon)
        if self._starts_late:  # most of that grid would lie before the readings
            first = self.data.time.min()
            read_span = np.linspace(first, 2 * duration - first, 200)
            grid = np.union1d(grid, np.minimum(read_span, future.horizon))
        notes = future.note_range(min(2 * typical, future.horizon))
        return ForecastWindow(future, typical, grid), [*self.notes, *notes]

    @cached_property
    def _doubts_of_direction(self) -> list[Caution]:
        """What a fit that needed no trend has not said."""
        data = self.data
        with collecting_warnings() as cautions:
            if not self.model.needs_trend and self.model.direction is None:
                find_sign(data.unit_index, data.time, data.levels(self.transform), None)
        return cautions

    @property
    def _starts_late(self) -> bool:
        return bool(self.data.time.min() > _LATE * self.duration)

    def _note_first_readings(self, threshold: Threshold) -> list[str]:
        """Warn if a new unit's first reading would already show its speed."""
        first = np.median(self.data.time[self.data.bounds[:-1]])
        if not threshold.is_of_first_reading or first <= EARLY * self.duration:
            return []
        note = (
            f"The first readings come at about {first:.4g} {self.data.time_name}. A new unit's is "
            "predicted from its start, and not from its speed, so its life is spread too widely. "
            "Give the threshold in the measured units. Remaining lives are not affected."
        )
        warn(note, DataWarning)
        return [note]

    def _note_threshold(self, threshold: Threshold, crossings: Floats) -> list[str]:
        """Warn if the threshold is a share of an unseen level, or is met beyond all readings."""
        notes = []
        is_of_start = isinstance(threshold.given, str) and not threshold.is_of_first_reading
        if is_of_start and self._starts_late and not self.record.prior_only:
            notes = extrapolating(
                f"the readings begin at {self.data.time.min():g} {self.data.time_name}, so none "
                f"shows the initial level behind {threshold.given}. Give the threshold in the "
                "measured units."
            )
        if threshold.own_share is not None and self._starts_alike:
            notes.append(
                "This model gives every unit the same start, so a share of each unit's own is one "
                "of the population's. Fit one in which starts differ, such as "
                "FrailtyModel(offset=True)."
            )
            warn(notes[-1], DataWarning)
        if threshold.trace is not None and crossings.max() > threshold.trace.blurred_from:
            notes.append(
                "The threshold turns too often to be followed closely beyond "
                f"{threshold.trace.blurred_from:.4g} {self.data.time_name}, so later lives may be "
                "too long. Give its lower envelope instead."
            )
            warn(notes[-1], DataWarning)
        return notes + self._note_levels(threshold.levels(crossings))

    @cached_property
    def _starts_alike(self) -> bool:
        law = self.law.take(self.record.pick(2))
        readings = self.readings(self.data, self.histories)
        paths = law.fitted_paths(readings, self.record.streams)
        starts = np.hstack(list(paths.levels(np.zeros((len(self.data.units), 1)), None)))
        return bool((starts == starts[:, :1]).all())

    def _note_levels(self, levels: Floats) -> list[str]:
        """Warn if over 5% of these rising levels lie beyond all readings."""
        furthest = (self.sign * self.transform.forward(self.data.value)).max()
        if self.record.prior_only or not np.mean(levels > furthest) > 0.05:
            return []
        return extrapolating(
            f"no fitted reading went beyond {self.values(furthest):.4g} {self.data.value_name}. "
            f"{self.model.extrapolation}"
        )

    def _note_domain(self, share_outside: float, units: Paths | None) -> list[str]:
        """Warn of readings or answers outside the times to which the law is tied."""
        if self.law.domain is None or self.record.prior_only:
            return []
        (first, last), cases = self.law.domain, []
        if units is not None:
            early = (units.time < first - 0.05 * last) & self.is_measured(units)
            names = list(dict.fromkeys(units.ids[early | (units.time > last)]))
            if names:
                cases.append(f"{units_named(names)} had readings")
        if share_outside > 0.05:
            cases.append(f"{share_outside:.0%} of the answer lies")
        if not cases:
            return []
        return extrapolating(
            f"{' and '.join(cases)} outside the fitted times, {first:.6g} to {last:.6g} "
            f"{self.data.time_name}. {self.model.extrapolation}"
        )


def _note_past(units: Paths, is_past: Mask, lives: Floats) -> list[str]:
    """Name the units that may still work, by the model, although their last reading has failed."""
    failed = np.mean(lives[:, is_past] <= units.ages[is_past], axis=0)
    doubtful = np.array(units.units)[is_past][failed <= CLEARLY_FAILED]
    if not doubtful.size:
        return []
    return [
        f"The last reading of {units_named(doubtful)} is past the "
        "threshold, but the fit allows that this is noise, and gives the chance that the unit has "
        "failed. Measure it again."
    ]


@dataclass(frozen=True)
class _Piece:
    """All that a worker needs to know of some units."""

    law: PathLaw
    readings: Readings
    future: Future
    streams: Streams
    is_new: bool


@one_blas_thread()  # so that a worker's answers are those of this process
def _work_on(
    work: Callable[[UnitPaths, Future], _Result], piece: _Piece
) -> tuple[_Result, list[str]]:
    """Return the work's result, and the names of any atypical new units."""
    law, readings = piece.law, piece.readings
    if not piece.is_new:
        return work(law.fitted_paths(readings, piece.streams), piece.future), []
    paths = law.condition(readings, piece.streams)
    return work(paths, piece.future), np.array(readings.units)[paths.is_atypical()].tolist()


def _lives_of(
    threshold: Threshold, window: ForecastWindow, paths: UnitPaths, future: Future
) -> tuple[Floats, Floats]:
    """Return the ages at failure (draw, unit), and their medians."""
    lives = paths.failure_ages(paths.limits(threshold), replace(window, future=future))
    return lives, quantiles(lives, [0.5])[0]


def finite_ages(times: ArrayLike) -> Floats:
    """Check the ages at which a user asks for levels."""
    ages = queries("times", times)
    if np.isinf(ages).any():
        raise ValueError("times must be finite.")
    return ages
