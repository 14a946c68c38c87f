"""Match a table of signals with a table of lives."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesdeg.data import Lifetimes, Signals
from bayesdeg.errors import DataError, DataWarning, check_data, counted, listing, units_named, warn
from bayesdeg.signals.tracks import Fleet, Tracks

FEWEST_FAILURES = 3


@dataclass(frozen=True)
class Monitored:
    """Lives, and the signals that some or all of their units gave up to then."""

    signals: Signals
    lifetimes: Lifetimes
    notes: tuple[str, ...] = ()  # of what did not match

    @classmethod
    def of(cls, signals: Signals, lifetimes: Lifetimes) -> Monitored:
        """Check a user's two tables, and name what does not match."""
        check_data("signals", signals, Signals)
        _check_lives(check_data("lifetimes", lifetimes, Lifetimes))
        signals.provenance.check(lifetimes.provenance)
        place = pd.Index(lifetimes.units).get_indexer(pd.Index(signals.units))
        if (place < 0).any():
            unknown = np.array(signals.units)[place < 0]
            raise DataError(
                f"The lifetimes have no row for {units_named(unknown)}; their own are "
                f"{listing(lifetimes.units)}. Give a unit that still runs a row too, as censored "
                "at its present age; or leave it out with signals.select."
            )
        notes = []
        if signals.starts is not None and lifetimes.starts is not None:
            differs = ~np.isclose(signals.starts, lifetimes.starts[place], rtol=1e-12)
            if differs.any():
                raise DataError(
                    f"The signals of {units_named(np.array(signals.units)[differs])} count age "
                    "from other starts than their lifetimes do. Read both with the same start=."
                )
        is_late = signals.time > lifetimes.time[place][signals.unit_index] * (1 + 1e-9)
        has_failed = lifetimes.failed[place][signals.unit_index]
        for which, event in [(has_failed, "failure"), (~has_failed, "last age in the lifetimes")]:
            if (is_late & which).any():
                notes.append(
                    f"{units_named(pd.unique(signals.ids[is_late & which]))} had "
                    f"{counted((is_late & which).sum(), 'reading')} after their {event}, which "
                    "the fit leaves out. Check that both tables count age alike, and end together."
                )
        if is_late.all():
            raise DataError(" ".join(notes))
        signals = signals.keep(~is_late)
        unread = np.array(lifetimes.units)[~np.isin(lifetimes.units, signals.units)]
        if unread.size:
            notes.append(
                f"{units_named(unread)} in the lifetimes had no signals, and so count only "
                "towards the part that goes by age alone."
            )
        matched = cls(signals, lifetimes, tuple(notes))
        failures = matched.lives.failed.sum()
        if failures < FEWEST_FAILURES:
            raise DataError(
                f"SignalModel learns from failures, and needs at least {FEWEST_FAILURES} with "
                f"signals; there {'is' if failures == 1 else 'are'} {failures}. With fewer, choose "
                "one signal and the threshold at which a unit fails, and use AutoModel."
            )
        for note in notes:
            warn(note, DataWarning)
        return matched

    @property
    def lives(self) -> Lifetimes:
        """The lives of the units that have signals, in their order."""
        return self.lifetimes.keep(np.isin(self.lifetimes.units, self.signals.units))

    @property
    def typical_life(self) -> float:
        """The unit of time inside the model."""
        lives = self.lives
        return float(max(np.median(lives.time), np.median(lives.time[lives.failed])))

    def running(self) -> Signals:
        """Return the signals of the units that still run. One that has none gets an empty row."""
        signals, lives = self.signals, self.lifetimes
        place = pd.Index(lives.units).get_indexer(pd.Index(signals.units))
        unread = np.setdiff1d(np.arange(len(lives)), place)
        at = np.searchsorted(place[signals.unit_index], unread)
        starts = None
        if signals.starts is not None:
            starts = np.full(len(lives), np.nan) if lives.starts is None else lives.starts.copy()
            starts[place] = signals.starts
        every = replace(
            signals,
            units=lives.units,
            unit_index=np.insert(place[signals.unit_index], at, unread),
            time=np.insert(signals.time, at, 0.0),
            values=np.insert(signals.values, at, np.nan, axis=0),
            conditions=np.insert(signals.conditions, at, signals.conditions[0], axis=0),
            starts=None if starts is None or np.isnan(starts).any() else starts,
        )
        return every.keep(~lives.failed[every.unit_index])

    def fleet(self, tracks: Tracks) -> Fleet:
        """Put the lives beside the signals' tracks. Rounding may not end one before a reading."""
        lives = self.lives
        life = np.maximum(lives.time / self.typical_life, tracks.age[tracks.lasts]).clip(1e-6)
        return Fleet(tracks, life, lives.failed, lives.entry / self.typical_life)


def _check_lives(lifetimes: Lifetimes) -> None:
    units = np.array(lifetimes.units)
    troubles = {
        "stood for several, and each needs a row of its own": units[lifetimes.count != 1],
        "failed between inspections. Give the best guess of the age": units[lifetimes.is_inspected],
        "had gaps in which no failure would have been seen": units[np.unique(lifetimes.gap_unit)],
    }
    for trouble, which in troubles.items():
        if which.size:
            raise DataError(
                f"SignalModel cannot take these lifetimes: {units_named(which)} {trouble}."
            )
    if lifetimes.covariates is not None:
        raise DataError(
            f"SignalModel will not ignore the lifetimes' covariates "
            f"({listing(lifetimes.covariates.names)}). Give them to read_signals as conditions=."
        )
