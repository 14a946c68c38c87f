"""The signal model against the known lives of simulated fleets."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesdeg as bd
from bayesdeg.errors import collecting_warnings
from tests.conftest import QUIET

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")]

# The seed comes first in the simulation, so these have the sensors of the shared fit's fleet.
OTHERS = bd.datasets.simulate_signals(200, running=0, seed=1)


def part_way(fleet, share):
    """The readings up to a share of each unit's life, and the time that is then left."""
    signals = fleet.signals.until(share * fleet.lives)
    return signals, fleet.lives.to_numpy() - signals.ages


def held_and_error(remaining, left):
    table = remaining.summary(0.9)
    held = (table["lower"] <= left) & (left <= table["upper"])
    return held.mean(), np.abs(table["median"] - left).mean()


def brief_fit(signals, lifetimes):
    with collecting_warnings():
        return bd.SignalModel().fit(signals, lifetimes, draws=250, chains=2, **QUIET)


@pytest.fixture
def fit(fitted):
    return fitted("signals")


def test_intervals_hold_and_narrow_as_failure_nears(fit):
    (early, early_error), (late, late_error) = (
        held_and_error(fit.remaining_life(signals), left)
        for signals, left in (part_way(OTHERS, 0.4), part_way(OTHERS, 0.9))
    )
    assert min(early, late) > 0.85
    assert late_error < 40 < early_error  # hours; the lives have an sd of 280


def test_running_units_count():
    fleet = bd.datasets.simulate_signals(60, running=0, seed=3)
    ends = np.linspace(500, 1050, 60)
    signals = fleet.signals.until(dict(zip(fleet.signals.units, ends, strict=True)))
    lives = fleet.lifetimes.censored_at(ends)
    assert lives.failed.mean() < 0.3
    left = (fleet.lives - lives.time)[~lives.failed]
    whole = brief_fit(signals, lives)
    failures = lives.keep(lives.failed)
    alone = brief_fit(signals.select(failures.units), failures)
    right, short = (one.failure_time().quantile(0.5).iloc[0] for one in (whole, alone))
    assert short["upper"] < right["lower"] < OTHERS.lives.median() < right["upper"]
    remaining = whole.remaining_life()
    assert remaining.summary()["age"].tolist() == lives.time[~lives.failed].tolist()
    held, error = held_and_error(remaining, left)
    running = signals.select(list(left.index))
    assert held > 0.8
    assert remaining.quantile(0.99).max(axis=None) < 5 * OTHERS.lives.median()
    assert error < held_and_error(alone.remaining_life(running), left)[1]


def test_few_failures_widen_the_intervals_and_say_so(fit):
    few = OTHERS.lifetimes.keep(np.arange(200) < 4)
    with pytest.warns(bd.DataWarning, match="4 failed.*few failures"):
        unsure = bd.SignalModel().fit(OTHERS.signals.select(few.units), few, **QUIET)
    signals, left = part_way(OTHERS, 0.7)
    with pytest.warns(bd.DataWarning):
        wide = unsure.remaining_life(signals)
    widths = [
        np.diff(one.quantile([0.05, 0.95])).mean() for one in (wide, fit.remaining_life(signals))
    ]
    assert widths[0] > 1.3 * widths[1]
    assert held_and_error(wide, left)[0] > 0.85


def test_faults_regimes_gaps_and_censoring_together():
    fleet = bd.datasets.simulate_signals(160, signals=9, faults=2, regimes=3, running=0, seed=4)
    values = fleet.signals.values.copy()
    rng = np.random.default_rng(0)
    values[rng.uniform(size=values.shape) < 0.002] += 30
    values[:, :4][rng.uniform(size=(len(values), 4)) < 0.5] = np.nan
    fleet = replace(fleet, signals=replace(fleet.signals, values=values))
    lives = fleet.lifetimes.censored_at(np.linspace(600, 2000, 160) * (np.arange(160) % 3 == 0))
    fit = brief_fit(
        fleet.signals.select(lives.units).until(dict(zip(lives.units, lives.time, strict=True))),
        lives,
    )
    signals, left = part_way(fleet, 0.85)
    is_new = ~np.isin(signals.units, lives.units)
    with collecting_warnings():
        remaining = fit.remaining_life(signals.keep(is_new[signals.unit_index]))
    held, error = held_and_error(remaining, left[is_new])
    assert held > 0.8
    assert error < 55


