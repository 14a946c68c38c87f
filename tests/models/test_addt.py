import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline

import bayesdeg as bd
from tests.conftest import QUIET
from tests.examples import likelihood_changes, problem_of, published

# The transform, use temperature, Table 4's beta and interval, Table 5's MTTF, and Section 5.1.
PAPER = {
    "adhesive_bond_b": ("log", 30, (1.342, 1.107, 1.617), 306, "sqrt", 1.273),
    "seal_strength": ("log10", 100, (0.324, 0.245, 0.519), 127, "linear", 0.342),
    "formulation_k": ("log", 30, (1.822, 1.658, 2.366), 92, "asymptotic", 1.674),
}


def aging(name):
    return published(name, bd.read_aging_test, time="weeks", stress="celsius", value="strength")


def reread(test, stress_unit="celsius", **columns):
    table = test.to_frame().assign(**columns)
    return bd.read_aging_test(
        table, time="hours", stress="celsius", value="strength", stress_unit=stress_unit
    )


@pytest.mark.published
@pytest.mark.parametrize("name", PAPER)
def test_the_papers_three_tests(name):
    transform, use, (_, lower, upper), mttf, path, beta = PAPER[name]
    fit = bd.ADDTModel(transform=transform).fit(aging(name), **QUIET)
    estimates, life = fit.summary()["estimate"], fit.mttf("70%", stress=use).iloc[0]
    assert lower < estimates["beta"] < upper
    assert life["lower"] < mttf < life["upper"]
    assert estimates["rho"] > 0.5 if name == "seal_strength" else estimates["rho"] < 0.2
    row = bd.ADDTModel(path, transform=transform).fit(aging(name), **QUIET).summary().loc["beta"]
    assert abs(row["estimate"] - beta) < 0.5 * row["sd"]


@pytest.mark.parametrize(
    ("path", "transform", "degree"),
    [
        *[("spline", None, d) for d in (1, 2, 3)],
        ("sqrt", "log", 2),
        ("asymptotic", None, 2),
        ("sigmoid", None, 2),
        ("sigmoid", "log10", 2),
    ],
)
def test_density_equals_scipy(path, transform, degree):
    test = bd.datasets.simulate_addt("linear", seed=1).test
    test = reread(test, strength=test.value + 0.3)
    problem = problem_of(bd.ADDTModel(path, transform=transform, degree=degree), test)
    forward = {None: np.asarray, "log": np.log, "log10": np.log10}[transform]
    heat = 11604.518 * (1 / 353.15 - 1 / (np.nan_to_num(test.stress) + 273.15))
    same = test.batch[:, None] == test.batch

    def expected(point, values):
        p = {
            k: v[1][0, 0]
            for k, v in problem.label({k: np.array([[v]]) for k, v in values.items()}).items()
        }
        clock, end = test.time * np.exp(p["beta"] * heat), problem.context.constants["end"].item()
        if path == "sigmoid":
            start = {None: p["initial_level"], "log10": 10 ** p["initial_level"]}[transform]
            mean = forward(start / (1 + (clock / p["time_scale"]) ** p["shape"]))
        else:
            shape = (clock / end) ** problem.context.constants["exponent"].item()
            if path == "asymptotic":
                shape = np.expm1(-np.sqrt(clock / p["time_scale"])) / np.expm1(
                    -np.sqrt(end / p["time_scale"])
                )
            elif path == "spline":
                spline = BSpline(
                    np.pad(np.linspace(0, 1, 7), degree, "edge"),
                    np.r_[0, np.cumsum(p["share"])],
                    degree,
                )
                shape = spline(np.minimum(shape, 1)) + np.maximum(shape - 1, 0) * spline(1, 1)
            mean = p["initial_level"] - p["change"] * shape
        covariance = p["sigma"] ** 2 * (p["rho"] * same + (1 - p["rho"]) * np.eye(len(test)))
        return stats.multivariate_normal.logpdf(forward(test.value), mean, covariance)

    np.testing.assert_allclose(*likelihood_changes(problem, expected), rtol=1e-5, atol=1e-3)


