"""Labelled draws, and what Jupyter shows."""

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")


def test_draws_give_the_tables_and_arviz_takes_them(fitted):
    import arviz

    fit = fitted("frailty")
    life, remaining = fit.failure_time(4), fit.remaining_life(6)
    draws, left = life.to_xarray(times=[1.0, 1.5], p=0.2), remaining.to_xarray()
    over = ("chain", "draw")
    np.testing.assert_allclose(draws["cdf"].mean(over), life.cdf([1, 1.5])["estimate"])
    np.testing.assert_allclose(
        draws["life"].median(over), life.quantile(0.2)["estimate"], rtol=1e-3
    )
    medians = left["remaining_life"].median(over).to_series()
    np.testing.assert_allclose(medians, remaining.summary().loc[medians.index, "median"], rtol=1e-3)
    assert "life[0.2]" in arviz.summary(draws, kind="stats").index
    assert len(arviz.summary(left, kind="stats")) == len(fit.data.units)


def test_a_classical_life_gives_its_replicates(estimated):
    assert estimated("frailty").failure_time(4).to_xarray().sizes == {
        "chain": 1,
        "draw": 40,
        "p": 2,
    }


@pytest.mark.parametrize("name", MODELS)
def test_all_data_show_as_a_short_table(name, cases):
    for data in cases[name][1]:
        page = data._repr_html_()
        assert f"<strong>{type(data).__name__}: " in page
        assert 3 < page.count("<tr") < 12


def test_what_is_shown_is_escaped():
    table = {"id": np.repeat(["<b>", "x", "y"], 3), "<i>": [1, 2, 3] * 3}
    table["v"] = [1, 2.1, 3, 1.2, 2.3, 3.6, 0.9, 1.7, 2.7]
    paths = bd.read_paths(pd.DataFrame(table), unit="id", time="<i>", value="v")
    fit = bd.ParametricPathModel().fit_classical(paths)
    for shown in (paths, fit, fit.failure_time(5), fit.remaining_life(5)):
        page = shown._repr_html_()
        assert "<table" in page
        assert "<i>" not in page
        assert "<b>" not in page
