"""Competing modes of failure, against separate fits, brute force and a known truth."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import bayesdeg as bd
from bayesdeg.core.questions import Question
from bayesdeg.priors import Life, LogNormal, Normal
from bayesdeg.report.modes import failure_modes

MODEL = bd.CumulativeExposureModel()
QUICK = {"seed": 1, "chains": 2, "draws": 500, "progress": False}
TRUTH = {"surge": (0.7, 600), "wear": (4, 340)}  # shape and scale
read = partial(bd.read_lifetimes, time="hours", mode="mode")

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ConvergenceWarning")


def simulate(units, end=300.0, speeds=(1, 1), seed=1):
    rng = np.random.default_rng(seed)
    ages = pd.DataFrame(
        {
            mode: scale * rng.weibull(shape, units) / speed
            for (mode, (shape, scale)), speed in zip(TRUTH.items(), speeds, strict=True)
        }
    ).assign(censored=end)
    return pd.DataFrame({"hours": ages.min(axis=1), "mode": ages.idxmin(axis=1)})


def weibulls(fit):
    found = fit.summary()["estimate"]
    return {k: stats.weibull_min(1 / found[f"sigma[{k}]"], 0, found[f"scale[{k}]"]) for k in TRUTH}


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(read(simulate(150)), **QUICK)


@pytest.fixture(scope="module")
def classical(fit):
    return MODEL.fit_classical(fit.data, bootstrap=100, seed=1, progress=False)


def small(modes, **columns):
    return pd.DataFrame({"hours": np.arange(1.0, len(modes) + 1), "mode": modes, **columns})


def test_reading():
    lives = read(small(["A", None, "B", "censored", "A"], n=[2, 5, 1, 1, 3]), count="n")
    assert lives.failures_by_mode == {"A": 5, "B": 1}
    assert lives.to_frame()["mode"].tolist() == ["A", "", "B", "", "A"]
    own = lives.by_mode()["B"]
    assert own.failed.tolist() == [False, False, True, False, False]
    assert own.is_working.tolist() == lives.is_working.tolist()
    assert lives.censored_at(3.5).failures_by_mode == {"A": 2, "B": 1}
    assert lives.censored_at(3.5).is_working.sum() == 3
    assert bd.Lifetimes.from_dataset(lives.to_dataset()) == lives
    told = read(small(["S", "W", "removed"]), failed=["S", "W"])
    assert told.failures_by_mode == {"S": 1, "W": 1}
    assert read(small([1, 2, 0], failed=[1, 1, 0]), event="failed").failures_by_mode == {
        "1": 1,
        "2": 1,
    }


@pytest.mark.parametrize(
    ("modes", "event", "message"),
    [
        (["seal", None], [1, 1], "modeless failure.*'unknown'"),
        (["seal", "shaft"], [1, 0], "misplaced mode"),
        (["seal", "removed"], None, "'removed'.*Give failed="),
        ([1, 0], None, "'0'.*Give failed="),
    ],
)
def test_unclear_modes_are_refused(modes, event, message):
    with pytest.raises(bd.DataError, match=message):
        read(small(modes, failed=event), event=event and "failed")


@pytest.mark.published
def test_device_g():
    table = bd.datasets.load("device_g")
    found = MODEL.fit_classical(read(table, time="kilocycles"))
    estimates = found.summary()["estimate"]
    assert (1 / estimates.filter(like="sigma")).tolist() == pytest.approx(
        [0.6710, 4.3373], abs=1e-4
    )
    assert estimates.filter(like="scale").tolist() == pytest.approx([449.47, 340.38], abs=0.01)
    assert found.failure_time().mean()["estimate"].item() == pytest.approx(196.0, abs=0.05)


def test_posterior_holds_the_truth_and_its_modes_are_independent(fit):
    table = fit.summary(0.999)
    for mode, (shape, scale) in TRUTH.items():
        assert (
            table.loc[f"sigma[{mode}]", "lower"] < 1 / shape < table.loc[f"sigma[{mode}]", "upper"]
        )
        assert table.loc[f"scale[{mode}]", "lower"] < scale < table.loc[f"scale[{mode}]", "upper"]
    assert abs(np.corrcoef(fit.record.draws("sigma").T)[0, 1]) < 0.15
    assert fit.check().drop("sampler")["ok"].all()


def test_lives_and_gains_draw_by_draw(fit):
    shape, scale = 1 / fit.record.draws("sigma"), fit.record.draws("scale")
    life = pickle.loads(pickle.dumps(fit.failure_time()))
    assert life.reliabilities_at(200) == pytest.approx(
        np.exp(-((200 / scale) ** shape).sum(axis=1))
    )
    wear = scale[:, 1] * np.log(2) ** (1 / shape[:, 1])
    ratios = wear / life.invert(np.array([0.5]))[:, 0]
    gain = fit.mode_gains(0.5).loc["without surge", ["lower", "estimate", "upper"]]
    assert gain.tolist() == pytest.approx(np.quantile(ratios, [0.025, 0.5, 0.975]), rel=1e-6)
    joined = bd.system([fit.failure_time(mode=mode) for mode in TRUTH])
    assert joined.reliabilities_at(200) == pytest.approx(life.reliabilities_at(200))
    with pytest.raises(ValueError, match="'surge', 'wear'"):
        fit.failure_time(mode="rust")


def test_likelihood_and_predictive_draws(fit):
    data = fit.data
    shape, scale = 1 / fit.record.draws("sigma")[0], fit.record.draws("scale")[0]
    law = stats.weibull_min(shape, 0, scale)
    struck = data.modes.index[:, None] == [0, 1]
    terms = np.where(struck, law.logpdf(data.time[:, None]), law.logsf(data.time[:, None]))
    assert fit.log_likelihood()[0, 0].values == pytest.approx(terms.sum(axis=1))
    share = fit.failure_time().cdf(250)["estimate"].item()
    assert (fit.posterior_predictive() < 250).mean() == pytest.approx(share, abs=0.01)


def test_classical_fit_agrees_with_the_posterior(fit, classical):
    gains, expected = (one.mode_gains(0.5).to_numpy() for one in (classical, fit))
    assert gains == pytest.approx(expected, rel=0.25)
    counts = [
        one.remaining_life().failure_count_by_mode(50)["expected"] for one in (classical, fit)
    ]
    assert counts[0].tolist() == pytest.approx(counts[1].tolist(), rel=0.15)
    apart = MODEL.fit_classical(fit.data.by_mode()["wear"], bootstrap=100, seed=1, progress=False)
    pd.testing.assert_frame_equal(classical.modes["wear"].summary(), apart.summary())


@pytest.mark.parametrize(("as_of", "warranty"), [(None, None), (320, None), (320, 340)])
def test_counts_by_mode_with_counts_late_entry_and_a_date(as_of, warranty):
    table = simulate(400, end=np.resize([200.0, 300.0], 400))
    table["entry"] = np.resize([0, 0, 50.0], 400)
    table = table[table["hours"] > table["entry"]].value_counts().reset_index(name="n")
    found = MODEL.fit_classical(read(table, count="n", entry="entry"))
    laws = weibulls(found)
    wear = table.assign(failed=table["mode"] == "wear").drop(columns="mode")
    alone = bd.read_lifetimes(wear, time="hours", event="failed", count="n", entry="entry")
    assert laws["wear"].args[2] == pytest.approx(
        MODEL.fit_classical(alone).summary()["estimate"]["scale"]
    )
    remaining = found.remaining_life(as_of=as_of, draws=20)
    counts = remaining.failure_count_by_mode(60, warranty=warranty)["expected"]
    for mode, other in [("surge", "wear"), ("wear", "surge")]:
        expected = 0.0
        for age, count in table[table["mode"] == "censored"].groupby("hours")["n"].sum().items():
            last = min((as_of or age) + 60, warranty or np.inf)
            ages = np.linspace(age, last, 2001)
            chance = integrate.simpson(laws[mode].pdf(ages) * laws[other].sf(ages), x=ages)
            expected += count * chance / laws[mode].sf(age) / laws[other].sf(age)
        assert counts[mode].item() == pytest.approx(expected, rel=2e-3)
    total = remaining.failure_count(60, warranty=warranty)["expected"].item()
    assert counts.sum() == pytest.approx(total, rel=1e-6)


def test_sampled_remaining_lives_follow_the_chances(fit):
    for mode in (None, "surge"):
        remaining = fit.remaining_life(mode=mode)
        assert (remaining.samples < 60).mean() == pytest.approx(
            remaining.cdf(60).mean().item(), abs=0.01
        )
    assert remaining.cdf(60).mean().item() < 0.2


def test_each_mode_has_its_own_effects_of_covariates_and_groups():
    load, lot = np.resize([0, 1], 1200), np.resize([0, 0, 1, 1], 1200)
    table = simulate(1200, speeds=(np.exp(load), np.exp(0.4 * lot))).assign(load=load, lot=lot)
    lives = read(table, covariates="load", group="lot")
    priors = {"beta[wear, load]": Normal(0, 0.001)}
    found = bd.CumulativeExposureModel(priors=priors).fit(lives, method="laplace", **QUICK)
    estimates = found.summary()["estimate"]
    assert estimates["beta[surge, load]"] == pytest.approx(1, abs=0.3)
    assert abs(estimates["beta[wear, load]"]) < 0.001
    assert estimates["group_effect[wear, 1]"] == pytest.approx(0.2, abs=0.04)
    assert found.prior_summary().query("source == 'user'").index.tolist() == list(priors)
    truth = np.exp(-((200 * np.e / 600) ** 0.7) - (200 * np.exp(0.4) / 340) ** 4)
    life = found.failure_time(future={"load": 1}, group=1)
    assert life.reliability(200)["estimate"].item() == pytest.approx(truth, abs=0.04)


def test_modes_meet_the_same_simulated_future():
    fleet = bd.datasets.simulate_exposure(seed=1)
    table = fleet.lifetimes.to_frame()
    table["mode"] = np.where(table["failed"], np.resize(["a", "b"], len(table)), None)
    lives = read(table.drop(columns="failed"), time=table.columns[1], unit=table.columns[0])
    usage = bd.CovariateModel().fit_classical(fleet.covariates)
    both, whole = (
        MODEL.fit_classical(one, fleet.covariates, seed=1) for one in (lives, fleet.lifetimes)
    )
    asked = {"future": usage, "draws": 20}
    # Modes that are dealt out in turn are alike, and together are the whole.
    first, second = (one.failure_time(**asked).quantile([0.1, 0.5]) for one in (both, whole))
    assert first["estimate"].tolist() == pytest.approx(second["estimate"].tolist(), rel=0.05)
    remaining = both.remaining_life(**asked)
    total = remaining.failure_count(10)["expected"].item()
    assert remaining.failure_count_by_mode(10)["expected"].sum() == pytest.approx(total, rel=1e-6)


def inspected(step):
    table = simulate(1000)
    failed = table["mode"] != "censored"
    table["after"] = np.where(failed, table["hours"] // step * step, 300)
    table["hours"] = np.where(failed, table["after"] + step, np.nan)
    return table.value_counts(dropna=False).reset_index()


def test_inspections_come_near_the_exact_likelihood():
    table = inspected(50)

    def loss(x):
        laws = dict(
            zip(
                TRUTH, (stats.weibull_min(a, 0, b) for a, b in np.exp(x).reshape(2, 2)), strict=True
            )
        )
        total = table.query("mode == 'censored'")["count"].sum() * sum(
            one.logsf(300) for one in laws.values()
        )
        for mode, other in [("surge", "wear"), ("wear", "surge")]:
            own = table[table["mode"] == mode]
            ages = np.linspace(own["after"], own["hours"], 201)
            chance = np.diff(laws[mode].cdf(ages), axis=0) * laws[other].sf(
                (ages[1:] + ages[:-1]) / 2
            )
            total += own["count"] @ np.log(chance.sum(axis=0))
        return -total

    exact = np.exp(optimize.minimize(loss, np.log(list(TRUTH.values())).ravel()).x)
    found = MODEL.fit_classical(read(table, after="after", count="count"))
    assert [x for law in weibulls(found).values() for x in law.args[::2]] == pytest.approx(
        exact, rel=0.03
    )
    assert "approximation" in found.check().loc["modes", "finding"]
    with pytest.warns(bd.DataWarning, match="so far apart"):
        MODEL.fit_classical(read(inspected(150), after="after", count="count"))


def test_rare_and_unknown_modes_are_named():
    table = simulate(60)
    table.loc[table.query("mode == 'surge'").index[:1], "mode"] = "unknown"
    with pytest.warns(bd.DataWarning) as caught:
        MODEL.fit(read(table), **QUICK)
    with pytest.warns(bd.DataWarning) as more:
        MODEL.fit_classical(read(table))
    said = " ".join(str(one.message) for one in [*caught, *more])
    assert "Mode 'unknown': The data have 1 failure, so the prior" in said
    assert "a mode of its own" in said
    assert "too few for its estimates" in said
    with pytest.raises(ValueError, match=r"Mode 'last'.*no clear maximum"):
        MODEL.fit_classical(read(small(["a", "a", "a", None, "last"])))


def test_a_prior_in_conflict_names_its_mode(fit):
    model = bd.CumulativeExposureModel(priors={"sigma[wear]": LogNormal(2, 0.05)})
    with pytest.warns(bd.DataWarning) as caught:
        model.fit(fit.data, **QUICK)
    assert any("sigma[wear] has the prior" in str(one.message) for one in caught)


def test_what_cannot_be_done_is_refused(fit):
    plain = fit.modes["wear"]
    for priors, lives, message in [
        ({"life": Life(10, 100)}, fit.data, "which mode"),
        ({"sigma[rust]": LogNormal(1, 1)}, fit.data, r"sigma\[surge\]"),
        ({"sigma[wear]": LogNormal(1, 1)}, plain.data, "several modes"),
    ]:
        with pytest.raises(ValueError, match=message):
            bd.CumulativeExposureModel(priors=priors).fit(lives)
    for verb in (MODEL.prior_predictive, MODEL.stan_data):
        with pytest.raises(ValueError, match="by_mode"):
            verb(fit.data)
    with pytest.raises(ValueError, match="Each mode has its own"):
        fit.as_priors()
    with pytest.raises(ValueError, match="two or more modes"):
        plain.mode_gains()
    with pytest.raises(ValueError, match="read with mode="):
        MODEL.fit_classical(
            bd.datasets.simulate_exposure(seed=1).lifetimes
        ).remaining_life().failure_count_by_mode(1)


def test_signal_model_refuses_modes():
    fleet = bd.datasets.simulate_signals(seed=1)
    table = fleet.lifetimes.to_frame()
    table["mode"] = np.where(table["failed"], np.resize(["a", "b"], len(table)), None)
    lives = read(table, unit=table.columns[0], time=table.columns[1])
    with pytest.raises(bd.DataError, match="will not ignore"):
        bd.SignalModel().fit(fleet.signals, lives)


@pytest.mark.parametrize("kind", ["fit", "classical"])
def test_saving_and_reporting(kind, request, tmp_path):
    found = request.getfixturevalue(kind)
    found.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.mode_gains(), found.mode_gains())
    sentences, (section,) = failure_modes(Question(again, {}), again.remaining_life())
    assert "B10 life gains most without surge" in sentences[0]
    assert len(section.figures[0][1]().get_yticklabels()) == 4
    assert section.tables[0].frame["failures"].to_dict() == found.data.failures_by_mode
    again.report(tmp_path / "page.html")
    assert "by surge" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_gains_take_no_mode(fit):
    with pytest.raises(ValueError, match="leave out mode="):
        fit.mode_gains(mode="wear")
