"""The stress clock: in Stan, in every answer, and in what it warns of."""

import dataclasses
import functools
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayesdeg as bd
from bayesdeg.cli import main
from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.conditions.stress import StressSchedule, Warp
from bayesdeg.errors import collecting_warnings
from bayesdeg.numerics.brownian import clock as bent_clock
from bayesdeg.numerics.splines import MonotoneSpline
from bayesdeg.numerics.transforms import arrhenius
from tests.conftest import QUIET
from tests.examples import likelihood_changes, problem_of

# The simulated tests have gauge noise, of which the process model warns.
pytestmark = pytest.mark.filterwarnings(
    "ignore::bayesdeg.ExtrapolationWarning", "ignore:The gauge is noisy"
)
slow = pytest.mark.slow

TESTS = {
    design: bd.datasets.simulate_accelerated(design, units=9, seed=2)
    for design in ("constant", "stepped")
}
POWER, WIENER = bd.ParametricPathModel("power"), bd.ProcessModel(time_scale="power")
MODELS = {
    "frailty": bd.FrailtyModel(),
    "parametric": POWER,
    "process": WIENER,
    "state-space": bd.StateSpaceModel(),
    "auto": bd.AutoModel([bd.FrailtyModel(), WIENER, bd.FPCAModel()]),
}
each_design = pytest.mark.parametrize("design", TESTS)


@pytest.fixture(scope="module")
def stressed(isolated):
    @functools.cache
    def fit(name, design="constant"):
        with collecting_warnings():  # half the usual draws may fall short of the sampler's checks
            return MODELS[name].fit(TESTS[design].paths, draws=500, **QUIET)

    return fit


def read(table, stress="celsius", **keywords):
    return bd.read_paths(table, unit="unit", time="hours", value="value", stress=stress, **keywords)


def schedule(hours, celsius):
    table = pd.DataFrame({"hours": hours, "celsius": celsius})
    return bd.read_covariates(table, time="hours", columns="celsius")


def newborn(count, celsius):
    return read(pd.DataFrame({"unit": range(count), "hours": 0, "value": 0, "celsius": celsius}))


def simulated(stresses, log_rate, power=0.5, units=6):
    """A table of units at each of some stresses, with given log rates and powers of time."""
    rng, rows = np.random.default_rng(0), []
    for stress, rate, own in zip(stresses, log_rate, np.resize(power, len(stresses)), strict=True):
        for speed in rng.lognormal(rate, 0.1, units):
            hours = np.arange(9.0)
            value = rng.normal((speed * hours / 4) ** own, 0.02 * (hours > 0))
            rows.append(pd.DataFrame({"unit": len(rows), "hours": hours, "value": value, **stress}))
    return pd.concat(rows)


def scaled_times(paths, problem, shift):
    """Each reading's time as Stan should have it, by summing over the table's rows."""
    frame, constants = paths.to_frame(), problem.context.constants
    reference = Acceleration.of(paths, None).reference[0]
    x = arrhenius(frame["celsius"]) - arrhenius(reference)
    gaps = frame.groupby("unit")["hours"].diff().fillna(0)
    pilot, moved = (
        (gaps * np.exp(beta * x)).groupby(frame["unit"]).cumsum().to_numpy()
        for beta in constants["pilot_beta"].item() + np.r_[0, shift] / np.ptp(x)
    )
    return (moved / pilot.max()) ** constants["time_power"].item()


@each_design
@pytest.mark.parametrize("name", ["frailty", "parametric", "process"])
def test_stan_runs_on_the_equivalent_time(name, design):
    paths = TESTS[design].paths
    model = bd.FrailtyModel(residual="brownian") if name == "frailty" else MODELS[name]
    problem, later = problem_of(model, paths), paths.time > 0
    data, unit = problem.stan_data, paths.unit_index[later]
    if name == "process":  # so that the prior has the same coordinates
        data["total"] = 0 * data["total"] + 1e-9

    def expected(point, values):
        time = scaled_times(paths, problem, values["shift"])[later]
        if name == "process":
            clock = np.diff(time.reshape(9, 10) ** values["power"], prepend=0).ravel()
            mean = values["rate"] * np.exp(values["log_speed"])[unit] * clock
            return stats.norm.logpdf(data["change"], mean, values["sigma"] * clock**0.5).sum()
        if name == "parametric":
            b, c = values["coefficient"][unit].T
            return stats.norm.logpdf(
                data["level"], np.exp(b) * time ** np.exp(c), point["sigma"]
            ).sum()
        spline = MonotoneSpline(data["knots"], np.exp(values["log_slope"])[None])
        rest = data["level"] - spline((np.exp(values["log_frailty"])[unit] * time)[None])[0]
        ticks = bent_clock(time, data["bend"])
        covariance = values["sd_residual"] ** 2 * np.minimum.outer(ticks, ticks)
        covariance = covariance * (unit == unit[:, None]) + values["sigma"] ** 2 * np.eye(90)
        return stats.multivariate_normal.logpdf(rest, cov=covariance)

    np.testing.assert_allclose(*likelihood_changes(problem, expected), rtol=1e-5)


