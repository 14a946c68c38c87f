"""A new unit lives as the fitted ones do, and a mixture's weights are earned and stable."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import bayesdeg as bd
from bayesdeg.auto.weights import stack
from bayesdeg.life.distribution import JoinedCdf
from bayesdeg.paths.trials import plan_trials
from tests.conftest import QUIET, thorough
from validation.troubles import SOUND, Scenario, read

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [thorough(5), 14], ids=["reached", "not reached"])
def test_a_weak_subpopulation_shows_in_the_life(threshold):
    scenario = Scenario(median=2.4, weak=0.25, units=60, spread=0.1)
    paths = read(scenario.simulate(np.random.default_rng(0)))
    assert paths.lifetimes(threshold).failed.any() == (threshold == 5)
    fit = bd.AutoModel([bd.ParametricPathModel("linear")]).fit(paths, **QUIET)
    shares = np.array([0.1, 0.6, 0.9])
    found = fit.failure_time(threshold).quantile(shares)["estimate"]
    np.testing.assert_allclose(found, scenario.lives(shares) * (threshold - 2) / 8, rtol=0.12)


@pytest.mark.slow
def test_units_that_jitter_more_with_age_do_not_die_young():
    rng = np.random.default_rng(0)
    ages = np.linspace(0, 1, 31)[1:]
    lives = np.exp(0.15 * rng.standard_normal((40, 1)))
    jitter = np.cumsum(0.002 * np.exp(3.5 * ages) * rng.standard_normal((40, 30)), axis=1)
    table = pd.DataFrame(ages / lives + jitter + rng.normal(0, 0.001, jitter.shape), columns=ages)
    table = table.rename_axis(index="unit", columns="age").stack().rename("wear").reset_index()
    paths = read(table)
    fit = bd.StateSpaceModel().fit(paths, **QUIET)
    assert fit.summary().at["step_growth", "lower"] > 1
    median = fit.failure_time(0.7).quantile(0.5)["estimate"].item()
    assert median == pytest.approx(np.median(paths.lifetimes(0.7).time), rel=0.04)


def test_the_trials_do_not_depend_on_the_units_names_or_order():
    table = Scenario(units=60).simulate(np.random.default_rng(0))
    names = np.random.default_rng(1).permutation(60)
    shuffled = table.assign(unit=names[table["unit"]])
    for one, other in zip(plan_trials(read(table), 1), plan_trials(read(shuffled), 1), strict=True):
        assert one.training == other.training
        np.testing.assert_array_equal(one.cases.actual, other.cases.actual)
        assert one.cases.is_newborn.any() == (one.kind == "across units")


def test_a_candidate_that_seldom_covers_gets_little_weight_even_as_an_anchor():
    trials = plan_trials(read(SOUND["straight"].simulate(np.random.default_rng(0))), 1)
    spread = np.linspace(-1, 1, 200)[:, None]
    narrow, wide = (
        [trial.cases.actual * np.exp(shift + width * spread) for trial in trials]
        for shift, width in [(0.01, 0.001), (0, 0.5)]
    )
    np.testing.assert_allclose(stack(trials, [narrow, wide], np.array([True, False])), [0.2, 0.8])


def test_joined_cdfs_answer_each_draws_own_times():
    def normal(medians):
        return lambda times: ndtr(times - np.array(medians)[:, None])

    joined = JoinedCdf.of([(np.array([0, 2, 3]), normal([1, 2])), (np.array([1]), normal([5]))])
    times = np.arange(8.0).reshape(4, 2)
    np.testing.assert_allclose(joined(times), normal([1, 5, 1, 2])(times))
    np.testing.assert_allclose(joined(times[:1]), normal([1, 5, 1, 2])(times[:1]))


@pytest.mark.slow
@pytest.mark.thorough
def test_a_mixtures_early_quantile_is_as_fine_as_its_members():
    """The threshold is met very early, and far from the tested stresses."""
    paths = read(SOUND["heated"].simulate(np.random.default_rng(0)))
    fit = bd.AutoModel([bd.ParametricPathModel("linear")]).fit(paths, **QUIET)
    (member,) = fit.members.values()
    for threshold in (2.3, lambda _: 2.3):
        found, own = (one.failure_time(threshold, stress=35).quantile(0.1) for one in (fit, member))
        assert found["estimate"].item() == pytest.approx(own["estimate"].item(), rel=0.1)


@pytest.mark.slow
def test_a_share_of_the_start_is_of_the_first_readings_if_those_come_early():
    rng = np.random.default_rng(0)
    ages = np.r_[0.005, np.linspace(0.1, 1, 10)]
    starts = rng.normal(10, 0.2, (12, 1))
    values = starts - 4 * rng.lognormal(0, 0.1, (12, 1)) * ages**0.3 + rng.normal(0, 0.01, (12, 11))
    table = pd.DataFrame(values, columns=ages).rename_axis(index="unit", columns="age")
    paths = read(table.stack().rename("wear").reset_index())
    fit = bd.StateSpaceModel().fit(paths, **QUIET)
    seen = np.median(paths.lifetimes("80% of first reading").time)
    for words in ("own start", "first reading"):
        median = fit.failure_time(f"80% of {words}").quantile(0.5)["estimate"].item()
        assert median == pytest.approx(seen, rel=0.1)