def test_signals_of_pure_noise_leave_the_forecast_to_age_and_say_so():
    fleet = bd.datasets.simulate_signals(40, signals=3, running=0, seed=5)
    noise = np.random.default_rng(0).normal(size=fleet.signals.values.shape)
    fit = brief_fit(replace(fleet.signals, values=noise), fleet.lifetimes)
    assert "tell little that a unit's age does not" in fit.check().at["held out", "finding"]
    newborn = fit.remaining_life(fit.data.until(0)).quantile([0.1, 0.5, 0.9]).median()
    np.testing.assert_allclose(newborn, fleet.lives.quantile([0.1, 0.5, 0.9]), rtol=0.15)


def test_a_spike_or_a_stuck_sensor_does_not_derail_a_forecast(fit):
    signals = part_way(OTHERS, 0.8)[0].select(["7"])
    median, lower, upper = fit.remaining_life(signals).quantile([0.5, 0.1, 0.9]).iloc[0]
    leading = signals.names.index(fit.importance().index[0])
    for rows, value, message in [
        (-1, 1e6, "taken for a spike"),
        (slice(8, None), signals.values[8, leading], "stick at one value"),
    ]:
        values = signals.values.copy()
        values[rows, leading] = value
        with pytest.warns(
            bd.DataWarning, match=rf"{message}.* unit 7 \({signals.names[leading]}\)"
        ):
            found = fit.remaining_life(replace(signals, values=values))
        assert lower < found.quantile(0.5).iloc[0, 0] < upper
        assert message in found.notes[0]
    assert lower < median < upper


def test_a_unit_unlike_any_is_named_with_its_signal(fit):
    signals = part_way(OTHERS, 0.5)[0].select(["1", "2", "3"])
    values = signals.values.copy()
    values[signals.unit_index == 1, 3] += 5
    with pytest.warns(bd.DataWarning, match=r"1 unit are unlike any .*: unit 2 \(s4\)"):
        fit.remaining_life(replace(signals, values=values))
    with pytest.warns(bd.ExtrapolationWarning, match="no fitted unit was seen to do"):
        fit.remaining_life(replace(signals, time=10 * signals.time))


def test_one_reading_is_enough_and_a_unit_does_not_depend_on_the_others(fit, monkeypatch):
    signals, left = part_way(OTHERS, 0.9)
    lasts = np.isin(np.arange(len(signals)), signals.bounds[1:] - 1)
    assert held_and_error(fit.remaining_life(signals.keep(lasts)), left)[0] > 0.8
    some = signals.select(["3", "5", "8"])
    whole = fit.remaining_life(some).samples
    np.testing.assert_allclose(fit.remaining_life(some.select("5")).samples[:, 0], whole[:, 1])
    monkeypatch.setattr("bayesdeg.signals.fit.unit_pieces", lambda *_: [slice(0, 1), slice(1, 3)])
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_allclose(fit.remaining_life(some, executor=pool).samples, whole)