@each_design
def test_the_state_space_gaps_follow_the_equivalent_time(design):
    paths = TESTS[design].paths
    problem = problem_of(bd.StateSpaceModel(), paths)
    gaps = [np.diff(scaled_times(paths, problem, [s]).reshape(9, 11)).T for s in (0, 0.3)]
    moved = np.exp(0.3 * problem.stan_data["gap_stress"]).reshape(10, 9)
    np.testing.assert_allclose(moved, gaps[1] / gaps[0], rtol=3e-3)


@slow
@pytest.mark.parametrize("path", ["linear", "power"])
def test_the_samplers_coordinates_leave_the_prior_alone(path):
    priors = {"beta[celsius]": bd.priors.Normal(0.5, 0.1)}
    with collecting_warnings():
        model = bd.ParametricPathModel(path, priors=priors)
        fit = model.prior_predictive(TESTS["stepped"].paths, **QUIET)
    beta = fit.record.draws("beta")
    np.testing.assert_allclose([beta.mean(), beta.std()], [0.5, 0.1], atol=0.01)
    z = (fit.record.draws("coefficient") - fit.record.draws("mean")[:, None])[..., 0]
    assert np.std(z / fit.record.draws("sd")[:, :1]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("repeats", [False, True])
def test_a_schedules_clock_against_small_steps(repeats):
    end, axis, beta = np.array([1.0, 1.5, 4]), np.array([[0.0], [1], [-1]]), np.array([[0.5], [2]])
    warp, fine = Warp(StressSchedule(end, axis, repeats), beta), (np.arange(10_000) + 0.5) / 1000
    spell = np.searchsorted(end, fine % 4 if repeats else fine).clip(max=2)
    brute = np.cumsum(np.exp(beta * axis[spell, 0]), axis=1)[:, 249::250] / 1000
    ages = np.arange(1, 41)[None] / 4
    np.testing.assert_allclose(warp.clock(ages), brute)
    np.testing.assert_allclose(warp.ages(brute), np.tile(ages, (2, 1)))


@slow
@each_design
@pytest.mark.parametrize("name", MODELS)
def test_life_in_use_holds_the_truth_and_all_answers_agree(name, design, stressed):
    fit = stressed(name, design)
    table = fit.mttf(5, stress=[50, 120], level=0.99, draws=400)
    factor = np.exp(0.7 * (arrhenius(120) - arrhenius(50)))
    assert (table["lower"] < [1200 * factor, 1200]).all()
    assert (table["upper"] > [1200 * factor, 1200]).all()
    row = fit.acceleration_factor(120, reference=50, level=0.99).iloc[0]
    assert row["lower"] < factor < row["upper"]
    life = fit.failure_time(5, stress=50, draws=400)
    median, lower, upper = life.quantile(0.5, 0.8).iloc[0]
    middle = fit.mttf(5, stress=50, level=0.8, draws=400).iloc[0]
    np.testing.assert_allclose([median, lower, upper], middle, rtol=0.12)
    index = fit.thermal_index(5, life=table.at[50, "estimate"], draws=400)
    assert index["estimate"].item() == pytest.approx(50, abs=0.1)
    ages = median * np.array([0.5, 1, 2])
    remaining = fit.remaining_life(5, newborn(5, 50))
    near = 0.07 if name in ("auto", "state-space") else 0.035  # which follow the fitted units
    np.testing.assert_allclose(remaining.cdf(ages).mean(), life.cdf(ages)["estimate"], atol=near)


@slow
def test_schedules_and_duty_cycles_against_the_draws(stressed):
    fit = stressed("frailty")
    ratio = np.exp(fit.record.draws("beta") * (arrhenius(110) - arrhenius(50)))
    steady = fit.failure_time(5, stress=50).function
    cycle = fit.failure_time(5, stress=schedule([18, 24], [50, 110]), repeat=True)
    np.testing.assert_allclose(
        cycle.function(np.array([[24 * 300 + 20.0]])),
        steady(300 * (18 + 6 * ratio) + 18 + 2 * ratio),
    )
    with pytest.warns(bd.ExtrapolationWarning, match="ends at 1500.*repeat=True"):
        burnt_in = fit.failure_time(5, stress=schedule([1000, 1500], [110, 50]))
    np.testing.assert_allclose(burnt_in.function(np.array([[5e4]])), steady(1000 * ratio + 49_000))


@slow
@pytest.mark.parametrize("name", ["frailty", "process"])
def test_units_go_on_at_their_last_stress_unless_told_otherwise(name, stressed):
    fit, test = stressed(name, "stepped"), TESTS["stepped"]
    seen = test.paths.until(1400)  # at 100 C by then
    kept, told, hot = (
        fit.remaining_life(5, seen, stress=one).summary() for one in (None, 100, 120)
    )
    pd.testing.assert_frame_equal(kept, told)
    factor = fit.acceleration_factor(120, reference=100)["estimate"].item()
    np.testing.assert_allclose(kept["median"] / hot["median"], factor, rtol=0.05)
    assert (test.lives - 1400).between(hot["lower"], hot["upper"]).mean() > 0.75
    planned = fit.remaining_life(5, seen, stress=schedule([1400, 1e6], [20, 120])).summary()
    pd.testing.assert_frame_equal(planned, hot)
    age = 1400 + hot.at["1", "median"]
    level = fit.predict_level(age, seen.select("1"), stress=120)["estimate"].item()
    assert level == pytest.approx(5, rel=0.02)


@slow
@pytest.mark.parametrize("name", ["frailty", "process"])
def test_a_moving_threshold_goes_by_age_and_not_by_the_clock(name, stressed):
    fit, unit = stressed(name), newborn(2, 100)

    def limit(age):
        return 2.0 if 900 <= age <= 1000 else 50.0

    expected = fit.failure_time(2, stress=100).cdf(1000)["estimate"].item()
    life = fit.failure_time(limit, stress=100, horizon=3000, draws=200)
    remaining = fit.remaining_life(limit, unit, horizon=3000)
    for found in (life.cdf([850, 2500])["estimate"], remaining.cdf([850, 2500]).mean()):
        np.testing.assert_allclose(found, [0, expected], atol=0.04)


@slow
@each_design
@pytest.mark.parametrize("name", ["frailty", "parametric", "process"])
def test_classical_fits_agree_with_the_posterior(name, design, stressed):
    fit = stressed(name, design)
    classical = fit.model.fit_classical(fit.data, bootstrap=40, **QUIET)
    row = bd.compare_estimates(fit, classical).loc["beta[celsius]"]
    assert row["lower"] < row["estimate_classical"] < row["upper"]
    ours, theirs = (np.log(one.mttf(2.5, stress=50).iloc[0]) for one in (fit, classical))
    assert ours["lower"] < theirs["estimate"] < ours["upper"]
    assert 0.4 < (theirs["upper"] - theirs["lower"]) / (ours["upper"] - ours["lower"]) < 2.5


@slow
def test_temperature_with_humidity():
    levels = [{"kelvin": k, "humidity": h} for k in (340, 370) for h in (40, 85)]
    rates = [
        0.5 * (arrhenius(v["kelvin"] - 273.15) + 32) + 2 * np.log(v["humidity"] / 60)
        for v in levels
    ]
    fit = bd.FrailtyModel().fit(read(simulated(levels, rates), ["kelvin", "humidity"]), **QUIET)
    found = fit.summary()["estimate"][["beta[kelvin]", "beta[humidity]"]]
    np.testing.assert_allclose(found, [0.5, 2], rtol=0.1)
    life = fit.mttf(1, stress={"kelvin": [330, 340], "humidity": 60})["estimate"]
    assert life[330, 60] == pytest.approx(4 * np.exp(-0.5 * (arrhenius(56.85) + 32)), rel=0.15)
    index = fit.thermal_index(1, life=life[330, 60], stress={"humidity": 60})
    assert index["estimate"].item() == pytest.approx(330, abs=0.1)
    unit = fit.data.select("0")  # at 340 K and 40%
    damp = [fit.remaining_life(3, unit, stress=s).summary() for s in ({"humidity": 85}, levels[1])]
    pd.testing.assert_frame_equal(*damp)
    with pytest.raises(ValueError, match="needs a value of 'humidity'"):
        fit.failure_time(1, stress={"kelvin": 330})
    with pytest.raises(ValueError, match="as a dict"):
        fit.failure_time(1, stress=330)


HEAT = [{"celsius": celsius} for celsius in (60, 80, 100)]
ARRHENIUS = 0.5 * (arrhenius([60, 80, 100]) - arrhenius(80))


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (POWER, simulated(HEAT, ARRHENIUS), None),
        (POWER, simulated(HEAT, ARRHENIUS + np.array([0, 0, 0.8])), "depart from the acceleration"),
        (POWER, simulated(HEAT, ARRHENIUS, [0.5, 0.5, 0.9]), "depart from the common shape"),
        (POWER, simulated(HEAT, -ARRHENIUS), "faster where 'celsius' is lower"),
        (bd.ProcessModel(), simulated(HEAT, ARRHENIUS), "do not follow this model's line"),
    ],
)
def test_the_assumptions_are_checked(model, table, message):
    with collecting_warnings() as cautions:
        fit = model.fit(read(table), method="laplace", **QUIET)
    assert fit.check().loc[["acceleration law"], "ok"].all() == (not message)
    assert not message or any(message in text for text, _ in cautions)


