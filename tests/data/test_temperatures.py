"""Covariates in kelvin or Fahrenheit give the answers that they give in Celsius."""

import pandas as pd
import pytest
import xarray as xr

import bayesdeg as bd
from bayesdeg.priors import Life
from tests.data.tables import CASES

TEST = pd.read_csv(CASES / "kelvin_life_test.csv")
FROM_KELVIN = {"celsius": (1, -273.15), "kelvin": (1, 0), "fahrenheit": (1.8, -459.67)}


def in_unit(kelvin, unit):
    factor, shift = FROM_KELVIN[unit]
    return kelvin * factor + shift


def lives(unit, **keywords):
    table = TEST.assign(x=in_unit(TEST["Temp K"], unit))
    keywords = {"covariates": "x", "stress_unit": unit} | keywords
    return bd.read_lifetimes(table, time="hours", event="state", **keywords)


def maximised(lifetimes, name="x"):
    return bd.CumulativeExposureModel(effects={name: "arrhenius"}).fit_classical(lifetimes)


def test_a_life_test_in_kelvin():
    path = CASES / "kelvin_life_test.csv"
    read = bd.read_lifetimes(path, time="hours", event="state", covariates="Temp K")
    assert "'Temp K' is in kelvin" in repr(read)
    estimates = maximised(read, "Temp K").summary()["estimate"]
    assert estimates["beta[Temp K]"] == pytest.approx(0.652, abs=5e-4)


@pytest.mark.parametrize("unit", ["kelvin", "fahrenheit"])
def test_futures_and_saved_fits_keep_the_unit(unit, tmp_path):
    medians = []
    for own, version in [("celsius", 2), (unit, 3)]:
        maximised(lives(own)).save(tmp_path / "fit.nc")
        with xr.open_dataset(tmp_path / "fit.nc", engine="h5netcdf") as saved:
            assert saved.attrs["bayesdeg_format_version"] == version
        life = bd.load(tmp_path / "fit.nc").failure_time(future={"x": in_unit(390, own)})
        medians.append(life.quantile(0.5)["estimate"].item())
    assert 800 < medians[0] < 1000
    assert medians[1] == pytest.approx(medians[0], rel=1e-5)


def test_a_prior_of_life_is_in_the_unit_of_the_data():
    posed = [
        bd.CumulativeExposureModel(effects={"x": "arrhenius"})
        .check(lives(unit))
        .to_quantile(Life(1, 2, stress=in_unit(350, unit)))
        for unit in FROM_KELVIN
    ]
    assert posed[1:] == [pytest.approx(posed[0])] * 2


def test_a_general_path_in_kelvin(tmp_path):
    test = bd.datasets.simulate_general_path(seed=1)
    table = test.covariates.to_frame()
    unit, time = table.columns[:2]
    model = bd.GeneralPathModel({"x": "arrhenius"})
    medians = []
    for own in FROM_KELVIN:
        heated = table.assign(x=in_unit(280 + table["UV"], own))
        records = bd.read_covariates(heated, unit=unit, time=time, columns="x", stress_unit=own)
        fit = model.fit_classical(test.paths, records)
        assert fit.summary()["estimate"]["sd_slope"] < 0.01  # a search that stalls leaves it at 1.4
        fit.save(tmp_path / "fit.nc")
        life = bd.load(tmp_path / "fit.nc").failure_time(-0.4, future={"x": in_unit(310, own)})
        medians.append(life.quantile(0.5)["estimate"].item())
    assert medians[1:] == pytest.approx([medians[0]] * 2, rel=0.01)


def test_a_doubtful_unit_warns_and_another_is_refused():
    with pytest.warns(bd.DataWarning, match="read it with stress_unit='kelvin'"):
        maximised(lives("kelvin", stress_unit="auto"))
    with pytest.warns(bd.DataWarning, match="looks like celsius"):
        lives("celsius", stress_unit="kelvin")
    with pytest.raises(bd.DataError, match="needs a covariate"):
        lives("kelvin", covariates=None)
    plan = pd.DataFrame({"hours": [1e5, 2e5], "x": 250})
    plan = bd.read_covariates(plan, time="hours", columns="x", stress_unit="fahrenheit")
    with pytest.raises(bd.DataError, match="in fahrenheit, but was fitted in kelvin"):
        maximised(lives("kelvin")).failure_time(future=plan)
