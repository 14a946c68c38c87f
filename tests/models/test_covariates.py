import numpy as np
import pandas as pd
import pytest
from scipy import linalg, signal, stats

import bayesdeg as bd
from bayesdeg.engine import Job, sample
from bayesdeg.models.covariates.problem import series_of
from bayesdeg.numerics.autoregression import seasonal_basis
from tests.conftest import QUIET
from tests.examples import likelihood_changes, problem_of, small_weather


def error_covariance(phi, root, series):
    """The dense covariance of all records' errors. Runs are independent."""
    lags, width = len(phi), len(root)
    step = np.vstack([np.hstack([*phi, 0 * root]), np.eye(lags * width, (lags + 1) * width)])
    stationary = linalg.solve_discrete_lyapunov(step, np.pad(root @ root.T, (0, lags * width)))
    by_lag = [
        (np.linalg.matrix_power(step, h) @ stationary)[:width, :width]
        for h in range(series.run_length.max() + 1)
    ]
    lengths = np.diff(np.r_[np.flatnonzero(series.run_length == 0), len(series.time)])
    return linalg.block_diag(
        *(
            np.block(
                [[by_lag[i - j] if i >= j else by_lag[j - i].T for j in range(n)] for i in range(n)]
            )
            for n in lengths
        )
    )


@pytest.mark.parametrize(
    ("units", "lags", "varying"), [(1, 0, []), (1, 3, ["UV"]), (4, 2, []), (4, 1, ["RH"])]
)
def test_density_equals_a_dense_normal(units, lags, varying):
    records = small_weather(units, 60 // units)
    problem = problem_of(
        bd.CovariateModel(period=20, lags=lags, seasonal_variance=varying), records
    )
    series, x = series_of(records, None), stats.zscore(records.values)
    basis = seasonal_basis(series.time, 20, False, 0)
    same = series.unit_index[:, None] == series.unit_index

    def expected(point, values):
        root, *phi = np.hsplit(np.reshape(values["predictors"], (2 * lags + 2, -1))[-2:], lags + 1)
        swing = (
            np.reshape(values["swing"], (2, 1)) @ problem.stan_data["varying"]
            if varying
            else np.zeros((2, 2))
        )
        scale = (1 + basis[:, 1:3] @ swing).ravel()
        covariance = error_covariance(phi, root, series) * np.outer(scale, scale)
        if units > 1:
            covariance += np.kron(same, np.diag(point["sd_level"] ** 2))
        return stats.multivariate_normal.logpdf(
            (x - basis @ values["coefficient"]).ravel(), cov=covariance
        )

    np.testing.assert_allclose(*likelihood_changes(problem, expected), atol=1e-5)


@pytest.mark.slow
def test_log_likelihood_and_forecast_equal_a_dense_normal():
    model = bd.CovariateModel(period=20, lags=2, seasonal_variance=["UV"], trend=True)
    fit = model.fit(small_weather(days=120), **QUIET)
    process, series = fit.law.take(slice(1)), fit._series
    mean, scale = (part[0].T.ravel() for part in process.seasons(series.time))
    covariance = error_covariance(
        process.parameters.phi[0], process.parameters.root[0], series
    ) * np.outer(scale, scale)
    expected = stats.multivariate_normal.logpdf(series.values.ravel(), mean, covariance)
    assert fit.log_likelihood()[0, 0].sum().item() == pytest.approx(expected)

    whole = fit.law
    mean, scale = whole.seasons(series.time[-1] + np.array([1, 0, -1]))
    errors = (series.values[[-1, -2]].T - mean[..., 1:]) / scale[..., 1:]
    next_day = mean[..., 0] + scale[..., 0] * np.einsum(
        "dlkj,djl->dk", whole.parameters.phi, errors
    )
    drawn = fit.simulate(1, draws=4000)[:, 0]
    np.testing.assert_allclose(
        drawn.mean("draw"), next_day.mean(axis=0), atol=4 * drawn.std("draw").max() / 4000**0.5
    )


@pytest.mark.slow
def test_units_keep_their_own_levels():
    records = bd.datasets.simulate_exposure(units=150, mu=9, seed=1).covariates
    fit = bd.CovariateModel().fit(records, **QUIET)
    table = fit.summary(0.999)
    for name, truth in {
        "sd_level[usage]": 0.6,
        "phi[1, usage, usage]": 0.7,
        "sigma[usage]": 0.3,
    }.items():
        assert table.at[name, "lower"] < truth < table.at[name, "upper"]
    means = records.to_frame().groupby("unit")["usage"].mean()
    late = fit.simulate(30, unit=means.idxmax())[:, -1]
    assert late.mean() == pytest.approx(means.max(), rel=0.2)
    assert fit.simulate(1).std() == pytest.approx(np.hypot(0.6, 0.3 / 0.51**0.5), rel=0.15)


def test_residuals_are_white_and_replicates_are_like_the_records(fitted):
    fit = fitted("covariates")
    np.testing.assert_allclose(fit.residuals().std(), 1, atol=0.05)
    assert fit.residual_acf(5).abs().max().max() < 0.2
    spread = fit.posterior_predictive().std("record").mean(["chain", "draw"])
    np.testing.assert_allclose(spread, fit.data.values.std(axis=0), rtol=0.1)


@pytest.mark.parametrize(
    ("settings", "x", "message"),
    [
        ({}, np.ones(30), "never changes"),
        ({"lags": 28}, np.sin(np.arange(30)), "more records or fewer lags"),
        ({"period": 2}, np.sin(np.arange(30)), "cannot be seen"),
        ({"period": 9, "seasonal_variance": ["y"]}, np.sin(np.arange(30)), "no column 'y'"),
    ],
)
def test_series_that_cannot_be_fitted(settings, x, message):
    records = bd.read_covariates(pd.DataFrame({"t": range(30), "x": x}), time="t", columns="x")
    with pytest.raises(bd.DataError, match=message):
        bd.CovariateModel(**settings).fit(records)


def test_frequent_gaps_warn_if_the_process_remembers_across_them():
    def problem(phi):
        x = signal.lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=700))
        table = pd.DataFrame({"day": range(700), "x": x}).query("day % 7 < 5")
        records = bd.read_covariates(table, time="day", columns="x")
        return problem_of(bd.CovariateModel(), records)

    problem(0.4)
    with pytest.warns(bd.DataWarning, match="99 gaps"):
        problem(0.95)