def test_health_is_the_share_of_life_left_and_agrees_with_the_history(fit):
    signals = OTHERS.signals.select(range(31, 61))
    health = fit.health(signals, level=0.9)
    units, ages = (health.index.get_level_values(level) for level in (0, 1))
    truth = 1 - ages.to_numpy() / OTHERS.lives[units].to_numpy()
    assert np.abs(health["estimate"] - truth).mean() < 0.07
    assert np.mean((health["lower"] <= truth) & (truth <= health["upper"])) > 0.85
    history = fit.life_history(signals.select("40"), level=0.9)
    np.testing.assert_allclose(1 - history.index / history["median"], health.loc["40", "estimate"])
    age = history.index[-8]
    then = fit.remaining_life(signals.select("40").until(age)).quantile([0.05, 0.5, 0.95])
    np.testing.assert_allclose(
        history.loc[age, ["lower", "median", "upper"]] - age, then.iloc[0], rtol=0.08
    )
    drawn = fit.plot_health(signals.select("40"), level=0.9, ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(drawn.get_ydata(), health.loc["40", "estimate"])


def test_the_signals_that_do_not_respond_carry_least(fit):
    shifts = fit.importance()
    assert set(shifts.index[-2:]) == {"s3", "s6"}
    bars = fit.plot(most=4, ax=Figure().subplots()).patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], shifts[:4])


def test_answers_do_not_depend_on_the_units_of_measurement(cases):
    signals, lives = cases["signals"][1]
    scaled = replace(signals, time=signals.time / 64, values=1000 - 32 * signals.values)
    one = brief_fit(signals, lives)
    other = brief_fit(scaled, replace(lives, time=lives.time / 64, after=lives.after / 64))
    np.testing.assert_allclose(one.candidates["weight"], other.candidates["weight"], atol=0.01)
    medians = [fit.remaining_life().quantile(0.5) for fit in (one, other)]
    np.testing.assert_allclose(medians[0], 64 * medians[1], rtol=0.08)


@pytest.mark.filterwarnings("ignore::bayesdeg.ConvergenceWarning")
def test_backtest_holds_out_units_or_stops_the_fleet(cases):
    model, (signals, lives), _ = cases["signals"]
    options = {"level": 0.9, "draws": 100, "chains": 2, **QUIET}
    with pytest.warns(bd.DataWarning, match="never failed"):
        test = bd.backtest(model, signals, lives, at=[0.5, 0.9], folds=2, **options)
    scores = test.summary()
    assert scores["units"].tolist() == [lives.failed.sum()] * 2
    assert scores["coverage"].min() > 0.8
    assert scores.at[0.9, "crps"] < scores.at[0.5, "crps"] / 2
    with pytest.warns(bd.DataWarning, match="never failed"):
        stopped = bd.backtest(model, signals, lives, stop=900, **options).predictions
    stopped = stopped.loc[900].dropna()
    assert list(stopped.index) == list(np.array(lives.units)[lives.time > 900])
    assert (stopped["lower"] > 900).all()


def test_a_forecast_does_not_take_a_silent_signal_for_a_steady_one():
    fleet = bd.datasets.simulate_signals(120, signals=3, running=0, seed=6)
    values = fleet.signals.values.copy()
    values[:, 1] = np.random.default_rng(0).normal(size=len(values))  # so only the first responds
    fleet = replace(fleet, signals=replace(fleet.signals, values=values))
    lives = fleet.lifetimes.keep(np.arange(120) < 30)
    fit = brief_fit(fleet.signals.select(lives.units), lives)
    signals, left = part_way(fleet, 0.8)
    for share in (0.4, -1):  # of each record, after which it is silent
        values = signals.values.copy()
        values[signals.time > share * signals.ages[signals.unit_index], 0] = np.nan
        with collecting_warnings() as caught:
            remaining = fit.remaining_life(replace(signals, values=values))
        assert any("have gone silent in unit 1 (s1)" in text for text, _ in caught)
        assert held_and_error(remaining, left)[0] > 0.85
        assert 0.7 < np.median(remaining.quantile(0.5)[0.5] / left) < 1.6
    values = np.where([False, False, True], np.nan, signals.values)
    with collecting_warnings() as caught:
        fit.remaining_life(replace(signals, values=values))
    assert not any("silent" in text for text, _ in caught)


def test_records_of_the_last_stretch_alone_do_not_shorten_lives():
    lives = OTHERS.lifetimes.keep(np.arange(200) < 30)
    signals = OTHERS.signals.select(lives.units)
    fit = brief_fit(signals.keep(signals.time > signals.ages[signals.unit_index] - 250), lives)
    assert "only the last stretch" in fit.check().at["sample", "finding"]
    signals, left = part_way(OTHERS, 0.5)
    with collecting_warnings():
        assert 0.7 < np.median(fit.remaining_life(signals).quantile(0.5)[0.5] / left) < 1.4


