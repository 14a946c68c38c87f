import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.priors import LogNormal, Normal
from tests.examples import changed, lines, paths_of, problem_of


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transform": "sqrt"}, "None, 'log', 'log10'"),
        ({"direction": "up"}, "'increasing', 'decreasing'"),
        ({"distribution": "gamma"}, "'nonparametric', 'lognormal'"),
        ({"knots": 1}, "at least 2"),
        ({"priors": {"noise": 1}}, "no prior named 'noise'.*'rate'.*'sigma'"),
        ({"priors": {"sd_offset": Normal(0, 1)}}, "no prior named 'sd_offset'"),
        ({"priors": {"initial_level": LogNormal(1, 1)}}, r"priors.Normal\(mean, sd\)"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        bd.FrailtyModel(**settings)


def test_bad_prior():
    with pytest.raises(ValueError, match="sd of a Normal must be positive"):
        Normal(0, 0)


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (lines([1, 2]), r"'unit' has 2 units .*\(0, 1\).* at least 3"),
        (paths_of([1, 2, 3], 0, [1, 2, 3]), "0 units with readings after time 0"),
        (paths_of([1, 2, 3], 5, [1, 2, 3]), "'time' has only one time"),
        (lines([0, 0, 0], noise=0), "'value' is 1 in every row"),
    ],
)
def test_data_that_cannot_be_fitted(paths, message):
    with pytest.raises(bd.DataError, match=message):
        bd.FrailtyModel().fit(paths)


def test_values_that_the_transform_cannot_take_are_named():
    model = bd.FrailtyModel(transform="log")
    with pytest.raises(bd.DataError, match=r"'value' has 2 zero or negative values \(rows 2, 0\)"):
        model.fit(paths_of([3, 2, 1], 1, [0, 1, -1]))
    wide = bd.read_paths(pd.DataFrame({"t": [0, 1], "A": [1, 2], "B": [1, 0]}), time="t")
    with pytest.raises(bd.DataError, match=r"'B' has 1 zero or negative value \(row 1\)"):
        model.fit(wide)


def test_table_in_place_of_paths(cracks):
    with pytest.raises(TypeError, match="read_paths"):
        bd.FrailtyModel().fit(cracks.to_frame())


def test_doubtful_direction_is_reported(cracks):
    with pytest.warns(bd.DataWarning, match="no clear trend"):
        problem_of(bd.FrailtyModel(), lines([0] * 5))
    with pytest.warns(bd.DataWarning, match="clearly increasing"):
        problem_of(bd.FrailtyModel(direction="decreasing"), cracks)


def test_prior_on_an_exact_start_is_reported(cracks):
    with pytest.warns(bd.DataWarning, match="its prior is not used"):
        problem_of(bd.FrailtyModel(priors={"initial_level": Normal(1, 1)}), cracks)


@pytest.mark.slow
def test_prior_draws_follow_the_users_priors_in_the_users_units():
    priors = {"initial_level": Normal(-900, 50), "rate": LogNormal(20, 0.3), "sigma": Normal(40, 5)}
    paths = changed(lines([1, 1.2, 1.4, 1.6]), time=100, value=-1000)
    prior = bd.FrailtyModel(priors=priors).prior_predictive(paths, seed=1, progress=False)
    found = prior.summary(level=0.6827).loc[list(priors), ["lower", "upper"]]
    expected = [[-950, -850], 20 * np.exp([-0.3, 0.3]), [35, 45]]
    np.testing.assert_allclose(found, expected, rtol=0.03)
    assert prior.prior_summary().loc["rate"].tolist()[:2] == ["LogNormal(20, 0.3)", "user"]
    assert prior.idata["prior_predictive"]["y"].shape == (4, 1000, 40)


@pytest.mark.slow
def test_unit_with_only_its_start_is_fitted(cracks):
    paths = cracks.select(range(1, 9)).until({1: 0, 8: 0})
    table = bd.FrailtyModel(transform="log").fit(paths, seed=1, progress=False).summary()
    assert (table.loc[["frailty[1]", "frailty[8]"], "sd"] > 3 * table.loc["frailty[4]", "sd"]).all()


def test_years_taken_for_ages_warn():
    paths = lines([1, 1.2, 1.4])
    dated = paths_of(paths.unit_index, 2000 + 20 * paths.time, paths.value)
    with pytest.warns(bd.DataWarning, match="'time' runs from 2002 to 2020"):
        problem_of(bd.FrailtyModel(), dated)
