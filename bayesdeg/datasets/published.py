"""The published data sets, as tidy tables with their credits."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.resources import files

import pandas as pd

from bayesdeg.datasets.originals import locate, read_original
from bayesdeg.errors import listing

_WEATHER = ["UV", "TEMP", "RH"]

# The NIST coatings' calendar is a reconstruction. The published files give each specimen's age but
# no dates. Specimens shared a roof, so equal runs in their weather records give their relative
# starts. The blocks are placed by the statement in Hong et al. (2015) that the records stop at day
# 597, resume at day 806 and end at day 1153. Days count from 1 January 2002, and age 1 is calendar
# day ``start + 1``. Starts are by group, and then for the one specimen that went out later than its
# group.
_STARTS = {"G2": 202, "G3": 241, "G4": 274, "G9": 427, "G10": 456, "G11": 497, "G12": 521}
_STARTS |= {"G13": 556, "G15": 805, "G16": 871, "G18": 993, "G2-8": 206}


def _coating_damage() -> pd.DataFrame:
    """Return each specimen's readings."""
    return _by_specimen("Coatingout.rda", {"DAMAGE_Y": "damage"})


def _coating_covariates() -> pd.DataFrame:
    """Return each specimen's own weather history."""
    return _by_specimen("Coatingenv.rda", {name: name for name in _WEATHER})


def _coating_starts() -> pd.DataFrame:
    """Return the calendar day on which each specimen went out."""
    specimens = sorted(set(_coating_damage()["specimen"]))
    return pd.DataFrame({"specimen": specimens, "start": [_start(name) for name in specimens]})


def _coating_weather() -> pd.DataFrame:
    """Return one record per calendar day: the commonest, where specimens disagree."""
    records = _coating_covariates()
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


def _lu_meeker() -> pd.DataFrame:
    with files("bayesdeg.datasets").joinpath("lu_meeker_fatigue.csv").open("rb") as file:
        return pd.read_csv(file)


def _columns(file: str, **columns: tuple[str, str]) -> pd.DataFrame:
    """Take each new column from an original's (column, type)."""
    table = read_original(file)
    return pd.DataFrame({new: table[old].astype(kind) for new, (old, kind) in columns.items()})


def _aging_test(file: str, hours_per_week: int = 168) -> pd.DataFrame:
    table = _columns(
        file, celsius=("TempC", "int64"), weeks=("TimeH", "float"), strength=("Response", "float")
    )
    return table.assign(weeks=table["weeks"] / hours_per_week)


def _formulation_k() -> pd.DataFrame:
    # The paper's weeks are this file's hours over 24, and it does not count the first row.
    return _aging_test("AdhesiveFormulationK.RData", 24).iloc[1:].reset_index(drop=True)


def _product2_lifetimes() -> pd.DataFrame:
    table = _columns("Prod2.fai.dat.rda", time=("failure.time", "float"), failed=("delta", "int64"))
    table.insert(0, "unit", range(1, len(table) + 1))
    return table


def _product2_covariates() -> pd.DataFrame:
    return _columns(
        "Prod2.xt.dat.rda", unit=("id", "int64"), time=("time", "float"), x1=("x1", "float")
    )


def _shock_absorbers() -> pd.DataFrame:
    return _columns("shock.rda", km=("Distance", "int64"), failed=("Censor", "int64"))


def _transformers() -> pd.DataFrame:
    return _columns(
        "testdata.rda",
        age=("age", "float"),
        failed=("failure", "int64"),
        entry_age=("truncation.age", "float"),
        group=("group", "str"),
    )


def _gaas_laser() -> pd.DataFrame:
    return _columns(
        "gaaslaser.rda",
        unit=("unit", "int64"),
        hours=("hours", "int64"),
        increase=("increase", "float"),
    )


def _carbon_resistors() -> pd.DataFrame:
    return _columns(
        "resistor.rda",
        resistor=("resistor", "int64"),
        kilohours=("hours", "float"),
        increase=("percent", "float"),
        celsius=("celsius", "int64"),
    )


def _metal_wear() -> pd.DataFrame:
    return _columns(
        "metalwear.rda",
        unit=("unit", "int64"),
        cycles=("cycles", "int64"),
        microns=("microns", "float"),
        grams=("grams", "int64"),
    )