def test_levels_from_units_sums_equal_those_from_their_records():
    fit = bd.CovariateModel(period=20, lags=2).fit_classical(small_weather(units=3)).point
    process, series = fit.law.take(np.arange(2)), fit._series
    for quick, plain in zip(process.steady_evidence(series), process.evidence(series), strict=True):
        np.testing.assert_allclose(quick, plain)


@pytest.mark.slow
def test_the_prior_is_on_the_process_although_its_innovations_are_sampled():
    records = small_weather()
    problem = problem_of(bd.CovariateModel(lags=2), records, use_likelihood=False)
    job = Job(
        "covariates",
        problem.stan_data | {"by_innovation": 1},
        [problem.start(np.random.default_rng(0))] * 4,
        1,
        2000,
        500,
        0.9,
    )
    root = sample(job).variables["predictors"][..., :2, :2].reshape(-1, 2, 2)
    sd = np.linalg.norm(root, axis=2)
    for draws, prior in [
        (sd[:, 0], stats.halfnorm(0, 1.5)),
        (sd[:, 1], stats.halfnorm(0, 1.5)),
        (root[:, 1, 0] / sd[:, 1], stats.uniform(-1, 2)),
    ]:
        assert stats.kstest(draws, prior.cdf)[0] < 0.04


@pytest.mark.slow
def test_a_slow_process_samples_cleanly():
    shocks = np.random.default_rng(0).normal(size=(800, 2)) @ [[1, 0.9], [0, 0.4]]
    table = pd.DataFrame(signal.lfilter([1], [1, -0.97], shocks, axis=0)[300:], columns=["a", "b"])
    records = bd.read_covariates(table.assign(hour=table.index), time="hour", columns=["a", "b"])
    assert bd.CovariateModel().fit(records, **QUIET).diagnostics.ok
