"""Set a fit of signals beside its own data, and new units beside the fitted ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdeg.core.checks import Check
from bayesdeg.data import Signals
from bayesdeg.errors import ExtrapolationWarning, counted, listing, units_named
from bayesdeg.numerics.arrays import Floats, Mask, group_sums, spaced
from bayesdeg.signals.matching import Monitored
from bayesdeg.signals.preparation import Preparation, Prepared
from bayesdeg.signals.tracks import Tracks
from bayesdeg.signals.trials import coverage

_FEW = 10  # failures
_POOR = 0.75  # coverage of 90% intervals
_LITTLE = 0.05  # gain in the log score, which narrows an interval by about that share
_UNFAIR = 0.1  # difference in the share that failed
_EARLY = 0.1  # of a life
_BEYOND = 0.5  # of a signal's fitted range
_FAR = 2.0  # times the largest fitted distance


def signals_check(preparation: Preparation, prepared: Prepared) -> Check:
    """Say which signals and readings were set aside."""
    finding = f"The fit uses {counted(len(preparation.names), 'signal')}."
    if preparation.set_aside:
        reasons = pd.Series(preparation.set_aside)
        groups = [
            f"{'each of ' * (len(own) > 1)}{listing(own.index)} {why}"
            for why, own in reasons.groupby(reasons)
        ]
        finding += f" It sets others aside: {'; '.join(groups)}."
    if spikes := int(prepared.is_spike.sum()):
        which = listing(np.array(preparation.names)[prepared.is_spike.any(axis=0)], 4)
        finding += f" It takes {counted(spikes, 'spike')} for gaps, in {which}."
    return Check("signals", finding)


def stuck_check(signals: Signals, names: tuple[str, ...], prepared: Prepared) -> Check:
    """Name the sensors that stuck."""
    is_stuck = group_sums(1.0 * prepared.is_stuck, signals.bounds) > 0
    if not is_stuck.any():
        return Check("stuck sensors", "No sensor sticks at one value.")
    which = _pairs(signals, names, is_stuck)
    return Check(
        "stuck sensors",
        f"Some sensors stick at one value, which is taken for a gap: {which}.",
        "Check them.",
    )


def failures_check(failed: Mask) -> Check:
    """Check that there are failures enough for the trials to mean something."""
    finding = f"Of the units with signals, {failed.sum()} failed and {(~failed).sum()} still ran."
    if failed.sum() >= _FEW:
        return Check("failures", finding)
    return Check(
        "failures",
        f"{finding} So few failures hardly test the forecasts, and may not show every fault.",
        "The intervals are wide for that reason; treat them as rough, and refit as units fail.",
    )


def sample_checks(data: Monitored, is_windowed: bool) -> list[Check]:
    """Check that the signals at hand are a fair sample of the units' lives."""
    lives, every = data.lives, data.lifetimes
    found = []
    if is_windowed:
        finding = (
            "The failed units' signals cover only the last stretch of their lives. That would bias "
            "the regression, which is left out, and it makes the held-out test unfair."
        )
        found.append(Check("sample", finding, "Treat forecasts early in life as untested."))
    if abs(lives.failed.mean() - every.failed.mean()) > _UNFAIR:
        finding = (
            f"Of the units with signals {lives.failed.mean():.0%} failed, but of all "
            f"{every.failed.mean():.0%}. So the remaining lives are probably too "
            f"{'short' if lives.failed.mean() > every.failed.mean() else 'long'}."
        )
        found.append(
            Check("sample", finding, "Give the signals of failed and running units alike.")
        )
    if np.median((data.signals.ages / lives.time.clip(1e-300))[lives.failed]) < _EARLY:
        finding = "The failed units' signals mostly end in the first tenth of their lives."
        found.append(Check("sample", finding, "Check that both tables have one unit of time."))
    return found


def held_out_check(table: pd.DataFrame, gain: float) -> Check:
    """Check the coverage in ``fit.held_out``, early and late in life too.

    ``gain`` is how much better the best part scored than the one that knows the age alone.
    """
    is_censored = ~table["failed"].to_numpy()
    earlier = table["p_earlier"].to_numpy()
    is_near = (table["age"] > 0.75 * table["median"]).to_numpy()
    overall = coverage(earlier, is_censored)
    finding = f"For units hidden from the fit, 90% intervals held {overall:.0%} of the lives"
    late = overall
    if table.index[is_near].nunique() >= _FEW:
        late = coverage(earlier[is_near], is_censored[is_near])
        finding += f", and {late:.0%} when failure seemed near"
    finding += "."
    if gain < _LITTLE:
        finding += " The signals tell little that a unit's age does not."
    if min(overall, late) >= _POOR:
        return Check("held out", finding)
    return Check("held out", finding, "Take the intervals here as too narrow.")


