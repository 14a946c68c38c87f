"""What a fit declares about itself, so that the report and the command line need know no model."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from bayesdeg.errors import listing
from bayesdeg.life import LifeDistribution, RemainingLife

Figure = tuple[str, Callable[..., Any]]  # a caption, and a plot that needs only ``ax=``


@dataclass(frozen=True)
class Decisions:
    """What a user wants decided from a fit's predictions."""

    planned_cost: float | None = None
    failure_cost: float | None = None
    risk: float | None = None
    assurance: Sequence[float] | None = None  # an age, and the share that should survive it
    replace: Any = False

    def __post_init__(self) -> None:
        if (self.planned_cost is None) != (self.failure_cost is None):
            raise ValueError("Give both planned_cost and failure_cost.")
        if self.risk is not None and self.planned_cost is None:
            raise ValueError("risk is for a maintenance plan, which needs the two costs too.")
        if self.assurance is not None and np.shape(self.assurance) != (2,):
            raise ValueError("assurance must be an age and a reliability, as in (5, 0.9).")

    @property
    def costs(self) -> dict[str, Any]:
        """The keywords of ``replacement``, or none."""
        costs = {"planned_cost": self.planned_cost, "failure_cost": self.failure_cost}
        return {} if self.planned_cost is None else costs


_DECISIONS = [one.name for one in fields(Decisions)]


class Question:
    """One set of keywords, such as ``threshold`` and ``future``, for all of a fit's predictions."""

    def __init__(
        self,
        fit: Any,
        keywords: dict[str, Any],
        level: float = 0.95,
        steps: int = 30,  # of a forecast of records
    ) -> None:
        self.fit, self.level, self.steps = fit, level, steps
        given = {name: value for name, value in keywords.items() if value is not None}
        self.decisions = Decisions(
            **{name: given.pop(name) for name in _DECISIONS if name in given}
        )
        self.keywords = given
        self._parameters = {
            name: inspect.signature(getattr(fit, name)).parameters for name in fit.questions
        }
        known = {keyword for parameters in self._parameters.values() for keyword in parameters}
        unknown = [name for name in self.keywords if name not in known]
        if unknown:
            raise TypeError(
                f"A fit of {type(fit.model).__name__} takes no {listing(unknown)}. "
                f"Its predictions take {listing(sorted(known), 30) or 'nothing'}."
            )

    def ask(self, method: str, **more: Any) -> Any:
        """Call one of the fit's ``questions`` with those of the keywords that it takes."""
        words = method.replace("_", " ")
        if method not in self._parameters:
            raise ValueError(f"A fit of {type(self.fit.model).__name__} gives no {words}.")
        parameters = self._parameters[method]
        own = {name: value for name, value in self.keywords.items() if name in parameters} | more
        missing = [
            name for name, p in parameters.items() if p.default is p.empty and name not in own
        ]
        if missing:
            raise ValueError(f"The {words} needs {' and '.join(missing)}.")
        return getattr(self.fit, method)(**own)

    def threshold(self, noun: str = "unit") -> Any:
        """Return the threshold, which a report on a measured value cannot do without."""
        if "threshold" not in self.keywords:
            raise ValueError(f"The report needs threshold, the value at which a {noun} fails.")
        return self.keywords["threshold"]


@dataclass(frozen=True)
class ReportTable:
    """A table for a report."""

    caption: str
    frame: pd.DataFrame
    index: bool = True
    most: int = 60  # rows


@dataclass(frozen=True)
class Section:
    """A heading of a report, then paragraphs, figures and tables."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    tables: list[ReportTable] = field(default_factory=list)


@dataclass(frozen=True)
class Outline:
    """The part of a report that depends on the model."""

    figures: list[Figure]  # of the fit beside the data
    life: LifeDistribution | None = None
    life_figures: list[Figure] = field(default_factory=list)
    remaining: RemainingLife | None = None
    sentences: list[str] = field(default_factory=list)  # further answers, in plain words
    doubts: list[str] = field(default_factory=list)  # beside the warnings that predictions give
    evidence: list[str] = field(default_factory=list)  # on whether the answers can be trusted
    outliers: pd.DataFrame | None = None  # the rows of the data that are gross ones


@dataclass(frozen=True)
class Basis:
    """The part of a report that depends on how the model was fitted."""

    run: str  # the run in a few words
    checks: str  # the title of the predictive checks
    sections: list[Section]
    verdict: str  # on the computation, as the start of a sentence
    doubts: list[str]
    sound: bool = True
    cause: list[str] = field(default_factory=list)  # why it is not sound, and what to try


def number(value: Any, digits: int = 3) -> str:
    """Write a number for people, with no exponent unless it is extreme."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if math.isnan(value):
        return "\N{EN DASH}"
    if math.isinf(value):
        return "beyond the horizon"
    if 10**digits - 0.5 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    if 1e-9 < abs(value) < 1e-3:
        return np.format_float_positional(value, digits, fractional=False, trim="-")
    return f"{value:.{digits}g}"


def supported(estimate: float, lower: float, upper: float) -> list[str]:
    """Write an estimate and its interval's ends with the digits that the interval supports.

    The last digit is a twentieth to a half of the distance to the nearer end.
    """
    values = [float(one) for one in (estimate, lower, upper)]
    margin = min((d for d in (estimate - lower, upper - estimate) if d > 0), default=math.inf)
    if not math.isfinite(margin):
        return [number(one) for one in values]
    place = math.floor(math.log10(margin / 2))
    texts = []
    for value in values:
        if not 1e-9 < abs(value) < 1e12:
            texts.append(number(value, 2))
            continue
        size = math.floor(math.log10(abs(value)))
        own = min(place, size)  # at least one digit
        own = max(own, size - 1) if abs(value - estimate) > 5 * margin else own  # a far end
        texts.append(f"{round(value, -own):,.{max(-own, 0)}f}")
    return texts


def ranged(row: pd.Series, unit: str, level: float, middle: str = "estimate") -> str:
    """Write an estimate with its interval, if it has one."""
    estimate, lower, upper = supported(*row[[middle, "lower", "upper"]])
    if middle == "expected":  # a count's ends are whole already
        lower = number(row["lower"])
        upper = number(row["upper"])
    if unit and math.isfinite(row[middle]):
        estimate += f" {unit}"
    if math.isnan(row["lower"]):
        return estimate
    return f"{estimate} ({100 * level:g}% interval: {lower} to {upper})"


def thermal_sentences(
    row: pd.Series, life: str, unit: str, rating: float | None, level: float
) -> list[str]:
    """Put a row of ``thermal_index`` into words."""
    sentences = [f"The thermal index for {life} is {ranged(row, unit, level)}."]
    if math.isfinite(row.get("p_above", math.nan)):
        sentences.append(f"It exceeds {rating:g} with probability {row['p_above']:.2f}.")
    return sentences
