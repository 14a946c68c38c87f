"""frailty.stan against the model as its documentation states it, written with SciPy."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import make_interp_spline

import bayesdeg as bd
from tests.examples import cracks, problem_of, stan_point


def log_posterior(data, point, values, bend):
    """The density over the model's own parameters, and the Jacobian of Stan's bounds."""
    log_slope, log_frailty = values["log_slope"], values["log_frailty"]
    sigma, spread, roughness = point["sigma"], point["sd_log_frailty"], point["roughness"]
    sd_offset, unit = sum(point["sd_offset"]), data["unit"] - 1

    slopes = np.exp(np.r_[log_slope, log_slope[-1]])
    baseline = make_interp_spline(np.r_[data["knots"], 1e3], slopes, k=1).antiderivative()
    start, sd_start = data["prior_initial_level"] * data["free_start"]
    covariance = sigma**2 * np.eye(len(unit)) + sd_offset**2 * (unit[:, None] == unit) + sd_start**2
    if data["n_steps"]:
        ticks = np.expm1(bend * data["time"]) / np.expm1(bend)
        covariance += (
            point["sd_residual"][0] ** 2 * np.minimum.outer(ticks, ticks) * (unit[:, None] == unit)
        )
    mean = start + baseline(np.exp(log_frailty)[unit] * data["time"])
    total = data["use_likelihood"] * stats.multivariate_normal.logpdf(
        data["level"], mean, covariance
    )

    # The contrasts of the log frailties have one density, and their mean, with the slope, another.
    contrasts = np.diff(np.eye(len(log_frailty)), axis=0)
    total += stats.multivariate_normal.logpdf(
        contrasts @ log_frailty, cov=spread**2 * contrasts @ contrasts.T
    )
    total += stats.norm.logpdf(np.diff(log_slope), 0, roughness).sum()
    median, sd_log = data["prior_rate"]
    average = baseline(data["knots"][-1]) / data["knots"][-1]
    total += stats.norm.logpdf(
        log_frailty.mean() + np.log(average),
        np.log(median),
        np.hypot(sd_log, spread / np.sqrt(len(log_frailty))),
    )
    median, sd_log = data["prior_roughness"]
    total += stats.lognorm.logpdf(roughness, sd_log, scale=median)
    for name in ("sigma", "sd_log_frailty", "sd_offset", "sd_residual"):
        centre, sd, is_log = data[f"prior_{name}"]
        prior = stats.lognorm(sd, scale=np.exp(centre)) if is_log else stats.norm(centre, sd)
        total += prior.logpdf(point[name]).sum()
    # A soft-positive scale s has the slope 1 - exp(-s / knee), times a constant.
    scales = np.r_[sigma - data["min_sigma"], point["sd_offset"], point["sd_residual"]]
    return total + np.log([roughness, spread, *-np.expm1(-scales / data["knee"])]).sum()


def log_change_of_coordinates(data, point):
    """Map the raw coordinates to the model's, and one standard normal that is left over."""
    axes = data["slope_axes"]
    noise = point["sigma"] ** 2 + sum(point["sd_residual"]) ** 2 / max(data["n_steps"], 1)
    prior = np.vstack(
        [np.diff(axes, axis=0) / point["roughness"], axes.mean(axis=0) / data["rate_width"]]
    )
    slope_sd = (data["slope_weight"] / noise + (prior**2).sum(axis=0)) ** -0.5
    sd = (data["frailty_weight"] / noise + point["sd_log_frailty"] ** -2) ** -0.5
    spare = data["anchor_share"] * sd / np.linalg.norm(data["anchor_share"] * sd)
    matrix = np.vstack([np.diff(np.diag(sd), axis=0), spare])
    volume = np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(data["slope_axes"] * slope_sd)[1]
    return volume + stats.norm.logpdf(spare @ point["frailty_raw"])


@pytest.mark.parametrize(
    ("use_likelihood", "residual"), [(True, "white"), (True, "brownian"), (False, "white")]
)
@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize("exact_start", [False, True])
def test_density_equals_scipy_up_to_a_constant(exact_start, offset, use_likelihood, residual):
    paths = cracks() if exact_start else bd.datasets.simulate_frailty(units=6, seed=0).paths
    priors = {"sigma": bd.priors.Normal(0.05, 0.1), "rate": bd.priors.LogNormal(3, 0.7)}
    priors["sd_log_frailty"] = bd.priors.LogNormal(0.3, 0.4)
    problem = problem_of(
        bd.FrailtyModel(offset=offset, residual=residual, priors=priors),
        paths,
        use_likelihood=use_likelihood,
    )
    data, stan, ours = problem.stan_data, [], []
    assert data["free_start"] != exact_start
    for seed in range(5):
        point, density, values = stan_point(problem, seed)
        point |= {name: values.get(name, []) for name in ("sigma", "sd_offset", "sd_residual")}
        stan.append(density)
        ours.append(
            log_posterior(data, point, values, float(problem.context.constants.get("bend", 0)))
            + log_change_of_coordinates(data, point)
        )
        assert data["anchor_share"] @ values["log_frailty"] == pytest.approx(data["anchor"])
    assert np.ptp(stan) > 1
    np.testing.assert_allclose(np.diff(stan), np.diff(ours), atol=1e-6)
