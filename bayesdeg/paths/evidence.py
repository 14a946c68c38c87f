"""What a report says of whether a fit of readings can be trusted, in plain words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesdeg.life import LifeDistribution
from bayesdeg.life.threshold import ThresholdLike
from bayesdeg.paths.forecast import Forecaster
from bayesdeg.paths.trials import LEVEL
from bayesdeg.words import number

_TRIALS = {
    "across units": "With some units' later readings hidden",
    "from birth": "With all of some units' readings left unused",
    "forward in time": "With the whole test stopped early",
    "across stress": "With the mildest stress level hidden",
}


def describe_held_out(table: pd.DataFrame) -> list[str]:
    """Return a sentence for each row of ``fit.held_out``."""
    if table.empty:
        return ["These forecasts were not tested on readings hidden from the fit."]
    sentences = []
    for trial, row in table.iterrows():
        error = row["median_error"]
        sentences.append(
            f"{_TRIALS[str(trial)]}, {LEVEL:.0%} intervals for the age at which a unit would reach "
            f"a further level held in {row['coverage']:.0%} of {row['cases']:.0f} cases."
            + (f" The typical error was {error:.1%} of that age." if np.isfinite(error) else "")
        )
    return sentences


def describe_extrapolation(
    forecaster: Forecaster, given: ThresholdLike, life: LifeDistribution
) -> str:
    """Say how far the threshold and the median life lie beyond the readings."""
    data = forecaster.data
    median = life.quantile(0.5)["estimate"].item()
    reached = np.isfinite(forecaster.observed_lives(given, data)).sum()
    levels = f"The readings of {reached} of the {len(data.units)} units reached the threshold."
    if not reached:
        threshold = forecaster.threshold(given)
        limit = np.median(threshold.values(np.array([min(median, life.horizon)])))
        start, furthest = forecaster.values(
            np.array([threshold.start, forecaster.readings(data).level.max()])
        )
        levels = (
            "No reading reached the threshold: the furthest got "
            f"{(furthest - start) / (limit - start):.0%} of the way."
        )
    if median <= forecaster.duration:
        return f"{levels} The median life lies within the longest record."
    if np.isinf(median):
        return f"{levels} The median life lies far beyond the longest record."
    times = number(median / forecaster.duration)
    return f"{levels} The median life is {times} times the longest record."
