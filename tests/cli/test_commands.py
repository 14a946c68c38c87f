import pytest
from matplotlib.image import imread

from bayesdeg.cli import main
from tests.examples import run_python


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "cracks.png")]) == 0
    out, err = capsys.readouterr()
    for part in ("Hudak", "Diagnostics ok", "Reliability of a new", "Remaining life of each"):
        assert part in out
    assert "100%" in err
    assert imread(tmp_path / "cracks.png").std() > 0.05


def test_doctor_and_a_one_line_error(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert main(["doctor"]) == 0
    out = capsys.readouterr().out
    for part in ("ready (stanli 0.", "not usable (cmdstanpy", "install_cmdstan", "use stanli"):
        assert part in out
    assert main(["demo", "--engine", "cmdstan"]) == 1
    assert capsys.readouterr().err.count("\n") == 1


def test_heavy_libraries_load_only_when_used():
    code = "import sys; from bayesdeg import *; print(*sys.modules)"
    assert not {"arviz", "matplotlib", "stanli", "cmdstanpy"} & set(run_python(code)[0].split())
