import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdeg as bd
from bayesdeg.models.addt.censoring import CensoredBatches
from tests.conftest import QUIET, thorough
from tests.examples import likelihood_changes, problem_of

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")

LIMIT = 0.1


def masked(values, limit):
    return np.where(values < limit, f"<{limit}", values.round(4).astype(str))


def impurities(units=12, hot=False):
    """An impurity that grows by 0.01 a month at 40 C, from 0.02."""
    rng = np.random.default_rng(0)
    celsius = np.resize([30, 40, 50] if hot else [40], units)
    rate = rng.normal(0.01, 0.001, units) * np.exp(
        0.6 * 11604.5 * (1 / 313.15 - 1 / (celsius + 273.15))
    )
    table = pd.DataFrame({"unit": range(units), "rate": rate, "celsius": celsius})
    table = table.merge(pd.DataFrame({"month": np.arange(0, 19, 2)}), "cross")
    table["true"] = rng.normal(0.02 + table["rate"] * table["month"], 0.015)
    return table.assign(value=masked(table["true"], LIMIT))


def read(table, **keywords):
    return bd.read_paths(table, unit="unit", time="month", value="value", **keywords)


def test_every_layout_reads_limits(tmp_path):
    texts = {
        "unit;month;value\na;0;<0,05\na;3;0,07\nb;0;\u2264 0,05\nb;3;>2\n": {
            "unit": "unit",
            "time": "month",
            "value": "value",
        },
        "month,a,b\n0,<0.05,<=0.05\n3,0.07,>2\n": {"time": "month"},
        "unit,0,3\na,<0.05,0.07\nb,<.05,>2\n": {"unit": "unit"},
    }
    for text, columns in texts.items():
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        paths = bd.read_paths(tmp_path / "t.csv", **columns)
        assert list(paths.value) == [0.05, 0.07, 0.05, 2]
        assert list(paths.to_frame()["censored"]) == ["below", "no", "below", "above"]
        assert bd.Paths.from_dataset(paths.to_dataset()) == paths
        assert list(paths.select("b").censoring) == [-1, 1]


@pytest.mark.parametrize(
    "model",
    [bd.AutoModel(), bd.FrailtyModel(), bd.FPCAModel(), bd.ProcessModel(), bd.StateSpaceModel()],
)
def test_other_models_refuse_them_by_name(model):
    with pytest.raises(bd.DataError, match=f"{type(model).__name__} cannot take censored.*<0.1"):
        model.fit(read(impurities()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "hot"), [("linear", False), thorough("linear", True), ("a + b * t", False)]
)
def test_a_formula_recovers_what_substitution_would_not(path, hot, tmp_path):
    table = impurities(hot=hot)
    assert table["value"].str.startswith("<").mean() > 0.35
    stress = {"stress": 40} if hot else {}
    paths = read(table, **({"stress": "celsius"} if hot else {}))
    bd.ParametricPathModel(path).fit(paths, **QUIET).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    assert fit.failure_time(0.32, **stress).quantile(0.5).iloc[0, 0] == pytest.approx(30, rel=0.07)
    assert np.median(fit.law.initial_level) == pytest.approx(0.02, abs=0.015)
    assert fit.summary().at["sigma", "estimate"] == pytest.approx(0.015, rel=0.2)
    assert fit.residuals()["residual"].std() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_a_new_units_limits_against_importance_sampling():
    table = impurities()
    fit = bd.ParametricPathModel().fit_classical(read(table.assign(value=table["true"])))
    months = np.arange(0, 11, 2)
    unit = read(pd.DataFrame({"unit": "new", "month": months, "value": "<0.1"}))
    law = fit.point.law
    drawn = law.mean[0] + np.random.default_rng(0).standard_normal((100_000, 2)) @ law.root[0].T
    levels = law.unscaled(drawn.T[:, :, None], np.r_[months, 30])
    weights = stats.norm.cdf(LIMIT, levels[:, :-1], law.noise.sigma[0]).prod(axis=1)
    expected = np.quantile(levels[:, -1], [0.5, 0.1, 0.9], weights=weights, method="inverted_cdf")
    assert np.median(levels[:, -1]) - expected[0] > 0.01
    np.testing.assert_allclose(fit.predict_level(30, unit, level=0.8).iloc[0], expected, atol=0.004)


def test_stan_takes_the_probability_below_a_limit():
    problem = problem_of(bd.ParametricPathModel(), read(impurities(4)))
    data = problem.stan_data
    exact = data["N"] - data["n_censored"]

    def expected(point, values):
        start, rate = values["coefficient"][data["unit"] - 1].T
        errors = (data["level"] - start - rate * data["time"]) / point["sigma"]
        density = stats.norm.logpdf(errors[:exact]) - np.log(point["sigma"])
        return density.sum() + stats.norm.logcdf(errors[exact:]).sum()

    np.testing.assert_allclose(*likelihood_changes(problem, expected), rtol=1e-3)


