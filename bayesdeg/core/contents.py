"""What a fit declares about itself, so that the report need know no model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayesdeg.life import LifeDistribution, RemainingLife

Figure = tuple[str, Callable[..., Any]]  # a caption, and a plot that needs only ``ax=``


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
class ReportContents:
    """The part of a report that depends on the model."""

    figures: list[Figure]  # of the fit beside the data
    life: LifeDistribution | None = None
    life_figures: list[Figure] = field(default_factory=list)
    groups: dict[str, LifeDistribution] = field(default_factory=dict)  # to compare, by name
    remaining: RemainingLife | None = None
    sections: list[Section] = field(default_factory=list)  # of the model's own answers
    sentences: list[str] = field(default_factory=list)  # further answers, in plain words
    doubts: list[str] = field(default_factory=list)  # beside the warnings that predictions give
    evidence: list[str] = field(default_factory=list)  # on whether the answers can be trusted
    outliers: pd.DataFrame | None = None  # the rows of the data that are gross ones