@pytest.mark.parametrize(
    ("model", "paths", "message"),
    [
        (POWER, read(simulated(HEAT[:1], [0])), "only one stress level, 60"),
        (
            POWER,
            read(simulated(HEAT, ARRHENIUS).eval("volts = celsius / 10"), ["celsius", "volts"]),
            "are confounded",
        ),
        (bd.FPCAModel(), TESTS["constant"].paths, "no stress clock"),
        (
            bd.FrailtyModel(acceleration="power"),
            read(simulated(HEAT, [0] * 3), None),
            "needs a stress",
        ),
        (
            bd.FrailtyModel(acceleration={"volts": "power"}),
            TESTS["constant"].paths,
            "names 'volts'",
        ),
    ],
)
def test_tests_that_cannot_show_the_law_are_refused(model, paths, message):
    with pytest.raises(bd.DataError, match=message):
        model.fit(paths)


@slow
def test_no_stress_is_ignored_or_made_up(stressed, fitted):
    fit, plain = stressed("frailty"), fitted("frailty")
    for ask, message in [
        (lambda: fit.failure_time(5), "so give stress="),
        (lambda: fit.remaining_life(5, plain.data), "needs the stress under which"),
        (lambda: plain.remaining_life(4, fit.data), "the fit knows none"),
        (lambda: plain.failure_time(4, stress=50), "knows no stress"),
        (lambda: fit.failure_time(5, stress=50, repeat=True), "needs a schedule"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
    for celsius in (-10, 323):
        with pytest.warns(bd.ExtrapolationWarning, match=f"{celsius} celsius is far outside"):
            assert "far outside" in fit.failure_time(5, stress=celsius).notes[0]
    assert not fit.failure_time(5, stress=50).notes


@slow
@each_design
def test_candidates_earn_their_weights_under_stress(design, stressed):
    fit = stressed("auto", design)
    assert "no stress clock" in fit.candidates.at["FPCAModel()", "note"]
    assert fit.candidates["score"].count() == 2
    assert fit.held_out.at["across units", "coverage"] > 0.7
    assert ("across stress" in fit.held_out.index) == (design == "constant")


@slow
def test_plots_draw_the_tables(stressed):
    fit = stressed("frailty")
    line = fit.plot_life(5, stress=50, ax=Figure().subplots()).lines[0]
    np.testing.assert_allclose(line.get_ydata()[[0, -1]], fit.mttf(5, stress=[50, 120])["estimate"])
    ax = fit.plot_baseline(ax=Figure().subplots())
    ends = {one.get_label(): one.get_offsets()[:, 0].max() for one in ax.collections[1:]}
    factor = fit.acceleration_factor(120, reference=80)["estimate"].item()
    assert ends["120 celsius"] / ends["80 celsius"] == pytest.approx(factor, rel=1e-3)
    clock, path = ax.lines[0].get_xydata()[-1]
    assert path == pytest.approx(5 * (2000 / 1200 * clock / ends["120 celsius"]) ** 0.5, rel=0.1)


@slow
@pytest.mark.parametrize("name", ["process", "auto"])
def test_it_is_saved_in_version_2_and_pickles(name, stressed, tmp_path):
    fit = stressed(name, "stepped")
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert file.attrs["bayesdeg_format_version"] == 2
    again = bd.load(tmp_path / "fit.nc")
    assert (again.data, again.model, repr(again)) == (fit.data, fit.model, repr(fit))
    ours, theirs = (one.failure_time(5, stress=50, draws=50) for one in (fit, again))
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(ours)).quantile(0.1), theirs.quantile(0.1)
    )


