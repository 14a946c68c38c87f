"""What all models promise."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from bayesdeg.core.inference_data import import_arviz
from tests.conftest import QUIET
from tests.examples import run_python

every_model = pytest.mark.parametrize("name", MODELS)


@every_model
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_the_fit_and_replicates_cover_the_data(name, fitted):
    idata, arviz = fitted(name).idata, import_arviz()
    assert np.isfinite(arviz.loo(idata, pointwise=True).se)
    if name != "auto":  # whose members have the parameters
        assert np.isfinite(idata["log_prior"]["sigma" if name != "covariates" else "sd"]).all()
    observed, replicated = idata["observed_data"]["y"], idata["posterior_predictive"]["y"]
    if name == "signals":  # whose running units have no life to cover
        failed = (idata["constant_data"]["y"] == 1).values
        observed, replicated = observed[failed], replicated[..., failed]
    if name == "exposure":  # as many simulated lives end early as real ones did
        survived = idata["constant_data"]["y"] == 0
        assert (
            0.5
            < (replicated < observed).where(survived).sum("unit").mean() / (~survived).sum()
            < 1.3
        )
    else:
        lower, upper = replicated.quantile([0.1, 0.9], ("chain", "draw")).values
        most = 0.97 if name == "auto" else 0.93  # a mixture also spans its members' disagreement
        assert 0.72 < np.mean((lower < observed.values) & (observed.values < upper)) < most


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("auto", "signals")])
@pytest.mark.slow
def test_prior_predictive_follows_a_users_prior(name, cases):
    model, data, _ = cases[name]
    parameter, prior = (
        ("sd[UV]", bd.priors.Normal(9, 1))
        if name == "covariates"
        else ("sigma", bd.priors.Normal(0.05, 0.004))
    )
    if name in ("exposure", "process", "state-space"):
        prior = bd.priors.LogNormal(0.05, 0.08)
    model = type(model)(**model.encode() | {"priors": {parameter: prior}})
    fit = model.prior_predictive(*data, **QUIET)
    assert fit.summary().at[parameter, "estimate"] == pytest.approx(
        9 if name == "covariates" else 0.05, rel=0.02
    )
    assert fit.prior_summary().at[parameter, "source"] == "user"
    assert set(fit.idata["prior_predictive"]["y"].dims) > {"chain", "draw"}
    if name not in ("covariates", "exposure"):
        ax = fit.plot_predictive(level=0.8, ax=Figure().subplots())
        bars = np.array(ax.collections[0].get_segments())[:, :, 1]
        expected = fit.posterior_predictive().quantile([0.1, 0.9], ("chain", "draw")).T
        np.testing.assert_allclose(bars.clip(*ax.get_ylim()), expected.clip(*ax.get_ylim()))


def test_priors_of_elements_that_the_data_lack_are_refused(cases):
    model = bd.CumulativeExposureModel(priors={"beta[load]": bd.priors.Normal(0, 1)})
    with pytest.raises(ValueError, match=r"no prior named 'beta\[load\]'.*'beta\[usage\]'"):
        model.fit(*cases["exposure"][1])


@pytest.mark.slow
def test_arviz_loads_where_no_cache_folder_can_be_made(tmp_path):
    (tmp_path / "file").touch()
    code = "from bayesdeg.core.inference_data import import_arviz; print(import_arviz().__name__)"
    assert run_python(code, XDG_CACHE_HOME=tmp_path / "file" / "cache")[0] == "arviz\n"


def test_huge_arrays_are_left_out_of_idata(fitted, monkeypatch):
    fit = fitted("addt")
    monkeypatch.setattr("bayesdeg.core.inference_data._MOST_BYTES", 1000)
    with pytest.warns(UserWarning, match="idata leaves out"):
        assert "log_likelihood" not in type(fit)(fit.model, fit.record).idata


@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
@pytest.mark.parametrize("name", ["frailty", "general-path", "exposure"])
def test_only_an_answer_that_is_itself_too_large_is_refused(name, cases, fitted, monkeypatch):
    fit, keywords = fitted(name), cases[name][2]
    life, remaining = fit.failure_time(**keywords), fit.remaining_life(**keywords)
    monkeypatch.setattr("bayesdeg.numerics.arrays.MOST_ELEMENTS", 5000)
    assert len(life.cdf(np.linspace(0, 1, 600))) == 600
    with pytest.raises(ValueError, match=r"GB of memory\. .* fewer"):
        remaining.cdf(np.linspace(0, 1, 1000))