def test_a_batchs_limits_against_the_multivariate_normal():
    level, side = np.array([0.3, -0.1, 0.2, 0.2, 0.5, 0.5]), np.array([0, 0, -1, -1, 1, 1])
    found = CensoredBatches(np.array([0, 4, 6]), level, side).log_density(
        np.array([[0.1, 0.4]]), np.array([[0.08]]), np.array([[0.02]])
    )
    joint = 0.08 + 0.02 * np.eye(4)
    slopes = np.linalg.solve(joint[:2, :2], joint[:2, 2:]).T
    rest = stats.multivariate_normal(
        0.1 + slopes @ (level[:2] - 0.1), joint[2:, 2:] - slopes @ joint[:2, 2:]
    )
    first = stats.multivariate_normal([0.1, 0.1], joint[:2, :2]).logpdf(level[:2]) + rest.logcdf(
        [0.2, 0.2]
    )
    second = stats.multivariate_normal([-0.4, -0.4], joint[:2, :2]).logcdf([-0.5, -0.5])
    np.testing.assert_allclose(found[0], [first, second], atol=1e-3)


def ageing(limit=20):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"celsius": [50, 65, 80]}).merge(
        pd.DataFrame({"weeks": [1, 2, 4, 8, 12, 16]}), "cross"
    )
    table.loc[len(table)] = [25, 0]
    clock = table["weeks"] * np.exp(0.6 * 11604.5 * (1 / 353.15 - 1 / (table["celsius"] + 273.15)))
    table["mean"] = rng.normal(4 - 0.5 * np.sqrt(clock), 0.04)
    table = table.loc[table.index.repeat(5)]
    table["strength"] = masked(np.exp(rng.normal(table["mean"], 0.08)), limit)
    return bd.read_aging_test(table, time="weeks", stress="celsius", value="strength")


@pytest.mark.slow
@pytest.mark.parametrize("path", ["sqrt", thorough("spline")])
def test_a_destructive_test_with_specimens_too_weak_to_measure(path):
    test = ageing()
    assert np.count_nonzero(test.censoring) > 15
    model = bd.ADDTModel(path=path, transform="log")
    fit = model.fit(test, **QUIET)
    whole = model.fit(ageing(limit=0), **QUIET).summary().loc["beta"]
    assert fit.summary().at["beta", "estimate"] == pytest.approx(whole["estimate"], abs=whole["sd"])
    assert fit.mttf(np.exp(3.2), stress=80).iloc[0, 0] == pytest.approx(2.56, rel=0.15)
    with pytest.raises(bd.DataError, match="cannot take censored"):
        model.fit_classical(test)


@pytest.mark.parametrize("batch_effect", [False, True])
def test_stan_and_python_have_the_same_censored_batches(batch_effect):
    test = ageing()
    problem = problem_of(
        bd.ADDTModel(path="sqrt", transform="log", batch_effect=batch_effect), test
    )
    data = problem.stan_data
    logs = np.log(test.value)
    level = (logs[test.time == 0].mean() - logs) / np.ptp(logs)
    batches = CensoredBatches(test.bounds, level, -test.censoring)

    def expected(point, values):
        clock = np.r_[0, np.exp(data["log_time"] + point["beta"] * data["stress"])]
        path = values["initial_level"] + values["change"] * np.sqrt(clock)
        variances = values["sigma"] ** 2 * np.array(
            [[[sum(point["rho"])]], [[1 - sum(point["rho"])]]]
        )
        return batches.log_density(path[None], *variances).sum()

    np.testing.assert_allclose(*likelihood_changes(problem, expected), rtol=1e-3)


def test_observed_lives_warn_of_a_limit_that_hides_the_crossing():
    paths = read(impurities())
    paths.lifetimes(0.15)
    with pytest.warns(bd.DataWarning, match="do not show if the threshold was passed"):
        read(pd.DataFrame({"unit": 1, "month": [0, 1, 2], "value": [1, 2, ">10"]})).lifetimes(12)


@pytest.mark.parametrize(("start", "cause"), [("<1", "Nearly all"), (None, "after time 0")])
def test_a_formula_needs_exact_readings(start, cause):
    table = impurities()
    table["value"] = np.where(table["month"] > 0, "<9", start or table["true"].astype(str))
    with pytest.raises(bd.DataError, match=cause):
        bd.ParametricPathModel("a + b * t", direction="increasing").fit(read(table), **QUIET)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdeg.ConvergenceWarning")
def test_specimens_below_a_limit_may_be_past_the_threshold():
    table = pd.DataFrame({"celsius": [60, 70, 80]}).merge(
        pd.DataFrame({"hours": np.repeat(np.arange(0, 1101, 100), 3)}), "cross"
    )
    mean = 100 - 0.03 * np.exp(0.05 * (table["celsius"] - 60)) * table["hours"]
    strength = np.random.default_rng(0).normal(mean, 2)
    table["strength"] = masked(strength, 70)
    test = bd.read_aging_test(table, time="hours", stress="celsius", value="strength")
    fit = bd.ADDTModel("linear").fit(test, chains=2, draws=200, **QUIET)
    (check,) = fit.life_checks(60)
    assert check.ok
    assert check.finding.startswith(f"0 to {np.sum(strength < 70)} specimens")
