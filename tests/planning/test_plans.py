"""Test plans, against brute force, simulated tests and published values."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesdeg as bd
from bayesdeg.life.families import FAMILIES
from bayesdeg.planning.experiment import Goal
from bayesdeg.planning.life_test import censored_information
from bayesdeg.planning.values import experiment_of
from bayesdeg.report.planning import next_test
from validation.planning import CASES

Z = stats.norm.ppf(0.975)
OVENS = pd.DataFrame({"celsius": [50, 80], "hours": 5000, "count": [100, 50]})


def arrhenius(celsius):
    return -1 / (8.617333262e-5 * (np.asarray(celsius, float) + 273.15))


def brute_precision(expected_log_likelihood, log_life, truth, steps):
    """Take the information as the curvature of the expected log likelihood."""
    moves = np.diag(steps)
    hessian = [
        [
            sum(i * j * expected_log_likelihood(truth + i * a + j * b) for i, j in SIGNS) / 4
            for b in moves
        ]
        for a in moves
    ]
    gradient = np.array([log_life(truth + a) - log_life(truth - a) for a in moves]) / 2
    return np.exp(Z * np.sqrt(gradient @ np.linalg.solve(-np.array(hessian), gradient)))


SIGNS = list(product([1, -1], repeat=2))


def expected_normal(true, tried):
    """The mean log density of one multivariate normal under another."""
    spread = np.trace(np.linalg.solve(tried[1], true[1]))
    return stats.multivariate_normal(*tried).logpdf(true[0]) - spread / 2


def precision(fit, plan, *threshold, **question):
    return bd.compare_plans(fit, {"plan": plan}, *threshold, **question)["precision"].item()


@pytest.fixture(scope="module")
def aging():
    """Simulated specimens with a strong batch effect."""
    rng = np.random.default_rng(1)
    batches = [(np.nan, 0), *product([50, 60, 70], [2, 6, 12, 16])]
    plan = pd.DataFrame(batches, columns=["celsius", "weeks"]).assign(count=5)
    rate = np.exp(arrhenius(plan["celsius"].fillna(70)) - arrhenius(70))
    mean = 4.5 - 0.3 * np.sqrt(plan["weeks"] * rate) + rng.normal(0, 0.04, len(plan))
    table = plan.assign(y=mean).loc[plan.index.repeat(5)]
    table["y"] += rng.normal(0, 0.04, len(table))
    test = bd.read_aging_test(
        table.drop(columns="count"), time="weeks", stress="celsius", value="y"
    )
    return test, plan


@pytest.fixture(scope="module")
def lives():
    """Simulated Weibull lives at four temperatures, censored at 5,000 hours."""
    celsius = np.repeat([10, 40, 60, 80], [30, 100, 20, 15])
    scale = 9000 * np.exp(-0.63 * (arrhenius(celsius) - arrhenius(60)))
    hours = scale * np.random.default_rng(0).weibull(1.4, len(celsius))
    table = pd.DataFrame({"hours": hours.clip(max=5000), "event": hours < 5000, "celsius": celsius})
    return bd.read_lifetimes(table, time="hours", event="event", covariates="celsius")


@pytest.fixture(scope="module")
def life_fit(lives):
    return bd.CumulativeExposureModel(effects={"celsius": "arrhenius"}).fit_classical(lives)


@pytest.fixture(scope="module")
def lines():
    """Simulated straight paths at two temperatures."""
    rng = np.random.default_rng(2)
    table = pd.DataFrame(product(range(40), range(5)), columns=["unit", "t"])
    table["celsius"] = np.where(table["unit"] < 20, 60, 80)
    rate = rng.normal(1, 0.2, 40)[table["unit"]] * np.where(table["unit"] < 20, 1, 3)
    table["y"] = (
        rng.normal(10, 0.5, 40)[table["unit"]] + rate * table["t"] + rng.normal(0, 0.3, 200)
    )
    paths = bd.read_paths(table, unit="unit", time="t", value="y", stress="celsius")
    return bd.ParametricPathModel("linear").fit_classical(paths)


@pytest.mark.published
def test_bond_b_matches_the_reference_and_its_optimum():
    fit, own, question, limits, _ = CASES["destructive"]()
    # The estimates rounded to four digits give 2.605, and the exact ones 2.607.
    assert precision(fit, own, **question) == pytest.approx(2.605, rel=1e-3)
    best = bd.best_plan(fit, **question, **limits, middle=0)
    assert best["count"].sum() == 88
    assert best.attrs["precision"] == pytest.approx(precision(fit, best, **question))
    assert best.attrs["precision"] == pytest.approx(1.909, rel=0.005)
    assert best["celsius"].min() == pytest.approx(54.8, abs=0.5)


def test_destructive_information_with_a_batch_effect_is_brute_force(aging):
    test, plan = aging
    fit = bd.ADDTModel("sqrt").fit_classical(test)
    found = fit.summary()["estimate"]
    assert found["rho"] > 0.2
    rate = found["change"] / np.sqrt(fit.point.law.end)
    truth = np.array([found["initial_level"], rate, *found[["beta", "sigma", "rho"]]])
    plan = plan.assign(count=np.arange(len(plan)) % 4 + 1)
    rows = plan.loc[plan.index.repeat(plan["count"])].fillna(70)
    is_same = np.equal.outer(rows.index.to_numpy(), rows.index.to_numpy())

    def normal(x):
        clock = rows["weeks"] * np.exp(x[2] * (arrhenius(rows["celsius"]) - arrhenius(70)))
        correlation = x[4] * is_same + (1 - x[4]) * np.eye(len(rows))
        return x[0] - x[1] * np.sqrt(clock.to_numpy()), x[3] ** 2 * correlation

    def log_life(x):
        drop = 0.2 * x[0] + x[3] * stats.norm.ppf(0.01)
        return 2 * np.log(drop / x[1]) - x[2] * (arrhenius(30) - arrhenius(70))

    wanted = brute_precision(
        lambda x: expected_normal(normal(truth), normal(x)), log_life, truth, 1e-4 * truth
    )
    assert precision(fit, plan, "80%", stress=30, p=0.01) == pytest.approx(wanted, rel=1e-4)
    halves = pd.concat([plan, plan])  # rows of one batch are joined
    doubled = plan.assign(count=2 * plan["count"])
    assert precision(fit, halves, 4, stress=30) == precision(fit, doubled, 4, stress=30)


def test_repeated_information_under_step_stress_is_brute_force(lines):
    found = lines.summary()["estimate"]
    names = ["mean[initial]", "mean[rate]", "sd[initial]", "sd[rate]", "sigma", "beta[celsius]"]
    truth = np.r_[found[names], found.filter(like="correlation")]
    reference = arrhenius(lines.point.forecaster.acceleration.reference[0])
    sets = {"steady": ([50] * 4, 7), "stepped": ([60, 60, 80, 90], 12)}
    times = np.array([0, 1, 3, 4])

    def moments(x, clock):
        design = np.column_stack([np.ones(len(clock)), clock])
        covariance = np.outer(x[2:4], x[2:4]) * np.array([[1, x[6]], [x[6], 1]])
        return design @ x[:2], design @ covariance @ design.T

    def normal(x, celsius):
        rates = np.exp(x[5] * (arrhenius(celsius) - reference))
        mean, covariance = moments(x, np.cumsum(np.diff(times, prepend=0) * rates))
        return mean, covariance + x[4] ** 2 * np.eye(4)

    def log_life(x):
        def score(clock):
            mean, variance = moments(x, [clock])
            return (mean.item() - 20) / np.sqrt(variance.item()) - stats.norm.ppf(0.1)

        return np.log(optimize.brentq(score, 0, 100)) - x[5] * (arrhenius(40) - reference)

    def expected(x):
        return sum(n * expected_normal(normal(truth, c), normal(x, c)) for c, n in sets.values())

    wanted = brute_precision(expected, log_life, truth, np.full(7, 1e-4))
    plan = pd.concat(
        pd.DataFrame({"unit": name, "t": times, "celsius": celsius, "count": count})
        for name, (celsius, count) in sets.items()
    )
    table = bd.compare_plans(lines, {"plan": plan[::-1]}, 20, stress=40, p=0.1)
    assert np.log(table["precision"].item()) == pytest.approx(np.log(wanted), rel=0.005)
    assert table.attrs["life"] == pytest.approx(np.exp(log_life(truth)), rel=0.002)
    assert table["units"].item() == 19


def test_life_test_information_is_brute_force(life_fit):
    found = life_fit.summary()["estimate"]
    median = life_fit.failure_time(future={"celsius": 60}).quantile(0.5)["estimate"].item()
    location = np.log(median) - found["sigma"] * np.log(np.log(2))
    truth = np.array([location, found["beta[celsius]"], found["sigma"]])

    def life(x, celsius):
        scale = np.exp(x[0] - x[1] * (arrhenius(celsius) - arrhenius(60)))
        return stats.weibull_min(1 / x[2], scale=scale)

    edges = np.r_[0, np.geomspace(1e-3, 5000, 4000), np.inf]  # inspections, as good as continuous

    def expected(x):
        return sum(
            n * np.diff(life(truth, c).cdf(edges)) @ np.log(np.diff(life(x, c).cdf(edges)))
            for c, n in zip(OVENS["celsius"], OVENS["count"], strict=True)
        )

    wanted = brute_precision(expected, lambda x: np.log(life(x, 10).ppf(0.1)), truth, [1e-3] * 3)
    assert precision(life_fit, OVENS, stress=10, p=0.1) == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(
    ("family", "location", "log_scale"),
    [
        ("lognormal", 1, 2),
        ("loglogistic", 1 / 3, (3 + np.pi**2) / 9),
        ("weibull", 1, np.pi**2 / 6 + (1 - np.euler_gamma) ** 2),
        ("frechet", 1, np.pi**2 / 6 + (1 - np.euler_gamma) ** 2),
    ],
)
def test_uncensored_information_has_its_closed_form(family, location, log_scale):
    found = censored_information(FAMILIES[family], np.array([np.inf]))[0]
    assert np.diag(found) == pytest.approx([location, log_scale], rel=1e-4)


def test_a_life_test_without_stress_run_to_failure():
    times = pd.DataFrame({"t": np.random.default_rng(1).lognormal(3, 0.5, 30)})
    lives = bd.read_lifetimes(times, time="t", failed="all")
    fit = bd.CumulativeExposureModel("lognormal").fit_classical(lives)
    plan = pd.DataFrame({"t": [np.inf], "count": 25})
    error = np.log(times["t"]).std(ddof=0) / 5
    target = np.exp(np.log(times["t"]).mean() - (Z + 1) * error)
    row = bd.compare_plans(fit, {"all": plan}, target=target).iloc[0]
    assert row["precision"] == pytest.approx(np.exp(Z * error), rel=1e-4)
    assert row["p_demonstrate"] == pytest.approx(stats.norm.cdf(1), abs=1e-3)
    with pytest.raises(ValueError, match="one stress, and this fit has 0"):
        bd.best_plan(fit, stress=None, units=9, duration=9, highest=9)


@pytest.mark.parametrize(
    ("model", "threshold"),
    [
        (bd.ParametricPathModel("paris", transform="log"), 1.6),
        (bd.ParametricPathModel("exponential"), "150% of own start"),
        (bd.ParametricPathModel("a + b * t**c", common=["c"]), 1.6),
    ],
)
def test_formulas_plan_for_the_life_that_the_fit_gives(model, threshold):
    cracks = bd.datasets.load("lu_meeker_fatigue")
    paths = bd.read_paths(cracks, unit="specimen", time="megacycles", value="inches")
    plan = pd.DataFrame({"megacycles": np.linspace(0, 0.1, 6), "count": 10})
    with bd.errors.collecting_warnings():
        fit = model.fit_classical(paths)
        life = fit.failure_time(threshold).quantile(0.1)["estimate"].item()
    table = bd.compare_plans(fit, {10: plan, 40: plan.assign(count=40)}, threshold, p=0.1)
    assert table.attrs["life"] == pytest.approx(life, rel=0.005)
    assert 1.03 < table["precision"][10] < 1.3
    assert table["precision"][10] == pytest.approx(table["precision"][40] ** 2)


def test_the_search_beats_a_grid_and_keeps_a_middle_level(life_fit):
    question = {"stress": 10, "p": 0.1}
    limits = {"units": 100, "duration": 5000, "highest": 80}
    grid = {
        (low, n): OVENS.assign(celsius=[low, 80], count=[n, 100 - n])
        for low, n in product(range(30, 60, 2), range(50, 90, 4))
    }
    least = bd.compare_plans(life_fit, grid, **question)["precision"].min()
    two = bd.best_plan(life_fit, **question, **limits, middle=0)
    assert two.attrs["precision"] == pytest.approx(least, rel=0.003)
    three = bd.best_plan(life_fit, **question, **limits)
    axis = arrhenius(three["celsius"])
    assert axis[1] == pytest.approx(axis[[0, 2]].mean(), abs=0.01)
    assert three["count"][1] == 20
    assert three["count"].sum() == 100
    assert three.attrs["precision"] > two.attrs["precision"]


@pytest.mark.slow
def test_a_posterior_enters_and_can_be_the_prior(lives):
    model = bd.CumulativeExposureModel(effects={"celsius": "arrhenius"})
    fit = model.fit(lives, seed=1)
    life = fit.failure_time(future={"celsius": 10})
    now = life.quantile(0.1).iloc[0]
    plans = {"none": OVENS.assign(hours=1e-3), "huge": OVENS.assign(count=10**7), "ovens": OVENS}
    question = {"stress": 10, "p": 0.1, "target": now["estimate"]}
    both = bd.compare_plans(fit, plans, **question, combine=True)
    assert both["precision"]["none"] == pytest.approx(
        (now["upper"] / now["lower"]) ** 0.5, rel=0.15
    )
    assert both["p_demonstrate"]["none"] < 0.001
    assert both["p_demonstrate"]["huge"] == pytest.approx(0.5, abs=0.11)  # it learns the truth
    alone = bd.compare_plans(fit, {"ovens": OVENS}, **question).iloc[0]
    assert alone["lower"] < alone["precision"] < alone["upper"]
    assert both["precision"]["ovens"] < min(alone["precision"], both["precision"]["none"])


@pytest.mark.slow
def test_a_prior_alone_plans_a_destructive_test(aging):
    test, plan = aging
    fit = bd.ADDTModel("sqrt").fit(test, seed=1)
    prior = bd.ADDTModel("sqrt", priors=fit.as_priors()).prior_predictive(test, seed=1)
    found = precision(prior, plan, 3.5, stress=30)
    assert 1.05 < found < precision(fit, plan, 3.5, stress=30)
    spline = bd.compare_plans(bd.ADDTModel().fit(test, seed=1), {"own": plan}, 3.5, stress=30)
    assert "spline's shape" in " ".join(spline.attrs["notes"])
    assert found < spline["precision"].item() < 3


def test_refitted_tests_bear_the_precision_out(life_fit):
    plans = {"large": OVENS.assign(count=[400, 200])}
    question = {"stress": 10, "p": 0.1, "target": 50_000}
    row = bd.compare_plans(life_fit, plans, **question, simulations=100, seed=1).iloc[0]
    assert np.log(row["simulated_precision"]) == pytest.approx(np.log(row["precision"]), rel=0.3)
    assert row["simulated_p_demonstrate"] == pytest.approx(row["p_demonstrate"], abs=0.15)
    assert row["coverage"] > 0.87
    assert row["failed"] == 0


def test_a_huge_simulated_test_returns_the_planning_values(lines, aging):
    plan = pd.DataFrame(product([50, 90], [0, 2, 4]), columns=["celsius", "t"]).assign(count=400)
    batches = bd.ADDTModel("sqrt", batch_effect=False).fit_classical(aging[0])
    for fit, table, limit in [(lines, plan, 20), (batches, aging[1].assign(count=500), 3.5)]:
        goal = Goal(limit, 40, 0.1)
        truth = experiment_of(fit, goal)
        data = truth.simulate(0, truth.read(table), np.random.default_rng(1))
        with bd.errors.collecting_warnings():
            refit = truth.model.fit_classical(data)
        assert experiment_of(refit, goal).lives == pytest.approx(truth.lives, abs=0.07)


@pytest.mark.parametrize("hours", [[0, 500, 1000, 2000], [500, 1000, 2000]])
def test_simulated_readings_keep_an_exact_start(hours):
    fit, _, question, *_ = CASES["repeated"]()
    plan = pd.DataFrame(product([80, 120], hours), columns=["celsius", "hours"]).assign(count=3)
    truth = experiment_of(fit, Goal(**question))
    data = truth.simulate(0, truth.read(plan), np.random.default_rng(1))
    assert data.value[data.time == 0].tolist() == [0] * 6


def test_simulations_do_not_depend_on_the_executor_and_count_failures(life_fit):
    def run(plan, **options):
        return bd.compare_plans(life_fit, {"a": plan}, stress=10, simulations=7, **options)

    with ThreadPoolExecutor(2) as pool:
        assert run(OVENS, seed=1, executor=pool).equals(run(OVENS, seed=1))
    assert not run(OVENS, seed=2).equals(run(OVENS, seed=1))
    with pytest.warns(bd.ConvergenceWarning, match="7 of 7 simulated tests of 'a'"):
        short = run(OVENS.assign(hours=5), seed=1)
    assert "too few to trust" in short.attrs["notes"][-1]


def test_one_level_identifies_only_the_life_at_that_level(life_fit):
    assert precision(life_fit, OVENS[1:], stress=80) < 1.5
    with pytest.warns(bd.DataWarning, match="'hot': It cannot estimate"):
        table = bd.compare_plans(life_fit, {"hot": OVENS[1:], "two": OVENS}, stress=10, target=1e4)
    assert table.loc["hot"].tolist() == [50, np.inf, 0]
    sentences, (section,) = next_test(table)
    assert "'two', should fix the age by which 50% fail" in sentences[0]
    ax = section.figures[0][1]()
    assert ax.lines[0].get_xdata()[1] == table["precision"]["two"]
    assert ax.texts[0].get_text().startswith("no estimate")


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (OVENS.drop(columns="count"), "one column named 'count'"),
        (OVENS.assign(count=[1.5, 2]), r"whole number of units \(row 1\)"),
        (OVENS.assign(hours=[5, -1]), r"an age of 0 or more \(row 2\)"),
        (OVENS.assign(celsius=["hot", 80]), "'celsius' needs a number"),
        (OVENS.assign(celsius=[-300, 80]), "absolute zero"),
        (OVENS.assign(count=0), "ages no unit"),
        ([1, 2], "must be a DataFrame"),
    ],
)
def test_a_bad_plan_is_named(life_fit, plan, message):
    with pytest.raises(bd.DataError, match=f"Plan 'plan': .*{message}"):
        precision(life_fit, plan, stress=10)


def test_bad_questions_are_refused(life_fit, lines):
    with pytest.raises(ValueError, match="no threshold"):
        precision(life_fit, OVENS, 5, stress=10)
    with pytest.raises(ValueError, match="give stress="):
        precision(life_fit, OVENS)
    with pytest.raises(ValueError, match="needs a Bayesian fit"):
        precision(life_fit, OVENS, stress=10, combine=True)
    with pytest.raises(ValueError, match="highest must be above"):
        bd.best_plan(life_fit, stress=10, units=9, duration=9, highest=5)
    uneven = pd.DataFrame({"celsius": 60, "t": [1, 2], "count": [5, 4]})
    with pytest.raises(bd.DataError, match="one value for all readings of the same units"):
        precision(lines, uneven, 20, stress=40)
    with bd.errors.collecting_warnings():
        process = bd.ProcessModel().fit_classical(lines.data)
    with pytest.raises(ValueError, match="ProcessModel cannot plan a test"):
        precision(process, uneven, 20, stress=40)
