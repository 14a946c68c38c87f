"""The NIST outdoor coating data, with a reconstructed calendar.

The published files give each specimen's age but no dates. Specimens shared a roof, so equal
runs in their weather records give their relative starts. The blocks are placed by the
statement in Hong et al. (2015) that the records stop at day 597, resume at day 806 and end
at day 1153. Days count from 1 January 2002, and age 1 is calendar day ``start + 1``.
"""

from __future__ import annotations

import pandas as pd

from bayesdeg.datasets.originals import read_original

_WEATHER = ["UV", "TEMP", "RH"]

# By group, and then for the one specimen that went out later than its group.
_STARTS = {"G2": 202, "G3": 241, "G4": 274, "G9": 427, "G10": 456, "G11": 497, "G12": 521}
_STARTS |= {"G13": 556, "G15": 805, "G16": 871, "G18": 993, "G2-8": 206}


def damage() -> pd.DataFrame:
    """Return each specimen's readings."""
    return _by_specimen("Coatingout.rda", {"DAMAGE_Y": "damage"})


def covariates() -> pd.DataFrame:
    """Return each specimen's own weather history."""
    return _by_specimen("Coatingenv.rda", {name: name for name in _WEATHER})


def starts() -> pd.DataFrame:
    """Return the calendar day on which each specimen went out."""
    specimens = sorted(set(damage()["specimen"]))
    return pd.DataFrame({"specimen": specimens, "start": [_start(name) for name in specimens]})


def weather() -> pd.DataFrame:
    """Return one record per calendar day: the commonest, where specimens disagree."""
    records = covariates()
    records["day"] += records["specimen"].map(_start)
    votes = records.groupby(["day", *_WEATHER], sort=False).size().rename("votes").reset_index()
    winners = votes.loc[votes.groupby("day")["votes"].idxmax()]
    return winners.drop(columns="votes").reset_index(drop=True)


def _start(specimen: str) -> int:
    return _STARTS.get(specimen, _STARTS[specimen.partition("-")[0]])


def _by_specimen(file: str, columns: dict[str, str]) -> pd.DataFrame:
    names = {"SPEC_NUM": "specimen", "TIME": "day", **columns}
    table = read_original(file)[list(names)].rename(columns=names)
    return table.astype({"specimen": str, "day": "int64"})
