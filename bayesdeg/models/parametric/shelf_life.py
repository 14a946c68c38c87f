"""How long each batch's mean stays within its limits: by ICH Q1E, and by the posterior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesdeg.classical import NoEstimate
from bayesdeg.classical.q1e import POOLING_LEVEL, pooled_lines
from bayesdeg.core.sensitivity import log_priors
from bayesdeg.data import Paths
from bayesdeg.display import Printout
from bayesdeg.errors import DataError, check_level, counted
from bayesdeg.life.crossing import first_crossing
from bayesdeg.models.parametric.law import FormulaCurves, FormulaLaw
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import interval_table, queries
from bayesdeg.numerics.transforms import Transform
from bayesdeg.paths.fit import PathFit
from bayesdeg.words import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NEW = "new batch"

_FURTHEST = 1000  # times the study's duration
_PRIOR_FACTOR = 4  # by which the priors of the batches' spread are made narrower and wider
_NEW_BATCHES = 8  # for each draw


class ShelfLife(pd.DataFrame):
    """The table of ``shelf_life``, with what it rests on."""

    _metadata = ["heading", "notes", "pooling", "tests", "drawing"]  # noqa: RUF012
    heading: str
    notes: tuple[str, ...]
    pooling: str | None
    tests: pd.DataFrame | None
    drawing: tuple[pd.DataFrame, dict[str, pd.DataFrame], dict[str, float], float]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the readings, the limits, and the bounds of the worst batch and of any new one."""
        from bayesdeg.plots.paths import plot_shelf_life

        return plot_shelf_life(*self.drawing, ax=ax)

    def __repr__(self) -> str:
        tests = [] if self.tests is None else [self.tests.to_string(float_format="{:.3g}".format)]
        return Printout([self.heading], pd.DataFrame(self), [*self.notes, *tests]).text()

    def _repr_html_(self) -> str:
        tests = "" if self.tests is None else self.tests.round(3).to_html(border=0)
        return Printout([self.heading], pd.DataFrame(self), self.notes).html() + tests


@dataclass(frozen=True)
class Limits:
    """A specification, with the share that may lie beyond each of its limits."""

    values: dict[str, float]  # by "lower" and "upper", in the measured units
    transform: Transform
    level: float

    @classmethod
    def of(
        cls, lower: float | None, upper: float | None, transform: Transform, level: float
    ) -> Limits:
        """Check a user's."""
        check_level(level)
        given = {"lower": lower, "upper": upper}
        if several := [
            name for name, one in given.items() if one is not None and np.size(one) != 1
        ]:
            raise ValueError(f"{several[0]} must be one number.")
        values = {k: queries(k, v, -np.inf).item() for k, v in given.items() if v is not None}
        if not values:
            raise ValueError("A shelf life needs a limit: give lower=, upper= or both.")
        if len(values) == 2 and values["lower"] >= values["upper"]:
            raise ValueError(f"lower must be below upper, but they are {lower} and {upper}.")
        if not np.isfinite(transform.forward(np.array(list(values.values())))).all():
            raise ValueError("The limits must be finite, and on a log scale above 0.")
        return cls(values, transform, level)

    @property
    def tail(self) -> float:
        """The probability beyond each bound. Two limits take a two-sided interval."""
        return (1 - self.level) / len(self.values)

    def crossings(self, times: Floats, low: Floats, high: Floats) -> Floats:
        """Return when levels (..., time) reach each limit: (limit, ...)."""
        limits = {name: self.transform.forward(np.array(one)) for name, one in self.values.items()}
        gaps = (limit - low if name == "lower" else high - limit for name, limit in limits.items())
        return np.array([first_crossing(times, gap) for gap in gaps])

    def table(self, lives: Floats, batches: list[str]) -> pd.DataFrame:
        """Tabulate the earlier of each batch's lives (limit, batch)."""
        limit = np.array(list(self.values))[lives.argmin(axis=0)]
        limit = np.where(np.isinf(lives).all(axis=0), "", limit)
        index = pd.Index(batches, name="batch")
        return pd.DataFrame({"shelf_life": lives.min(axis=0), "limit": limit}, index)


