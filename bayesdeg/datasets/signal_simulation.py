"""A simulated fleet whose sensors respond to hidden damage."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesdeg.data import Lifetimes, Signals, read_lifetimes, read_signals
from bayesdeg.errors import check_count, check_positive
from bayesdeg.numerics.seeds import resolve_seed, stream

_LIFE = 1000.0  # hours, about the median
_STEPS = 200  # of the damage, in that time
_LONGEST = 4  # median lives


@dataclass(frozen=True)
class SimulatedSignals:
    """Simulated signals and lifetimes, with every unit's true age at failure in ``lives``."""

    signals: Signals
    lifetimes: Lifetimes
    lives: pd.Series = field(repr=False)


def simulate_signals(
    units: int = 40,
    *,
    signals: int = 6,
    readings: int = 40,
    noise: float = 0.1,
    wander: float = 0.0,
    faults: int = 1,
    regimes: int = 1,
    running: float = 0.25,
    seed: int | None = None,
) -> SimulatedSignals:
    """Simulate sensors that respond to damage, which grows ever faster until it reaches 1.

    Damage is exponential in a gamma process, whose speed differs by unit. Each sensor has a gain
    for each kind of fault, or responds to none, and each unit has its own offsets. This is not the
    form that ``SignalModel`` assumes. The median life is about 1,000 hours.

    Parameters
    ----------
    units, signals : int
    readings : int
        The mean number in 1,000 hours. They come at uneven times.
    noise, wander : float
        The sd of a reading's error, and of a sensor's drift in 1,000 hours. Gains are about 1.
    faults : int
        The number of kinds.
    regimes : int
        With several, each reading is taken at one of so many values of the condition ``load``.
    running : float
        The share of the units that are watched only up to a random age, of at most 1,300 hours.
    seed : int, optional
    """
    for name, count in {"units": units, "signals": signals, "readings": readings}.items():
        check_count(name, count, 1)
    check_count("faults", faults, 1)
    check_count("regimes", regimes, 1)
    check_positive("noise", noise)
    rng = stream(resolve_seed(seed), "signals")
    gains = rng.choice([-1, 1], (faults, signals)) * rng.uniform(0.5, 1.5, (faults, signals))
    gains[:, 2::3] = 0
    by_regime = rng.normal(0, 3, (regimes, signals))
    ages = np.linspace(0, _LONGEST * _LIFE, _LONGEST * _STEPS + 1)
    names = [f"s{number + 1}" for number in range(signals)]
    tables = []
    lives = np.empty(units)
    ends = np.where(rng.uniform(size=units) < running, rng.uniform(0.2, 1.3, units) * _LIFE, np.inf)
    for unit in range(units):
        steps = rng.gamma(2, rng.lognormal(0, 0.25) / 2 / _STEPS, len(ages) - 1)
        used = np.r_[0, np.cumsum(steps)]
        lives[unit] = np.interp(1, used, ages)
        time = np.cumsum(rng.uniform(0.5, 1.5, 2 * _LONGEST * readings)) * _LIFE / readings
        time = np.r_[0, time[time < min(lives[unit], ends[unit])]]
        damage = np.expm1(3 * np.interp(time, ages, used)) / np.expm1(3)
        load = rng.integers(regimes, size=len(time))
        errors = rng.standard_normal((2, len(time), signals))
        drift = np.cumsum(errors[0] * np.sqrt(np.diff(time, prepend=0) / _LIFE)[:, None], axis=0)
        values = damage[:, None] * gains[rng.integers(faults)] + by_regime[load]
        values += rng.normal(0, 0.15, signals) + wander * drift + noise * errors[1]
        tables.append(
            pd.DataFrame(values, columns=names).assign(unit=unit + 1, hours=time, load=load)
        )
    conditions = ["load"] if regimes > 1 else None
    seen = {"unit": np.arange(units) + 1, "hours": np.minimum(lives, ends), "failed": lives <= ends}
    lifetimes = read_lifetimes(pd.DataFrame(seen), unit="unit", time="hours", event="failed")
    return SimulatedSignals(
        read_signals(
            pd.concat(tables), unit="unit", time="hours", columns=names, conditions=conditions
        ),
        lifetimes,
        pd.Series(lives, pd.Index(lifetimes.units, name="unit"), name="hours"),
    )
