"""Records of the conditions that units work in, and their reader."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.data.checked import Checked
from bayesdeg.data.indicators import LABEL, baselines_of, covariate_columns
from bayesdeg.data.stress import StressUnit, covariate_temperatures, doubt_temperatures, named_unit
from bayesdeg.data.tables.ids import beside_ids, id_name, listed_columns, number_units
from bayesdeg.data.tables.options import ReadOptions
from bayesdeg.data.tables.source import Source
from bayesdeg.data.tables.table import COUNTS, Table
from bayesdeg.errors import DataError, counted, listing, units_named
from bayesdeg.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False, repr=False)
class Covariates(Checked):
    """Checked records, sorted by unit and time. ``read_covariates`` makes them.

    A record at time t holds since the record before it.

    Attributes
    ----------
    names : tuple of str
        The covariates.
    units : tuple of str
        The ids, in natural order. It is empty for one calendar series that units share.
    unit_index, time : read-only arrays
        For each record: its unit's place in ``units``, and its age or calendar time.
        Covariates that are fixed for life have an infinite time.
    values : read-only array
        A row for each record and a column for each covariate.
    temperatures : dict
        "kelvin" or "fahrenheit", for each covariate that is a temperature and not in Celsius.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    unit_index: Ints
    time: Floats
    values: Floats
    unit_name: str
    time_name: str
    temperatures: Mapping[str, str] = field(default_factory=dict)
    baselines: Mapping[str, str] = field(default_factory=dict)  # by column of text

    def __len__(self) -> int:
        return len(self.time)

    def describe(self) -> str:
        """Say in a line what there is."""
        owner = f"on {counted(len(self.units), 'unit')}" if self.units else "in one series"
        when = f"at {self.time.min():.6g} to {self.time.max():.6g} {self.time_name}"
        return f"{counted(len(self), 'record')} of {listing(self.names)} {owner}, " + (
            "fixed for life" if self.fixed else when
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the records as a long table.

        Returns
        -------
        DataFrame
            A row for each record: its unit and time, where there are any, and each covariate.
        """
        frame = pd.DataFrame(self.values.copy(), columns=list(self.names))
        if not self.fixed:
            frame.insert(0, self.time_name, self.time)
        if self.units:
            frame.insert(0, self.unit_name, np.array(self.units, dtype=object)[self.unit_index])
        return frame

    @property
    def fixed(self) -> bool:
        """Whether each unit has one record, which holds for life."""
        return bool(np.isinf(self.time[0]))

    @property
    def on_calendar(self) -> bool:
        """Whether times are those of the calendar, and not units' ages."""
        return not self.units or self.provenance.zoned is not None

    @cached_property
    def bounds(self) -> Ints:
        """Series i has the records from bounds[i] up to bounds[i + 1]."""
        return np.searchsorted(self.unit_index, np.arange(max(len(self.units), 1) + 1))

    @cached_property
    def step(self) -> float:
        """The median time between records; 0 if no series has two."""
        if self.fixed:
            return 0.0
        steps = np.diff(self.time)[np.diff(self.unit_index) == 0]
        return float(np.median(steps)) if len(steps) else 0.0

    @cached_property
    def since(self) -> Floats:
        """When each record began to hold: a unit's first at age 0, a calendar's one step ago."""
        since = np.r_[0.0, self.time[:-1]]
        since[self.bounds[:-1]] = (
            self.time[self.bounds[:-1]] - self.step if self.on_calendar else 0.0
        )
        if self.on_calendar and not self.step:
            since[:] = -np.inf
        return since

    def only(self, names: Sequence[str]) -> Covariates:
        """Keep these covariates, in this order."""
        missing = [repr(name) for name in names if name not in self.names]
        if missing:
            raise DataError(
                f"The covariates have no column {listing(missing)}. "
                f"They hold {listing(map(repr, self.names))}."
            )
        columns = [self.names.index(name) for name in names]
        units = {name: unit for name, unit in self.temperatures.items() if name in names}
        return replace(self, names=tuple(names), values=self.values[:, columns], temperatures=units)

    def doubt_temperature_units(self, effects: Mapping[str, str] | None) -> None:
        """Warn of Arrhenius effects whose temperatures look to be in another unit."""
        for name, form in (effects or {}).items():
            if form == "arrhenius":
                unit = self.temperatures.get(name, "celsius")
                remedy = "read it with stress_unit={likely!r}"
                doubt_temperatures(name, self.only([name]).values, unit, remedy)

    def check_like(self, fitted: Covariates | None) -> None:
        """Refuse a label that a fit has not seen, and a temperature said to be in another unit."""
        if fitted is None:
            return
        labelled = tuple(name.partition(LABEL)[0] + LABEL for name in fitted.names if LABEL in name)
        unseen = [repr(n) for n in self.names if n.startswith(labelled) and n not in fitted.names]
        if unseen:
            raise DataError(
                f"The fit has no effect of {listing(unseen)}: its covariates are "
                f"{listing(map(repr, fitted.names))}. Give those as columns of 1 and 0."
            )
        for name, label in self.baselines.items():
            if name + LABEL in labelled and fitted.baselines.get(name, label) != label:
                raise DataError(
                    f"The indicators of {name!r} are against {label!r} here, and were against "
                    f"{fitted.baselines[name]!r} in the fit. If the fit has seen every label, give "
                    f"{listing(map(repr, fitted.names))} as columns of 1 and 0."
                )
        self.check_temperature_units({n: fitted.temperatures.get(n) for n in fitted.names})

    def check_temperature_units(self, fitted: Mapping[str, str | None]) -> None:
        """Refuse a temperature said to be in another unit than a fit has, by default Celsius."""
        for name, unit in self.temperatures.items():
            own = fitted.get(name) or "celsius"
            if name in fitted and unit not in (own, named_unit(name)):
                raise DataError(f"{name!r} is in {unit}, but was fitted in {own}. Convert it.")

    def series_of(self, units: Sequence[str]) -> Ints:
        """Find the series of each unit."""
        if not self.units:
            return np.zeros(len(units), dtype=np.intp)
        series = pd.Index(self.units).get_indexer(pd.Index(units)).astype(np.intp)
        if (series < 0).any():
            missing = np.array(units)[series < 0]
            raise DataError(
                f"The covariates have no history for {units_named(missing)}. "
                f"They cover {listing(self.units)}. Add the records, or "
                "leave these units out."
            )
        return series

    def content(self) -> xr.Dataset:
        """Lay out what makes these data equal to others."""
        arrays = {"unit_index": ("record", self.unit_index), "time": ("record", self.time)}
        units = {"temperatures": json.dumps(self.temperatures)} if self.temperatures else {}
        return xr.Dataset(
            {**arrays, "values": (("record", "covariate"), self.values)},
            coords={"covariate": list(self.names)}
            | ({"unit": list(self.units)} if self.units else {}),
            attrs={"unit_name": self.unit_name, "time_name": self.time_name} | units,
        )

    def to_dataset(self) -> xr.Dataset:
        """Lay the data out for saving."""
        baselines = {"baselines": json.dumps(self.baselines)} if self.baselines else {}
        return super().to_dataset().assign_attrs(baselines)

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Covariates:
        """Undo ``to_dataset``."""
        return cls(
            tuple(map(str, saved["covariate"].values)),
            tuple(map(str, saved["unit"].values)) if "unit" in saved.coords else (),
            saved["unit_index"].values.astype(np.intp),
            saved["time"].values,
            saved["values"].values,
            saved.attrs["unit_name"],
            saved.attrs["time_name"],
            json.loads(saved.attrs.get("temperatures", "{}")),
            json.loads(saved.attrs.get("baselines", "{}")),
            **cls.saved_extras(saved),
        )


def read_covariates(
    source: Source,
    *,
    time: Hashable | None,
    columns: Sequence[Hashable] | str,
    unit: Hashable | list[Hashable] | None = None,
    stress_unit: StressUnit = "auto",
    **options: Unpack[ReadOptions],
) -> Covariates:
    """Read a history for each unit, or one calendar series that units share.

    A record at time t holds since the record before it. Steps may be uneven.

    Parameters
    ----------
    source : path or DataFrame
    time : str or None
        The column of each unit's age, or of calendar time if there is no ``unit``. With None
        the table has one row per unit, whose values are fixed for life.
    columns : list of str
        The covariates. True and false are 1 and 0. A column of text gives an indicator of each
        label but the first, named as in "design is old".
    unit : str or list of str, optional
        The column of unit ids, or several that are joined.
    stress_unit : {"auto", "celsius", "kelvin", "fahrenheit"} or dict
        The unit of the temperature among the covariates, for an Arrhenius effect; or a dict of
        these by column. "auto" goes by the names, and else takes Celsius. The values stay as they
        are, so futures and priors are given in this unit too.
    **options
        As for ``read_paths``. Dates stay on the calendar, and are lined up with units' starts.

    Raises
    ------
    DataError
        For a missing column or value, text among numbers, or two records at one time.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"day": [1, 2, 3], "UV": [30.5, 12.0, 41.2]})
    >>> read_covariates(table, time="day", columns=["UV"])
    Covariates: 3 records of UV in one series, at 1 to 3 day
    """
    names = listed_columns(columns)
    if not names:
        raise DataError("columns must name at least one covariate.")
    if time is None and unit is None:
        raise DataError("Give time, or unit for covariates that are fixed for each unit's life.")
    table = Table(source, [*beside_ids(unit, names), time], options)
    every = np.full(len(table.rows), True)
    if unit is None:
        units: tuple[str, ...] = ()
        index = np.zeros(len(every), dtype=np.intp)
        times = table.times(time, every)
    else:
        units, index = number_units(table.ids(unit, every, may_merge=time is not None))
        times = np.full(len(every), np.inf)
        if time is not None:
            times = (table.times if table.is_dated(time) else table.ages)(time, every)

    def places(bad: np.ndarray) -> str:
        owners = [f"unit {units[i]}" if units else "the series" for i in index[bad]]
        when = [f" at {t:g}" if time is not None else "" for t in times[bad]]
        return listing(dict.fromkeys(map(str.__add__, owners, when)), most=5)

    found = covariate_columns(table, names)
    values = np.column_stack(list(found.values()))
    for name, empty in zip(found, np.isnan(values).T, strict=True):
        remedy = f"They are of {places(empty)}. Fill them in, or remove the rows to leave a gap."
        table.refuse(name, empty, "missing value", remedy)
    order = np.lexsort((times, index))
    repeated = ~every
    repeated[order[1:]] = (np.diff(index[order]) == 0) & (times[order][1:] == times[order][:-1])
    remedy = f"Keep one record of {places(repeated)}"
    if unit is None:
        remedy += ", or give unit= if each unit has its own history."
    else:
        remedy += ", or give unit= more columns if they are of other units."
    unit_name = "unit" if unit is None else id_name(unit)
    table.refuse(unit_name if time is None else time, repeated, "repeated record", remedy)
    table.doubt_counts(COUNTS, "Each row is taken as one record.")
    return Covariates(
        tuple(found),
        units,
        index[order],
        times[order],
        values[order],
        unit_name,
        "time" if time is None else table.time_name(time),
        covariate_temperatures(table, names, found, stress_unit),
        baselines_of(table, names),
        provenance=table.provenance(unit=unit, time=time, columns=names),
    )