def test_a_reading_at_failure_is_no_case_to_forecast():
    lives = OTHERS.lifetimes.keep(np.arange(200) < 30)
    signals = OTHERS.signals.select(lives.units)
    lives = replace(lives, time=signals.ages, after=signals.ages)
    is_last = signals.time == signals.ages[signals.unit_index]
    fit = brief_fit(signals.keep(is_last | (signals.time == 0)), lives)
    assert (fit.held_out["age"] == 0).all()
    with pytest.raises(bd.DataError, match="before their failure"):
        brief_fit(signals.keep(is_last), lives)


def test_running_units_without_signals_are_counted_and_their_absence_is_a_fault():
    lives = OTHERS.lifetimes.keep(np.arange(200) < 40).censored_at(900)
    fit = brief_fit(OTHERS.signals.select(lives.keep(lives.failed).units), lives)
    assert "probably too short" in fit.check().at["sample", "finding"]
    with collecting_warnings():
        remaining = fit.remaining_life()
    by_age = fit.members["age alone"].remaining_life()
    np.testing.assert_allclose(remaining.quantile(0.5), by_age.quantile(0.5), rtol=0.12)


def test_tied_failures_and_a_unit_of_age_0():
    signals = OTHERS.signals.select(range(1, 7)).until({"6": 0}).until(500)
    time = np.r_[np.full(5, 500.0), 0]
    lives = replace(
        OTHERS.lifetimes.keep(np.arange(200) < 6), time=time, after=time, failed=time > 0
    )
    with collecting_warnings():
        median = brief_fit(signals, lives).remaining_life().quantile(0.5).at["6", 0.5]
    assert median == pytest.approx(500, rel=0.1)


@pytest.mark.parametrize("name", ["signals", "frailty"])
def test_new_units_whose_dates_lack_the_fitted_start_are_warned_of(name, fitted):
    fit = fitted(name)
    table = fit.data.to_frame()
    unit, time = list(table)[:2]
    table = table.assign(**{time: pd.Timestamp("2024-01-01") + pd.to_timedelta(table[time], "D")})
    read = bd.read_signals if name == "signals" else partial(bd.read_paths, value="value")
    dated = read(table, unit=unit, time=time, start="2024-01-01")
    key = "signals" if name == "signals" else "paths"
    fit = fit.model.restore(replace(fit.record, data=fit.record.data | {key: dated.to_dataset()}))
    ask = fit.remaining_life if name == "signals" else partial(fit.remaining_life, 4)
    with collecting_warnings():
        notes = [
            ask(units.select("1")).notes for units in (dated, read(table, unit=unit, time=time))
        ]
    assert [any("from their first readings" in note for note in own) for own in notes] == [
        False,
        True,
    ]


def test_the_fitted_units_keep_their_dates():
    fleet = bd.datasets.simulate_signals(10, seed=1)
    lives = fleet.lifetimes.to_frame()
    lives["start"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(lives.index, "D")
    lives["date"] = lives["start"] + pd.to_timedelta(np.ceil(lives["hours"]) + 1, "h")
    starts = lives.set_index("unit")["start"]
    logs = fleet.signals.to_frame().iloc[:, :4]
    logs["date"] = logs["unit"].map(starts) + pd.to_timedelta(logs.pop("hours").round(), "h")
    fit = brief_fit(
        bd.read_signals(logs, unit="unit", time="date", start=starts),
        bd.read_lifetimes(lives, unit="unit", time="date", start="start", event="failed"),
    )
    with collecting_warnings():
        ages = fit.remaining_life(as_of="2024-02-05").summary()["age"]
    np.testing.assert_allclose(ages, (pd.Timestamp("2024-02-05") - starts[ages.index]).dt.days)
