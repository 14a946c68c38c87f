"""AutoModel: its trials, its weights, and that its answers are those of the mixture."""

import dataclasses
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
import bayesdeg.auto
from bayesdeg.auto import selection
from bayesdeg.auto.weights import stack
from bayesdeg.paths.trials import held_out, plan_trials, sample_of
from tests.conftest import QUIET
from tests.examples import lines, paths_of, process_paths

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")

SPEEDS = np.linspace(1, 2, 12)
TRIALS = plan_trials(lines(SPEEDS, noise=1e-6), 1)


def forecasts(bias, sd, seed=0):
    """Draws about each case's true age, which are right on average if there is no bias."""
    rng = np.random.default_rng(seed)
    each = []
    for trial in TRIALS:
        centre = trial.cases.actual * (1 + bias + sd * rng.standard_normal(len(trial.cases.actual)))
        each.append(centre * (1 + sd * rng.standard_normal((200, len(centre)))))
    return each


def test_no_trial_trains_on_what_it_asks_about():
    assert [trial.kind for trial in TRIALS] == ["across units"] * 3 + ["forward in time"] * 2
    for trial in TRIALS:
        seen = trial.cases.seen
        speed = (seen.value - 1)[seen.bounds[1:] - 1] / seen.ages
        unit = np.abs(speed[:, None] - SPEEDS).argmin(axis=1)
        is_read = ~trial.cases.is_newborn
        assert (trial.training.ages[unit] <= np.where(is_read, seen.ages, 0.3 + 1e-9)).all()
        exact = np.minimum((trial.cases.limits - 1) / SPEEDS[unit], 1)
        np.testing.assert_allclose(trial.cases.actual, exact, rtol=1e-4)
        assert (trial.cases.actual > seen.ages).all()
    assert all(trial.training.time.max() <= 0.7 for trial in TRIALS[3:])


def test_held_out_coverage_tells_sound_forecasts_from_biased_ones():
    sound = sum(held_out(TRIALS, forecasts(0, 0.02, seed))["coverage"] for seed in range(20)) / 20
    assert sound.between(0.86, 0.94).all()
    biased = held_out(TRIALS, forecasts(-0.1, 0.02))
    assert (biased["coverage"] < 0.1).all()
    np.testing.assert_allclose(biased["median_error"], 0.1, atol=0.01)


def test_weights_follow_the_scores_and_keep_a_share_for_surprises():
    good, poor, plain = forecasts(0, 0.01), forecasts(-0.2, 0.01), np.array([False, False])
    assert list(stack(TRIALS, [poor, good], plain)) == [0, 1]
    np.testing.assert_allclose(stack(TRIALS, [good, good], plain), 0.5)
    vague = forecasts(0, 0.2)
    np.testing.assert_allclose(
        stack(TRIALS, [vague, good], np.array([True, False])), [1 / 3, 2 / 3]
    )


def test_answers_are_the_weighted_members(fitted):
    fit = fitted("auto")
    weights = fit.candidates["weight"][list(fit.members)]
    assert (weights.sum(), len(weights) > 1) == (pytest.approx(1), True)
    field = bd.datasets.simulate_frailty(units=5, seed=7).paths.until(0.8)

    def answers(one):
        remaining = one.remaining_life(4, field, draws=4000)
        life = one.failure_time(4).function(np.array([[1.1, 1.4, 2.0]])).mean(axis=0)
        return np.r_[life, remaining.cdf([0.4, 0.6, 0.9]).to_numpy().ravel()]

    expected = weights @ np.array([answers(member) for member in fit.members.values()])
    np.testing.assert_allclose(answers(fit), expected, atol=0.03)
    assert "partly approximate" in repr(fit)


def test_all_units_of_a_draw_belong_to_one_member(fitted):
    fit = fitted("auto")
    field = bd.datasets.simulate_frailty(units=6, seed=7).paths.until(0.3)
    lives, owner = fit.remaining_life(9, field, draws=4000).samples, fit.record.draws("member")
    for position, member in enumerate(fit.members.values()):
        own = member.remaining_life(9, field, draws=4000).samples
        for statistic in (np.min, np.max):
            found = np.median(statistic(lives[owner == position], axis=1))
            assert found == pytest.approx(np.median(statistic(own, axis=1)), rel=0.05)


def test_a_member_that_refuses_a_unit_is_left_out_with_a_warning(fitted):
    unit = paths_of([1, 1, 1], [0.2, 0.4, 0.6], [-0.1, 1.4, 1.8])
    with pytest.warns(bd.DataWarning) as caught:
        remaining = fitted("auto").remaining_life(4, unit)
    assert any("leaves out the candidate Parametric" in str(one.message) for one in caught)
    assert np.isfinite(remaining.summary()["median"]).all()


@pytest.mark.slow
def test_the_report_gives_the_held_out_evidence_and_the_reach(fitted, tmp_path):
    fit = fitted("auto")
    fit.report(tmp_path / "page.html", 12)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    shown = re.findall(r"held in (\d+)% of (\d+) cases", page)
    rows = fit.held_out[["coverage", "cases"]].to_numpy()
    assert shown == [(f"{100 * coverage:.0f}", f"{cases:.0f}") for coverage, cases in rows]
    share = int(re.search(r"the furthest got (\d+)% of the way", page)[1]) / 100
    assert share == pytest.approx((fit.data.value.max() - 1) / 11, abs=0.03)


