"""Grouped, inspected and start-stop lives: reading them, and their likelihood against SciPy."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import bayesdeg as bd
from bayesdeg.cli import main
from bayesdeg.life.counts import count_distribution, grouped_distribution
from bayesdeg.life.turnbull import turnbull
from tests.conftest import QUIET
from tests.examples import likelihood_changes, problem_of, run_python

CASES = Path(__file__).parents[1] / "cases"
MODEL = bd.CumulativeExposureModel()
SPELLS = {"unit": "drive", "entry": "start", "time": "stop", "event": "failed"}
GROUPS = {"time": "hours", "event": "state", "count": "count"}
INSPECTED = {"after": "from", "time": "to", "event": "state", "count": "count"}
NO_GAPS = np.empty(0), np.empty(0), np.empty(0, int)


def failed(name, values, **keywords):
    table = pd.DataFrame({"t": 1, name: values})
    return list(bd.read_lifetimes(table, time="t", event=name, **keywords).failed)


@pytest.mark.parametrize(
    ("name", "values", "keywords"),
    [
        *(
            ("state", pair, {})
            for pair in (["F", "S"], ["F", "C"], ["Fail", "Pass"], ["1.00", "0.00"])
        ),
        ("state", ["Failed", "Right censored"], {}),
        ("failed", ["Y", "N"], {}),
        ("failed", ["T", "F"], {}),
        ("Censored", ["no", "yes"], {}),
        ("is_suspended", [0, 1], {}),
        ("notCensored", [True, False], {}),
        ("cens", [0, 1], {"failed": 0}),
        ("mode", ["seal", "removed"], {"failed": ["Seal", "bearing"]}),
    ],
)
def test_which_value_means_failure(name, values, keywords):
    assert failed(name, values, **keywords) == [True, False]


def test_it_asks_where_that_is_not_clear():
    with pytest.warns(bd.DataWarning, match="Say which with failed="):
        assert failed("Censor", [1, 0]) == [True, False]
    for name, values in [("status", ["Y", "N"]), ("status", [1, 2]), ("failed", ["F", "F"])]:
        with pytest.raises(bd.DataError, match="failed="):
            failed(name, values)
    with pytest.raises(bd.DataError, match="'x' is not in column"):
        failed("state", ["a", "b"], failed="x")
    assert (
        bd.read_lifetimes(
            CASES / "censored_column.csv", time="hours", event="Censored"
        ).failed.sum()
        == 4
    )


def test_survivors_take_the_end_date_and_a_blank_entry_is_zero():
    table = pd.DataFrame(
        {"in": "2024-01-01", "seen": [None, "2024-01-03"], "out": ["2024-01-05", None]}
    )
    lives = bd.read_lifetimes(table, time="out", start="in", entry="seen", end="2024-01-11")
    assert lives.to_frame().to_numpy().tolist() == [["1", 4, True, 0], ["2", 10, False, 2]]
    with pytest.raises(bd.DataError, match="see end="):
        bd.read_lifetimes(table.assign(e=[1, 0]), time="out", start="in", event="e")


def test_inspections_with_and_without_event_words():
    lives = bd.read_lifetimes(CASES / "interval.csv", **INSPECTED)
    assert "65 units in 3 groups, 5 failed, 5 of them between inspections" in repr(lives)
    table = pd.DataFrame({"from": [None, 1, 2], "to": [1, 2, np.inf], "count": [2, 3, 60]})
    assert bd.read_lifetimes(table, after="from", time="to", count="count") == lives
    with pytest.raises(bd.DataError, match="Give after="):
        bd.read_lifetimes(CASES / "interval.csv", time="to", event="state", count="count")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": [0, 300]}, "do not overlap"),
        ({"failed": [1, 0]}, "row after a failure"),
        ({"n": [2, 3]}, "change within a unit"),
        ({"n": 1.5}, "impossible count"),
        ({"seen": 950}, "reversed interval"),
        ({"seen": [100, None]}, "unclear survivor"),
    ],
)
def test_impossible_rows(changes, message):
    rows = {
        "drive": "A",
        "start": [0, 400],
        "stop": [400, 900],
        "failed": [0, 1],
        "n": 1,
        "seen": None,
    }
    with pytest.raises(bd.DataError, match=message):
        bd.read_lifetimes(pd.DataFrame(rows | changes), **SPELLS, count="n", after="seen")


DISTRIBUTIONS = {
    "weibull": lambda sigma: stats.weibull_min(1 / sigma),
    "lognormal": stats.lognorm,
    "loglogistic": lambda sigma: stats.fisk(1 / sigma),
    "frechet": lambda sigma: stats.invweibull(1 / sigma),
}


def every_kind():
    table = pd.read_csv(CASES / "start_stop.csv").assign(count=[2, 2, 9, 9, 1, 1, 3], seen=np.nan)
    more = [["D5", 0, 500, 1, True, 4, 0], ["D6", 100, 1000, 1, False, 2, 700]]
    table = pd.concat([table, pd.DataFrame(more, columns=list(table))])
    return bd.read_lifetimes(table, **SPELLS, count="count", after="seen", covariates="alarm")


def by_hand(name, mu, sigma, beta):
    life, rate = DISTRIBUTIONS[name](sigma), np.exp(beta)

    def alive(exposure):
        return life.sf(exposure / np.exp(mu))

    def dying(exposure):
        return life.pdf(exposure / np.exp(mu)) / np.exp(mu)

    chances = [
        rate * dying(400 + 500 * rate),
        alive(1500) / alive(200),
        alive(300) * rate * dying(300 + 800 * rate) / alive(300 + 300 * rate),
        dying(1300) / alive(50),
        1 - alive(500 * rate),
        (alive(700) - alive(1000)) / alive(100),
    ]
    return np.log(chances) * [2, 9, 1, 3, 4, 2]


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_stan_and_the_estimate_equal_the_likelihood_by_hand(name):
    model, lives = bd.CumulativeExposureModel(name), every_kind()
    assert lives.gaps.tolist() == [[300, 600]]
    exposed = model.check(lives)

    def expected(point, values):
        draws = exposed.label(
            {k: np.array(values[k])[None, None] for k in ("log_scale", "sigma", "beta")}
        )
        return by_hand(name, *(draws[k][1].item() for k in ("mu", "sigma", "beta"))).sum()

    problem = problem_of(model, lives)
    np.testing.assert_allclose(*likelihood_changes(problem, expected), rtol=1e-5)
    classical = model.fit_classical(lives)
    terms = by_hand(name, *classical.summary()["estimate"][["mu", "sigma", "beta[alarm]"]])
    assert classical.log_likelihood == pytest.approx(terms.sum())
    np.testing.assert_allclose(classical.point.log_likelihood()[0, 0], terms)


@pytest.mark.published
@pytest.mark.parametrize(
    ("name", "columns", "model", "expected"),
    [
        ("bearing_cage", GROUPS | {"event": "event"}, MODEL, (0.4913, -76.437)),
        (
            "heat_exchanger",
            {"after": "after", "time": "by", "count": "count"},
            MODEL,
            (0.7432, -54.415),
        ),
        (
            "device_a",
            GROUPS | {"event": "event", "covariates": "celsius"},
            bd.CumulativeExposureModel("lognormal", {"celsius": "arrhenius"}),
            (0.9778, -321.703),
        ),
    ],
)
def test_published_lives(name, columns, model, expected):
    lives = bd.read_lifetimes(bd.datasets.load(name), **columns)
    classical = model.fit_classical(lives)
    found = classical.summary().at["sigma", "estimate"], classical.log_likelihood
    assert found == pytest.approx(expected, abs=1e-3)
    row = model.fit(lives, **QUIET).summary(0.8).loc["sigma"]
    assert row["lower"] < expected[0] < row["upper"]


@pytest.mark.slow
def test_groups_answer_as_their_expansion_does():
    with pytest.warns(bd.DataWarning, match="'count' looks like a count"):
        bd.read_lifetimes(CASES / "counts.csv", time="hours", event="state")
    table = pd.read_csv(CASES / "counts.csv")
    whole = table.loc[table.index.repeat(table["count"])].assign(count=1)
    both = [bd.read_lifetimes(one, **GROUPS) for one in (table, whole)]
    fits = [MODEL.fit(one, **QUIET) for one in both]
    ours, theirs = (fit.remaining_life().failure_count([500, 2000], 0.8) for fit in fits)
    np.testing.assert_allclose(ours, theirs, rtol=0.1, atol=1)
    ours, theirs = (MODEL.fit_classical(one, bootstrap=300, **QUIET) for one in both)
    assert fits[0].failure_time().quantile(0.1)["estimate"].item() == pytest.approx(2850, rel=0.05)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood)
    np.testing.assert_allclose(*(one.summary().loc["sigma"] for one in (ours, theirs)), rtol=0.2)
    for plot, line in [("plot", 1), ("plot_predictive", 1), ("plot_residuals", 0)]:
        drawn = [getattr(one, plot)(ax=Figure().subplots()).lines[line] for one in (ours, theirs)]
        np.testing.assert_allclose(*(one.get_xydata()[-1] for one in drawn), rtol=1e-3)


def test_counts_of_groups_equal_those_of_their_units():
    counts, chances = np.array([1, 40, 300]), np.random.default_rng(0).random((60, 3)) ** 3
    chances[0], chances[1] = 0.5, [1, 0, 1]
    expected = count_distribution(chances.repeat(counts, axis=1))
    np.testing.assert_allclose(grouped_distribution(counts, chances), expected, atol=1e-5)


def test_turnbulls_estimate_maximises_the_likelihood():
    after, time = np.array([[0, 1, 0, 2, 2, 3, 1.0], [1, 2, 2, 3, 2, 3, 3.0]])
    has_failed, count = np.array([1, 1, 1, 1, 0, 0, 1], bool), np.array([3, 2, 4, 5, 6, 20, 1])

    def loss(free):
        left = np.r_[1, np.cumprod(1 / (1 + np.exp(free)))]
        return -count @ np.log(left[after.astype(int)] - has_failed * left[time.astype(int)])

    best = 1 - np.cumprod(1 / (1 + np.exp(optimize.minimize(loss, np.zeros(3)).x)))
    np.testing.assert_allclose(
        turnbull(0 * time, after, time, has_failed, count, NO_GAPS)[1], best, atol=1e-4
    )


def test_a_unit_is_not_at_risk_in_its_gap():
    time, gap = np.array([2.0, 5, 5]), (np.array([1.0]), np.array([3.0]), np.array([1]))
    shares = turnbull(0 * time, time, time, time < 3, np.ones(3, int), gap)[1]
    assert list(shares) == [0.25]  # half way up a step of one in two


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_every_kind_is_saved_and_reported(tmp_path):
    fit = MODEL.fit(every_kind(), **QUIET)
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert file.attrs["bayesdeg_format_version"] == 2
    again = bd.load(tmp_path / "fit.nc")
    assert (again.data, again.covariates) == (every_kind(), every_kind().covariates)
    again.report(tmp_path / "page.html", future={"alarm": 0}, bootstrap=0)
    assert "among the 9 still working" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert again.plot(ax=Figure().subplots()).lines[1].get_label() == "Turnbull"


@pytest.mark.slow
def test_the_command_line_takes_one_table_and_any_id(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.read_csv(CASES / "counts.csv").assign(
        volts=[5, 9, 9, 5, 9, 5], id=[*"abcd\u8bd5\u0416"]
    )
    table.to_csv("lives.csv", index=False)
    columns = "--unit id --time hours --event state --failed failed --count count"
    assert (
        main(f"fit exposure lives.csv {columns} --effects volts=power --seed 1 -o fit.nc".split())
        == 0
    )
    assert bd.load("fit.nc").data.count.sum() == 396
    code = "from bayesdeg.cli import main; main('predict fit.nc --units lives.csv'.split())"
    assert "\u8bd5,500.0" in run_python(code, tmp_path, PYTHONIOENCODING="cp1252")[0]


def test_kelvin_for_celsius_and_celsius_for_kelvin():
    columns = {"time": "days", "stress": "kelvin", "value": "strength"}
    with pytest.warns(bd.DataWarning, match="looks like kelvin"):
        bd.read_aging_test(CASES / "kelvin.csv", **columns)
    test = bd.read_aging_test(CASES / "kelvin.csv", **columns, stress_unit="kelvin")
    fit = bd.ADDTModel("linear").fit_classical(test)
    with pytest.warns(bd.ExtrapolationWarning, match="25 kelvin is far outside"):
        fit.acceleration_factor(25, reference=323)
    table = pd.DataFrame({"t": [1, 2, 3], "e": 1, "temp": [300, 320, 340]})
    lives = bd.read_lifetimes(table, time="t", event="e", covariates="temp")
    with pytest.warns(bd.DataWarning, match="looks like kelvin"):
        bd.CumulativeExposureModel(effects={"temp": "arrhenius"}).check(lives)


def test_lives_built_by_hand_are_exact_and_ungrouped():
    table = pd.DataFrame({"unit": ["a", "b"], "t": [3.0, 5.0], "failed": [True, False]})
    read = bd.read_lifetimes(table, unit="unit", time="t", event="failed")
    assert bd.Lifetimes(read.units, read.time, read.failed, read.entry, "unit", "t") == read
