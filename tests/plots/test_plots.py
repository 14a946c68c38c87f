import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from tests.conftest import allow_autocorrelation


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.canvas.draw()


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return found.get_xydata()


def test_readings_on_a_figure_of_their_own(cracks):
    ax = cracks.plot(1.6)
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines)) == ("megacycles", "inches", 22)
    pyplot.close(ax.figure)


def test_fitted_paths_with_a_moving_threshold(crack_fit, ax):
    assert crack_fit.plot(lambda time: 1.7 - time, ax=ax) is ax
    np.testing.assert_allclose(line(ax, "threshold").sum(axis=1), 1.7)
    assert line(ax, "fitted path")[-1] == pytest.approx([0.09, 1.64], abs=0.02)
    assert len(ax.collections) == 21 + 1


def test_readings_collapse_onto_the_baseline(offset_fit, ax):
    offset_fit.plot_baseline(ax=ax)
    clock, value = ax.collections[-1].get_offsets().T
    assert np.std(value - np.interp(clock, *line(ax, "baseline").T)) < 0.11


@allow_autocorrelation
def test_reliability_draws_the_users_table(crack_fit, ax):
    life = crack_fit.failure_time(1.6)
    times, drawn = line(life.plot("reliability", ax=ax), "posterior mean")[::20].T
    np.testing.assert_allclose(drawn, life.reliability(times)["estimate"])
    assert drawn[-1] < 0.01


@allow_autocorrelation
def test_remaining_life_says_what_it_leaves_out(crack_fit, ax):
    crack_fit.remaining_life(1.5).plot(most=3, ax=ax)
    assert len(ax.get_yticklabels()) == 3
    assert "already failed and" in ax.get_title("right")


@pytest.mark.parametrize(("threshold", "arrows"), [(1.0, False), (1.75, True)])
@allow_autocorrelation
def test_remaining_life_with_no_survivor_or_open_ends(crack_fit, ax, threshold, arrows):
    crack_fit.remaining_life(threshold, horizon=1e-4).plot(ax=ax)
    assert ("beyond the horizon" in ax.get_xlabel()) == arrows


def test_predictive_check_shows_every_reading(crack_fit, ax):
    crack_fit.plot_predictive(level=0.5, ax=ax)
    inside, outside = (len(points.get_xdata()) for points in ax.lines)
    assert inside + outside == 241
    assert 0.4 < inside / 241 < 0.7


def test_residuals_draw_the_users_table(crack_fit, ax):
    drawn = np.hstack([path.get_ydata() for path in crack_fit.plot_residuals(ax=ax).lines[1:]])
    np.testing.assert_array_equal(drawn, crack_fit.residuals()["residual"])


@pytest.mark.parametrize("kind", ["fitted", "estimated"])
@pytest.mark.parametrize(
    ("name", "plot", "table", "arguments"),
    [
        ("fpca", "plot_mean", "mean", ()),
        ("general-path", "plot_effect", "effect", ("UV",)),
    ],
)
def test_line_and_band_are_the_users_table(kind, name, plot, table, arguments, request, ax):
    fit = request.getfixturevalue(kind)(name)
    getattr(fit, plot)(*arguments, level=0.8, ax=ax)
    expected = getattr(fit, table)(*arguments, level=0.8)
    (drawn,) = [one for one in ax.lines if one.get_label().endswith("80% band")]
    np.testing.assert_allclose(drawn.get_xydata(), expected["estimate"].reset_index())
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(outline) == set(expected[["lower", "upper"]].to_numpy().ravel())


def test_a_classical_plot_without_a_bootstrap_claims_no_band(cases, ax):
    model, data, _ = cases["addt"]
    fit = model.fit_classical(*data)
    fit.plot_life("70%", stress=30, ax=ax)
    assert ax.get_legend_handles_labels()[1] == ["estimate"]
    assert line(ax, "estimate")[0, 1] == pytest.approx(
        fit.mttf("70%", stress=30)["estimate"].item()
    )


def test_shares_of_variance(fitted, ax):
    table = fitted("fpca").variance_explained()
    drawn = fitted("fpca").plot_variance(ax=ax).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, table["estimate"])


def test_normal_quantiles_of_the_covariates_residuals(fitted, ax):
    fit = fitted("covariates")
    np.testing.assert_allclose(line(fit.plot_qq(ax=ax), "UV")[:, 1], np.sort(fit.residuals()["UV"]))


def test_expected_beside_observed_failures(fitted, ax):
    fit = fitted("general-path")
    table = fit.expected_failures(-1.0)
    fit.plot_expected_failures(-1.0, ax=ax)
    np.testing.assert_allclose(line(ax, "expected")[:, 1], table["expected"])
    np.testing.assert_allclose(line(ax, "observed")[:, 1], table["observed"])


def test_cox_snell_residuals_follow_the_diagonal(fitted, ax):
    fit = fitted("exposure")
    hazard, cumulative = line(fit.plot_residuals(ax=ax), "failures").T
    np.testing.assert_allclose(hazard, np.sort(fit.residuals().query("failed")["hazard"]))
    np.testing.assert_allclose(cumulative[hazard < 0.3], hazard[hazard < 0.3], atol=0.06)


@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_a_fan_that_runs_away_leaves_the_readings_in_view(fitted, ax):
    fitted("state-space").plot_unit("3", 5, until=8, draws=100, ax=ax)
    assert ax.dataLim.y1 > 100 > 10 > ax.get_ylim()[1] > 5
