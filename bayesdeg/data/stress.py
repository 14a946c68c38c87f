"""The stresses under which units aged, and which of them are temperatures."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from bayesdeg.data.tables.table import Table
from bayesdeg.errors import DataError, DataWarning, check_choice, listing, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask, group_index, ranges, search_within
from bayesdeg.numerics.steps import StepIntegral
from bayesdeg.numerics.transforms import TEMPERATURES, ZERO_CELSIUS, to_celsius

StressUnit = str | Mapping[Hashable, str | None] | None

# Words of a column's name that give its unit, in the order in which they are tried.
_WORDS = {
    "kelvin": r"kelvins?|(deg|temp|t|oven)( in)? ?k|^k$|^k (temp|oven)",
    "fahrenheit": r"fahrenheit|(deg|temp|t|oven)( in)? ?f|^f$|^f (temp|oven)",
    "celsius": r"celsius|centigrade|(deg|temp|t) ?c|^c$|temp|temperatur\w*|oven|^t$",
    None: (
        r"v|[km]v|volt\w*|a|ma|amp\w*|current|rh|hum\w*|load|grams?|g|kg|n|kn|weight|force|[kmg]?pa"
        r"|psi|ksi|bar|pressure|strain|w|watts?|power|hz|rpm|speed|freq\w*|uv|dose|rate|soc|dod"
    ),
}
_SEVERAL_SPECIMENS = (
    "If an id stands for specimens at several stresses, give unit= as a list that includes {}, and "
    "for a wide table columns= too."
)


@dataclass(frozen=True, eq=False)
class Stresses:
    """Each unit's spells of steady stress. Its first begins at age 0, and its last has no end."""

    names: tuple[str, ...]
    temperatures: tuple[str | None, ...]  # each column's unit, if it is a temperature
    bounds: Ints  # unit i has the spells from bounds[i] up to bounds[i + 1]
    end: Floats  # the age at which each spell ends
    values: Floats  # (spell, column)

    @cached_property
    def start(self) -> Floats:
        """The age at which each spell begins."""
        return np.nan_to_num(np.roll(self.end, 1), posinf=0.0)

    @property
    def last(self) -> Floats:
        """Each unit's latest stress: (unit, column)."""
        return self.values[self.bounds[1:] - 1]

    @property
    def levels(self) -> Floats:
        """The distinct stresses: (level, column)."""
        return np.unique(self.values, axis=0)

    @property
    def is_stepped(self) -> bool:
        """Whether any unit's stress changed."""
        return len(self.end) >= len(self.bounds)

    def at(self, unit: Ints, ages: Floats) -> Floats:
        """Return the stress that held just before each age: (age, column)."""
        return self.values[search_within(self.end, self.bounds, unit, ages)]

    def integral(self, rates: Floats, unit: Ints, ages: Floats) -> Floats:
        """Integrate the spells' rates (spell, ...) from age 0, for pairs of a unit and an age."""
        spell = search_within(self.end, self.bounds, unit, ages)
        return StepIntegral(rates.T, self.start, self.end).within(self.bounds[unit], spell, ages).T

    def equivalent_ages(self, beta: Floats, unit: Ints, ages: Floats) -> Floats:
        """Return the ages at the reference stress that do as much harm as these units' ages."""
        return self.integral(np.exp(self.values @ beta), unit, ages)

    def take(self, units: Ints, ages: Floats) -> Stresses:
        """Keep these units, and forget what came after these ages."""
        first = self.bounds[units]
        last = search_within(self.end, self.bounds, units, ages)
        spells = ranges(first, last + 1)
        bounds = np.r_[0, np.cumsum(last + 1 - first)]
        end = self.end[spells]
        end[bounds[1:] - 1] = np.inf
        return replace(self, bounds=bounds, end=end, values=self.values[spells])

    def words(self, values: Iterable[float]) -> str:
        """Name one stress, as in "85 celsius, 40 humidity"."""
        return ", ".join(f"{one:g} {name}" for one, name in zip(values, self.names, strict=True))

    def to_dataset(self) -> xr.Dataset:
        """Lay the spells out for saving."""
        arrays = {
            "spell_unit": ("spell", group_index(self.bounds)),
            "spell_end": ("spell", self.end),
            "spell_stress": (("spell", "stress"), self.values),
        }
        attrs = {"temperatures": json.dumps(self.temperatures)}
        return xr.Dataset(arrays, {"stress": list(self.names)}, attrs)

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Stresses | None:
        """Undo ``to_dataset``, if there is anything to undo."""
        if "spell_stress" not in saved:
            return None
        return cls(
            tuple(map(str, saved["stress"].values)),
            tuple(json.loads(saved.attrs["temperatures"])),
            np.r_[0, np.cumsum(np.bincount(saved["spell_unit"].values))],
            saved["spell_end"].values,
            saved["spell_stress"].values,
        )


