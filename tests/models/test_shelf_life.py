import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.cli import main
from tests.conftest import QUIET, allow_autocorrelation

pytestmark = [
    allow_autocorrelation,
    pytest.mark.filterwarnings("ignore:.*repeated times:bayesdeg.DataWarning"),
]

LINE = bd.ParametricPathModel()
MONTHS = [0, 3, 6, 9, 12, 18, 24]


def study(slopes, noise, seed=0, start=100.0, **columns):
    table = pd.DataFrame({"slope": slopes, **columns}).rename_axis("batch").reset_index()
    table = table.merge(pd.DataFrame({"month": MONTHS}), "cross")
    errors = np.random.default_rng(seed).normal(0, noise, len(table))
    return table.assign(assay=start + table["slope"] * table["month"] + errors)


def read(table, **keywords):
    return bd.read_paths(table, unit="batch", time="month", value="assay", **keywords)


@pytest.mark.published
@pytest.mark.parametrize(
    ("name", "batches", "limits", "pooling", "months"),
    [
        ("potency", "b2 b5 b7", {"lower": 95}, "one line", 25.996),
        ("potency", "b3 b4 b5", {"lower": 95}, "a common slope", 23.397),
        ("potency", "b4 b5 b8", {"lower": 95}, "separate lines", 15.845),
        ("moisture", "b1 b2 b3", {"lower": 1.5, "upper": 3.5}, "one line", 45.346),
    ],
)
def test_q1e_equals_expirest(name, batches, limits, pooling, months):
    table = bd.datasets.load(f"drug_{name}").rename(columns={name: "assay"})
    found = LINE.fit_classical(read(table).select(batches.split())).shelf_life(**limits)
    assert found["shelf_life"].min() == pytest.approx(months, abs=0.001)
    assert found.pooling == pooling
    assert f"{found.tests['p_value'].iloc[0]:.3g}" in repr(found)


@pytest.mark.slow
def test_the_posterior_against_its_own_lines(tmp_path):
    fit = LINE.fit(read(study([-0.2, -0.15, -0.25], 0.4)), **QUIET)
    table = fit.shelf_life(lower=95)
    start, slope = np.moveaxis(fit.record.draws("coefficient"), -1, 0)
    lives = table["shelf_life"].to_numpy()
    np.testing.assert_allclose(np.mean(start + slope * lives[:3] < 95, axis=0), 0.05, atol=1e-3)
    assert fit.failure_time(95).cdf(lives[3]).iloc[0, 0] == pytest.approx(0.05, abs=0.006)
    new = table.loc["new batch"]
    assert new["wider_prior"] <= new["shelf_life"] < new["narrower_prior"]
    narrow = {k: bd.priors.Normal(0, v.sd / 4) for k, v in fit.record.priors.items() if "sd[" in k}
    refit = bd.ParametricPathModel(priors=narrow).fit(fit.data, **QUIET).shelf_life(lower=95)
    np.testing.assert_allclose(table["narrower_prior"], refit["shelf_life"], rtol=0.08)
    np.testing.assert_allclose(
        table["q1e"][:3], LINE.fit_classical(fit.data).shelf_life(lower=95)["shelf_life"]
    )

    fit.save(tmp_path / "fit.nc")
    for command, output in {"predict": "out.csv", "report": "out.html"}.items():
        assert (
            main([command, str(tmp_path / "fit.nc"), "--lower=95", f"-o{tmp_path / output}"]) == 0
        )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["shelf_life"], lives)
    assert "learnt from 3 batches" in (tmp_path / "out.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_two_limits_need_no_trend_but_a_life_does():
    paths = read(study([0.0] * 4, 0.2, start=2.5))
    fit = LINE.fit(paths, **QUIET)
    both = fit.shelf_life(lower=2, upper=3)["shelf_life"]
    each = [
        fit.shelf_life(**one, level=0.975)["shelf_life"] for one in ({"lower": 2}, {"upper": 3})
    ]
    np.testing.assert_allclose(both, np.minimum(*each))
    with (
        pytest.warns(bd.DataWarning, match="no clear trend"),
        pytest.warns(bd.ExtrapolationWarning),
    ):
        fit.failure_time(2.5 + fit.forecaster.sign)


@pytest.mark.slow
def test_storage_from_accelerated_data():
    celsius = np.repeat([40, 50, 60], 3)
    speeds = np.exp(0.7 * 11604.5 * (1 / 298.15 - 1 / (celsius + 273.15)))
    paths = read(study(-0.05 * speeds, 0.05, celsius=celsius), stress="celsius")
    table = LINE.fit(paths, **QUIET).shelf_life(lower=98, stress=25)
    assert table["shelf_life"].between(0.93 * 40, 1.01 * 40).all()
    assert table["q1e"].isna().all()
    classical = LINE.fit_classical(paths)
    with pytest.raises(bd.DataError, match="0 were kept at 25 celsius"):
        classical.shelf_life(lower=98, stress=25)
    assert list(classical.shelf_life(lower=98, stress=40).index) == ["0", "1", "2"]


def test_bad_questions():
    paths = read(study([-0.2, -0.15, -0.25], 0.1))
    for limits, message in [({}, "needs a limit"), ({"lower": 3, "upper": 2}, "must be below")]:
        with pytest.raises(ValueError, match=message):
            LINE.fit_classical(paths).shelf_life(**limits)
    with pytest.raises(ValueError, match="Q1E fits straight lines"):
        bd.ParametricPathModel("power").fit_classical(paths).shelf_life(lower=95)


def test_a_limit_that_is_never_reached_and_bad_names():
    fit = LINE.fit_classical(read(study([-0.2, -0.22, -0.21], 0.3)))
    table = fit.shelf_life(upper=150)
    assert "over 24,000 month" in table.heading
    assert set(table["limit"]) == {""}
    with pytest.raises(ValueError, match="lower must be one number"):
        fit.shelf_life(lower=[90, 95])
    named = study([-0.2, -0.22, -0.21], 0.3).replace({"batch": {0: "new batch"}})
    with pytest.raises(bd.DataError, match="Rename it"):
        LINE.fit_classical(read(named)).shelf_life(lower=95)
