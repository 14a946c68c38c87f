"""Numbers, intervals and shares, as people read and write them."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

FIRST_READING = "of first reading"
THRESHOLD_FORMS = (
    "threshold must be a finite number in the measured units, a percentage of the population's "
    "initial level such as '70%', '70% of own start', '70% of first reading', or a function of "
    "time; not {!r}."
)


def read_share(text: str) -> tuple[float, str]:
    """Return a threshold's percentage as a share, and the words after it, if any."""
    percentage, sign, rest = text.strip().partition("%")
    base = rest.strip().lower()
    with suppress(ValueError):
        if (
            sign
            and base in ("", "of own start", FIRST_READING)
            and math.isfinite(float(percentage))
        ):
            return float(percentage) / 100, base
    raise ValueError(THRESHOLD_FORMS.format(text))


def number(value: Any, digits: int = 3) -> str:
    """Write a number for people, with no exponent unless it is extreme."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if math.isnan(value):
        return "\N{EN DASH}"
    if math.isinf(value):
        return "beyond the horizon"
    if 10**digits - 0.5 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    if 1e-9 < abs(value) < 1e-3:
        return np.format_float_positional(value, digits, fractional=False, trim="-")
    return f"{value:.{digits}g}"


def probability(chance: float) -> str:
    """Write a probability without claiming certainty."""
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def supported(estimate: float, lower: float, upper: float) -> list[str]:
    """Write an estimate and its interval's ends with the digits that the interval supports.

    The last digit is a twentieth to a half of the distance to the nearer end.
    """
    values = [float(one) for one in (estimate, lower, upper)]
    margin = min((d for d in (estimate - lower, upper - estimate) if d > 0), default=math.inf)
    if not math.isfinite(margin):
        return [number(one) for one in values]
    place = math.floor(math.log10(margin / 2))
    texts = []
    for value in values:
        if not 1e-9 < abs(value) < 1e12:
            texts.append(number(value, 2))
            continue
        size = math.floor(math.log10(abs(value)))
        own = min(place, size)  # at least one digit
        own = max(own, size - 1) if abs(value - estimate) > 5 * margin else own  # a far end
        texts.append(f"{round(value, -own):,.{max(-own, 0)}f}")
    return texts


def ranged(row: pd.Series, unit: str, level: float, middle: str = "estimate") -> str:
    """Write an estimate with its interval, if it has one."""
    estimate, lower, upper = supported(*row[[middle, "lower", "upper"]])
    if middle == "expected":  # a count's ends are whole already
        lower = number(row["lower"])
        upper = number(row["upper"])
    if unit and math.isfinite(row[middle]):
        estimate += f" {unit}"
    if math.isnan(row["lower"]):
        return estimate
    return f"{estimate} ({100 * level:g}% interval: {lower} to {upper})"


def thermal_sentences(
    row: pd.Series, life: str, unit: str, rating: float | None, level: float
) -> list[str]:
    """Put a row of ``thermal_index`` into words."""
    sentences = [f"The thermal index for {life} is {ranged(row, unit, level)}."]
    if math.isfinite(row.get("p_above", math.nan)):
        sentences.append(f"It exceeds {rating:g} with probability {row['p_above']:.2f}.")
    return sentences
