"""How stresses speed ageing up: their forms, and the scale on which the log rate is linear."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesdeg.core.record import Record
from bayesdeg.data import Paths
from bayesdeg.data.stress import Stresses
from bayesdeg.errors import (
    DataError,
    DataWarning,
    check_choice,
    check_positive,
    extrapolating,
    listing,
    warn,
)
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import DrawsTable, queries
from bayesdeg.numerics.transforms import (
    ZERO_CELSIUS,
    from_arrhenius,
    from_celsius,
    stress_scale,
    to_celsius,
)

FORMS = ["arrhenius", "power", "exponential"]
Forms = str | Mapping[str, str] | None

_MILDER, _HARSHER = 1.75, 0.5  # tested ranges beyond the test, from which a stress is far outside
_COLLINEAR = 0.97  # multiple correlation of one stress with the others


@dataclass(frozen=True)
class Acceleration:
    """The law of some stresses. The rate of ageing is 1 at the ``reference``."""

    names: tuple[str, ...]
    temperatures: tuple[str | None, ...]  # each column's unit, if it is a temperature
    forms: tuple[str, ...]
    reference: tuple[float, ...]

    @classmethod
    def of(cls, paths: Paths, given: Forms) -> Acceleration:
        """Settle the forms for a test, and refuse one that cannot show them."""
        stress = paths.stress
        assert stress is not None
        forms = _forms(stress, given)
        spells = stress.values[np.repeat(paths.ages > 0, np.diff(stress.bounds))]
        law = cls(stress.names, stress.temperatures, forms, tuple(spells[0]))
        _check_design(stress.names, spells, law.axis(spells))
        # With the reference in the middle of the test, beta says little about the other parameters.
        middle = law.axis(spells).mean(axis=0)
        tried = np.linspace(spells.min(axis=0), spells.max(axis=0), 201)
        nearest = tried[np.abs(law.axis(tried) - middle).argmin(axis=0), np.arange(len(middle))]
        digits = 1 - np.floor(np.log10(np.ptp(spells, axis=0))).astype(int)
        rounded = np.clip(list(map(round, nearest.tolist(), digits.tolist())), tried[0], tried[-1])
        return replace(law, reference=tuple(rounded.tolist()))

    @classmethod
    def saved(cls, record: Record) -> Acceleration | None:
        """Return a fit's law, if it has one."""
        if "acceleration" not in record.constants.attrs:
            return None
        fields = json.loads(record.constants.attrs["acceleration"])
        return cls(**{name: tuple(value) for name, value in fields.items()})

    def encode(self) -> str:
        """Write as JSON."""
        return json.dumps(asdict(self))

    def axis(self, stress: Floats) -> Floats:
        """Return the log rate per unit of beta, for stresses (row, column)."""
        columns = []
        for column, values in enumerate(np.vstack([self.reference, stress]).T):
            name, form, unit = self.names[column], self.forms[column], self.temperatures[column]
            if form == "arrhenius":
                if unit is None:
                    raise DataError(
                        f"Arrhenius acceleration needs a temperature, but the stress_unit of "
                        f"{name!r} is None."
                    )
                values = to_celsius(values, unit)
            scaled = stress_scale(form, values, name)
            columns.append(scaled[1:] - scaled[0])
        return np.transpose(columns)

    def histories(self, units: Paths) -> Stresses:
        """Return some units' stresses on the axis."""
        stress = units.stress
        if stress is None or set(stress.names) != set(self.names):
            names = self.names[0] if len(self.names) == 1 else list(self.names)
            raise DataError(
                f"This fit needs the stress under which each unit aged, and no other. Read the "
                f"units with read_paths(..., stress={names!r})."
            )
        order = [stress.names.index(name) for name in self.names]
        for name, ours, column in zip(self.names, self.temperatures, order, strict=True):
            if stress.temperatures[column] != ours:
                raise DataError(
                    f"The fit has {name!r} with stress_unit={ours!r}, and these units with "
                    f"{stress.temperatures[column]!r}. Read both alike."
                )
        return replace(stress, names=self.names, values=self.axis(stress.values[:, order]))

    def table(self, given: Any, name: str = "stress") -> pd.DataFrame:
        """Check a user's number, list or dict by column. Columns that it leaves out are NaN."""
        if not isinstance(given, Mapping):
            if len(self.names) > 1:
                raise ValueError(
                    f"The fit has several stresses, so give {name} as a dict with the keys "
                    f"{listing(map(repr, self.names))}."
                )
            given = {self.names[0]: given}
        unknown = [repr(key) for key in given if key not in self.names]
        if unknown:
            raise ValueError(
                f"The fit has no stress {listing(unknown)}, only {listing(map(repr, self.names))}."
            )
        columns = [
            queries(name, given[key], -np.inf) if key in given else [np.nan] for key in self.names
        ]
        if any(np.isinf(one).any() for one in columns):
            raise ValueError(f"{name} must be finite.")
        if len({len(one) for one in columns} - {1}) > 1:
            raise ValueError(f"The lists in {name} must be of one length.")
        return pd.DataFrame(np.transpose(np.broadcast_arrays(*columns)), columns=list(self.names))

    def check_whole(self, stress: Floats, name: str = "stress") -> None:
        """Refuse stresses (row, column) that leave a column out."""
        missing = np.array(self.names)[np.isnan(stress).any(axis=0)].tolist()
        if missing:
            raise ValueError(f"{name} needs a value of {listing(map(repr, missing))} too.")

    def note_far(self, stress: Floats, tested: Floats, leeway: float = 1.0) -> list[str]:
        """Warn of stresses (row, column) far outside the tested ones, and return the note."""
        axis = self.axis(stress)
        known = self.axis(tested)
        low = known.min(axis=0)
        high = known.max(axis=0)
        cases = []
        beyond = np.fmax((low - axis) / _MILDER, (axis - high) / _HARSHER) / (high - low)
        for column, far in enumerate(np.nan_to_num(beyond).T):
            if far.max() > leeway:
                cases.append(
                    f"{stress[far.argmax(), column]:g} {self.names[column]} is far outside the "
                    f"tested {tested[:, column].min():g} to {tested[:, column].max():g}"
                )
        if not cases:
            return []
        return extrapolating(
            f"{listing(cases)}. The answer rests on the acceleration law holding out there. Check "
            "the stress's unit too."
        )

    def note_far_index(self, index: float, others: Any, tested: Floats, leeway: float) -> None:
        """Warn if a thermal index, or a stress that it is for, lies far outside the tested ones."""
        column = self.forms.index("arrhenius")
        stress = self.table(others if isinstance(others, Mapping) else {}).to_numpy(copy=True)[:1]
        is_found = (
            -ZERO_CELSIUS + 1 < to_celsius(np.array(index), self.temperatures[column]) < np.inf
        )
        stress[0, column] = index if is_found else self.reference[column]
        self.note_far(stress, tested, leeway)

    def thermal_index(
        self,
        beta: Floats,  # (draw, column)
        lives: Floats,  # (draw,), at the reference
        life: pd.Index,  # the one that is wanted
        rating: float | None,
        level: float,
        others: Any = None,  # the other stresses, by column
    ) -> pd.DataFrame:
        """Return the temperature at which life is as wanted."""
        if self.forms.count("arrhenius") != 1:
            raise ValueError("A thermal index needs acceleration='arrhenius', for one stress.")
        check_positive("life", life.item())
        column = self.forms.index("arrhenius")
        name, unit = self.names[column], self.temperatures[column]
        stress = self.table(others if isinstance(others, Mapping) else {})
        stress = stress.assign(**{name: self.reference[column]}).to_numpy()[:1]
        self.check_whole(stress)
        start = stress_scale("arrhenius", to_celsius(stress[0, [column]], unit), name)
        with np.errstate(divide="ignore", invalid="ignore"):
            needed = np.log(lives / life.item()) - beta @ self.axis(stress)[0]
            axis = start + needed / beta[:, column]
            celsius = np.where(axis < 0, from_arrhenius(axis), np.inf)
        # Where heat does no harm no temperature can be vouched for, so such draws count as 0 K.
        index = from_celsius(np.where(beta[:, column] > 0, celsius, -ZERO_CELSIUS), unit)
        table = DrawsTable.of(index[:, None], life, level)
        if rating is not None:
            table["p_above"] = np.mean(index > queries("rating", rating, -np.inf)[0])
        return table


