"""Assemble the page and write it."""

from __future__ import annotations

import platform
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined

from bayesdeg.errors import check_level, collecting_warnings, listing, warn
from bayesdeg.files import PathLike, replacing
from bayesdeg.models.diagnostics import advice
from bayesdeg.models.questions import Question
from bayesdeg.report import evidence
from bayesdeg.report.answers import answer
from bayesdeg.report.blocks import Section


def write_report(
    fit: Any,
    path: PathLike,
    keywords: dict[str, Any],
    level: float,
    title: str | None,
    bootstrap: int | None,
) -> None:
    """Write the page, whole or not at all."""
    check_level(level)
    asked = Question(fit, keywords)
    with replacing(path) as partial:
        with collecting_warnings() as cautions:
            answers, priors = answer(asked, level), evidence.prior_table(fit)
            sections = [
                evidence.data_section(fit),
                evidence.fitted_section(fit, keywords.get("threshold"), level),
                *answers.sections,
                evidence.checks_section(fit, level),
                evidence.priors_section(priors),
                evidence.diagnostics_section(fit, level),
                *([] if bootstrap is None else [evidence.classical_section(fit, bootstrap, level)]),
                _provenance(fit, keywords),
            ]
        # The spline's roughness is meant to lean on its prior.
        swayed = priors.index[
            (priors["influence"] > evidence.INFLUENTIAL) & (priors.index != "roughness")
        ]
        doubts = (
            [text for text, _ in cautions] + answers.notes + fit._doubts() + evidence.misfit(fit)
        )
        doubts += [f"The prior noticeably sways {listing(swayed)}."] * bool(len(swayed))
        grade, verdict, doubts = _verdict(fit, list(dict.fromkeys(doubts)))
        source = files("bayesdeg.report").joinpath("page.html").read_text(encoding="utf-8")
        template = Environment(
            autoescape=True, undefined=StrictUndefined, trim_blocks=True
        ).from_string(source)
        page = template.render(
            title=title or "Degradation and life report",
            model=fit.model._describe(),
            sentences=answers.sentences,
            grade=grade,
            verdict=verdict,
            doubts=doubts,
            sections=sections,
        )
        partial.write_text(page, encoding="utf-8")
    for text, kind in dict.fromkeys(cautions):
        warn(text, kind)


def _verdict(fit: Any, doubts: list[str]) -> tuple[str, str, list[str]]:
    if fit._prior_only:
        return "bad", "No. These are draws of the prior: the data have not been used.", doubts
    if not fit.diagnostics.ok:
        return (
            "bad",
            "No. The computation did not pass its checks.",
            [advice(fit.diagnostics, fit._mixing), *doubts],
        )
    if doubts:
        return "care", "With care. The computation passed its checks, but note:", doubts
    return (
        "good",
        "The computation passed its checks and raised no caution. Look at the fitted model below "
        "too.",
        [],
    )


def _provenance(fit: Any, keywords: dict[str, Any]) -> Section:
    sizes, libraries = fit._record.posterior.sizes, ["numpy", "scipy", "pandas", "matplotlib"]
    plain = {k: v for k, v in keywords.items() if v is not None}
    return Section(
        "Versions and seed",
        [
            f"Seed {fit.seed}; {sizes['chain']} chains of {sizes['draw']} draws on {fit.engine}.",
            f"Fitted with {listing(f'{name} {number}' for name, number in fit.versions.items())}.",
            f"Reported with Python {platform.python_version()}, "
            + listing(f"{name} {version(name)}" for name in libraries)
            + ".",
            *[f"Asked with {listing((f'{k}: {_describe(v)}' for k, v in plain.items()), 20)}."]
            * bool(plain),
        ],
    )


def _describe(value: Any) -> str:
    if isinstance(value, list):
        return " and ".join(map(_describe, value))
    if hasattr(value, "model"):
        return f"a fit of {value.model._describe()}"
    return "a function of age" if callable(value) else str(value)[:200]