def stress_columns(given: Hashable | Sequence[Hashable] | None) -> list[Hashable]:
    """Return a user's one or several columns as a list."""
    if given is None:
        return []
    columns = list(given) if isinstance(given, list | tuple) else [given]
    if not columns or len(set(columns)) < len(columns):
        raise DataError(f"stress must name one or more different columns, not {given!r}.")
    return columns


def read_stresses(
    table: Table, columns: list[Hashable], given: StressUnit, row: Ints, unit: Ints, time: Floats
) -> Stresses:
    """Gather spells from the table's ``row`` of each reading. A stress holds since the one before.

    The readings are sorted by unit and time.
    """
    is_first = np.diff(unit, prepend=-1) > 0
    has_aged = time > np.where(is_first, 0.0, np.roll(time, 1))
    counts = has_aged | (is_first & (np.bincount(unit, has_aged)[unit] == 0))
    needed = table.marked(row[counts])
    is_read = needed | table.marked(row[time > 0])
    temperatures = _temperatures(columns, given)
    values = []
    for column, temperature in zip(columns, temperatures, strict=True):
        table.fill_down(column)
        numbers = table.numbers(column, is_read)
        remedy = "Give the stress that held since the reading before. Time 0 may do without one."
        table.refuse(column, np.isnan(numbers) & needed, "missing stress", remedy)
        check_temperatures(table, column, numbers, temperature)
        values.append(numbers[row])
    stress = np.transpose(values)
    known = ~np.isnan(stress).any(axis=1)
    _check_first_stresses(table, columns, row, unit, time == 0)
    _check_one_at_a_time(table, columns, row[known], unit[known], time[known], stress[known])
    stress = stress[counts]
    unit = unit[counts]
    time = time[counts]
    is_last = np.diff(unit, append=unit[-1] + 1) > 0
    ends: Mask = is_last | (stress != np.roll(stress, -1, axis=0)).any(axis=1)
    return Stresses(
        tuple(map(str, columns)),
        temperatures,
        np.r_[0, np.cumsum(np.bincount(unit[ends]))],
        np.where(is_last, np.inf, time)[ends],
        stress[ends],
    )


def _check_first_stresses(
    table: Table, columns: list[Hashable], row: Ints, unit: Ints, is_start: Mask
) -> None:
    """Refuse a unit that has a reading at time 0 for each of several of its later stresses."""
    if np.bincount(unit, is_start).max() < 2:
        return
    keys = [unit, *(table.distinct(column)[0][row] for column in columns)]
    series = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    begins = is_start & (np.bincount(series, ~is_start) > 0)[series]
    firsts = np.unique(series[begins], return_index=True)[1]
    is_bad = begins & (np.bincount(unit[begins][firsts], minlength=unit[-1] + 1) > 1)[unit]
    if is_bad.any():
        raise DataError(
            f"A unit has two stresses at one time ({rows_named(table.rows[np.unique(row[is_bad])])}"
            f"). {_SEVERAL_SPECIMENS.format(listing(map(repr, columns)))}"
        )


def _check_one_at_a_time(
    table: Table, columns: list[Hashable], row: Ints, unit: Ints, time: Floats, stress: Floats
) -> None:
    """Refuse two stresses at one time, and doubt series at several stresses that interleave."""
    remedy = _SEVERAL_SPECIMENS.format(listing(map(repr, columns)))
    is_same_unit = np.diff(unit) == 0
    changes = is_same_unit & np.diff(stress, axis=0).any(axis=1)
    clashes = np.flatnonzero(changes & (np.diff(time) == 0))
    if clashes.size:
        raise DataError(
            "A unit has two stresses at one time "
            f"({rows_named(table.rows[np.unique(row[np.r_[clashes, clashes + 1]])])}). {remedy} If "
            "the stress changed then, give both rows the one that held before."
        )
    by_row = np.lexsort((row, unit))
    written = is_same_unit & np.diff(stress[by_row], axis=0).any(axis=1)
    in_time, in_table = (np.bincount(unit[1:], one, unit[-1] + 1) for one in (changes, written))
    is_doubtful = (in_time > 2 * in_table)[unit]
    if is_doubtful.any():
        warn(
            "A unit's stress is read as going back and forth, though the table lists a series for "
            f"each stress ({rows_named(table.rows[np.unique(row[is_doubtful])])}). {remedy}",
            DataWarning,
        )


