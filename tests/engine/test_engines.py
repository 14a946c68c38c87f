"""Both engines, for real. ``make test-cmdstan`` runs the CmdStan cases."""

import dataclasses
import importlib
import os
import re
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayesdeg as bd
from bayesdeg.cli import main
from bayesdeg.core.diagnostics import mixing
from bayesdeg.core.sampling import check_options, solve
from bayesdeg.engine import ENGINES
from bayesdeg.engine.interface import program_folder, program_names
from tests.conftest import thorough
from tests.examples import PROBLEMS, lines, problem_of, run_python, start_python
from tests.models import test_censored as censored
from tests.models.test_groups import lots, read

CMDSTAN = pytest.mark.cmdstan
each_engine = pytest.mark.parametrize("engine", ["stanli", pytest.param("cmdstan", marks=CMDSTAN)])
pytestmark = pytest.mark.slow

FIT = """
import bayesdeg as bd
paths = bd.datasets.simulate_frailty(units=5, seed=1).paths
fit = bd.FrailtyModel().fit(paths, seed=1, {})
"""


def test_every_program_has_an_example():
    assert sorted(PROBLEMS) == program_names()


# The branches of those programs that their examples do not reach.
BRANCHES = {
    "pooled": lambda: problem_of(bd.ParametricPathModel("power"), read(lots(6, 4))),
    "censored_paths": lambda: problem_of(
        bd.ParametricPathModel(), censored.read(censored.impurities())
    ),
    "censored_batches": lambda: problem_of(
        bd.ADDTModel(path="sqrt", transform="log"), censored.ageing()
    ),
}


@pytest.mark.parametrize(
    "program", [pytest.param(name, marks=CMDSTAN) for name in PROBLEMS | BRANCHES]
)
def test_engines_agree_within_monte_carlo_error(program):
    problem = (PROBLEMS | BRANCHES)[program]()
    # Capped weights leave the draws near their proposal, which another seed would change.
    seeds = (0, 0) if problem.is_nonsmooth else (0, 1)
    one, other = (
        solve(problem, check_options({"seed": seed, "engine": engine, "progress": False}))
        for seed, engine in zip(seeds, ENGINES, strict=True)
    )
    assert (one.run["engine"], other.run["engine"]) == ("cmdstan", "stanli")
    for group in ("posterior", "sample_stats"):
        xr.testing.assert_identical(*(xr.zeros_like(getattr(r, group)) for r in (one, other)))
    for name in [*one.posterior, "lp"]:
        a, b = (
            r.posterior.get(name, r.sample_stats["lp"]).values.reshape(4, 1000, -1)
            for r in (one, other)
        )
        free = np.ptp(a, axis=(0, 1)) > 0
        # Compare the share below a few quantiles, whose error is known however skewed the draws.
        for p in (0.1, 0.5, 0.9):
            share = (b < np.quantile(a, p, axis=(0, 1))).mean(axis=(0, 1))
            error = np.sqrt(p * (1 - p) * (1 / mixing(a)[0] + 1 / mixing(b)[0]))
            assert (np.abs(share - p) < 5 * error)[free].all(), name


@pytest.mark.parametrize("program", [pytest.param(name, marks=CMDSTAN) for name in PROBLEMS])
def test_engines_weight_the_laplace_approximation_alike(program):
    options = {"seed": 1, "method": "laplace", "progress": False}
    one, other = (
        solve(PROBLEMS[program](), check_options(options | {"engine": engine}))
        for engine in ENGINES
    )
    assert (one.run["engine"], other.run["engine"]) == ("cmdstan", "stanli")
    assert one.run["pareto_k"] == pytest.approx(other.run["pareto_k"], abs=1e-3)
    xr.testing.assert_allclose(one.posterior.mean(), other.posterior.mean(), rtol=1e-3)


def test_one_chain_gives_the_same_draws_in_any_thread():
    code = FIT.format("chains=1, engine='stanli', progress=False")
    code += """
from concurrent.futures import ThreadPoolExecutor
again = ThreadPoolExecutor().submit(fit.model.fit, paths, seed=1, chains=1, engine='stanli')
assert again.result().summary().equals(fit.summary())
"""
    run_python(code)  # in a process of its own, since a failure is a crash


@each_engine
def test_failure_in_stan_is_an_engine_error(engine):
    problem = PROBLEMS["frailty"]()
    broken = dataclasses.replace(problem, stan_data=problem.stan_data | {"min_sigma": -1})
    with pytest.raises(bd.EngineError, match="min_sigma"):
        solve(broken, check_options({"engine": engine, "progress": False}))