def by_q1e(fit: PathFit, limits: Limits, stress: Any) -> ShelfLife:
    """Apply the procedure to the readings at the storage condition."""
    _check_batches(fit.data)
    data = _long_term(fit, stress)
    if data.censoring is not None:
        raise DataError("Q1E's least squares cannot take readings beyond a limit of detection.")
    duration = float(data.time.max())
    lines, tests = pooled_lines(
        data.unit_index, data.time / duration, data.levels(limits.transform)
    )

    def bounds(times: Floats) -> tuple[Floats, Floats, Floats]:
        mean, margin = lines.band(times / duration, limits.tail)
        return mean, mean - margin, mean + margin

    times = duration * np.r_[0, np.geomspace(1e-3, _FURTHEST, 5000)]
    table = limits.table(limits.crossings(times, *bounds(times)[1:]), list(data.units))
    shown = _shown_times(table, duration)
    worst = int(table["shelf_life"].argmin())
    band = pd.DataFrame(np.array(bounds(shown))[:, worst].T, shown, ["estimate", "lower", "upper"])
    note = f"Tests at the {POOLING_LEVEL} level allow {lines.pooling}."
    result = _result(table, "ICH Q1E", data, limits, {data.units[worst]: band}, [note])
    result.pooling = lines.pooling
    result.tests = tests
    return result


def by_posterior(fit: PathFit, law: FormulaLaw[Any], limits: Limits, stress: Any) -> ShelfLife:
    """Take the age by which each batch's mean is beyond a limit with the allowed probability."""
    assert law.sampled is not None
    data = fit.data
    _check_batches(data)
    sign = fit.forecaster.sign
    rng = fit.record.streams("new batch")
    shocks = rng.standard_normal((_NEW_BATCHES, *law.mean.shape, 1))
    new = (law.mean + (law.root @ shocks)[..., 0]).swapaxes(1, 2)
    curves = FormulaCurves(law, np.concatenate([law.sampled, new]))
    speeds, notes = _speeds(fit, stress, rng)
    clock = law.scales.duration * np.r_[0, np.geomspace(1e-2, _FURTHEST, 200)]
    crossings = []
    for batch, speed in enumerate(speeds):
        levels = sign * curves.of_unit(batch, clock)
        crossings.append(limits.crossings(clock, levels, levels) / speed)
    count = len(data.units)
    lives = [*crossings[:count], np.hstack(crossings[count:])]

    def bounded(weights: Floats) -> Floats:
        each = (np.resize(weights, own.shape[1]) for own in lives)
        quantile = partial(np.quantile, q=limits.tail, axis=1, method="inverted_cdf")
        return np.transpose([quantile(own, weights=w) for own, w in zip(lives, each, strict=True)])

    table = limits.table(bounded(np.ones(len(law))), [*data.units, NEW])
    priors = log_priors(fit.record, fit.model.parameters())
    spread = sum(density for name, density in priors.items() if name.startswith("sd["))
    for name, power in {
        "narrower_prior": _PRIOR_FACTOR**2,
        "wider_prior": _PRIOR_FACTOR**-2,
    }.items():
        table[name] = bounded(softmax((power - 1) * spread)).min(axis=0)
    notes.insert(0, _prior_note(table, data))

    worst = int(table["shelf_life"][:count].argmin())
    shown = _shown_times(table[:count], float(data.time.max()))
    bands = {}
    for name, batches in {data.units[worst]: [worst], NEW: range(count, len(speeds))}.items():
        levels = np.vstack([curves.of_unit(k, speeds[k][:, None] * shown) for k in batches])
        bands[name] = interval_table(sign * levels, pd.Index(shown), 1 - 2 * limits.tail)
    classical = None
    try:
        classical = by_q1e(fit, limits, stress) if is_straight(law) else None
    except (DataError, NoEstimate) as error:
        notes.append(f"There is no Q1E figure. {error}")
    table.insert(2, "q1e", np.nan if classical is None else classical["shelf_life"])
    result = _result(table, "the posterior", data, limits, bands, notes)
    if classical is not None:
        result.pooling = classical.pooling
        result.tests = classical.tests
        result.notes += (f"By Q1E it is {_least(classical, data)}. {classical.notes[0]}",)
    return result


def is_straight(law: FormulaLaw[Any]) -> bool:
    """Say whether the path is a straight line, on the scale that it was fitted on."""
    times = law.scales.duration * np.linspace(0, 2, 7)
    level = FormulaCurves(law, law.mean.T[None]).of_unit(0, times, slice(1))[0]
    return bool(np.abs(np.diff(level, 2)).max() <= 1e-8 * law.scales.span)


def _check_batches(data: Paths) -> None:
    if NEW in data.units:
        raise DataError(f"A batch is named {NEW!r}, as the row for a future one is. Rename it.")


