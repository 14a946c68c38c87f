"""How groups of units differ in speed, and how fast a group that has not been seen may be."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import helmert
from scipy.special import stdtrit

from bayesdeg.core.contents import ReportContents
from bayesdeg.core.questions import Question
from bayesdeg.core.record import Record
from bayesdeg.data import Lifetimes, Paths
from bayesdeg.data.tables.cells import unit_id
from bayesdeg.errors import DataError, DataWarning, collecting_warnings, counted, listing, warn
from bayesdeg.numerics.arrays import Floats, Ints, Labelled
from bayesdeg.numerics.seeds import stratified

SD_GROUP = 2.0  # of the prior of a contrast of log speeds
SEPARATE_FITS = "Fit each of data.by_group() alone, and give their lives to compare_lives."

_POOLED_FROM = 5  # groups
_MOST = 200
_MOST_REPORTED = 12
_FLOOR = 0.5  # of a contrast's standard error; see pooled_groups.stan


@dataclass(frozen=True)
class Grouping:
    """A fit's groups. Each one's effect is the log of its speed over the average unit's."""

    name: str
    labels: tuple[str, ...]
    sizes: Ints

    @classmethod
    def of(cls, data: Paths | Lifetimes) -> Grouping | None:
        """Return the data's groups, if there are several."""
        groups = data.groups
        if groups is None or len(groups.labels) == 1:
            return None
        return cls(groups.name, groups.labels, np.bincount(groups.index))

    @property
    def is_pooled(self) -> bool:
        """Whether the groups are taken as a sample, of which a new group is one more."""
        return len(self.labels) >= _POOLED_FROM

    @cached_property
    def contrasts(self) -> Floats:
        """Each group's place on the orthonormal axes that are sampled: (group, contrast)."""
        basis = helmert(len(self.labels)).T
        return basis - self.sizes @ basis / self.sizes.sum()

    def check_design(self, group: Ints, others: Floats, names: Any) -> None:
        """Refuse groups whose effects cannot be told from those of ``others`` (row, column)."""
        if len(self.labels) > _MOST:
            raise DataError(
                f"Column {self.name!r} has {len(self.labels):,} groups, and a fit takes {_MOST}. "
                "Group the units more coarsely."
            )
        if self.is_pooled or not others.size:
            return
        design = np.column_stack([others, self.contrasts[group]])
        if np.linalg.eigvalsh(np.corrcoef(design.T))[0] < 1e-6:
            raise DataError(
                f"The groups of {self.name!r} are confounded with {listing(map(repr, names))}: no "
                "group was tested at enough levels to tell them apart. Leave one of them out."
            )

    def pooling(self, covariance: Floats) -> dict[str, Any]:
        """Return Stan's data, given a pilot's covariance that ends with the contrasts."""
        count = len(self.labels) - 1
        variance = np.median(np.linalg.eigvalsh(covariance[-count:, -count:]))
        floor = float(f"{_FLOOR * np.sqrt(variance):.3g}")
        return {"n_pooled": count * self.is_pooled, "sd_group_floor": floor}

    def label(self, coefficients: Floats) -> Labelled:
        """Restate the contrasts, with which these draws end, as each group's effect."""
        effects = coefficients[..., 1 - len(self.labels) :] @ self.contrasts.T
        return {"group_effect": (("group",), effects)}

    def coefficients(self, record: Record) -> Floats:
        """Undo ``label``, for all of a fit's draws."""
        return record.draws("group_effect") @ helmert(len(self.labels)).T

    def effects(self, record: Record) -> Floats:
        """Return the draws of each group's effect, and then of a new one's if they are pooled."""
        effects = record.draws("group_effect")
        if not self.is_pooled:
            return effects
        count = len(self.labels)
        variance = (
            effects.var(axis=1, ddof=1) + float(record.constants.get("sd_group_floor", 0)) ** 2
        )
        shares = stratified(record.streams("new group"), len(effects), 1)[:, 0]
        departure = stdtrit(count - 1, shares) * np.sqrt(variance * (1 + 1 / count))
        return np.column_stack([effects, effects.mean(axis=1) + departure])

    def place(self, group: object) -> int:
        """Find a user's ``group`` among the ``effects``. None stands for a new one."""
        if group is not None:
            return int(self._places([unit_id(group)])[0])
        if not self.is_pooled:
            raise ValueError(
                f"Life depends on {self.name!r}, so give group=: one of "
                f"{listing(map(repr, self.labels))}."
            )
        return len(self.labels)

    def places(self, units: Paths | Lifetimes) -> Ints:
        """Find each unit's group among the ``effects``."""
        if units.groups is None:
            raise DataError(
                f"This fit needs each unit's group. Read the units with group={self.name!r}."
            )
        return self._places(list(units.groups.labels))[units.groups.index]

    def words(self, place: int) -> str:
        """Name a group, to end a sentence about life."""
        is_new = place == len(self.labels)
        return f" for a new {self.name}" if is_new else f" for {self.name} {self.labels[place]}"

    def _places(self, labels: list[str]) -> Ints:
        known = {label: place for place, label in enumerate(self.labels)}
        new = [repr(label) for label in labels if label not in known]
        if new and not self.is_pooled:
            raise DataError(
                f"The fit has no {self.name} {listing(new)}, only "
                f"{listing(map(repr, self.labels))}. It takes {_POOLED_FROM} groups to learn how "
                "a new one may differ."
            )
        return np.array([known.get(label, len(known)) for label in labels])


