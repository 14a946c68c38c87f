"""One set of keywords for all of a fit's predictions, as a report or a command gives them."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bayesdeg.errors import check_choice, listing


@dataclass(frozen=True)
class Decisions:
    """What a user wants decided from a fit's predictions."""

    planned_cost: float | None = None
    failure_cost: float | None = None
    risk: float | None = None
    assurance: Sequence[float] | None = None  # an age, and the share that should survive it
    replace: Any = False
    plans: Any = None  # of the next test, as compared
    within: Any = None  # the period of a work list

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


@dataclass(frozen=True)
class Presentation:
    """How a user wants a report laid out."""

    purpose: str | None = None
    sections: Sequence[str] | None = None
    horizons: Any = None  # further times, within which failures are counted
    times: Any = None  # ages, at which a new unit's reliability is stated
    labels: Mapping[str, str] = field(default_factory=dict)
    appendix: bool = True

    def __post_init__(self) -> None:
        check_choice("purpose", self.purpose, [None, "qualification", "fleet"])
        check_choice("appendix", self.appendix, [True, False])
        if isinstance(self.sections, str):
            object.__setattr__(self, "sections", [self.sections])
        if not isinstance(self.labels, Mapping):
            raise ValueError("labels must be a dict such as {'cycle_number': 'cycles'}.")


def _taken(kind: Any, keywords: dict[str, Any]) -> Any:
    return kind(
        **{one.name: keywords.pop(one.name) for one in fields(kind) if one.name in keywords}
    )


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
        self.decisions: Decisions = _taken(Decisions, given)
        self.presentation: Presentation = _taken(Presentation, given)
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

    def can_answer(self, method: str) -> bool:
        """Say whether the fit has this question, and it needs no keyword."""
        if method not in self._parameters or self.fit.record.covariates is not None:
            return False
        return all(p.default is not p.empty for p in self._parameters[method].values())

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

    def is_of_fleet(self, is_accelerated: bool) -> bool:
        """Say whether a report is about units in service, and not only about their design."""
        if self.presentation.purpose is not None:
            return self.presentation.purpose == "fleet"
        asked = self.decisions.within, self.decisions.risk, self.presentation.horizons
        of_units = {"units", "as_of"} & set(self.keywords) or any(one is not None for one in asked)
        return bool(of_units or not is_accelerated)

    def threshold(self, noun: str = "unit") -> Any:
        """Return the threshold, which a report on a measured value cannot do without."""
        if "threshold" not in self.keywords:
            raise ValueError(f"The report needs threshold, the value at which a {noun} fails.")
        return self.keywords["threshold"]
