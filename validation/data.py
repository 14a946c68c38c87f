"""The published data sets, read as the studies and the benchmarks use them."""

from __future__ import annotations

from typing import Any

import numpy as np

import bayesdeg as bd
from bayesdeg.datasets import load

NAMES = ["UV", "TEMP", "RH"]
COATING = bd.GeneralPathModel({"UV": "decreasing", "TEMP": "decreasing", "RH": "concave"})
WEATHER = bd.CovariateModel(period=365, lags=2, seasonal_variance=["UV", "TEMP"])
TRANSFORMS = {"adhesive_bond_b": "log", "seal_strength": "log10", "formulation_k": "log"}


def cracks() -> bd.Paths:
    """Lu and Meeker's."""
    return bd.read_paths(
        load("lu_meeker_fatigue"), unit="specimen", time="megacycles", value="inches"
    )


def virkler(step: int = 4600, end: int = 230_000) -> bd.Paths:
    """Virkler's cracks, at even steps of cycles."""
    paths = bd.read_paths(load("virkler"), unit="specimen", time="cycles", value="crack_mm")
    return bd.datasets.resampled(paths, np.arange(step, end + 1, step))


def coating() -> tuple[bd.Paths, bd.Covariates, Any]:
    """Read the damage, each specimen's own weather, and the reconstructed starts."""
    paths = bd.read_paths(load("nist_coating_damage"), unit="specimen", time="day", value="damage")
    own = bd.read_covariates(
        load("nist_coating_covariates"), unit="specimen", time="day", columns=NAMES
    )
    return paths, own, load("nist_coating_starts").set_index("specimen")["start"]


def weather() -> bd.Covariates:
    """Read the coatings' weather on the reconstructed calendar."""
    return bd.read_covariates(load("nist_coating_weather"), time="day", columns=NAMES)


def product2() -> tuple[bd.Lifetimes, bd.Covariates]:
    """Read the lives and the usage."""
    lives = bd.read_lifetimes(load("product2_lifetimes"), unit="unit", time="time", event="failed")
    return lives, bd.read_covariates(
        load("product2_covariates"), unit="unit", time="time", columns="x1"
    )


def shock_absorbers() -> bd.Lifetimes:
    """Right-censored lives."""
    return bd.read_lifetimes(load("shock_absorbers"), time="km", event="failed")


def transformers() -> bd.Lifetimes:
    """Left-truncated lives of the group MC_Old."""
    return bd.read_lifetimes(
        load("transformers").query("group == 'MC_Old'"),
        time="age",
        event="failed",
        entry="entry_age",
    )


def aging(name: str) -> bd.AgingTest:
    """One of the three destructive tests."""
    return bd.read_aging_test(load(name), time="weeks", stress="celsius", value="strength")


def lasers() -> bd.Paths:
    """Read the GaAs lasers."""
    return bd.read_paths(load("gaas_laser"), unit="unit", time="hours", value="increase")


def cells() -> bd.Paths:
    """Read Harris's cells, at every third reading."""
    table = load("harris_cells")
    table = table[table.groupby("cell").cumcount() % 3 == 0]
    return bd.read_paths(table, unit="cell", time="cycle", value="capacity")