def _grouped(file: str, **more: tuple[str, str]) -> pd.DataFrame:
    columns = {"event": ("event", "str"), "count": ("count", "int64")}
    return _columns(file, hours=("hours", "int64"), **columns, **more)


def _heat_exchanger() -> pd.DataFrame:
    """Return the years after which and by which tubes cracked. A survivor has no ``by``."""
    table = read_original("heatexchanger.rda")
    after = table["lower"].astype("int64").mask(table["event"] == "Left", 0)
    by = table["upper"].astype(float).mask(table["event"] == "Right")
    rest = table[["count", "plant"]].astype({"count": "int64", "plant": str})
    return pd.DataFrame({"after": after, "by": by}).join(rest)


def _stability(file: str, name: str) -> pd.DataFrame:
    value = {name: (name.title(), "float")}
    return _columns(file, batch=("Batch", "str"), month=("Month", "float"), **value)


def _virkler() -> pd.DataFrame:
    long = read_original("Virkler.RData").melt("CrackLength", var_name="column")
    specimen = long["column"].str.removeprefix("CycleCount").astype("int64")
    columns = {"cycles": long["value"].astype("int64"), "crack_mm": long["CrackLength"]}
    return pd.DataFrame({"specimen": specimen, **columns})


def _harris_cells() -> pd.DataFrame:
    """Return every sixth of each cell's readings, and its last."""
    sheet = pd.read_excel(locate("harris2017.xlsx"), "ZP2A")
    sheet = sheet[sheet["Cycles"].notna()]  # a block of summaries lies below the data
    long = sheet.melt("Cycles", var_name="cell", value_name="capacity").dropna()
    cells = long.groupby("cell")
    long = long[(cells.cumcount() % 6 == 0) | (cells.cumcount(ascending=False) == 0)]
    columns = {"cycle": long["Cycles"].astype("int64"), "capacity": long["capacity"].astype(float)}
    return pd.DataFrame({"cell": long["cell"].str.strip("'"), **columns}).reset_index(drop=True)


def _engines(file: str) -> pd.DataFrame:
    sensors = [f"s{number}" for number in range(1, 22)]
    names = ["engine", "cycle", "altitude", "mach", "throttle", *sensors]
    return pd.read_csv(locate(f"{file}.txt.gz"), sep=r"\s+", names=names)


def _engine_lives(subset: str, part: str) -> pd.DataFrame:
    """Return each engine's age at failure. A test engine's is its last cycle and what was left."""
    ages = _engines(f"{part}_{subset}").groupby("engine")["cycle"].max()
    if part == "test":
        ages += pd.read_csv(locate(f"RUL_{subset}.txt.gz"), sep=r"\s+", header=None)[0].to_numpy()
    return ages.reset_index().assign(failed=1)


_BOOK = "Meeker and Escobar (1998)"
_DRUGS = "LeBlond, Griffith and Aubuchon (2011)"
_NIST = "NIST; Hong et al. (2015)"
_NASA = "NASA's C-MAPSS; Saxena, Goebel, Simon and Eklund (2008)"
_TURBOFANS = {"FD001": "one regime and one fault", "FD004": "six regimes and two faults"}
_PRODUCT_2 = "Hong and Meeker (2013)"

