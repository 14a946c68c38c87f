"""One self-contained HTML page, assembled from what a fit declares."""

from __future__ import annotations

import base64
import io
import platform
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from bayesdeg.core.outline import Basis, Outline, Question, Section, Table, number
from bayesdeg.errors import check_level, collecting_warnings, listing, warn
from bayesdeg.files import PathLike, replacing
from bayesdeg.report.answers import answers

_LIBRARIES = ["numpy", "scipy", "pandas", "matplotlib"]


def write_report(
    question: Question, find_basis: Callable[[], Basis], path: PathLike, title: str | None
) -> None:
    """Write the page, whole or not at all. It repeats every warning that making it gives."""
    fit, level, given = question.fit, question.level, dict(question.keywords)
    check_level(level)
    with replacing(path) as unfinished:
        with collecting_warnings() as cautions:
            outline, basis = fit.outline(question), find_basis()
            sentences, predictions = answers(outline, level)
            sections = [
                _data(fit, outline),
                Section("The fitted model", figures=outline.figures),
                *predictions,
                _checks(fit, basis.checks, level),
                *basis.sections,
                _provenance(fit, basis.run, given),
            ]
            rendered = [_render(section) for section in sections]
        doubts = [text for text, _ in cautions]
        if outline.remaining is not None:
            doubts += outline.remaining.notes
        doubts = basis.cause + doubts + outline.doubts + basis.doubts
        grade, verdict = _verdict(basis, doubts)
        source = files("bayesdeg.report").joinpath("page.html").read_text(encoding="utf-8")
        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        page = environment.from_string(source).render(
            title=title or "Degradation and life report",
            model=fit.model.describe(),
            sentences=sentences,
            grade=grade,
            verdict=verdict,
            doubts=list(dict.fromkeys(doubts)),
            evidence=outline.evidence,
            sections=rendered,
        )
        unfinished.write_text(page, encoding="utf-8")
    for text, kind in dict.fromkeys(cautions):
        warn(text, kind)


def _verdict(basis: Basis, doubts: list[str]) -> tuple[str, str]:
    if not basis.sound:
        return "bad", f"No. {basis.verdict}."
    if doubts:
        return "care", f"With care. {basis.verdict}, but note:"
    return "good", f"{basis.verdict} and raised no caution. Look at the fitted model below too."


def _data(fit: Any, outline: Outline) -> Section:
    tables = [Table("Check these against your file", fit.data.to_frame(), index=False, most=8)]
    if outline.outliers is not None and len(outline.outliers):
        tables.append(Table("Gross outliers, which were fitted", outline.outliers, False, 200))
    if hasattr(fit, "covariates"):
        tables.append(Table("Covariates", fit.covariates.to_frame(), index=False, most=5))
    return Section("The data as read", [f"{line}." for line in fit.describe()], tables=tables)


def _checks(fit: Any, title: str, level: float) -> Section:
    return Section(
        title,
        ["Data simulated from the fit should look like the real data."],
        [
            ("The data beside what the model expects.", partial(fit.plot_predictive, level=level)),
            ("The residuals should show no pattern.", fit.plot_residuals),
        ],
    )


def _provenance(fit: Any, run: str, keywords: dict[str, Any]) -> Section:
    libraries = listing(f"{name} {version(name)}" for name in _LIBRARIES)
    lines = [
        f"Seed {fit.seed}; {run}.",
        f"Fitted with {listing(map(' '.join, fit.versions.items()))}.",
        f"Reported with Python {platform.python_version()}, {libraries}.",
    ]
    if keywords:
        asked = [f"{name}: {_describe(value)}" for name, value in keywords.items()]
        lines.append(f"Asked with {listing(asked, 20)}.")
    return Section("Versions and seed", lines)


def _describe(value: Any) -> str:
    if isinstance(value, list):
        return " and ".join(map(_describe, value))
    if hasattr(value, "model"):
        return f"a fit of {value.model.describe()}"
    return "a function of age" if callable(value) else str(value)[:200]


def _render(section: Section) -> dict[str, Any]:
    """Turn a section into plain text and images. The template escapes the text."""
    return {
        "title": section.title,
        "paragraphs": section.paragraphs,
        "figures": [{"caption": caption, "png": _png(plot)} for caption, plot in section.figures],
        "tables": [_cells(table) for table in section.tables],
    }


def _png(plot: Callable[..., Any]) -> str:
    figure, image = Figure(figsize=(5.8, 3.7), layout="constrained"), io.BytesIO()
    plot(ax=figure.subplots())
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode()


def _cells(table: Table) -> dict[str, Any]:
    """Write a table out, and say so if it is cut short."""
    caption = table.caption
    if len(table.frame) > table.most:
        caption += f" (the first {table.most} of {len(table.frame):,} rows)"
    flat = table.frame.head(table.most).reset_index(drop=not table.index, allow_duplicates=True)
    rows = [
        [cell if isinstance(cell, str) else number(cell, 4) for cell in row]
        for row in flat.to_numpy(object)
    ]
    words = [dtype.kind not in "iufb" for dtype in flat.dtypes]
    return {"caption": caption, "header": list(map(str, flat)), "rows": rows, "words": words}