@slow
@pytest.mark.filterwarnings("ignore::bayesdeg.DataWarning", "ignore::bayesdeg.ConvergenceWarning")
def test_a_backtest_holds_out_whole_levels_and_finds_a_broken_law():
    errors = []
    for excess in (0, 0.8):
        paths = read(simulated(HEAT, ARRHENIUS + np.array([excess, 0, 0])))
        test = bd.backtest(
            bd.FrailtyModel(), paths, 0.6, at=0.5, folds="stress", draws=100, **QUIET
        )
        coolest = test.predictions.loc[0.0].query("fold == 0")
        assert (list(coolest.index), coolest["age"].max()) == ([*"012345"], 0)
        errors.append(np.median(np.log(coolest["median"] / coolest["actual"])))
    np.testing.assert_allclose(errors, [0, 0.8], atol=0.2)


@slow
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TESTS["constant"].paths.to_frame().to_csv("test.csv", index=False)
    pd.DataFrame({"hours": [18, 24], "celsius": [50, 110]}).to_csv("day.csv", index=False)
    columns = "--unit unit --time hours --value value --stress celsius"
    for line in (
        f"fit frailty test.csv {columns} --acceleration celsius=exponential --seed 1 -o fit.nc",
        "predict fit.nc --threshold 5 --future day.csv --repeat --quantiles 0.1 -o cycle.csv",
        "predict fit.nc --threshold 5 --units test.csv --constant celsius=70 -o left.csv",
        "report fit.nc --threshold 5 --stress 70 -o page.html",
    ):
        assert main(line.split()) == 0, capsys.readouterr().err
    fit = bd.load("fit.nc")
    assert fit.model == dataclasses.replace(
        MODELS["frailty"], acceleration={"celsius": "exponential"}
    )
    life = fit.failure_time(5, stress=schedule([18, 24], [50, 110]), repeat=True)
    pd.testing.assert_frame_equal(pd.read_csv("cycle.csv"), life.quantile(0.1).reset_index())
    expected = fit.remaining_life(5, fit.data, stress=70).summary()["median"]
    np.testing.assert_allclose(pd.read_csv("left.csv")["median"], expected)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    for words in ("reaches 5 at 70 celsius", "Median life against celsius", "On one clock"):
        assert words in page


