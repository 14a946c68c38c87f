"""The fit of a formula, which adds a shelf life to what any path fit answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import pandas as pd

from bayesdeg.core.classical import same_as
from bayesdeg.core.contents import ReportContents, ReportTable, Section
from bayesdeg.core.questions import Question
from bayesdeg.models.parametric.shelf_life import (
    Limits,
    ShelfLife,
    by_posterior,
    by_q1e,
    is_straight,
)
from bayesdeg.paths.fit import ClassicalPathFit, PathFit


class ParametricFit(PathFit):
    """The result of ``ParametricPathModel.fit``."""

    questions = (*PathFit.questions, "shelf_life")

    def shelf_life(
        self,
        *,
        lower: float | None = None,
        upper: float | None = None,
        stress: float | Mapping[str, float] | None = None,
        level: float = 0.95,
    ) -> ShelfLife:
        """Return how long each batch's mean stays within its specification. A batch is a unit.

        A classical fit follows ICH Q1E, which needs a straight line.

        Parameters
        ----------
        lower, upper : float, optional
            The limits, in the measured units. Give one or both.
        stress : float or dict, optional
            For a fit with stress: the storage condition.
        level : float
            Of the bound on the mean: one-sided for one limit, and two-sided for two.

        Returns
        -------
        DataFrame
            By batch: its ``shelf_life``, the least of which is the answer, and the ``limit`` that
            ends it. A Bayesian fit adds a row for a new batch, Q1E's figure as ``q1e``, and the
            shelf life under a ``narrower_prior`` and a ``wider_prior`` of how batches differ. The
            table also has Q1E's ``pooling`` and ``tests``, its ``notes``, and ``plot()``.

        Examples
        --------
        >>> import pandas as pd
        >>> import bayesdeg as bd
        >>> assays = pd.DataFrame({"months": [0, 6, 12, 18], "a": [100, 99.1, 98.4, 96.8]})
        >>> assays = assays.assign(b=[100.2, 99.4, 98, 97], c=[99.7, 99, 98.1, 97.2])
        >>> study = bd.read_paths(assays, time="months")
        >>> bd.ParametricPathModel().fit_classical(study).shelf_life(lower=95).pooling
        'separate lines'
        """
        limits = Limits.of(lower, upper, self.forecaster.transform, level)
        law = cast(Any, self.model).clock_law(self.record)
        if not self.record.classical:
            return by_posterior(self, law, limits, stress)
        if not is_straight(law):
            raise ValueError(
                "Q1E fits straight lines. Use ParametricPathModel('linear'), with a transform if "
                "need be, or a Bayesian fit of this formula."
            )
        return by_q1e(self, limits, stress)

    def report_contents(self, question: Question) -> ReportContents:
        """Add a shelf life if limits are given. With no threshold, that is all."""
        if not _has_limits(question):
            return super().report_contents(question)
        if "threshold" in question.keywords:
            contents = super().report_contents(question)
        else:
            figure = (
                "The measurements and the fitted paths.",
                partial(self.plot, level=question.level),
            )
            contents = ReportContents([figure])
        table = self.main_table(question)
        tables = [
            ReportTable(f"By batch, in {self.data.time_name}", table.dropna(axis=1, how="all"))
        ]
        if table.tests is not None:
            tables.append(ReportTable("Q1E's tests of whether the batches differ", table.tests))
        figures = [("The batch whose bound meets a limit first.", table.plot)]
        section = Section("Shelf life", [], figures, tables)
        sentences = [f"{table.heading}.", *table.notes, *contents.sentences]
        return replace(contents, sentences=sentences, sections=[section])

    def main_table(self, question: Question) -> pd.DataFrame:
        """Return the shelf life if limits are given."""
        if _has_limits(question):
            return question.ask("shelf_life", level=question.level)
        return super().main_table(question)


def _has_limits(question: Question) -> bool:
    return bool({"lower", "upper"} & set(question.keywords))


class ClassicalParametricFit(ClassicalPathFit):
    """The result of ``ParametricPathModel.fit_classical``."""

    shelf_life = same_as(ParametricFit.shelf_life)
