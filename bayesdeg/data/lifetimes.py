"""Ages at failure or at the end of observation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.data.checked import Checked
from bayesdeg.data.covariates import Covariates
from bayesdeg.data.groups import Groups
from bayesdeg.data.modes import Modes
from bayesdeg.errors import counted, listing
from bayesdeg.numerics.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False, repr=False)
class Lifetimes(Checked):
    """Checked lives, sorted by unit. ``read_lifetimes`` makes them.

    With counts, each "unit" stands for several like ones.

    Attributes
    ----------
    units : tuple of str
        The ids, in natural order.
    time, failed, entry : read-only arrays
        Each unit's last age, whether it had failed by then, and the age from which it was watched.
    after : read-only array
        The last age at which it was seen working: ``time``, unless it failed between inspections.
    count : read-only array
        How many units each stands for.
    covariates : Covariates or None
        Those that were read from the same table.
    """

    units: tuple[str, ...]
    time: Floats
    failed: Mask
    entry: Floats
    unit_name: str
    time_name: str
    after: Floats = field(default_factory=lambda: np.empty(0))
    count: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    # When units were not watched after their entry: whose each gap is, and its (first, last) age.
    gap_unit: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    gaps: Floats = field(default_factory=lambda: np.empty((0, 2)))
    covariates: Covariates | None = None
    groups: Groups | None = None
    in_service: int | None = None  # if so, repairs ended the spells after the first so many
    modes: Modes | None = None  # in one mode's lives, other modes' units keep theirs

    def __post_init__(self) -> None:
        for name, plain in {"after": self.time, "count": np.ones(len(self), np.intp)}.items():
            if not len(getattr(self, name)):
                object.__setattr__(self, name, plain)
        super().__post_init__()

    def __len__(self) -> int:
        return len(self.time)

    def describe(self) -> str:
        """Say in a line what there is."""
        count = self.count
        size = counted(int(self.count.sum()), "unit")
        kinds = {
            "of them between inspections": self.is_inspected,
            "left-truncated": self.entry > 0,
            "with gaps": np.isin(np.arange(len(self)), self.gap_unit),
        }
        parts = [
            f"{size} in {counted(len(self), 'row' if self.groups else 'group')}"
            if self.is_grouped
            else size
        ]
        modes = (
            listing(f"{n} by {mode}" for mode, n in self.failures_by_mode.items())
            if self.failures_by_mode
            else ""
        )
        parts += [f"{count @ self.failed} failed" + (f" ({modes})" if modes else "")]
        parts += [f"{count @ which} {kind}" for kind, which in kinds.items() if which.any()]
        ages = f"at {self.time.min():.6g} to {self.time.max():.6g} {self.time_name}"
        groups = [f"in {self.groups.describe()}"] if self.groups else []
        return ", ".join([*parts, ages, *groups])

    def by_group(self) -> dict[str, Lifetimes]:
        """Return each group's lives, for separate fits.

        Returns
        -------
        dict of Lifetimes
            By the group's label.
        """
        if self.groups is None:
            raise ValueError("These lives have no groups. Read them with group=.")
        index = self.groups.index
        return {label: self.keep(index == i) for i, label in enumerate(self.groups.labels)}

    def by_mode(self) -> dict[str, Lifetimes]:
        """Return each mode's lives, in which failures by the others are censored.

        One that came between inspections is censored half way, which is an approximation.

        Returns
        -------
        dict of Lifetimes
            By the mode's label.
        """
        if self.modes is None:
            raise ValueError("These lives have no modes of failure. Read them with mode=.")
        lives = {}
        for label in self.failures_by_mode:
            failed = self.failed & (self.modes.index == self.modes.labels.index(label))
            time = np.where(failed, self.time, (self.after + self.time) / 2)
            after = np.where(failed, self.after, time)
            lives[label] = replace(self, time=time, failed=failed, after=after)
        return lives

    @property
    def failures_by_mode(self) -> dict[str, int]:
        """How many units failed by each mode that has any."""
        if self.modes is None:
            return {}
        counts = np.bincount(self.modes.index[self.failed], self.count[self.failed])
        return {self.modes.labels[i]: int(counts[i]) for i in np.flatnonzero(counts)}

    def to_frame(self) -> pd.DataFrame:
        """Return the lives as a table.

        Returns
        -------
        DataFrame
            A row for each unit: its id and time as they were named, ``failed`` and ``entry``; and
            where the data have them, ``after``, ``count``, the time in gaps as ``unwatched``, and
            its group and its mode.
        """
        columns = [(self.unit_name, self.units), (self.time_name, self.time)]
        columns += [("failed", self.failed), ("entry", self.entry), *self._optional.items()]
        if len(self.gaps):
            lengths = np.diff(self.gaps)[:, 0]
            columns.append(("unwatched", np.bincount(self.gap_unit, lengths, len(self))))
        if self.groups is not None:
            columns.append((self.groups.name, self.groups.of_units))
        if self.modes is not None:
            columns.append((self.modes.name, self.modes.of_units))
        names, values = zip(*columns, strict=True)
        return pd.DataFrame(dict(enumerate(values))).set_axis(list(names), axis=1)

    @property
    def ages(self) -> Floats:
        """Each unit's last age."""
        return self.time

    @property
    def is_working(self) -> Mask:
        """Which units are still at risk."""
        has_ended = self.failed if self.modes is None else self.modes.index >= 0
        return ~has_ended & (
            np.arange(len(self)) < (len(self) if self.in_service is None else self.in_service)
        )

    @property
    def is_grouped(self) -> bool:
        """Whether any unit stands for several."""
        return bool((self.count != 1).any())

    @property
    def is_inspected(self) -> Mask:
        """Which units failed at an unknown age, between ``after`` and ``time``."""
        return self.after < self.time

    def keep(self, keep: Mask) -> Lifetimes:
        """Keep these units."""
        names, has_gap = ("time", "failed", "entry", "after", "count"), keep[self.gap_unit]
        return replace(
            self,
            units=tuple(compress(self.units, keep)),
            **{name: getattr(self, name)[keep] for name in names},
            gap_unit=(np.cumsum(keep) - 1)[self.gap_unit[has_gap]],
            gaps=self.gaps[has_gap],
            in_service=None if self.in_service is None else int(keep[: self.in_service].sum()),
            groups=self.groups and self.groups.take(np.flatnonzero(keep)),
            modes=self.modes and self.modes.take(keep),
            starts=None if self.starts is None else self.starts[keep],
        )

    def censored_at(self, ages: Floats | float) -> Lifetimes:
        """Stop watching the units at these ages. Those that enter later are left out."""
        time = np.minimum(self.time, ages)
        failed = self.failed & (self.time <= ages)
        after = np.minimum(self.after, time)
        cut = replace(self, time=np.where(failed, time, after), failed=failed, after=after)
        cut = replace(cut, modes=self.modes and self.modes.only_of(self.time <= ages))
        return cut.keep(self.entry < cut.time)

    def content(self) -> xr.Dataset:
        """Lay out what makes these data equal to others."""
        arrays = {"time": self.time, "failed": self.failed.astype(np.int8), "entry": self.entry}
        lives = xr.Dataset(
            {name: ("unit", values) for name, values in (arrays | self._optional).items()},
            coords={"unit": list(self.units)},
            attrs={"unit_name": self.unit_name, "time_name": self.time_name},
        )
        if self.in_service is not None:
            lives.attrs["in_service"] = self.in_service
        if self.groups is not None:
            lives = self.groups.added_to(lives)
        if self.modes is not None:
            lives = self.modes.added_to(lives)
        if not len(self.gaps):
            return lives
        return lives.assign(gap_unit=("gap", self.gap_unit), gaps=(("gap", "end"), self.gaps))

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Lifetimes:
        """Undo ``to_dataset``."""
        time = saved["time"].values
        gaps: dict[str, Any] = {k: saved[k].values for k in ("gap_unit", "gaps") if k in saved}
        return cls(
            tuple(map(str, saved["unit"].values)),
            time,
            saved["failed"].values.astype(bool),
            saved["entry"].values,
            saved.attrs["unit_name"],
            saved.attrs["time_name"],
            saved["after"].values if "after" in saved else time,
            saved["count"].values if "count" in saved else np.ones(len(time), np.intp),
            **gaps,
            in_service=int(saved.attrs["in_service"]) if "in_service" in saved.attrs else None,
            groups=Groups.from_dataset(saved),
            modes=Modes.from_dataset(saved),
            **cls.saved_extras(saved),
        )

    @property
    def _optional(self) -> dict[str, np.ndarray]:
        present = {"after": self.is_inspected.any(), "count": self.is_grouped}
        return {name: getattr(self, name) for name, is_there in present.items() if is_there}
