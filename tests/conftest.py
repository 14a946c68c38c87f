import functools
import os
import warnings
from contextlib import contextmanager

import matplotlib
import pytest

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from bayesdeg.datasets import originals
from tests import examples

matplotlib.use("agg")


def pytest_addoption(parser):
    parser.addoption(
        "--require-published",
        action="store_true",
        help="fail the tests of published data sets that would be skipped",
    )
    parser.addoption("--cmdstan", action="store_true", help="run the tests that compile programs")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cmdstan") and not item.config.getoption("--cmdstan"):
        pytest.skip("make test-cmdstan runs this")
    if item.get_closest_marker("published") and not os.environ.get("BAYESDEG_DATA"):
        pytest.skip("BAYESDEG_DATA does not name a folder of the original data files")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    required = item.config.getoption("--require-published")
    if required and report.skipped and item.get_closest_marker("published"):
        report.outcome = "failed"
        report.longrepr = f"must not be skipped: {report.longrepr[2]}"
    return report


@contextmanager
def strictly():
    """Make what tests share without the filters of whichever test happens to ask first."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", bd.ConvergenceWarning)
        warnings.simplefilter("error", bd.DataWarning)
        yield


def shared(make):
    """Keep what a function makes for later tests."""
    return functools.cache(strictly()(make))


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef):
    if fixturedef.scope == "function":
        return (yield)
    with strictly():
        return (yield)


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """Use stanli even where CmdStan exists, stay out of the user's cache, and download nothing."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(originals, "HOST", "no-download://")
        patch.setenv("BAYESDEG_ENGINE", "stanli")
        patch.setenv("BAYESDEG_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def cracks():
    return examples.cracks()


@pytest.fixture(scope="session")
def crack_fit(cracks, isolated):
    with pytest.warns(bd.DataWarning, match="residuals are autocorrelated"):
        return bd.FrailtyModel(transform="log").fit(cracks, seed=1, progress=False)


@pytest.fixture(scope="session")
def offset_simulation():
    return bd.datasets.simulate_frailty("convex", offset=True, seed=1)


@pytest.fixture(scope="session")
def offset_fit(offset_simulation, isolated):
    return bd.FrailtyModel(offset=True).fit(offset_simulation.paths, seed=1, progress=False)


def thorough(*values):
    """Mark one case of a parametrised test."""
    return pytest.param(*values, marks=pytest.mark.thorough)


QUIET = {"seed": 1, "progress": False}

# The models that have a classical fit. They are also those whose default is NUTS.
TWO_WAY = [name for name in MODELS if name not in ("auto", "state-space", "signals")]

# Fits with white noise to real cracks and coatings rightly warn of autocorrelation.
allow_autocorrelation = pytest.mark.filterwarnings(
    "ignore:Each unit's residuals are autocorrelated:bayesdeg.DataWarning"
)


@pytest.fixture(scope="session")
def cases(isolated):
    """For each model: itself, simulated data, and the keywords of its predictions."""
    sets = bd.datasets
    coatings = sets.simulate_general_path(units=10, readings=12, seed=1)
    fleet = sets.simulate_exposure(seed=1)
    paths = sets.simulate_frailty(units=8, seed=1).paths
    monitored = sets.simulate_signals(30, seed=1)
    candidates = [bd.StateSpaceModel(), bd.ParametricPathModel(transform="log"), bd.ProcessModel()]
    return {
        "auto": (bd.AutoModel(candidates), (paths,), {"threshold": 4}),
        "state-space": (bd.StateSpaceModel(), (paths,), {"threshold": 4}),
        "frailty": (bd.FrailtyModel(), (paths,), {"threshold": 4}),
        "parametric": (
            bd.ParametricPathModel("paris", transform="log"),
            (examples.cracks(),),
            {"threshold": 1.6},
        ),
        "process": (
            bd.ProcessModel("gamma"),
            (examples.process_paths("gamma"),),
            {"threshold": 1.2},
        ),
        "fpca": (
            bd.FPCAModel(),
            (sets.simulate_fpca(2, units=40, seed=1).paths,),
            {"threshold": 10},
        ),
        "general-path": (
            bd.GeneralPathModel({"UV": "decreasing"}, order=2, knots=1),
            (coatings.paths, coatings.covariates),
            {"threshold": -1.0, "future": {"UV": 20}},
        ),
        "covariates": (bd.CovariateModel(period=365), (sets.simulate_weather(400, seed=1),), {}),
        "exposure": (
            bd.CumulativeExposureModel(),
            (fleet.lifetimes, fleet.covariates),
            {"future": {"usage": 0}},
        ),
        "signals": (bd.SignalModel(), (monitored.signals, monitored.lifetimes), {}),
        "addt": (
            bd.ADDTModel(),
            (sets.simulate_addt("linear", seed=1).test,),
            {"threshold": "70%", "stress": 40},
        ),
    }


@pytest.fixture(scope="session")
def fitted(cases):
    """Return one shared fit of each case, made on first use."""
    return shared(lambda name: cases[name][0].fit(*cases[name][1], **QUIET))


@pytest.fixture(scope="session")
def estimated(cases):
    """Return one shared classical fit of each case, made on first use."""
    return shared(lambda name: cases[name][0].fit_classical(*cases[name][1], bootstrap=40, **QUIET))