@pytest.mark.slow
def test_three_units_suffice_and_candidates_that_do_not_apply_say_why():
    fit = bd.AutoModel().fit(lines([1, 1.2, 1.5], start=-0.5), **QUIET)
    table = fit.candidates
    logs = table[table.index.str.contains("log")]
    assert (len(logs), logs["weight"].sum()) == (3, 0)
    assert logs["note"].str.startswith("It does not apply").all()
    assert fit.diagnostics.ok
    row = fit.remaining_life(1.2).summary(0.9).loc["1"]
    assert row["lower"] < 1.7 / 1.2 - 1 < row["upper"]


@pytest.mark.slow
@pytest.mark.thorough
def test_an_executor_changes_nothing():
    model = bd.AutoModel([bd.ProcessModel(), bd.ProcessModel("gamma")])
    paths = process_paths("gamma", units=6)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pooled = model.fit(paths, executor=pool, **QUIET)
    alone = model.fit(paths, **QUIET)
    pd.testing.assert_frame_equal(pooled.candidates, alone.candidates)
    pd.testing.assert_frame_equal(pooled.summary(), alone.summary())


def test_it_says_why_when_no_candidate_applies():
    with pytest.raises(bd.DataError, match=r"No candidate can fit.*does not apply"):
        bd.AutoModel([bd.FPCAModel(transform="log")]).fit(lines([1, 2, 3], start=-1), **QUIET)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"candidates": []}, "must be a list"),
        ({"candidates": [bd.ADDTModel()]}, "single model of repeated readings"),
        ({"candidates": [bd.FPCAModel()], "transform": "log"}, "its own transform"),
        ({"priors": {"sigma": bd.priors.Normal(0, 1)}}, "no priors of its own"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dataclasses.replace(bd.AutoModel(), **settings)


def test_the_description_names_the_settings_beside_the_candidates():
    model = bd.AutoModel([bd.ProcessModel()], direction="increasing", acceleration="power")
    assert model.describe() == (
        "AutoModel([ProcessModel()], direction='increasing', acceleration='power')"
    )


@pytest.mark.slow
def test_a_fleet_is_spared_a_candidate_whose_sampler_struggles(monkeypatch):
    paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
    monkeypatch.setattr(selection, "_FLEET", 8)
    monkeypatch.setattr(selection, "_STRUGGLING", 2)
    fit = bd.AutoModel([bd.FrailtyModel(), bd.StateSpaceModel()]).fit(paths, **QUIET)
    assert list(fit.members) == ["StateSpaceModel()"]
    assert "struggled" in fit.candidates.at["FrailtyModel()", "note"]


@pytest.mark.slow
def test_candidates_far_behind_have_no_more_trials_until_a_better_one_fails(monkeypatch):
    paths = bd.datasets.simulate_frailty("convex", units=12, seed=1).paths
    models = [bd.FrailtyModel(), bd.ParametricPathModel("power")]
    models += [bd.ParametricPathModel("linear"), bd.ProcessModel()]
    brief = QUIET | {"draws": 300, "method": "laplace"}
    with warnings.catch_warnings(action="ignore"):
        table = bd.AutoModel(models).fit(paths, **brief).candidates
    assert "first trials" in table.at["ProcessModel()", "note"]
    assert table.at["FrailtyModel()", "weight"] > 0

    fit_in_full = selection._fit

    def failing(paths, options, model):
        if isinstance(model, bd.ProcessModel):
            return fit_in_full(paths, options, model)
        return None, "", "", "Its fit failed."

    monkeypatch.setattr(selection, "_fit", failing)
    with warnings.catch_warnings(action="ignore"):
        assert list(bd.AutoModel(models).fit(paths, **brief).members) == ["ProcessModel()"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_a_fleet_learnt_from_a_sample_forecasts_every_unit(monkeypatch, tmp_path):
    """With stress and a small group, so that the sample's own reference stress differs."""
    rng, time = np.random.default_rng(0), np.arange(1, 9) / 8
    celsius = np.repeat([40, 60, 80], 40)
    lot = np.where(np.arange(120) % 40 == 0, "rare", "usual")
    rate = np.exp(0.02 * (celsius - 60) + 0.7 * (lot == "rare") + rng.normal(0, 0.1, 120))
    wear = np.outer(rate, time) + rng.normal(0, 0.01, (120, 8))
    table = pd.DataFrame({"unit": np.arange(120), "celsius": celsius, "lot": lot})
    table = table.loc[table.index.repeat(8)].assign(time=np.tile(time, 120), wear=wear.ravel())
    paths = bd.read_paths(
        table, unit="unit", time="time", value="wear", stress="celsius", group="lot"
    )
    monkeypatch.setattr(bayesdeg.auto, "MOST_UNITS", 18)
    model = bd.AutoModel([bd.ParametricPathModel("linear")], acceleration="exponential")
    with warnings.catch_warnings(action="ignore"):
        model.fit(paths, **QUIET, draws=300).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    (member,) = fit.members.values()
    assert f"a sample of {len(member.data.units)} units" in repr(fit)
    assert 18 < len(member.data.units) <= 21
    assert member.data.groups.labels == ("rare", "usual")
    lives = fit.remaining_life(5).summary()
    np.testing.assert_allclose(lives["median"] + 1, 5 / rate, rtol=0.05)
    life = fit.failure_time(5, stress=50, group="usual").quantile(0.5)["estimate"].item()
    assert life == pytest.approx(5 * np.exp(0.2), rel=0.05)


def test_a_sample_has_an_exact_start_only_if_the_fleet_has():
    level = np.outer(np.linspace(1, 2, 100), [0, 1, 2])
    level[37] += 3
    paths = paths_of(np.repeat(np.arange(100), 3), np.tile([0, 1, 2], 100), level.ravel())
    sample = sample_of(paths, 10)
    assert len(sample.units) <= 12
    assert set(sample.value[sample.time == 0]) == {0, 3}