@dataclass(frozen=True)
class Usual:
    """Where the fitted units' recent levels lie."""

    low: Floats  # (signal,)
    high: Floats
    mean: Floats
    whiten: Floats  # (signal, signal)
    furthest: float  # of their Mahalanobis distances

    @classmethod
    def of(cls, prepared: Prepared) -> Usual:
        """Take the fitted units, at their ends too."""
        tracks = prepared.tracks
        rows = np.union1d(spaced(len(tracks.age), 20_000), [tracks.bounds[:-1], tracks.lasts])
        level = tracks.recent(rows)
        mean = level.mean(axis=0)
        covariance = np.atleast_2d(np.cov(level.T)) + 0.02 * np.eye(len(mean))
        whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        furthest = np.linalg.norm((level - mean) @ whiten, axis=1).max()
        return cls(level.min(axis=0), level.max(axis=0), mean, whiten, furthest)

    def check(self, signals: Signals, names: tuple[str, ...], prepared: Prepared) -> Check:
        """Name the units whose signals lie far out, alone or together, and each one's worst."""
        level = prepared.unclipped.recent(prepared.tracks.lasts)
        beyond = np.maximum(self.low - level, level - self.high) / (self.high - self.low).clip(1)
        standard = (level - self.mean) @ self.whiten
        is_unlike = beyond.max(axis=1) > _BEYOND
        is_unlike |= np.linalg.norm(standard, axis=1) > _FAR * self.furthest
        if not is_unlike.any():
            return Check("new units", "Their signals lie among the fitted ones.")
        blame = np.abs(standard @ self.whiten.T) / np.linalg.norm(self.whiten, axis=1)
        is_worst = is_unlike[:, None] & (blame == blame.max(axis=1, keepdims=True))
        return Check(
            "new units",
            f"The signals of {counted(is_unlike.sum(), 'unit')} are unlike any that were fitted: "
            f"{_pairs(signals, names, is_worst)}.",
            "Do not trust their forecasts. Check the sensors and their units of measurement; if "
            "those are right, this may be a new kind of fault.",
        )


def latest_checks(
    signals: Signals, names: tuple[str, ...], prepared: Prepared, tracks: Tracks
) -> list[Check]:
    """Check the readings that some units' forecasts rest on most."""
    lasts = signals.bounds[1:] - 1
    checks = [stuck_check(signals, names, prepared)]
    if prepared.is_spike[lasts].any():
        finding = (
            "The latest reading is taken for a spike, and is not used, in "
            f"{_pairs(signals, names, prepared.is_spike[lasts])}."
        )
        checks.append(Check("spikes", finding, "If it may be real, read the unit again."))
    is_blind = tracks.is_blind[tracks.lasts]
    if is_blind.any():
        which = _pairs(signals, names, prepared.is_silent[tracks.lasts] & is_blind[:, None])
        finding = (
            f"The signals that carry the forecast have gone silent in {which}. It rests on earlier "
            "readings, or on the age alone."
        )
        checks.append(Check("gaps", finding, "Read them again."))
    is_unseen = group_sums(1.0 * prepared.is_unseen, signals.bounds) > 0.05 * np.diff(
        signals.bounds
    )
    if (is_unseen := is_unseen | prepared.is_unseen[lasts]).any():
        finding = (
            f"{units_named(np.array(signals.units)[is_unseen])} met "
            "conditions unlike any that were fitted, whose effect on the readings is not known."
        )
        remedy = "Leave those readings out, or fit units that met the same."
        checks.append(Check("conditions", finding, remedy, ExtrapolationWarning))
    return checks


def _pairs(signals: Signals, names: tuple[str, ...], marks: Mask) -> str:
    """List the marked (unit, signal)."""
    return listing(
        f"unit {signals.units[unit]} ({listing(np.array(names)[marks[unit]], 3)})"
        for unit in np.flatnonzero(marks.any(axis=1))
    )
