"""From a user's signals to tracks, in a way that is learnt once and then applies to any unit."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.data import Signals
from bayesdeg.data.indicators import LABEL
from bayesdeg.errors import DataError, listing
from bayesdeg.numerics.arrays import Floats, Mask, spaced
from bayesdeg.signals import faults
from bayesdeg.signals.operating import OperatingEffects
from bayesdeg.signals.stored import Stored
from bayesdeg.signals.tracks import Tracks

_SAME = 1 - 1e-9  # correlation, from which a signal repeats another
_FEWEST_UNITS = 3  # that have a signal
_LOST = 0.35  # share of the importance
_MARGIN = 0.25  # of a signal's range; readings are held to that much beyond it


@dataclass(frozen=True)
class Limits(Stored):
    """What the fitted signals showed to be usual. All but the first have a column for each."""

    typical_life: float
    stuck: Floats
    spike: Floats
    low: Floats
    high: Floats
    covariance: Floats


@dataclass(frozen=True)
class Prepared:
    """Tracks, and what was found on the way. The masks are (reading, signal)."""

    tracks: Tracks
    unclipped: Tracks
    is_stuck: Mask
    is_spike: Mask
    is_unseen: Mask  # (reading,): under conditions unlike the fitted ones
    is_silent: Mask  # (step, signal)


@dataclass(frozen=True)
class Preparation:
    """The signals and conditions in use, and how they are treated."""

    names: tuple[str, ...]
    condition_names: tuple[str, ...]
    set_aside: dict[str, str]  # the other signals, each with the reason
    effects: OperatingEffects
    limits: Limits

    @classmethod
    def of(cls, signals: Signals, typical_life: float) -> Preparation:
        """Learn it from the signals to be fitted."""
        set_aside = _without_information(signals)
        while True:
            names = tuple(name for name in signals.names if name not in set_aside)
            if not names:
                reasons = listing(f"{name} {why}" for name, why in set_aside.items())
                raise DataError(f"No signal can tell anything of life: {reasons}.")
            values = _columns(signals, names)
            stuck = faults.stuck_limits(values, signals.unit_index)
            values[faults.find_stuck(values, signals.unit_index, stuck)] = np.nan
            effects = OperatingEffects.of(replace(signals, values=values))
            is_explained = effects.gains.max(axis=0) < 1e-6 * np.nanstd(values, axis=0)
            if not is_explained.any():
                break
            set_aside |= dict.fromkeys(
                np.array(names)[is_explained].tolist(), "follows the conditions"
            )

        level = effects.remove(values, signals.conditions)
        spike = faults.spike_limits(level, signals.unit_index)
        level[faults.find_spikes(level, signals.unit_index, spike)] = np.nan
        low, high = np.nanquantile(level, [0.001, 0.999], axis=0)
        margin = _MARGIN * np.maximum(high - low, 1)
        level = level.clip(low - margin, high + margin)
        steps = Tracks.of(signals.unit_index, signals.time / typical_life, level, level[:, :0])
        carried = pd.DataFrame(steps.level).groupby(steps.unit).ffill().fillna(0).to_numpy()
        covariance = np.atleast_2d(np.cov(carried.T)) + 0.05 * np.eye(len(names))
        limits = Limits(typical_life, stuck, spike, low - margin, high + margin, covariance)
        return cls(names, signals.condition_names, set_aside, effects, limits)

    def apply(self, signals: Signals) -> Prepared:
        """Turn any units' signals into tracks."""
        limits = self.limits
        unit = signals.unit_index
        values = _columns(signals, self.names)
        conditions = self._conditions(signals)
        is_stuck = faults.find_stuck(values, unit, limits.stuck)
        level = np.where(is_stuck, np.nan, self.effects.remove(values, conditions))
        is_spike = faults.find_spikes(level, unit, limits.spike)
        level[is_spike] = np.nan
        time = signals.time / limits.typical_life
        steps = Tracks.of(unit, time, level, self.effects.standard(conditions))
        held = replace(steps, level=steps.level.clip(limits.low, limits.high))
        tracks = held.filled(limits.covariance)
        unclipped = replace(steps, level=np.where(np.isnan(steps.level), tracks.level, steps.level))
        is_unseen = self.effects.is_unseen(conditions)
        return Prepared(tracks, unclipped, is_stuck, is_spike, is_unseen, steps.silent())

    def with_blind_steps(self, prepared: Prepared, importance: Floats) -> Tracks:
        """Mark the steps at which the silent signals carry much that the others do not show."""
        covariance = self.limits.covariance
        patterns, pattern = np.unique(prepared.is_silent, axis=0, return_inverse=True)
        lost = []
        for is_silent in patterns:
            cross = covariance[~is_silent][:, is_silent]
            pull = np.linalg.solve(covariance[~is_silent][:, ~is_silent], cross)
            known = np.sum(cross * pull, axis=0) / np.diag(covariance)[is_silent]
            lost.append(importance[is_silent] @ (1 - known))
        return replace(prepared.tracks, is_blind=np.array(lost)[pattern] > _LOST * importance.sum())

    def to_dataset(self) -> xr.Dataset:
        """Lay it out as a fit's constants."""
        arrays = xr.merge([self.effects.to_dataset(), self.limits.to_dataset()])
        return arrays.assign_attrs(set_aside=json.dumps(self.set_aside))

    @classmethod
    def saved(cls, constants: xr.Dataset, signals: Signals) -> Preparation:
        """Undo ``to_dataset``, given the signals that were fitted."""
        set_aside = json.loads(constants.attrs["set_aside"])
        names = tuple(name for name in signals.names if name not in set_aside)
        effects = OperatingEffects.saved(constants)
        return cls(names, signals.condition_names, set_aside, effects, Limits.saved(constants))

    def _conditions(self, signals: Signals) -> Floats:
        """Return the fitted conditions' columns. Some of a condition's labels may not occur."""
        given = dict(zip(signals.condition_names, signals.conditions.T, strict=True))
        extra = [repr(name) for name in given if name not in self.condition_names]
        if extra:
            raise DataError(
                f"The fit knows no condition {listing(extra)}, so its effect cannot be removed. "
                f"It knows {listing(map(repr, self.condition_names), 30) or 'none'}."
            )
        columns = {name.partition(LABEL)[0] for name in given}
        missing = dict.fromkeys(name.partition(LABEL)[0] for name in self.condition_names)
        if missing := [repr(name) for name in missing if name not in columns]:
            raise DataError(f"Read these units with conditions= too, for {listing(missing)}.")
        absent = np.zeros(len(signals))
        table = [given.get(name, absent) for name in self.condition_names]
        return np.reshape(table, (len(table), len(signals))).T


