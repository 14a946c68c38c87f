import numpy as np
import pytest
from scipy import stats

import bayesdeg as bd
from bayesdeg.numerics.formulas import TERMS
from tests.conftest import QUIET, thorough
from tests.examples import changed, likelihood_changes, lines, problem_of


def formula(path, transform, start, b, c, time):
    """The documented paths, on the transformed scale, for data that end at time 1."""
    if path in ("linear", "power"):
        return start + (b * time if path == "linear" else np.exp(b) * time ** np.exp(c))
    growth = (
        np.exp(np.exp(b) * time)
        if path == "exponential"
        else (1 - c * np.exp(b) * time) ** (-1 / c)
    )
    return start + np.log(growth) if transform else start * growth


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("path", TERMS)
def test_density_equals_scipy_and_the_needed_rate_inverts_the_path(path, transform):
    model, paths = bd.ParametricPathModel(path, transform=transform), lines([1, 1.2, 1.5, 2])
    scales = model._scale(paths)[1].scales
    level = np.log(paths.value) if transform else paths.value
    shift, factor = scales.shift, scales.factor

    def expected(point, values):
        scaled = np.array(values["coefficient"])[paths.unit_index].T
        own = (shift + factor * scaled.T).T
        mean = formula(path, transform, own[0], own[1], own[-1], paths.time)
        np.testing.assert_allclose(
            scales.formula.needed(scaled, paths.time, scales.formula(scaled, paths.time)),
            scaled[1],
            atol=1e-4,
        )
        return stats.norm.logpdf(level, mean, scales.span * point["sigma"]).sum()

    np.testing.assert_allclose(*likelihood_changes(problem_of(model, paths), expected), atol=0.01)


def test_cdf_equals_simulation_and_new_units_equal_fitted_ones(fitted):
    fit = fitted("parametric")
    shared, rng = fit.law, np.random.default_rng(0)
    shift, factor = shared.scales.shift, shared.scales.factor
    log_rate, exponent = (
        shift
        + factor
        * (shared.mean + np.einsum("dkl,ndl->ndk", shared.root, rng.standard_normal((50, 4000, 2))))
    ).T
    lives = (1 - (1.6 / 0.9) ** -exponent) / (exponent * np.exp(log_rate))
    np.testing.assert_allclose(
        fit.failure_time(1.6).cdf(np.quantile(lives, [0.1, 0.5, 0.9]))["estimate"],
        [0.1, 0.5, 0.9],
        atol=0.01,
    )
    own, new = (
        fit.remaining_life(1.6, units).summary().loc["15":, ["median", "lower", "upper"]]
        for units in (None, fit.data)
    )
    np.testing.assert_allclose(new, own, atol=0.0012)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["linear", thorough("power")])
def test_falling_paths_in_other_units(path):
    paths, model = lines(np.linspace(0.8, 1.4, 8)), bd.ParametricPathModel(path)
    one, other = model.fit(paths, **QUIET), model.fit(changed(paths, 1e4, -1e-3), **QUIET)
    np.testing.assert_allclose(
        other.failure_time(-2e-3).quantile(0.5) / 1e4, one.failure_time(2).quantile(0.5), rtol=0.03
    )
    assert one.failure_time(2).quantile(0.5).iloc[0, 0] == pytest.approx(1 / 1.1, rel=0.05)


def test_a_percentage_of_a_level_that_was_never_read_warns():
    paths = lines(np.linspace(1, 2, 8))
    fit = bd.ParametricPathModel().fit_classical(paths.keep(paths.time > 0.35))
    with pytest.warns(bd.ExtrapolationWarning, match="begin at 0.4 time.* behind 200%"):
        fit.failure_time("200%")
    assert not fit.failure_time(2).notes