@each_engine
def test_progress_bar_goes_to_standard_error_and_ends_full(engine, capfd, monkeypatch):
    model, paths, before = bd.FrailtyModel(), lines([1, 1.2, 1.4, 1.6]), dict(os.environ)
    model.fit(paths, seed=1, engine=engine, progress=False)  # compiles
    model.fit(paths, seed=1, engine=engine)
    assert capfd.readouterr() == ("", "")  # a log or a pipe gets no bar
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit = model.fit(paths, seed=1, engine=engine)
    out, err = capfd.readouterr()
    assert (fit.engine, out) == (engine, "")
    assert "Sampling: 100%" in err
    assert dict(os.environ) == before


@each_engine
def test_two_silent_fits_from_a_read_only_awkward_path_on_a_cold_cache(engine, tmp_path):
    root = tmp_path / "Zoë's café files"
    site, scratch, work = (root / name for name in ("site packages", "tmp", "work"))
    package = site / "bayesdeg"
    shutil.copytree(Path(bd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(program_folder(), package / "stan_models", dirs_exist_ok=True)
    scratch.mkdir()
    work.mkdir()
    installed = sorted(site.rglob("*"))
    for path in [site, *installed]:
        path.chmod(0o555)

    code = FIT.format(f"engine={engine!r}, progress=False")
    code += "assert 'café' in bd.__file__; print(fit.summary().to_csv(), end='')"
    settings = {"PYTHONPATH": site, "TMPDIR": scratch, "BAYESDEG_CACHE": root / "cache"}
    both = [start_python(code, work, PYTHONDONTWRITEBYTECODE=1, **settings) for _ in range(2)]
    (out, err), second = (process.communicate(timeout=900) for process in both)
    for path in [site, *installed]:
        path.chmod(0o755)

    assert (err, (out, err)) == ("", second)
    assert out.startswith("parameter,estimate")
    assert sorted(site.rglob("*")) == installed  # root could write there despite the modes
    assert [*scratch.iterdir(), *work.iterdir()] == []
    assert len(list(root.glob("cache/*/frailty-*"))) == (engine == "cmdstan")


@pytest.mark.cmdstan
def test_a_build_is_announced_and_a_failed_one_falls_back(tmp_path, monkeypatch, capfd):
    monkeypatch.delenv("BAYESDEG_ENGINE")
    monkeypatch.setenv("BAYESDEG_CACHE", str(tmp_path))
    monkeypatch.setenv("CXXFLAGS", "--no-such-flag")
    model = bd.FrailtyModel()
    paths = lines([1, 1.2, 1.4, 1.6])
    with pytest.warns(UserWarning, match="uses stanli instead.*could not build frailty"):
        assert model.fit(paths, seed=1).engine == "stanli"
    assert "Compiling frailty.stan" in capfd.readouterr().err

    assert model.fit(paths, seed=1).engine == "stanli"
    assert capfd.readouterr().err == ""  # it has not tried again
    main(["doctor"])
    assert re.search("last build failed.*Fits use stanli", capfd.readouterr().out, re.DOTALL)
    with pytest.raises(bd.EngineError, match="could not build"):
        model.fit(paths, seed=1, engine="cmdstan")


def test_on_windows_bridgestan_is_not_left_to_fetch_its_source(monkeypatch):
    setup = importlib.import_module("bridgestan.compile")
    searches = []
    monkeypatch.setattr(setup, "IS_WINDOWS", True)
    monkeypatch.setattr(setup, "get_bridgestan_path", lambda *_: searches.append("source"))
    monkeypatch.setattr(setup.subprocess, "run", lambda *_, **__: searches.append("where.exe"))
    bd.FrailtyModel().fit(lines([1, 1.2, 1.4, 1.6]), seed=1)
    assert searches == []
    assert not setup.WINDOWS_PATH_SET


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@each_engine
@pytest.mark.parametrize("endless", [thorough("warmup=10**8"), "draws=10**6"])
def test_ctrl_c_stops_sampling_and_leaves_nothing(engine, endless, tmp_path):
    run_python(FIT.format(f"engine={engine!r}"))  # compiles
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    handler += "; import sys; sys.stderr.isatty = lambda: True"
    process = start_python(handler + FIT.format(f"engine={engine!r}, {endless}"), TMPDIR=tmp_path)
    try:
        shown = ""
        while shown.count("Sampling") < 12:  # the bar is redrawn only once the chains run
            character = process.stderr.read(1)
            assert character, shown
            shown += character
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
    finally:
        process.kill()
    time.sleep(0.5)
    assert list(tmp_path.iterdir()) == []
    assert not any(str(tmp_path).encode() in command for command in running_commands())


def running_commands():
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            yield file.read_bytes()
        except OSError:  # it has just ended
            continue
