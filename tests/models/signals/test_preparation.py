"""Operating conditions, faulty sensors and gaps, against what the sound signals give."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.signals.preparation import Preparation

TABLE = bd.datasets.simulate_signals(20, running=0, seed=2).signals.to_frame()
NAMES = list(TABLE)[2:]


def read(table, **keywords):
    return bd.read_signals(table, unit="unit", time="hours", **keywords)


def levels(signals):
    return Preparation.of(signals, 1000.0).apply(signals).tracks.level


def conditions(kind):
    rng = np.random.default_rng(0)
    load = rng.integers(4, size=len(TABLE))
    heat = rng.uniform(-1, 1, len(TABLE))
    return {
        "regimes": ({"load": load + rng.normal(0, 1e-3, len(load))}, np.array([0, 9, 2, 30])[load]),
        "labels": ({"mode": np.array(list("abcd"))[load]}, np.array([0, 9, 2, 30])[load]),
        "continuous": ({"heat": heat}, 3 * heat + 2 * heat**2),
        "both": ({"on": load % 2, "heat": heat}, (1 + 4 * (load % 2)) * heat),
        "no effect": ({"heat": heat}, 0 * heat),
    }[kind]


@pytest.mark.parametrize("kind", ["regimes", "labels", "continuous", "both", "no effect"])
def test_the_effect_of_conditions_is_removed(kind):
    columns, effect = conditions(kind)
    moved = TABLE.assign(**{name: TABLE[name] + effect for name in NAMES}, **columns)
    error = levels(read(moved, conditions=list(columns))) - levels(read(TABLE))
    assert np.sqrt(np.mean(error**2)) < 0.1


def test_a_condition_that_differs_only_between_units_is_removed():
    site = TABLE["unit"].astype(int) % 2
    moved = TABLE.assign(s1=TABLE["s1"] + 20 * site, site=site)
    # All that can be known of the effect is how the sites' first readings differ.
    firsts = moved[moved["hours"] == 0].groupby("site")["s1"].mean()
    expected = levels(read(TABLE.assign(s1=moved["s1"] - site.map(firsts))))[:, 0]
    np.testing.assert_allclose(levels(read(moved, conditions="site"))[:, 0], expected, atol=0.02)


def test_signals_that_tell_nothing_are_set_aside():
    load = np.arange(len(TABLE)) % 3
    table = TABLE.assign(
        flat=7.0,
        fahrenheit=1.8 * TABLE["s1"] + 32,
        clock=TABLE["hours"] / 24,
        rare=TABLE["s2"].where(TABLE["unit"] == "1") ** 2,
        demand=5.0 * load**2,
        load=load,
        countdown=TABLE.groupby("unit")["hours"].transform("max") - TABLE["hours"],
    )
    preparation = Preparation.of(read(table, conditions="load"), 1000.0)
    assert preparation.names == tuple(NAMES)
    assert preparation.set_aside == {
        "flat": "is constant",
        "fahrenheit": "repeats s1",
        "clock": "repeats the age",
        "rare": "is read on under 3 units",
        "countdown": "counts down to a known age",
        "demand": "follows the conditions",
    }
    with pytest.raises(bd.DataError, match="No signal can tell anything of life: flat is constant"):
        Preparation.of(read(table, columns="flat"), 1000.0)


def test_spikes_and_stuck_values_are_found_and_nothing_else():
    table = TABLE.assign(
        s2=TABLE["s2"].round(1), s3=1.0 * (TABLE["s3"] > TABLE["s3"].quantile(0.98))
    )  # coarse gauges
    sound = read(table)
    table.loc[[5, 300], "s1"] += [50, -3]
    table.loc[104:112, "s4"] = table.loc[104, "s4"]
    assert table.loc[104:112, "unit"].nunique() == 1
    faulty = read(table)
    found = Preparation.of(faulty, 1000.0).apply(faulty)
    assert np.argwhere(found.is_spike).tolist() == [[5, 0], [300, 0]]
    assert np.argwhere(found.is_stuck).tolist() == [[row, 3] for row in range(105, 113)]
    np.testing.assert_allclose(found.tracks.level[:, 0], levels(sound)[:, 0], atol=1.2)


def test_a_signal_that_goes_silent_follows_those_that_move_with_it():
    signals = read(TABLE)
    preparation = Preparation.of(signals, 1000.0)
    whole = preparation.apply(signals).tracks
    values = signals.values.copy()
    values[signals.time > 0.3 * signals.ages[signals.unit_index], 0] = np.nan
    filled = preparation.apply(replace(signals, values=values)).tracks.level[whole.lasts, 0]
    change = whole.level[whole.lasts, 0] - whole.level[whole.bounds[:-1], 0]
    assert np.abs(filled - whole.level[whole.lasts, 0]).mean() < 0.3 * np.abs(change).mean()


def test_dense_readings_are_averaged_into_as_many_steps():
    dense = bd.datasets.simulate_signals(4, readings=3000, running=0, seed=1).signals
    tracks = Preparation.of(dense, 1000.0).apply(dense).tracks
    assert np.diff(tracks.bounds).tolist() == (dense.ages // 10 + 1).tolist()
    assert tracks.count.sum() == len(dense)


def test_new_units_need_the_fitted_columns_in_any_order():
    table = TABLE.assign(mode=np.resize(["idle", "full"], len(TABLE)))
    preparation = Preparation.of(read(table, conditions="mode"), 1000.0)
    idle = table[table["mode"] == "idle"]
    turned = read(idle[["unit", "hours", "mode", *NAMES[::-1]]], conditions="mode")
    assert turned.condition_names == ("mode is idle",)
    one, other = (preparation.apply(x).tracks for x in (turned, read(idle, conditions="mode")))
    np.testing.assert_array_equal(one.level, other.level)
    for units, message in [
        (read(idle.drop(columns="s1"), conditions="mode"), "no signal 's1'"),
        (read(idle), "conditions= too, for 'mode'"),
        (
            read(pd.concat([idle.assign(mode="off")]), conditions="mode"),
            "no condition 'mode is off'",
        ),
    ]:
        with pytest.raises(bd.DataError, match=message):
            preparation.apply(units)