@slow
@pytest.mark.published
@pytest.mark.filterwarnings("ignore:The paths at 83 celsius depart from the common shape")
def test_the_resistors_energy_is_that_of_two_stages():
    table = bd.datasets.load("carbon_resistors")
    columns = {"unit": "resistor", "time": "kilohours", "value": "increase", "stress": "celsius"}
    fit = bd.FrailtyModel().fit(bd.read_paths(table, **columns), **QUIET)
    assert fit.summary().at["beta[celsius]", "estimate"] == pytest.approx(0.778, abs=2 * 0.056)


@pytest.fixture(scope="module")
def two_stage():
    return POWER.fit_classical(TESTS["constant"].paths, seed=1)


def test_a_schedule_in_another_unit_of_temperature_is_refused(two_stage):
    table = pd.DataFrame({"hours": [1e6], "celsius": [313]})
    warm = bd.read_covariates(table, time="hours", columns="celsius", stress_unit="kelvin")
    with pytest.raises(bd.DataError, match="is in kelvin, but was fitted in celsius"):
        two_stage.failure_time(5, stress=warm)


def test_levels_and_a_thermal_index_warn_as_lives_do(two_stage):
    with pytest.warns(bd.ExtrapolationWarning, match="schedule of stress ends at 2, before 50%"):
        two_stage.predict_level([1, 3], stress=schedule([1, 2], [80, 90]))
    with pytest.warns(bd.ExtrapolationWarning, match="far outside the tested"):
        two_stage.thermal_index(5, life=1e12)


def test_two_levels_do_not_pass_for_a_test_of_the_law(two_stage):
    table = TESTS["constant"].paths.to_frame()
    two = POWER.fit_classical(read(table[table["celsius"] > table["celsius"].min()]), seed=1)
    assert "too few to test the law" in two.check().at["acceleration law", "finding"]
    assert "follow the law" in two_stage.check().at["acceleration law", "finding"]


@slow
@pytest.mark.filterwarnings("ignore::bayesdeg.ConvergenceWarning", "ignore::bayesdeg.DataWarning")
def test_a_mixtures_members_keep_its_law_of_acceleration():
    model = bd.AutoModel([WIENER], acceleration="exponential")
    (member,) = model.fit(TESTS["constant"].paths, chains=1, draws=50, **QUIET).members.values()
    assert (member.model.acceleration, member.model.direction) == ("exponential", "increasing")
