"""Suit a page to its reader: their names for the columns, and no code outside the appendix."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from bayesdeg.core.contents import Section
from bayesdeg.errors import listing

# A call, a keyword, an attribute, an element of a parameter, or one of the sampler's measures.
_CODE = re.compile(r"\w\(|\w=|\w\[|\b[a-z]+\.[a-z_]{3,}|R-hat|Pareto k|\bESS\b")
_MEMBER = re.compile(r"\w+Model\(.*?\)( #\d+)?: ")
_SINGULAR = re.compile(
    r"(cycle|second|minute|hour|day|week|month|year|mile)(?:[ _](?:number|no|count|index))?", re.I
)

HEADINGS = {
    "p": "share failed",
    "p_failed": "chance of having failed",
    "p_beyond": "chance of outlasting the forecast",
    "p_due": "chance of being due",
    "p_longer": "chance of being longer",
}


def time_unit(column: str) -> str:
    """Return what to write after a number of this column's times."""
    if found := _SINGULAR.fullmatch(column):
        return f"{found[1].lower()}s"
    return "time units" if column.lower() in ("time", "age", "t") else column


def without_code(doubt: str) -> str:
    """Keep the sentences of a caution that anyone can read, or else its first."""
    sentences = re.split(r"(?<=\.) (?=[A-Z])", _MEMBER.sub("", doubt))
    plain = [one for one in sentences if not (_CODE.search(one) or one.startswith("Try "))]
    return " ".join(plain or sentences[:1])


def relabelled(text: str, labels: Mapping[str, str]) -> str:
    """Put the user's words in place of the columns' names."""
    if not labels:
        return text
    labels = {time_unit(name): label for name, label in labels.items()} | dict(labels)
    names = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    return re.sub(rf"(?<![\w\[])({names})(?![\w\]])", lambda found: labels[found[1]], text)


def chosen(sections: list[Section], headings: Sequence[str] | None) -> list[Section]:
    """Keep the sections with these headings, in this order."""
    if headings is None:
        return sections
    known = {section.title.lower(): section for section in sections}
    if unknown := [repr(one) for one in headings if one.lower() not in known]:
        raise ValueError(
            f"This report has no section {listing(unknown)}. It has "
            f"{listing((repr(section.title) for section in sections), 30)}."
        )
    return [known[one.lower()] for one in headings]
