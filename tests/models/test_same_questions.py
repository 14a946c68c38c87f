"""Each question, put to every model that it makes sense for, Bayesian and classical."""

import pickle
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from bayesdeg.core.questions import Question
from tests.conftest import QUIET, TWO_WAY, thorough

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")]

PATHS = [name for name, flags in MODELS.items() if flags.reader == "read_paths"]
IN_SERVICE = [*PATHS, "exposure", "signals"]
LIVES = [*IN_SERVICE, "addt"]


def axes():
    return Figure().subplots()


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return found.get_xydata()


def conditions(asked):
    return {name: value for name, value in asked.keywords.items() if name == "future"}


def answers(asked):
    """A table of each kind that the fit gives."""
    tables = [asked.fit.summary(), asked.fit.residuals()]
    if "failure_time" in asked.fit.questions:
        tables.append(asked.ask("failure_time", draws=100).quantile(0.1))
    if "remaining_life" in asked.fit.questions:
        tables.append(asked.ask("remaining_life", draws=100).summary())
    return tables


def assert_same(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        pd.testing.assert_frame_equal(one, other)


def life_distribution(asked, tmp_path):
    life = asked.ask("failure_time", draws=300)
    table = life.quantile([0.1, 0.5, 0.9], 0.8)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    # Half the draws have failed a share p by the median of their p quantiles.
    middle = life.cdf(table["estimate"], level=0.01)
    np.testing.assert_allclose(middle["estimate"], table.index, atol=0.06)
    assert table["estimate"].iloc[0] < life.mean()["estimate"].item() < table["estimate"].iloc[2]
    times, drawn = line(life.plot("reliability", ax=axes()), life.estimator)[::40].T
    np.testing.assert_allclose(drawn, life.reliability(times)["estimate"])


def draws_and_horizon_of_life(asked, tmp_path):
    whole, lower, upper = asked.ask("failure_time").quantile(0.5).iloc[0]
    life = asked.ask("failure_time", draws=200, horizon=1.5 * whole)
    assert life.quantile(0.5)["estimate"].item() == pytest.approx(whole, abs=(upper - lower) / 10)
    assert len(life.function(np.ones((1, 1)))) in (200, 1)  # a point estimate may need one
    short = asked.ask("failure_time", draws=50, horizon=whole / 2)
    assert (short.horizon, short.quantile(0.5)["estimate"].item()) == (whole / 2, np.inf)
    for bad in ({"draws": 0}, {"horizon": -1}):
        with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
            asked.ask("failure_time", **bad)


def remaining_life(asked, tmp_path):
    remaining = asked.ask("remaining_life", draws=1000)
    table = remaining.summary(0.8).query("p_failed < 0.5")
    assert len(table)
    quantiles = remaining.quantile([0.1, 0.5, 0.9]).loc[table.index]
    np.testing.assert_allclose(quantiles, table[["lower", "median", "upper"]])
    assert remaining.mean()[table.index].between(table["lower"], table["upper"]).all()
    for unit, times in quantiles[quantiles[0.1] > 0].head(3).iterrows():
        expected = np.array([0.9, 0.5, 0.1]) * (1 - table.at[unit, "p_failed"])
        np.testing.assert_allclose(remaining.reliability(times).loc[unit], expected, atol=0.02)
    time = table["median"].median()
    risks = remaining.cdf(time)[time][remaining.summary()["p_failed"] <= 0.99]
    assert remaining.failure_count(time)["expected"].item() == pytest.approx(risks.sum())
    bars = remaining.plot_risk(time, most=3, ax=axes()).patches
    np.testing.assert_allclose([bar.get_width() for bar in bars], risks.nlargest(3))


def draws_and_horizon_of_remaining_life(asked, tmp_path):
    whole = asked.ask("remaining_life", draws=1000)
    alive = whole.summary().query("p_failed < 0.5").index
    time = whole.summary()["median"][alive].median()
    short = asked.ask("remaining_life", draws=400, horizon=time)
    assert (len(short.samples), short.horizon) == (400, time)
    beyond = whole.reliability(time)[time][alive]
    np.testing.assert_allclose(short.summary()["p_beyond"][alive], beyond, atol=0.12)
    with pytest.raises(ValueError, match="draws must be"):
        asked.ask("remaining_life", draws=0)


def one_units_fan_and_history(asked, tmp_path):
    fit, threshold, more = (
        asked.fit,
        asked.keywords["threshold"],
        conditions(asked) | {"draws": 400},
    )
    unit = fit.data.select("3")
    history = fit.life_history(threshold, "3", **more)
    widths = history["upper"] - history["lower"]
    assert widths.iloc[-1] < widths.iloc[0] / 2
    age = history.index[len(history) // 2]
    then = fit.remaining_life(threshold, unit.until(age), **more).quantile([0.35, 0.65]).iloc[0]
    assert then.iloc[0] <= history.at[age, "median"] - age <= then.iloc[1]
    drawn = line(fit.plot_life_history(threshold, "3", ax=axes(), **more), "median")
    np.testing.assert_allclose(drawn, history["median"].replace(np.inf, np.nan).reset_index())
    ax = fit.plot_unit("3", threshold, until=1.2 * unit.time.max(), ax=axes(), **more)
    times, drawn = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(drawn, fit.predict_level(times, unit, **more)["estimate"])
    np.testing.assert_array_equal(line(ax, "unit 3"), np.column_stack([unit.time, unit.value]))
    assert ax.get_title("right") == "unit 3"
    assert "readings" in [text.get_text() for text in ax.get_legend().get_texts()]


def fitted_paths(asked, tmp_path):
    fit, table = asked.fit, asked.fit.residuals()
    times, drawn = line(fit.plot(ax=axes()), "fitted path").T
    expected = fit.predict_level(times, draws=4000, **conditions(asked)).loc[fit.data.units[0]]
    assert (
        np.abs(drawn - expected["estimate"]) <= 0.2 * (expected["upper"] - expected["lower"]) + 1e-9
    ).all()
    drawn = np.hstack([path.get_ydata() for path in fit.plot_residuals(ax=axes()).lines[1:]])
    np.testing.assert_array_equal(drawn, table["residual"])
    assert np.corrcoef(table["residual"], table["observed"] - table["fitted"])[0, 1] > 0.8


def residuals_are_standard(asked, tmp_path):
    table = asked.fit.residuals()
    values = table["residual"] if "residual" in table else table.stack()
    assert abs(values.mean()) < 0.25
    assert 0.75 < values.std() < 1.1


def report(asked, tmp_path):
    asked.fit.report(tmp_path / "page.html", **asked.keywords)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "nan" not in re.sub('src="[^"]*"', "", page).split()
    if "failure_time" in asked.fit.questions:
        b10, lower, upper = asked.ask("failure_time").quantile(0.1).iloc[0]
        shown = re.search(r"One new unit in ten fails by ([\d,.]+) ", page)[1]
        assert float(shown.replace(",", "")) == pytest.approx(b10, abs=(upper - lower) / 8)
    assert page.count("<figure>") >= 3


def decisions(asked, tmp_path):
    costs, life = {"planned_cost": 1, "failure_cost": 50}, asked.ask("failure_time", draws=200)
    best = life.replacement(**costs).iloc[0]
    near = life.cost_rate(best["age"] * np.array([0.9, 1, 1.1]), **costs)["estimate"]
    assert (near.idxmin(), near.min()) == (best["age"], pytest.approx(best["cost_rate"], rel=1e-3))
    age = life.quantile(0.1)["estimate"].item()
    # A posterior's estimate is its median. A bootstrap's few replicates need not centre on theirs.
    later = life.invert(np.array([0.1])) >= age
    if not asked.fit.record.classical:
        assert life.assurance(age, 0.9) == pytest.approx(0.5, abs=0.02)
        assert life.assurance(age, 0.9) == pytest.approx(later.mean(), abs=0.01)
    assert life.assurance(age / 100, 0.9) > life.assurance(3 * age, 0.9)
    if "remaining_life" in asked.fit.questions:
        units = {}
        if isinstance(asked.fit.data, bd.Paths):
            units = {"units": asked.fit.data.until(asked.fit.data.time.max() / 3)}
        remaining = asked.ask("remaining_life", draws=200, **units)
        plan, table = remaining.maintenance(**costs, risk=0.2), remaining.summary()
        assert (plan.max(axis=1) <= table["median"]).all()
        horizon = min(4 * table["median"].median(), remaining.horizon)
        once, renewed = (remaining.spares(horizon, replace=one).item() for one in (False, True))
        assert renewed > once


def saving(asked, tmp_path):
    asked.fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert (type(again), again.model, again.data, repr(again)) == (
        type(asked.fit),
        asked.fit.model,
        asked.fit.data,
        repr(asked.fit),
    )
    assert_same(answers(asked), answers(Question(again, asked.keywords)))


def pickling_after_predictions(asked, tmp_path):
    before = answers(asked)
    assert_same(before, answers(Question(pickle.loads(pickle.dumps(asked.fit)), asked.keywords)))
    limits = [{}]
    if isinstance(asked.fit.data, bd.Paths):
        limits.append({"threshold": lambda age: asked.keywords["threshold"]})
    for method in {"failure_time", "remaining_life"} & set(asked.fit.questions):
        for limit in limits:
            result = asked.ask(method, draws=40, **limit)
            expected = result.quantile(0.5)
            pd.testing.assert_frame_equal(
                pickle.loads(pickle.dumps(result)).quantile(0.5), expected
            )


QUESTIONS = {
    decisions: LIVES,
    life_distribution: LIVES,
    draws_and_horizon_of_life: LIVES,
    remaining_life: IN_SERVICE,
    draws_and_horizon_of_remaining_life: IN_SERVICE,
    one_units_fan_and_history: PATHS,
    fitted_paths: PATHS,
    residuals_are_standard: MODELS,
    report: MODELS,
    saving: MODELS,
    pickling_after_predictions: MODELS,
}


@pytest.mark.parametrize(
    ("question", "name", "kind"),
    [
        # The report's own tests make the page of every posterior.
        thorough(question, name, kind)
        if question is report and (name, kind) != ("frailty", "estimated")
        else (question, name, kind)
        for name in MODELS
        for kind in (["fitted", "estimated"] if name in TWO_WAY else ["fitted"])
        for question, names in QUESTIONS.items()
        if name in names
    ],
)
def test_question(question, name, kind, cases, request, tmp_path):
    question(Question(request.getfixturevalue(kind)(name), cases[name][2]), tmp_path)


@pytest.mark.parametrize("kind", ["fitted", "estimated"])
@pytest.mark.parametrize("name", ["general-path", "exposure"])
def test_a_classical_future_serves_as_a_bayesian_one(name, kind, cases, request):
    fit, keywords = request.getfixturevalue(kind)(name), cases[name][2] | {"draws": 300}
    records = cases["covariates"][1][0].only(["UV"]) if name == "general-path" else fit.covariates
    model = bd.CovariateModel()
    bayesian, classical = (
        Question(fit, keywords | {"future": future, "horizon": 250})
        for future in (
            model.fit(records, **QUIET),
            model.fit_classical(records, bootstrap=20, **QUIET),
        )
    )
    lives = [asked.ask("failure_time", simulations=50) for asked in (bayesian, classical)]
    median = lives[0].quantile(0.5)["estimate"].item()
    assert lives[1].cdf(median)["estimate"].item() == pytest.approx(0.5, abs=0.07)
    remaining = [asked.ask("remaining_life") for asked in (bayesian, classical)]
    counts = [
        pickle.loads(pickle.dumps(one)).failure_count(20)["expected"].item() for one in remaining
    ]
    assert counts[1] == pytest.approx(counts[0], rel=0.05)


@pytest.mark.thorough
def test_every_bootstrap_runs_in_a_process_pool(cases, estimated):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for name in TWO_WAY:
            model, data, _ = cases[name]
            pooled = model.fit_classical(*data, bootstrap=40, executor=pool, **QUIET)
            pd.testing.assert_frame_equal(pooled.summary(), estimated(name).summary())
        model, data, _ = cases["addt"]
        assert pool.submit(model.fit_classical, *data).result().method == estimated("addt").method


def test_simulated_data_pickle():
    for name in bd.datasets.__all__:
        if name.startswith("simulate"):
            simulated = getattr(bd.datasets, name)(seed=1)
            assert repr(pickle.loads(pickle.dumps(simulated))) == repr(simulated)