def check_temperatures(table: Table, column: Hashable, values: Floats, unit: str | None) -> None:
    """Refuse impossible temperatures, and warn of ones that look to be in another unit."""
    if unit is None or np.isnan(values).all():
        return
    remedy = f"They are below absolute zero in {unit}. Correct them, or give stress_unit=None."
    table.refuse(
        column, to_celsius(values, unit) <= -ZERO_CELSIUS, "impossible temperature", remedy
    )
    doubt_temperatures(column, values, unit, "give stress_unit={likely!r}")


def doubt_temperatures(column: Hashable, values: Floats, unit: str, remedy: str) -> None:
    """Warn of temperatures that look to be in another unit, which ``remedy`` calls {likely}."""
    low = np.nanmin(values)
    high = np.nanmax(values)
    likely = named_unit(column)
    if likely not in ("kelvin", "fahrenheit"):
        likely = unit
    if unit == "celsius" and low >= ZERO_CELSIUS:
        likely = "kelvin"
    elif unit == "kelvin" and high < ZERO_CELSIUS:
        likely = "celsius"
    if likely != unit:
        warn(
            f"Column {column!r} runs from {low:g} to {high:g} and is taken as {unit}, but looks "
            f"like {likely}. If it is, {remedy.format(likely=likely)}: every answer depends on it.",
            DataWarning,
        )


def named_unit(column: Hashable) -> str | None:
    """Return the unit that a name gives; None if it is no temperature, and "" if it may be."""
    words = re.sub(r"[\W_\d]+", " ", str(column).replace("\N{DEGREE SIGN}", " deg ")).lower()
    words = re.sub(r"\btemperature\b", "temp", words).strip()
    return next((unit for unit, some in _WORDS.items() if re.search(rf"\b({some})\b", words)), "")


def covariate_temperatures(
    table: Table, columns: list[Hashable], values: Mapping[str, Floats], given: StressUnit
) -> dict[str, str]:
    """Return the units of the covariates that are temperatures, and not in Celsius.

    A name alone is not checked against the values, since most covariates have no Arrhenius effect.
    """
    numeric = [column for column in columns if str(column) in values]
    if given not in ("auto", None) and not numeric:
        raise DataError("stress_unit needs a covariate of numbers, which it describes.")
    units = dict(zip(numeric, _temperatures(numeric, given, may_guess=False), strict=True))
    for column, unit in units.items():
        if column in given if isinstance(given, Mapping) else given != "auto":
            check_temperatures(table, column, values[str(column)], unit)
    others = {str(column): unit for column, unit in units.items() if unit and unit != "celsius"}
    table.notes += [f"As a temperature, {name!r} is in {unit}" for name, unit in others.items()]
    return others


def _temperatures(
    columns: list[Hashable], given: StressUnit, may_guess: bool = True
) -> tuple[str | None, ...]:
    """Settle each column's unit, from what the user said and else from its name."""
    units = {column: named_unit(column) for column in columns}
    if isinstance(given, Mapping):
        unknown = [repr(column) for column in given if column not in units]
        if unknown:
            known = listing(map(repr, columns))
            raise DataError(f"stress_unit names {listing(unknown)}, which is not among {known}.")
        for unit in given.values():
            check_choice("stress_unit", unit, [*TEMPERATURES, None])
        return tuple(unit or None for unit in (units | dict(given)).values())
    check_choice("stress_unit", given, ["auto", *TEMPERATURES, None])
    warm = [column for column, unit in units.items() if unit]
    unsure = [column for column, unit in units.items() if unit == ""]
    if given != "auto":
        return tuple(given if c in (warm or (unsure + columns)[:1]) else None for c in columns)
    if may_guess and unsure and not warm:
        units[unsure[0]] = "celsius"
        warn(
            f"Column {unsure[0]!r} is taken as a temperature in degrees Celsius. Say so with "
            "stress_unit='celsius', or give stress_unit=None if it is no temperature.",
            DataWarning,
        )
    return tuple(unit or None for unit in units.values())
