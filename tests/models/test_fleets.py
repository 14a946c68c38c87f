"""Large fleets: pieces, executors, and fewer draws in place of a refusal."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.cli import main
from bayesdeg.core import fleet
from bayesdeg.core.questions import Question
from bayesdeg.numerics import arrays
from tests.examples import paths_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")]

IN_SERVICE = ["frailty", "fpca", "parametric", "process", "general-path", "exposure"]


@pytest.fixture(scope="module")
def cluster():
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        yield client


@pytest.fixture
def small_pieces(monkeypatch):
    def split():
        monkeypatch.setattr(fleet, "chunks", lambda count, _: arrays.chunks(count, 10**7 // count))

    return split


@pytest.mark.parametrize("name", IN_SERVICE)
def test_results_do_not_depend_on_the_workers_and_hardly_on_the_pieces(
    name, cases, fitted, cluster, small_pieces
):
    asked = Question(fitted(name), cases[name][2])
    whole = asked.ask("remaining_life", draws=1000).summary(0.5)
    small_pieces()
    assert len(fleet.unit_pieces(len(whole), 1000)) >= 5
    here, there = (
        asked.ask("remaining_life", draws=1000, executor=executor)
        for executor in (None, cluster.get_executor())
    )
    np.testing.assert_array_equal(here.samples, there.samples)
    pd.testing.assert_frame_equal(here.summary(0.5), whole, rtol=0.15 if name == "exposure" else 0)


@pytest.mark.parametrize("shared", [True, False])
def test_pieces_share_their_weather_only_if_the_units_do(shared, cases, fitted, small_pieces):
    fit, records = fitted("general-path"), cases["covariates"][1][0].only(["UV"])
    future = bd.CovariateModel().fit_classical(records)
    keywords = {"future": future, "shared": shared, "horizon": 400, "draws": 400}
    whole = fit.remaining_life(-1.5, **keywords).samples
    small_pieces()
    pieces = fit.remaining_life(-1.5, **keywords).samples
    assert np.allclose(pieces, whole) == shared
    alike = [np.corrcoef(np.minimum(one, 400).T).mean() for one in (whole, pieces)]
    assert alike[1] == pytest.approx(alike[0], abs=0.05)


@pytest.mark.parametrize("name", IN_SERVICE)
def test_too_large_a_fleet_gets_fewer_draws_and_a_note(name, cases, fitted, monkeypatch):
    asked = Question(fitted(name), cases[name][2])
    usual = asked.ask("remaining_life", draws=1000).summary()["median"]
    monkeypatch.setattr(fleet, "MOST_ELEMENTS", 2 * 300 * len(usual))
    with pytest.warns(UserWarning, match="uses 300 posterior draws"):
        remaining = asked.ask("remaining_life")
    assert len(remaining.samples) == 300
    assert any("300 posterior draws" in note for note in remaining.notes)
    assert remaining.summary()["median"].sum() == pytest.approx(usual.sum(), rel=0.05)


def test_predictive_draws_too_large_for_memory_are_thinned(fitted, monkeypatch):
    fit = fitted("frailty")
    whole = fit.log_likelihood()
    monkeypatch.setattr("bayesdeg.core.fit.MOST_ELEMENTS", whole.size // 10)
    with pytest.warns(UserWarning, match="only 100 draws of each chain"):
        thinned, simulated = fit.log_likelihood(), fit.posterior_predictive()
    assert simulated.shape == thinned.shape == (4, 100, len(fit.data))
    np.testing.assert_allclose(thinned, whole.sel(draw=thinned["draw"]))


def test_long_work_shows_progress_in_a_terminal_alone(fitted, monkeypatch, capsys):
    monkeypatch.setattr(fleet, "_PATIENCE", 0)
    fitted("frailty").remaining_life(4)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fitted("frailty").remaining_life(4)
    assert "Predicting: 100%" in capsys.readouterr().err


@pytest.mark.thorough
def test_the_command_spreads_a_fleet_and_writes_parquet(cluster, tmp_path, capsys):
    paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
    paths.to_frame().to_csv(tmp_path / "test.csv", index=False)
    columns = [f"--{key}={name}" for key, name in paths.provenance.columns.items() if name]
    saved, field = str(tmp_path / "fit.nc"), str(tmp_path / "field.csv")
    fitting = ["fit", "frailty", str(tmp_path / "test.csv"), "-o", saved, "--seed", "1"]
    assert not main([*fitting, *columns, "--method", "laplace"])
    assert "Pareto k" in capsys.readouterr().out
    young = paths_of(np.arange(600), np.full(600, 0.5), np.linspace(1.4, 1.9, 600))
    young.to_frame().set_axis(paths.to_frame().columns, axis=1).to_csv(field, index=False)

    predicting = ["predict", saved, "--threshold", "4", "--units", field, "-o"]
    assert not main([*predicting, str(tmp_path / "here.json")])
    expected = pd.DataFrame(json.loads((tmp_path / "here.json").read_text()))
    for spread in (["--workers", "2"], ["--scheduler", cluster.scheduler.address]):
        assert not main([*predicting, str(tmp_path / "there.parquet"), *spread])
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "there.parquet"), expected)
    assert main([*predicting, str(tmp_path / "no.csv"), "--times", "1", "--workers", "2"]) == 1
    assert "--workers splits units in service" in capsys.readouterr().err