def _columns(signals: Signals, names: tuple[str, ...]) -> Floats:
    missing = [repr(name) for name in names if name not in signals.names]
    if missing:
        raise DataError(
            f"These units have no signal {listing(missing)}, which the fit uses. If it was not "
            "measured, give its column with empty cells."
        )
    return signals.values[:, [signals.names.index(name) for name in names]]


def _without_information(signals: Signals) -> dict[str, str]:
    """Name the signals that are too rare, constant, or copies of the age or of another."""
    table = pd.DataFrame(signals.values, columns=list(signals.names))
    counts = table.groupby(signals.unit_index).count()
    is_rare = (counts > 0).sum() < _FEWEST_UNITS
    is_constant = ~(table.max() - table.min() > 1e-12 * table.abs().max())
    reasons = dict.fromkeys(table.columns[is_constant], "is constant")
    reasons |= dict.fromkeys(table.columns[is_rare], f"is read on under {_FEWEST_UNITS} units")

    follows = np.diff(signals.unit_index) == 0
    drift = np.diff(signals.values + signals.time[:, None], axis=0)[follows]
    is_countdown = follows.any() & (
        pd.DataFrame(drift).abs().max().to_numpy() < 1e-9 * signals.time.max()
    )
    reasons |= dict.fromkeys(
        table.columns[is_countdown & ~is_constant], "counts down to a known age"
    )

    names = counts.sum().drop(list(reasons)).sort_values(ascending=False, kind="stable").index
    rows = spaced(len(table), 5000)
    sample = np.column_stack([signals.time[rows], table[names].to_numpy()[rows]])
    is_same = pd.DataFrame(sample).corr(min_periods=10).abs().to_numpy() > _SAME
    labels = ["the age", *names]
    for position, name in enumerate(names, 1):
        if is_same[position, :position].any():
            reasons[name] = f"repeats {labels[is_same[position].argmax()]}"
    return reasons
