import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure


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


def test_reliability_draws_the_users_table(crack_fit, ax):
    life = crack_fit.failure_time(1.6)
    times, drawn = line(life.plot("reliability", ax=ax), "posterior mean")[::20].T
    np.testing.assert_allclose(drawn, life.reliability(times)["estimate"])
    assert drawn[-1] < 0.01


def test_remaining_life_says_what_it_leaves_out(crack_fit, ax):
    crack_fit.remaining_life(1.5).plot(most=3, ax=ax)
    assert len(ax.get_yticklabels()) == 3
    assert "already failed and" in ax.get_title("right")


@pytest.mark.parametrize(("threshold", "arrows"), [(1.0, False), (1.75, True)])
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
