import dataclasses
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayesdeg as bd
from bayesdeg.numerics.scores import crps
from tests.conftest import QUIET, allow_autocorrelation
from tests.examples import lines

SPEEDS = np.r_[np.linspace(1.1, 2, 11), 0.7]
PATHS, MODEL = lines(SPEEDS), bd.ParametricPathModel()
pytestmark = pytest.mark.filterwarnings("ignore:1 unit .11. never failed")


def run(paths=PATHS, **keywords):
    return bd.backtest(MODEL, paths, 2, at=[0.4, 0.8], folds=2, **QUIET, **keywords)


@pytest.fixture(scope="module")
def serial():
    with pytest.warns(bd.DataWarning, match=r"1 unit \(11\) never failed"):
        return run()


def test_scores_follow_their_definitions(serial):
    rows, summary = serial.predictions.loc[0.8].dropna(), serial.summary().loc[0.8]
    np.testing.assert_allclose(rows["actual"], 1 / SPEEDS[:11], rtol=0.06)
    assert (rows["age"] <= 0.8 * rows["actual"]).all()
    assert summary["median_error"] == pytest.approx(
        np.median(abs(rows["median"] / rows["actual"] - 1))
    )
    assert (summary["units"], serial.never_failed) == (11, ("11",))
    error, coverage, cone = (
        serial.plot(kind, ax=Figure().subplots()) for kind in ("error", "coverage", "alpha_lambda")
    )
    medians = [line.get_ydata()[0] for line in error.lines[5::7]]
    np.testing.assert_allclose(medians, 100 * serial.summary()["median_error"])
    np.testing.assert_allclose(
        coverage.lines[0].get_ydata().astype(float), serial.summary()["coverage"]
    )
    first = serial.predictions.xs("0", level="unit")
    np.testing.assert_allclose(
        cone.lines[0].get_ydata(), first["median"] / first["actual"] - first.index
    )
    normal = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    assert crps(normal, np.ones(1)) == pytest.approx(
        2 * stats.norm.cdf(1) - 1 + 2 * stats.norm.pdf(1) - np.pi**-0.5, abs=1e-3
    )


@pytest.mark.slow
def test_nothing_after_the_cut_off_reaches_a_prediction(serial):
    lives = serial.predictions.loc[0.4, "actual"]
    late = (PATHS.unit_index % 2 == 0) & (PATHS.time > 0.8 * lives.to_numpy()[PATHS.unit_index])
    spoilt = run(
        dataclasses.replace(PATHS, value=PATHS.value + 0.3 * late), lives=lives
    ).predictions
    pd.testing.assert_frame_equal(spoilt.query("fold == 0"), serial.predictions.query("fold == 0"))
    assert not spoilt.query("fold == 1").equals(serial.predictions.query("fold == 1"))


@pytest.mark.slow
def test_threads_do_not_matter(serial):
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(run(executor=executor).predictions, serial.predictions)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::distributed")
@pytest.mark.thorough
@allow_autocorrelation
def test_dask_equals_serial_even_if_a_worker_is_stopped(serial, cracks, tmp_path):
    from distributed import Client, LocalCluster

    from validation.coverage import STUDIES
    from validation.runner import replicate

    model, study = bd.FrailtyModel(transform="log"), STUDIES["ADDT, straight line"]
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**settings, local_directory=tmp_path) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as side,
    ):
        executor = client.get_executor()
        pd.testing.assert_frame_equal(run(executor=executor).predictions, serial.predictions)
        pd.testing.assert_frame_equal(
            replicate("a", study, 2, tmp_path, executor), replicate("b", study, 2, tmp_path)
        )
        running = side.submit(
            model.fit_classical, cracks, bootstrap=600, executor=executor, **QUIET
        )
        while not (busy := [w for w, tasks in client.processing().items() if len(tasks) > 1]):
            assert not running.done()
            time.sleep(0.01)
        next(
            nanny for nanny in cluster.workers.values() if nanny.worker_address == busy[0]
        ).process.process._process.kill()
        pd.testing.assert_frame_equal(
            running.result().summary(),
            model.fit_classical(cracks, bootstrap=600, **QUIET).summary(),
        )


@pytest.mark.slow
def test_general_path_model(cases):
    model, (paths, covariates), _ = cases["general-path"]
    result = bd.backtest(
        model, paths, -0.5, at=0.8, folds=2, covariates=covariates, future=covariates, **QUIET
    )
    assert result.summary()["median_error"].item() < 0.05


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"at": 50}, "fractions of life"),
        ({"at": 0.5, "ages": 1}, "not both"),
        ({"stop": 0.01}, "no reading up to stop"),
        ({"folds": 1}, "folds must"),
        ({"lives": {"x": 1}}, "no unit x"),
        ({"future": {}}, "takes no covariates"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        bd.backtest(MODEL, PATHS, 2, **keywords)


def test_fixed_ages_score_the_survivors_too():
    result = bd.backtest(MODEL, PATHS, 2, ages=[0.3, 0.6], folds=2, level=0.8, **QUIET)
    table, rows = result.summary(), result.predictions.loc[0.6].dropna(subset="median")
    working = (result.predictions.loc[0.6, "actual"] > 0.6).sum()
    assert (list(table["units"]), list(table["censored"])) == ([12, working], [1, 1])
    assert (rows["age"] == 0.6).all()
    # The survivor is rightly expected to outlast its record, and loses nothing.
    assert rows.loc["11", ["p_earlier", "crps", "interval_score"]].max() < 1e-3
    actual, lower, upper = rows.drop("11")[["actual", "lower", "upper"]].to_numpy().T
    misses = (lower - actual).clip(0) + (actual - upper).clip(0)
    np.testing.assert_allclose(rows["interval_score"].drop("11"), upper - lower + 10 * misses)
    calibration = result.calibration()
    assert calibration.at[0.5, 0.6] == pytest.approx(
        (np.sum(rows["actual"] <= rows["median"]) + 0.5) / working
    )
    drawn = result.plot("calibration", ax=Figure().subplots()).lines[1].get_xydata()
    np.testing.assert_allclose(drawn, calibration[0.6].reset_index())


@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_a_stopped_test_sees_nothing_later():
    lives = pd.Series(1 / SPEEDS, PATHS.units)
    spoilt = dataclasses.replace(PATHS, value=PATHS.value + (PATHS.time > 0.45))
    one, other = (
        bd.backtest(MODEL, paths, 2, stop=0.45, lives=lives, **QUIET) for paths in (PATHS, spoilt)
    )
    pd.testing.assert_frame_equal(one.predictions, other.predictions)
    assert one.summary().at[0.45, "units"] == 12
    assert one.summary().at[0.45, "median_error"] < 0.08