def _storage(fit: PathFit, stress: Any) -> Floats | None:
    """Check a user's storage condition, and return it as a row of stresses."""
    if stress is None and fit.data.stress is None:
        return None
    acceleration = fit.forecaster.needed_acceleration()
    if stress is None:
        raise ValueError("Shelf life depends on the storage condition, so give stress=.")
    row = acceleration.table(stress).to_numpy()
    if len(row) != 1:
        raise ValueError("A shelf life takes one storage condition.")
    acceleration.check_whole(row)
    return row


def _long_term(fit: PathFit, stress: Any) -> Paths:
    """Keep the units that were only ever at the storage condition."""
    data = fit.data
    row = _storage(fit, stress)
    if row is None or data.stress is None:
        return data
    is_stored = np.isclose(data.stress.last, row).all(axis=1) & (np.diff(data.stress.bounds) == 1)
    if is_stored.sum() < 2:
        raise DataError(
            f"Q1E needs long-term batches, and {is_stored.sum()} were kept at "
            f"{data.stress.words(row[0])}. A Bayesian fit can use the accelerated ones."
        )
    return data.keep(is_stored[data.unit_index])


def _speeds(fit: PathFit, stress: Any, rng: np.random.Generator) -> tuple[Floats, list[str]]:
    """Return how fast each fitted and new batch ages in storage (batch, draw), and any notes."""
    record = fit.record
    logs = np.zeros((len(fit.data.units) + _NEW_BATCHES, record.count))
    notes = fit.forecaster.note_readings(None)
    if (row := _storage(fit, stress)) is not None:
        acceleration, levels = fit.stress_law()
        notes += acceleration.note_far(row, levels)
        logs += fit.betas() @ acceleration.axis(row)[0]
    if (grouping := fit.forecaster.grouping) is not None:
        groups = len(grouping.labels)
        new = (
            groups if grouping.is_pooled else rng.integers(groups, size=logs[-_NEW_BATCHES:].shape)
        )
        effects = grouping.effects(record)
        logs[:-_NEW_BATCHES] += effects[:, grouping.places(fit.data)].T
        logs[-_NEW_BATCHES:] += effects[np.arange(record.count), new]
    return np.exp(logs), notes


def _prior_note(table: pd.DataFrame, data: Paths) -> str:
    lives = table[["shelf_life", "narrower_prior", "wider_prior"]]
    own, narrower, wider = (_words(life, data) for life in lives.loc[NEW])
    worst = [_words(life, data) for life in lives.drop(NEW).min()]
    return (
        f"How batches differ is learnt from {counted(len(data.units), 'batch')} and its "
        f"priors. With those {_PRIOR_FACTOR} times narrower or wider, a new batch's {own} "
        f"{data.time_name} become {narrower} or {wider}, and the worst fitted "
        f"one's {worst[0]} become {worst[1]} or {worst[2]}."
    )


def _least(table: pd.DataFrame, data: Paths) -> str:
    return f"{_words(table['shelf_life'].min(), data)} {data.time_name}"


def _words(life: float, data: Paths) -> str:
    """Write a shelf life. One that was not found lies beyond the longest that is sought."""
    return number(life) if np.isfinite(life) else f"over {number(_FURTHEST * data.time.max())}"


def _shown_times(table: pd.DataFrame, duration: float) -> Floats:
    least = table["shelf_life"].min()
    return np.linspace(0, 1.15 * max(duration, least if np.isfinite(least) else 0), 100)


def _result(
    table: pd.DataFrame,
    method: str,
    data: Paths,
    limits: Limits,
    bands: dict[str, pd.DataFrame],  # of the worst fitted batch, and of any new one
    notes: list[str],
) -> ShelfLife:
    fitted = table.drop(NEW, errors="ignore")
    least = fitted["shelf_life"].min()
    answer = _least(fitted, data)
    if NEW in table.index:
        new = _words(float(table["shelf_life"][NEW]), data)
        answer += f" for the worst batch and {new} for a new one"
    if least > 2 * data.time.max():
        notes.append(f"That is over twice the study's {number(data.time.max())} {data.time_name}.")
    sides = "two" if len(limits.values) == 2 else "one"
    result = ShelfLife(table)
    result.heading = (
        f"Shelf life by {method}: {answer}, from {sides}-sided "
        f"{100 * limits.level:g}% bounds on each batch's mean {data.value_name}"
    )
    result.notes = tuple(notes)
    result.pooling = result.tests = None
    bands = {name: band.apply(limits.transform.inverse) for name, band in bands.items()}
    result.drawing = data.to_frame(), bands, limits.values, least
    return result
