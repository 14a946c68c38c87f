import pytest

import bayesdeg as bd
from bayesdeg.engine import choose_engine
from bayesdeg.engine.cmdstan_engine import Installation, find_installation


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("CMDSTAN", raising=False)
    monkeypatch.delenv("BAYESDEG_ENGINE")
    return tmp_path


def outline_of_cmdstan(folder):
    """Only what detection looks at; nothing is run from it."""
    for part in ("makefile", "bin/stanc", "bin/stanc.exe", "src/cmdstan/main.cpp"):
        (folder / part).parent.mkdir(parents=True, exist_ok=True)
        (folder / part).touch()
    return Installation(folder)


def test_without_cmdstan_auto_is_stanli_and_asking_says_how_to_install(home, cracks):
    assert choose_engine().name == "stanli"
    with pytest.raises(bd.EngineError, match=r"No CmdStan.*install_cmdstan.*stanli"):
        bd.FrailtyModel().fit(cracks, engine="cmdstan")


def test_environment_decides_auto_but_not_a_named_engine(home, monkeypatch):
    monkeypatch.setenv("BAYESDEG_ENGINE", "cmdstan")
    assert choose_engine("stanli").name == "stanli"
    with pytest.raises(bd.EngineError, match="No CmdStan"):
        choose_engine()
    monkeypatch.setenv("BAYESDEG_ENGINE", "jags")
    with pytest.raises(ValueError, match="BAYESDEG_ENGINE must be one of"):
        choose_engine()


def test_newest_installation_is_found(home):
    for version in ("2.9.0", "2.38.0", "2.37.1"):
        outline_of_cmdstan(home / ".cmdstan" / f"cmdstan-{version}")
    assert find_installation().version == (2, 38, 0)


def test_unusable_installations_say_why(home, monkeypatch):
    assert "holds CmdStan 2.30.1" in outline_of_cmdstan(home / "cmdstan-2.30.1").problem()
    monkeypatch.setenv("PATH", str(home))
    monkeypatch.delenv("MAKE", raising=False)
    assert "needs make" in outline_of_cmdstan(home / "cmdstan-2.38.0").problem()
    monkeypatch.setenv("CMDSTAN", str(home))
    assert choose_engine().name == "stanli"
    with pytest.raises(bd.EngineError, match="not a complete CmdStan"):
        choose_engine("cmdstan")


@pytest.mark.parametrize(
    ("driver", "tools", "rtools", "problem"),
    [
        ("1.3.0", {"make", "g++"}, True, "needs mingw32-make"),
        ("1.3.0", {"mingw32-make", "g++"}, False, None),
        ("2.0.0", {"make", "g++"}, False, None),
        ("2.0.0", set(), True, None),
        ("2.0.0", set(), False, "needs make"),
    ],
)
def test_windows_tools_are_sought_as_cmdstanpy_does(
    home, monkeypatch, driver, tools, rtools, problem
):
    monkeypatch.delenv("MAKE", raising=False)
    monkeypatch.setattr("platform.system", lambda: "Windows")
    monkeypatch.setattr("shutil.which", lambda name: name in tools)
    monkeypatch.setattr("bayesdeg.engine.cmdstan_engine.cmdstanpy_version", lambda: driver)
    monkeypatch.setattr("bayesdeg.engine.cmdstan_engine._finds_rtools", lambda: rtools)
    found = outline_of_cmdstan(home / "cmdstan-2.38.0").problem()
    assert problem in found if problem else found is None