# Each table's loader, content and credit.
_TABLES: dict[str, tuple[Callable[[], pd.DataFrame], str, str]] = {
    "lu_meeker_fatigue": (
        _lu_meeker,
        "Crack lengths of 21 specimens, which fail at 1.6 in (bundled)",
        "Hudak et al. (1978); Lu and Meeker (1993), Table 1",
    ),
    "virkler": (_virkler, "Crack lengths of 68 specimens", "Virkler, Hillberry and Goel (1979)"),
    "gaas_laser": (
        _gaas_laser,
        "Percent increase in the current of 15 lasers, which fail at 10",
        _BOOK,
    ),
    "carbon_resistors": (
        _carbon_resistors,
        "Percent increase of 29 resistors at three temperatures, which fail at 5",
        "Shiomi and Yanagisawa (1979)",
    ),
    "metal_wear": (
        _metal_wear,
        "Wear of 12 specimens under three loads, which fail at 50 microns",
        _BOOK,
    ),
    "harris_cells": (
        _harris_cells,
        "Relative capacity of 24 lithium-ion cells, at every sixth cycle",
        "Harris, Harris and Li (2017)",
    ),
    "nist_coating_damage": (_coating_damage, "Damage of 36 coatings, which fail at -0.4", _NIST),
    "nist_coating_covariates": (_coating_covariates, "Each coating's daily weather", _NIST),
    "nist_coating_weather": (_coating_weather, "That weather on a reconstructed calendar", _NIST),
    "nist_coating_starts": (_coating_starts, "Each coating's reconstructed start", _NIST),
    "product2_lifetimes": (_product2_lifetimes, "Lives of 1,800 units", _PRODUCT_2),
    "product2_covariates": (_product2_covariates, "Those units' usage histories", _PRODUCT_2),
    "shock_absorbers": (_shock_absorbers, "Right-censored lives", _BOOK),
    "bearing_cage": (partial(_grouped, "bearingcage.rda"), "Grouped lives of 1,703 units", _BOOK),
    "heat_exchanger": (_heat_exchanger, "Yearly inspections of 300 tubes", _BOOK),
    "device_a": (
        partial(_grouped, "devicea.rda", celsius=("celsius", "int64")),
        "Accelerated life test of 165 devices",
        _BOOK,
    ),
    "device_g": (
        partial(_columns, "deviceg.rda", kilocycles=("kilocycles", "int64"), mode=("mode", "str")),
        "Lives of 30 devices, with two modes of failure",
        _BOOK,
    ),
    "drug_potency": (
        partial(_stability, "exp1.RData", "potency"),
        "Stability of six batches' potency, whose limit is 95",
        _DRUGS,
    ),
    "drug_moisture": (
        partial(_stability, "exp3.RData", "moisture"),
        "Stability of three batches' moisture, whose limits are 1.5 and 3.5",
        _DRUGS,
    ),
    "transformers": (
        _transformers,
        "Left-truncated, right-censored lives",
        "Hong, Meeker and McCalley (2009)",
    ),
    "adhesive_bond_b": (
        partial(_aging_test, "AdhesiveBondB.rda"),
        "Destructive aging test of an adhesive",
        "Escobar et al. (2003)",
    ),
    "seal_strength": (
        partial(_aging_test, "SealStrength.rda"),
        "Destructive aging test of a seal",
        "Li and Doganaksoy (2014)",
    ),
    "formulation_k": (_formulation_k, "Destructive aging test of an adhesive", "Xie et al. (2015)"),
}
for _subset, _about in _TURBOFANS.items():
    _name = f"cmapss_{_subset.lower()}"
    _TABLES |= {
        _name: (
            partial(_engines, f"train_{_subset}"),
            f"Simulated turbofans' 21 sensors up to failure, with {_about}",
            _NASA,
        ),
        f"{_name}_lives": (partial(_engine_lives, _subset, "train"), "Those engines' lives", _NASA),
        f"{_name}_test": (
            partial(_engines, f"test_{_subset}"),
            "Other such engines, part of the way through their lives",
            _NASA,
        ),
        f"{_name}_test_lives": (
            partial(_engine_lives, _subset, "test"),
            "The lives that those went on to have",
            _NASA,
        ),
    }


def catalogue() -> pd.DataFrame:
    """List the published data sets, with their content and whom to credit."""
    rows = {name: entry[1:] for name, entry in _TABLES.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["content", "credit"])


def load(name: str) -> pd.DataFrame:
    """Return a published data set, by its name in ``catalogue()``.

    ``"lu_meeker_fatigue"`` is bundled. The others need the extra ``data``. They are downloaded
    on first use, checked by hash and cached, or read from the folder that ``BAYESDEG_DATA``
    names.

    Examples
    --------
    >>> load("lu_meeker_fatigue").shape
    (262, 3)
    """
    if name not in _TABLES:
        raise ValueError(f"There is no data set {name!r}. Choose from {listing(_TABLES, most=40)}.")
    loader, _, credit = _TABLES[name]
    table = loader()
    table.attrs["credit"] = credit
    return table
