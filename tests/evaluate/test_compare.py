from dataclasses import replace

import numpy as np
import pytest

import bayesdeg as bd
from tests.conftest import QUIET


def test_the_true_path_ranks_first_and_pareto_warnings_come_through(fitted):
    test = fitted("addt").data
    fits = {
        path: bd.ADDTModel(path, batch_effect=False).fit(test, **QUIET)
        for path in ("sqrt", "linear")
    }
    with pytest.warns(UserWarning, match="Pareto"):
        table = bd.compare(fits)
    assert list(table.index) == ["linear", "sqrt"]
    assert table.at["sqrt", "elpd_diff"] > 2 * table.at["sqrt", "se_diff"]
    assert table.at["sqrt", "high_pareto_k"] > 0


@pytest.mark.parametrize("other", ["addt", "fpca", "state-space"])
def test_fits_of_other_points_are_refused(fitted, other):
    with pytest.raises(ValueError, match=r"bayesdeg\.backtest"):
        bd.compare({"one": fitted("frailty"), "other": fitted(other)})


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("exposure", "distribution", "lognormal"),
        ("exposure", "effects", {"usage": "arrhenius"}),
        ("process", "process", "wiener"),
        ("process", "time_scale", "power"),
        ("covariates", "period", 200),
        ("general-path", "effects", {"UV": "linear"}),
        ("addt", "path", "linear"),
    ],
)
def test_estimates_of_other_models_are_refused(cases, fitted, name, setting, value):
    model, data, _ = cases[name]
    other = replace(model, **{setting: value}).fit_classical(*data)
    with pytest.raises(ValueError, match=f"differ in {setting}"):
        bd.compare_estimates(fitted(name), other)


def test_estimates_from_other_covariates_are_refused(cases, fitted):
    model, (lives, usage), _ = cases["exposure"]
    other = model.fit_classical(lives, replace(usage, values=2 * usage.values))
    with pytest.raises(ValueError, match="the same data"):
        bd.compare_estimates(fitted("exposure"), other)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("exposure", {"effects": {"usage": "linear"}}),
        ("frailty", {"distribution": "lognormal", "direction": "increasing", "knots": 4}),
    ],
)
def test_settings_that_leave_the_meanings_alone_may_differ(cases, fitted, name, settings):
    model, data, _ = cases[name]
    other = replace(model, **settings).fit_classical(*data)
    assert "sigma" in bd.compare_estimates(fitted(name), other).index


def test_redefined_parameters_are_left_out_with_a_warning(cases, fitted):
    model, data, _ = cases["covariates"]
    with pytest.warns(UserWarning, match="differ in lags.*phi, sigma, correlation"):
        table = bd.compare_estimates(
            fitted("covariates"), replace(model, lags=2).fit_classical(*data)
        )
    assert set(table.index.str.split("[").str[0]) == {"mean", "amplitude", "phase", "sd"}


def test_phases_are_compared_on_the_same_turn(fitted, estimated):
    fit = fitted("covariates")
    posterior = fit.record.posterior.assign(phase=fit.record.posterior["phase"] - 365)
    turned = fit.model.restore(replace(fit.record, posterior=posterior))
    usual, table = (
        bd.compare_estimates(one, estimated("covariates")).loc["phase[UV]"] for one in (fit, turned)
    )
    np.testing.assert_allclose(table, usual - 365)