def check_forms(given: object) -> Forms:
    """Return a copy of a model's ``acceleration``."""
    if not isinstance(given, Mapping):
        check_choice("acceleration", given, [None, *FORMS])
        return None if given is None else str(given)
    for name, form in given.items():
        check_choice(f"The acceleration of {name!r}", form, FORMS)
    return {str(name): form for name, form in given.items()}


def _forms(stress: Stresses, given: Forms) -> tuple[str, ...]:
    """By default a temperature is Arrhenius, and any other stress a power if it can be."""
    forms = {
        name: "arrhenius" if unit else "power" if values.min() > 0 else "exponential"
        for name, unit, values in zip(
            stress.names, stress.temperatures, stress.values.T, strict=True
        )
    }
    chosen = dict.fromkeys(forms, given) if isinstance(given, str) else dict(given or {})
    unknown = [repr(name) for name in chosen if name not in forms]
    if unknown:
        raise DataError(
            f"acceleration names {listing(unknown)}, but the stresses are "
            f"{listing(map(repr, forms))}."
        )
    return tuple((forms | chosen).values())


def _check_design(names: tuple[str, ...], spells: Floats, axis: Floats) -> None:
    """Refuse a stress that did not vary, or that varied only together with the others."""
    for name, values in zip(names, spells.T, strict=True):
        if not np.ptp(values):
            raise DataError(
                f"Column {name!r} has only one stress level, {values[0]:g}. Acceleration is learnt "
                "by comparing levels, so at least two are needed. To fit at this level alone, "
                "leave the column out of stress=."
            )
    if len(names) == 1:
        return
    both = f"The stresses {listing(map(repr, names))}"
    remedy = "Test a level at which only one of them changes, or leave one out of stress=."
    least = min(np.linalg.eigvalsh(np.corrcoef(one.T))[0] for one in (axis, spells))
    if least < 1e-6:
        raise DataError(f"{both} are confounded: they only ever change together. {remedy}")
    if np.diag(np.linalg.inv(np.corrcoef(axis.T))).max() > 1 / (1 - _COLLINEAR**2):
        warn(
            f"{both} are nearly confounded, so their separate effects rest on the assumed forms "
            f"and the priors. {remedy}",
            DataWarning,
        )