NO_POOLING = {"n_pooled": 0, "sd_group_floor": 1.0}


def group_place(grouping: Grouping | None, data: Paths | Lifetimes, group: object) -> int | None:
    """Check the ``group`` that a user asks about. A fit without groups has no place for it."""
    if grouping is not None:
        if group is not None and grouping.is_pooled and unit_id(group) not in grouping.labels:
            warn(f"{grouping.name} {group!r} was not fitted, so it counts as new.", DataWarning)
        return grouping.place(group)
    if group is None or (data.groups is not None and unit_id(group) in data.groups.labels):
        return None
    raise ValueError(f"This fit has no group {group!r}. To compare groups, read data with group=.")


def note_groups(fitted: Paths | Lifetimes, units: Paths | Lifetimes) -> list[str]:
    """Warn of units from groups that were not fitted."""
    known = () if fitted.groups is None else fitted.groups.labels
    new = [] if units.groups is None else [one for one in units.groups.labels if one not in known]
    if not new:
        return []
    note = f"The fit has not seen {counted(len(new), 'group')} of these units ({listing(new)}), "
    if len(known) > 1:
        note += "so each is forecast as one of a new group. A fit with them is sharper."
    else:
        note += "and takes their units as like its own. To allow for groups, fit with them."
    warn(note, DataWarning)
    return [note]


def refuse_groups(data: Paths | Lifetimes, model: str, other: str) -> None:
    """Refuse several groups, for a model that would ignore them."""
    if (grouping := Grouping.of(data)) is not None:
        raise DataError(
            f"{model} has no groups, and will not ignore {grouping.name!r}. Use {other}, fit each "
            "of data.by_group() alone, or read the data without group=."
        )


def describe_groups(data: Paths | Lifetimes) -> list[str]:
    """Say in a line, if there are groups, how they were fitted."""
    grouping = Grouping.of(data)
    if grouping is None or data.groups is None:
        return []
    pooled = ", pooled in part" if grouping.is_pooled else ""
    return [f"Each of {data.groups.describe()} has its own speed{pooled}"]


def group_contents(question: Question, grouping: Grouping | None) -> ReportContents:
    """Give a report the lives of the largest groups, and settle which it is about."""
    if grouping is None:
        return ReportContents([])
    largest = np.sort(np.argsort(-grouping.sizes, kind="stable")[:_MOST_REPORTED])
    labels = [grouping.labels[place] for place in largest]
    with collecting_warnings():  # the report's main life gives them
        lives = {label: question.ask("failure_time", group=label) for label in labels}
    sentences = []
    if len(labels) < len(grouping.labels):
        sentences.append(f"Of the {len(grouping.labels)} groups, the largest are compared.")
    if "group" not in question.keywords and not grouping.is_pooled:
        shortest = min(lives, key=lambda label: lives[label].quantile(0.5).iloc[0, 0])
        question.keywords["group"] = shortest
        sentences.append(f"A new unit's life is stated for {shortest}, whose life is shortest.")
    named = {f"{grouping.name} {label}": life for label, life in lives.items()}
    return ReportContents([], groups=named, sentences=sentences)
