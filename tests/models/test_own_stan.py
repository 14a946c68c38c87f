"""A model's Stan program in the user's hands, and a model class of their own."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import stanli

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from tests.conftest import QUIET
from tests.examples import levelling_paths, lines, run_python

PATHS = lines(np.linspace(0.8, 1.4, 12))


@pytest.mark.parametrize("name", [name for name, flags in MODELS.items() if flags.is_single])
def test_code_and_data_stand_alone(name, cases):
    model, data, _ = cases[name]
    code, values = model.stan_code(), json.loads(json.dumps(model.stan_data(*data)))
    assert "#include" not in code
    assert stanli.Model(stan_code=code, data=values) is not None


@pytest.mark.cmdstan
@pytest.mark.parametrize("path", ["linear", "a + b * t ** c"])
def test_they_run_in_plain_cmdstanpy(path, tmp_path):
    import cmdstanpy

    model, file = bd.ParametricPathModel(path), tmp_path / "mine.stan"
    file.write_text(model.stan_code())
    run = cmdstanpy.CmdStanModel(stan_file=file).sample(model.stan_data(PATHS), chains=2, seed=1)
    sigma = np.median(run.stan_variable("sigma")) * np.ptp(PATHS.value)
    assert sigma == pytest.approx(
        model.fit(PATHS, **QUIET).summary().loc["sigma", "estimate"], rel=0.03
    )


def test_a_mixture_has_no_one_program():
    with pytest.raises(ValueError, match="several programs"):
        bd.AutoModel().stan_code()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_an_edited_program_runs_and_is_kept(method, tmp_path):
    model, file = bd.ParametricPathModel(), tmp_path / "mine.stan"
    code = model.stan_code().replace("parameters {", "parameters {\n  real extra;", 1)
    code = code.replace(
        "\nmodel {", "\nmodel {\n  extra ~ normal(7, 0.1);\n means[2] ~ normal(0.7, 0.01);"
    )
    file.write_text(code)
    with pytest.warns(UserWarning, match="own law"):
        fit = model.fit(PATHS, program=file, method=method, **QUIET)
    estimates = fit.summary()["estimate"]
    assert estimates["extra"] == pytest.approx(7, abs=0.03)
    assert estimates["mean[rate]"] == pytest.approx(0.7 * np.ptp(PATHS.value), rel=0.02)
    fit.save(tmp_path / "fit.nc")
    file.unlink()
    again = bd.load(tmp_path / "fit.nc")
    assert again.program == code
    assert "own law" in repr(again)


def test_a_program_that_lacks_outputs_or_does_not_compile(tmp_path):
    model, file = bd.ParametricPathModel("levelling"), tmp_path / "mine.stan"
    file.write_text(model.stan_code().replace("sds", "spreads").replace("sigma", "noise"))
    with pytest.raises(bd.EngineError, match=r"mine\.stan does not compile"):
        model.fit(levelling_paths(), program=file)
    file.write_text(model.stan_code().replace("sds", "spreads").replace("coefficient", "own"))
    with pytest.raises(ValueError, match=r"lacks outputs .*: coefficient(,| and) sds"):
        model.fit(levelling_paths(), program=file)


@dataclass(frozen=True)
class Mine(bd.ParametricPathModel):
    """A user's subclass."""


@pytest.mark.slow
def test_a_saved_fit_of_a_subclass(tmp_path):
    Mine().fit(PATHS, **QUIET).save(tmp_path / "fit.nc")
    assert type(bd.load(tmp_path / "fit.nc").model) is Mine
    code = "import bayesdeg as bd\ntry: bd.load('fit.nc')\nexcept bd.DataError as e: print(e)"
    said = run_python(code, cwd=tmp_path)[0]
    assert "Import or define that class" in said
    assert "pgrade" not in said