def test_answers_agree_with_each_other_and_with_the_truth(fitted):
    fit, truth = fitted("addt"), bd.datasets.simulate_addt("linear", seed=1)
    life = fit.mttf(0.5, stress=[30, 60])
    assert life["estimate"][30] == pytest.approx(truth.mttf(0.5, stress=30), rel=0.1)
    assert fit.predict_level(life["estimate"][30], stress=30)["estimate"].item() == pytest.approx(
        0.5, abs=1e-4
    )
    np.testing.assert_allclose(
        fit.failure_time(0.5, stress=30).quantile(0.5), life.loc[[30]], rtol=1e-5
    )
    factor = fit.acceleration_factor(60, reference=30)["estimate"].item()
    assert factor == pytest.approx(life["estimate"][30] / life["estimate"][60], rel=0.01)
    index = fit.thermal_index(0.5, life=life["estimate"][30], rating=30).iloc[0]
    assert (index["estimate"], index["p_above"]) == pytest.approx((30, 0.5), abs=0.01)
    draws, test = {k: fit.record.draws(k)[0] for k in ("sigma", "rho")}, fit.data
    first = stats.multivariate_normal.logpdf(
        test.value[:10],
        np.full(10, fit._fitted[0, 0]),
        draws["sigma"] ** 2 * (draws["rho"] + (1 - draws["rho"]) * np.eye(10)),
    )
    assert fit.log_likelihood()[0, 0, 0].item() == pytest.approx(first)


@pytest.mark.slow
def test_other_units_and_a_rising_path_give_the_same_answer(fitted):
    fit = fitted("addt")
    test = reread(
        fit.data,
        "fahrenheit",
        hours=fit.data.time / 168,
        celsius=fit.data.stress * 1.8 + 32,
        strength=-1000 * fit.data.value,
    )
    other = fit.model.fit(test, **QUIET)
    assert other.direction == "increasing"
    np.testing.assert_allclose(
        168 * other.mttf(-500, stress=86), fit.mttf(0.5, stress=30), rtol=1e-6
    )
    np.testing.assert_allclose(
        other.thermal_index(-500, life=100),
        fit.thermal_index(0.5, life=16800) * 1.8 + 32,
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("acceleration", "axis"), [("power", np.log), ("exponential", lambda v: v / 100)]
)
def test_other_accelerations(acceleration, axis):
    table = pd.DataFrame(
        [(t, v) for t in (0, 1, 2, 4) for v in (100, 150, 200) for _ in range(4)],
        columns=["t", "volts"],
    )
    table["y"] = np.random.default_rng(0).normal(
        table["t"] * np.exp(2 * (axis(table["volts"]) - axis(200))), 0.05
    )
    test = bd.read_aging_test(table, time="t", stress="volts", value="y", stress_unit=None)
    fit = bd.ADDTModel("linear", acceleration=acceleration, batch_effect=False).fit(test, **QUIET)
    assert fit.summary().at["beta", "estimate"] == pytest.approx(
        2 if acceleration == "power" else 0.02, rel=0.05
    )
    with pytest.raises(bd.DataError, match="needs a temperature"):
        bd.ADDTModel().fit(test)


def test_threshold_beyond_the_data_says_how_much_is_affected(fitted):
    with pytest.warns(
        bd.ExtrapolationWarning, match="100% of the posterior draws.*cannot support a spline"
    ):
        fitted("addt").mttf("5%", stress=30)


def test_a_cliff_between_the_knots_warns_and_a_batch_effect_does_not():
    def problem(path, sd_batch):
        rng = np.random.default_rng(0)
        cells = [(0, 140), *((t, c) for t in 168 * 2 ** np.arange(6) for c in (140, 160, 180))]
        table = pd.DataFrame(np.repeat(cells, 5, axis=0), columns=["t", "c"])
        mean = path(table["t"] * np.exp((table["c"] - 180) / 16))
        table["y"] = rng.normal(mean + np.repeat(rng.normal(0, sd_batch, len(cells)), 5), 2)
        return problem_of(
            bd.ADDTModel(), bd.read_aging_test(table, time="t", stress="c", value="y")
        )

    problem(lambda clock: 100 - np.sqrt(clock), 8)
    with pytest.warns(bd.DataWarning, match="too abruptly"):
        problem(lambda clock: 100 - 85 / (1 + np.exp((200 - clock) / 25)), 0)
