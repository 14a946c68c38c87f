"""One self-contained HTML page, assembled from what a fit declares."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from itertools import product
from typing import Any

import pandas as pd
from jinja2 import Environment, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text

from bayesdeg.core.checks import faults, record_checks
from bayesdeg.core.contents import ReportContents, ReportTable, Section
from bayesdeg.core.questions import Question
from bayesdeg.errors import check_level, collecting_warnings, listing, warn
from bayesdeg.files import PathLike, replacing
from bayesdeg.report.answers import answers
from bayesdeg.report.audience import HEADINGS, chosen, relabelled, without_code
from bayesdeg.report.basis import Basis, basis_of
from bayesdeg.words import number, supported

_LIBRARIES = ["numpy", "scipy", "pandas", "matplotlib"]
Label = Callable[[str], str]
_MIDDLES = ["estimate", "median"]  # the columns that an interval may belong to


def write_report(
    question: Question, path: PathLike, title: str | None, bootstrap: int | None = None
) -> None:
    """Write the page, whole or not at all. It repeats every warning that making it gives."""
    fit = question.fit
    level = question.level
    given = dict(question.keywords)
    shown = question.presentation
    label = partial(relabelled, labels=shown.labels)
    check_level(level)
    with replacing(path) as unfinished:
        with collecting_warnings() as cautions:
            contents = fit.report_contents(question)
            found = fit.point.quick_checks() if fit.record.classical else fit.quick_checks()
            found = [*record_checks(fit.record), *found]
            basis = basis_of(fit, level, bootstrap)
            sentences, predictions = answers(contents, question)
            model = Section("The fitted model", figures=contents.figures)
            body = chosen([_data(fit, contents), model, *predictions], shown.sections)
            appendix = [_checks(question, basis.checks), *basis.sections]
            appendix.append(_provenance(fit, basis.run, given))
            body_shown = [_render(section, label) for section in body]
            appendix_shown = [_render(section, label) for section in appendix if shown.appendix]
        doubts = [text for text, _ in cautions]
        if contents.remaining is not None:
            doubts += contents.remaining.notes
        doubts = basis.cause + doubts + faults(found) + contents.doubts + basis.doubts
        grade, verdict = _verdict(basis, doubts)
        source = files("bayesdeg.report").joinpath("page.html").read_text(encoding="utf-8")
        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        page = environment.from_string(source).render(
            title=title or "Degradation and life report",
            model=fit.model.describe(),
            sentences=map(label, sentences),
            grade=grade,
            verdict=verdict,
            doubts=dict.fromkeys(label(without_code(doubt)) for doubt in doubts),
            advice=[doubt for doubt in dict.fromkeys(doubts) if without_code(doubt) != doubt],
            evidence=map(label, contents.evidence),
            sections=body_shown,
            appendix=appendix_shown,
        )
        unfinished.write_text(page, encoding="utf-8")
    for text, kind in dict.fromkeys(cautions):
        warn(text, kind)


def _verdict(basis: Basis, doubts: list[str]) -> tuple[str, str]:
    if not basis.sound:
        return "bad", f"No. {basis.verdict}."
    if doubts:
        return "care", f"With care. {basis.verdict}, but note:"
    return "good", f"{basis.verdict} and raised no caution."


def _data(fit: Any, contents: ReportContents) -> Section:
    tables = [
        ReportTable("Check these against your file", fit.data.to_frame(), index=False, most=8)
    ]
    if contents.outliers is not None and len(contents.outliers):
        tables.append(
            ReportTable("Gross outliers, which were fitted", contents.outliers, False, 200)
        )
    if hasattr(fit, "covariates"):
        tables.append(ReportTable("Covariates", fit.covariates.to_frame(), index=False, most=5))
    return Section("The data as read", [f"{line}." for line in fit.describe()], tables=tables)


def _checks(question: Question, title: str) -> Section:
    fit = question.fit
    predictive = partial(fit.plot_predictive, level=question.level)
    found = fit.check(question.keywords.get("threshold"))[["ok", "finding"]]
    return Section(
        title,
        ["Data simulated from the fit should look like the real data."],
        [
            ("The data beside what the model expects.", predictive),
            ("The residuals should show no pattern.", fit.plot_residuals),
        ],
        [ReportTable("The fit beside its own data", found)] if len(found) else [],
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


def _render(section: Section, label: Label) -> dict[str, Any]:
    """Turn a section into plain text and images. The template escapes the text."""
    return {
        "title": section.title,
        "paragraphs": list(map(label, section.paragraphs)),
        "figures": [
            {"caption": label(caption), "src": _image(plot, label)}
            for caption, plot in section.figures
        ],
        "tables": [_cells(table, label) for table in section.tables],
    }


def _image(plot: Callable[..., Any], label: Label) -> str:
    """Draw a PNG; or, if our font lacks a label's script, an SVG that uses the reader's fonts."""
    figure = Figure(figsize=(5.8, 4.0), layout="constrained")
    image = io.BytesIO()
    ax = figure.subplots()
    plot(ax=ax)
    if (legend := ax.get_legend()) is not None:  # below the plot, where it covers no data
        entries: Any = legend.legend_handles, [text.get_text() for text in legend.get_texts()]
        style: dict[str, Any] = {
            "ncols": 2 if len(entries[1]) < 7 else 3,
            "fontsize": "small",
            "frameon": False,
        }
        figure.legend(
            *entries, title=legend.get_title().get_text(), loc="outside lower center", **style
        )
        legend.remove()
    for text in figure.findobj(Text):
        if (words := label(text.get_text())) != text.get_text():
            text.set(text=words, parse_math=False)
    font = get_font(findfont(FontProperties()))
    letters = set("".join(text.get_text() for text in figure.findobj(Text)))
    if all(letter.isspace() or font.get_char_index(ord(letter)) for letter in letters):
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
        return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="svg", metadata={"Creator": None, "Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"


def _dates_as_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "M":
        return column
    return column.astype(str).where(column.notna(), "beyond the horizon")


def _cells(table: ReportTable, label: Label) -> dict[str, Any]:
    """Write a table out, and say so if it is cut short."""
    caption = table.caption
    if len(table.frame) > table.most:
        caption += f" (the first {table.most} of {len(table.frame):,} rows)"
    flat = table.frame.head(table.most).reset_index(drop=not table.index, allow_duplicates=True)
    flat = flat.apply(_dates_as_text)
    names = list(map(str, flat))
    digits = [2 if name == "sd" else 4 for name in names]
    rows = [
        [c if isinstance(c, str) else number(c, n) for c, n in zip(row, digits, strict=True)]
        for row in flat.to_numpy(object)
    ]
    for middle, suffix in product(_MIDDLES, ["", "_classical"]):
        trio = [f"{name}{suffix}" for name in (middle, "lower", "upper")]
        if all(names.count(name) == 1 for name in trio):
            for row, values in zip(rows, flat[trio].to_numpy(float), strict=True):
                for name, text in zip(trio, supported(*values), strict=True):
                    row[names.index(name)] = text
    words = [dtype.kind not in "iufb" for dtype in flat.dtypes]
    return {
        "caption": label(caption),
        "header": [label(HEADINGS.get(name, name) if table.index else name) for name in names],
        "rows": rows,
        "words": words,
    }
