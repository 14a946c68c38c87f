"""Reading signals, and matching them with lives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd

FLEET = bd.datasets.simulate_signals(6, running=0, readings=10, seed=1)
TABLE = pd.DataFrame(
    {
        "pump": ["B", "A", "A", "B"],
        "day": [3, 8, 1, 1],
        "heat": [60.5, None, 61, 59],
        "noise": [0.3, 0.2, None, 0.1],
        "mode": ["idle", "full", "idle", "idle"],
    }
)


def read(table=TABLE, **keywords):
    return bd.read_signals(table, unit="pump", time="day", **keywords)


def test_rows_are_sorted_and_gaps_kept(tmp_path):
    signals = read(conditions="mode")
    assert (signals.units, signals.time.tolist()) == (("A", "B"), [1, 8, 1, 3])
    np.testing.assert_array_equal(
        signals.values, [[61, np.nan], [np.nan, 0.2], [59, 0.1], [60.5, 0.3]]
    )
    assert signals.to_frame()["mode is full"].tolist() == [0, 1, 0, 0]
    TABLE.to_csv(tmp_path / "pumps.csv", sep=";", decimal=",", index=False)
    assert read(tmp_path / "pumps.csv", conditions="mode") == signals
    assert bd.Signals.from_dataset(signals.to_dataset()) == signals
    assert "Columns not used: 'mode'" in repr(read())


def test_dates_become_ages():
    dated = TABLE.assign(day=pd.Timestamp("2024-02-27") + pd.to_timedelta(TABLE["day"], "D"))
    assert read(dated, start="2024-02-27").time.tolist() == [1, 8, 1, 3]


def test_a_row_with_no_signal_is_named():
    with pytest.warns(bd.DataWarning, match=r"Skipped 1 row with no signal \(row 1\)"):
        assert len(read(columns="heat")) == 3


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        (TABLE.assign(RUL=[1, 2, 3, 4]), {}, "'RUL' seems to give the answer away"),
        (TABLE.assign(heat=[1, "ERR", 2, 3]), {}, "'heat' has 1 non-numeric value"),
        (TABLE.assign(heat=np.inf), {}, "infinite"),
        (TABLE.assign(noise=1.0), {"conditions": "heat"}, "'heat' has 1 missing value"),
        (TABLE.assign(mode=["a", "", "b", "a"]), {"conditions": "mode"}, "1 missing value"),
        (TABLE, {"columns": ["heat"], "conditions": "heat"}, "more than one role"),
        (TABLE, {"columns": []}, "no signal"),
    ],
)
def test_bad_tables(table, keywords, message):
    with pytest.raises(bd.DataError, match=message):
        read(table, **keywords)


def test_what_does_not_match_is_named():
    model, signals, lives = bd.SignalModel(), FLEET.signals, FLEET.lifetimes
    with pytest.raises(bd.DataError, match=r"no row for 1 unit \(6\)"):
        model.fit(signals, lives.keep(np.arange(6) < 5))
    with pytest.warns(bd.DataWarning, match=r"2 units \(5, 6\) in the lifetimes had no signals"):
        assert len(model.check(signals.select([1, 2, 3, 4]), lives).lifetimes) == 6
    time = lives.time * [1, 0.5, 1, 1, 1, 1]
    late = np.sum(signals.select(2).time > time[1])
    with pytest.warns(bd.DataWarning, match=rf"\(2\) had {late} readings after their failure"):
        kept = model.check(signals, replace(lives, time=time, after=time)).signals
    assert len(kept) == len(signals) - late


def test_under_three_failures_point_to_the_automatic_model():
    lives = replace(FLEET.lifetimes, failed=np.arange(6) < 2)
    with pytest.raises(bd.DataError, match=r"at least 3 .* there are 2.*AutoModel"):
        bd.SignalModel().fit(FLEET.signals, lives)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"count": np.full(6, 2)}, "stood for several"),
        ({"after": np.ones(6)}, "between inspections"),
    ],
)
def test_lives_that_it_cannot_take(change, message):
    with pytest.raises(bd.DataError, match=message):
        bd.SignalModel().fit(FLEET.signals, replace(FLEET.lifetimes, **change))


def test_wrong_kinds_of_argument(fitted):
    with pytest.raises(TypeError, match="read_lifetimes"):
        bd.SignalModel().fit(FLEET.signals, 4.0)
    with pytest.raises(TypeError, match="read_signals"):
        fitted("signals").remaining_life(TABLE)
    with pytest.raises(ValueError, match=r"leaves its signals out.*backtest"):
        bd.compare({"one": fitted("signals"), "other": fitted("signals")})
