"""Every fit sets itself beside its own data, and says where they disagree."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.errors import collecting_warnings
from bayesdeg.paths.reading_checks import check_readings
from tests.conftest import QUIET
from validation.troubles import SOUND, TROUBLED, Scenario, read

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
QUICK = QUIET | {"method": "laplace"}


def simulated(scenario, seed=0):
    return read(scenario.simulate(np.random.default_rng(seed)))


def failed_checks(paths):
    return {check.name for check in check_readings(paths, paths.value) if not check.ok}


@pytest.mark.parametrize("name", [*SOUND, "weak fifth", "dense and noisy"])
def test_sound_readings_pass(name):
    scenario = (SOUND | TROUBLED)[name]
    assert [failed_checks(simulated(scenario, seed)) for seed in range(10)] == [set()] * 10


@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("coarse gauge", "gauge"),
        ("gauge at its end", "gauge"),
        ("recalibrated", "shared errors"),
        ("errors of a day", "shared errors"),
        ("repairs", "resets"),
        ("seasons", "direction"),
        ("mistyped stress", "stress values"),
    ],
)
def test_each_trouble_is_named(name, check):
    assert [failed_checks(simulated(TROUBLED[name], seed)) for seed in range(5)] == [{check}] * 5


def test_paths_that_rise_and_fall_have_no_single_direction():
    def recovering(table, _):
        return table.assign(wear=table["wear"] - 9 * (table["age"] - 0.6).clip(0))

    assert "direction" in failed_checks(simulated(Scenario(power=0.5, trouble=recovering)))


def test_the_observed_lives():
    table = pd.DataFrame(
        {"unit": np.repeat([*"abcd"], 3), "t": [1, 2, 3] * 4}
        | {"y": [10, 8, 6, 10, 9.5, 9, 6, 5, 4, 12, 6, 9]}
    )
    paths = bd.read_paths(table, unit="unit", time="t", value="y")
    lives = paths.lifetimes(7)
    np.testing.assert_allclose(lives.time, [2.5, 3, 1, 1 + 5 / 6])
    assert list(lives.failed) == [True, False, True, True]
    assert list(lives.is_inspected) == [False, False, True, False]
    np.testing.assert_allclose(paths.lifetimes("80% of first reading").time, [2, 3, 2.2, 1.4])
    np.testing.assert_allclose(paths.lifetimes(lambda t: 6.5 + t / 2).time[:2], [2.2, 3])
    with pytest.raises(ValueError, match="threshold must be"):
        paths.lifetimes("soon")


def test_a_fault_reaches_the_table_the_printout_the_notes_and_the_report(tmp_path):
    with pytest.warns(bd.DataWarning, match="resets, as after a repair"):
        fit = bd.ProcessModel().fit(simulated(TROUBLED["repairs"]), **QUICK)
    row = fit.check().loc["resets"]
    with collecting_warnings() as cautions:
        notes = fit.failure_time(10).notes + fit.remaining_life(10).notes
        fit.report(tmp_path / "page.html", 10)
    assert not row["ok"]
    message = f"{row['finding']} {row['remedy']}"
    assert notes.count(message) == 2
    assert (message, bd.DataWarning) in cautions
    assert message in repr(fit)
    assert "as after a repair" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(("threshold", "check"), [(5, "life"), (30, "population")])
def test_a_life_curve_that_misses_its_own_units_says_so(threshold, check):
    """A formula's rates are of one family, and these units are of two."""
    paths = simulated(Scenario(weak=0.4, units=60, spread=0.03))
    fit = bd.ParametricPathModel("linear").fit(paths, **QUIET)
    with pytest.warns(bd.DataWarning, match="disagrees with the fit's own data"):
        fit.failure_time(threshold)
    assert not fit.check(threshold).at[check, "ok"]


def test_a_fit_that_suits_passes_and_its_plot_shows_the_crossings():
    paths = simulated(SOUND["straight"])
    fit = bd.ParametricPathModel("linear").fit(paths, **QUIET)
    assert fit.check(6)["ok"].all()
    points = fit.failure_time(6).plot().collections[-1].get_offsets()
    np.testing.assert_allclose(points[:, 0], np.sort(paths.lifetimes(6).time))
    np.testing.assert_allclose(points[:, 1], (np.arange(18) + 0.5) / 18)


def test_a_process_warns_of_gauge_noise():
    with pytest.warns(bd.DataWarning, match="gauge is noisy"):
        bd.ProcessModel().fit(simulated(TROUBLED["dense and noisy"]), **QUICK)


@pytest.mark.slow
def test_a_beta_that_gauge_noise_has_set_is_named_and_gets_no_weight():
    paths = simulated(SOUND["heated"])
    with collecting_warnings():
        assert not bd.ProcessModel().fit(paths, **QUIET).check().at["beta", "ok"]
    fit = bd.AutoModel([bd.ProcessModel(), bd.ParametricPathModel("power")]).fit(paths, **QUIET)
    assert list(fit.members) == ["ParametricPathModel(path='power')"]


def test_lives_of_two_kinds_fail_one_weibull():
    rng = np.random.default_rng(0)
    ages = 100 * rng.weibull(4, 120)
    model = bd.CumulativeExposureModel()

    def fitted(ages):
        table = pd.DataFrame({"age": ages, "failed": 1})
        return model.fit(bd.read_lifetimes(table, time="age", event="failed"), **QUICK)

    assert fitted(ages).check()["ok"].all()
    with pytest.warns(bd.DataWarning, match="disagrees with the fit's own data"):
        fitted(ages * np.resize([1, 0.1], 120))


@pytest.mark.parametrize(("k", "verdict"), [(0.5, "ok:"), (1.2, "ok, but rough"), (2, "NOT OK")])
def test_a_large_pareto_k_fails_even_with_capped_weights(k, verdict):
    found = bd.Diagnostics(0, np.nan, 200, 0, "laplace", 0.1, capped=True, weights_ess=600)
    assert str(replace(found, pareto_k=k)).startswith(verdict)
