import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import bayesdeg as bd
from bayesdeg.cli import main
from bayesdeg.cli.arguments import build_parser
from bayesdeg.cli.inputs import model_and_data, question
from bayesdeg.errors import collecting_warnings
from tests.examples import levelling_paths, run_python
from validation.groups import simulate_fleet


@pytest.mark.slow
@pytest.mark.thorough
def test_demo(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "cracks.png")]) == 0
    out, err = capsys.readouterr()
    for part in ("Hudak", "worst member ok", "Reliability of a new", "Remaining life of each"):
        assert part in out
    assert "100%" not in err  # no bar in a pipe
    assert imread(tmp_path / "cracks.png").std() > 0.05
    assert "B10 life" in (tmp_path / "cracks.html").read_text(encoding="utf-8")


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


COLUMNS = {
    "frailty": "--unit unit --time time --value value",
    "state-space": "--unit unit --time time --value value",
    "fpca": "--unit unit --time time --value value",
    "process": "--unit unit --time time --value value --process gamma",
    "parametric": "--unit specimen --time megacycles --value inches --transform log --path paris",
    "general-path": "--unit unit --time day --value damage --covariates 1.csv "
    "--effects UV=decreasing --order 2 --knots 1",
    "covariates": "--time day --columns UV TEMP RH --period 365",
    "exposure": "--unit unit --time week --event failed --covariates 1.csv --effects usage=linear",
    "addt": "--time hours --stress celsius --value strength",
}
QUESTIONS = {
    "general-path": "--constant UV=20",
    "exposure": "--constant usage=0",
    "addt": "--stress 40",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.slow
@pytest.mark.parametrize("name", COLUMNS)
def test_fit_and_predict_equal_the_library(name, cases, fitted, run):
    for i, data in enumerate(cases[name][1]):
        data.to_frame().to_csv(f"{i}.csv", index=False)
    status, _, err = run(f"fit {name} 0.csv {COLUMNS[name]} --seed 1 -o fit.nc")
    assert (status, err) == (0, "Wrote fit.nc\n")
    pd.testing.assert_frame_equal(bd.load("fit.nc").summary(), fitted(name).summary())
    threshold = cases[name][2].get("threshold")
    question = QUESTIONS.get(name, "") + f" --threshold {threshold}" * bool(threshold)
    assert run(f"predict fit.nc {question} -o out.json")[0] == 0
    assert {"lower", "upper"} <= set(json.loads(Path("out.json").read_text())[0])


@pytest.mark.slow
@pytest.mark.thorough
def test_a_formula_with_priors_and_an_exported_program(run):
    levelling_paths().to_frame().to_csv("a.csv", index=False)
    levelling_paths(6, seed=1).to_frame().to_csv("b.csv", index=False)
    model = "--unit unit --time time --value value --path top*(1-exp(-t/s)) --guess s=500 --seed 1"
    assert run(f"fit parametric a.csv {model} -o a.nc")[0] == 0
    priors = "--priors-from a.nc --widen 2 --prior sigma=LogNormal(0.15,0.3)"
    model = f"parametric b.csv {model} {priors}"
    assert run(f"export {model.replace('--seed 1', '')} -o mine.stan")[0] == 0
    assert json.loads(Path("mine.json").read_text())["n_units"] == 6
    belief = "life=Life(400,1200,p=0.5,threshold=6)"
    status, _, err = run(f"fit {model} {belief} --program mine.stan -o b.nc")
    assert (status, "own law" in err) == (0, True)
    fit = bd.load("b.nc")
    assert fit.program == Path("mine.stan").read_text()
    assert fit.model.priors == bd.load("a.nc").as_priors(2) | {
        "sigma": bd.priors.LogNormal(0.15, 0.3),
        "life": bd.priors.Life(400, 1200, 0.5, threshold=6),
    }


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--path a*t.real", "allowed:\n    a*t.real\n      ^^^^^^\n"),
        ("--prior sigma=print(1)", "--prior takes"),
        ("--prior sigma=Normal(0,x)", "--prior takes"),
        ("--prior sigma=Normal(0,-1)", "must be positive"),
        ("--path a*t --guess a=b", "--guess takes"),
        ("--widen 2", "give --priors-from"),
    ],
)
def test_a_wrong_formula_or_prior(flags, message, run):
    status, _, err = run(f"fit parametric a.csv --unit u --time t --value y {flags} -o a.nc")
    assert status == 1
    assert message in err


def test_new_units_keep_their_text_and_a_failure_keeps_the_output(fitted, run):
    fitted("parametric").save("fit.nc")
    Path("field.csv").write_text("Inches;Specimen;Megacycles\n0,98;=1+1;0,02\n1,1;=1+1;0,05\n")
    assert run("predict fit.nc --threshold 1.6 --units field.csv -o rul.csv")[0] == 0
    written = Path("rul.csv").read_text()
    assert written.splitlines()[1].startswith("'=1+1,0.05,0.0")
    for line in (
        "predict fit.nc",
        "predict fit.nc --threshold x",
        "predict field.csv --threshold 1",
        "predict fit.nc --threshold 1.6 --stress 3",
        "fit frailty none.csv --time t",
        "fit addt field.csv",
    ):
        status, out, err = run(f"{line} -o rul.csv")
        assert (status > 0, out, err.count("\n"), err[:16]) == (True, "", 1, "bayesdeg: error:")
    assert Path("rul.csv").read_text() == written
    assert (
        "also an input" in run("predict fit.nc --threshold 1.6 --units field.csv -o field.csv")[2]
    )


@pytest.mark.slow
@pytest.mark.thorough
def test_backtest_and_report(cracks, fitted, run):
    cracks.to_frame().to_csv("0.csv", index=False)
    status, out, err = run(
        f"backtest parametric 0.csv {COLUMNS['parametric']} --threshold 1.6 --folds 2 --seed 1 -o "
        "scores.csv"
    )
    assert (status, "median_error" in out, "warning: 9 units" in err) == (0, True, True)
    assert list(pd.read_csv("scores.csv")["units"]) == [12] * 4
    fitted("addt").save("fit.nc")
    assert run("report fit.nc --threshold 70% --stress 40 --life 9000 -o page.html")[0] == 0
    assert "The thermal index for 9,000 hours" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.published
@pytest.mark.thorough
def test_process_and_report_on_the_lasers(run):
    bd.datasets.load("gaas_laser").to_csv("lasers.csv", index=False)
    columns = "lasers.csv --unit unit --time hours --value increase"
    status, out, _ = run(f"fit process {columns} --seed 1 -o fit.nc")
    assert (status, "Diagnostics ok" in out) == (0, True)
    assert run("report fit.nc --threshold 10 --bootstrap 20 -o page.html")[0] == 0
    assert "Of the 15 units, 3 failed already" in Path("page.html").read_text(encoding="utf-8")
    assert (
        run(f"backtest process {columns} --threshold 6 --level 0.9 --seed 1 -o scores.csv")[0] == 0
    )
    assert pd.read_csv("scores.csv")["coverage"].mean() == pytest.approx(0.9, abs=0.1)


def test_a_saved_classical_fit_is_asked_as_a_bayesian_one(estimated, run):
    estimated("addt").save("fit.nc")
    assert run("predict fit.nc --threshold 70% --stress 40 -o out.csv")[0] == 0
    expected = estimated("addt").mttf("70%", stress=40).reset_index()
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected)


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from bayesdeg.cli import build_parser; build_parser().format_help(); "
        "print(*sys.modules)"
    )
    assert "numpy" not in run_python(code)[0].split()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
@pytest.mark.thorough
def test_signals_from_two_files_to_a_forecast(cases, fitted, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    signals, lives = cases["signals"][1]
    signals.to_frame().to_parquet("sensors.parquet")
    lives.to_frame().rename(columns={"hours": "life"}).to_parquet("lives.parquet")
    signals.until(200).to_frame().to_parquet("young.parquet")
    data = "sensors.parquet --unit unit --time hours --lifetimes lives.parquet --life-time life"
    assert main(f"fit signals {data} --event failed --seed 1 -o fit.nc".split()) == 0
    assert main(["predict", "fit.nc", "--units", "young.parquet", "-o", "left.csv"]) == 0
    expected = fitted("signals").remaining_life(signals.until(200)).summary()
    assert pd.read_csv("left.csv")["median"].tolist() == pytest.approx(expected["median"].tolist())
    brief = "--folds 2 --at 0.5 --draws 50 --chains 1"
    assert main(f"backtest signals {data} --event failed {brief}".split()) == 0
    assert "Backtest of SignalModel()" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.thorough
def test_groups_repairs_and_the_calendar(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = simulate_fleet(24, np.random.default_rng(0))[0]
    table.assign(site=table["unit"] % 2, unit=table["unit"] // 2).to_csv("v.csv", index=False)
    reading = "--unit site --unit unit --time visit --value wear --start opened --time-unit years"
    for name, more in {"fit": "--group site", "plain": ""}.items():
        command = f"fit parametric v.csv {reading} --reset works {more} --seed 1 -o {name}.nc"
        assert main(command.split()) == 0
    fit = bd.load("fit.nc")

    def predict(flags, output="out.csv"):
        assert main(f"predict {flags} --threshold 2.5 -o {output}".split()) == 0
        return (pd.read_json if output.endswith("json") else pd.read_csv)(output)

    with collecting_warnings():
        ratios = bd.compare_lives({k: fit.failure_time(2.5, group=k) for k in "01"}, p=0.1)
        due = fit.remaining_life(2.5, as_of="2018-01-01").due(3)
    assert predict("fit.nc --compare --quantiles 0.1")["upper"][0] == pytest.approx(
        ratios.iloc[0, 2]
    )
    shutil.copy("plain.nc", "copy.nc")
    assert predict("plain.nc --compare copy.nc")["estimate"][0] == pytest.approx(1)
    listed = predict("fit.nc --as-of 2018-01-01 --due 3", "out.json")
    assert list(listed["unit"]) == list(due.index)
    assert list(pd.to_datetime(listed["earliest"])) == list(due["earliest"])
    assert len(predict("fit.nc --units v.csv --as-of 2018-01-01 --due 2021-01-01")) == 24
    assert (
        main(["report", "fit.nc", "--threshold=2.5", "--as-of=2018-01-01", "--due=3", "-or.html"])
        == 0
    )
    page = Path("r.html").read_text(encoding="utf-8")
    overdue = (due["p_failed"] > 0.5).sum()
    for part in (
        "The median life of site 1 is",
        f"{overdue} have probably failed",
        "3 years of 2018-01-01",
    ):
        assert part in page


def test_flags_that_settle_a_table_of_lives():
    def read(name, flags):
        file = Path(__file__).parents[1] / "cases" / f"{name}.csv"
        command = ["fit", "exposure", str(file), *flags.split(), "-o", "unused.nc"]
        return model_and_data(build_parser().parse_args(command))[1]

    assert read("only_failures", "--time hours --failed all").failed.sum() == 5
    flags = "--time x --event c --codes 0=failed 1=censored --codes=-1=left"
    assert read("minus_one_left_censored", flags).failed.sum() == 6


def test_plans(run):
    fit = bd.ADDTModel("linear").fit_classical(bd.datasets.simulate_addt("linear", seed=1).test)
    fit.save("fit.nc")
    Path("two.csv").write_text("celsius;hours;count\n;0;20\n55,5;2000;20\n80;1000;20\n")
    goal = "--threshold 70% --stress 30 --p 0.1"
    search = "--units 60 --duration 2000 --highest 80 --best best.csv --report page.html"
    assert run(f"plan fit.nc two.csv {goal} {search} -o out.csv")[0] == 0
    plans = {"two": pd.read_csv("two.csv", sep=";", decimal=","), "best": pd.read_csv("best.csv")}
    expected = bd.compare_plans(fit, plans, "70%", stress=30, p=0.1)["precision"]
    np.testing.assert_allclose(pd.read_csv("out.csv")["precision"], expected)
    assert "<h2>The next test</h2>" in Path("page.html").read_text(encoding="utf-8")
    assert "needs --stress, --units" in run(f"plan fit.nc {goal} --units 60")[2]


def test_modes_of_failure(run):
    rng = np.random.default_rng(0)
    ages = pd.DataFrame({"surge": 600 * rng.weibull(0.7, 60), "wear": 340 * rng.weibull(4, 60)})
    ages["censored"] = 300
    pd.DataFrame({"hours": ages.min(axis=1), "how": ages.idxmin(axis=1)}).to_csv("lives.csv")
    assert run("fit exposure lives.csv --time hours --mode how --seed 1 -o fit.nc")[0] == 0
    fit = bd.load("fit.nc")
    expected = {
        "--by-mode": fit.mode_gains()["estimate"],
        "--by-mode --horizons 50": fit.remaining_life().failure_count_by_mode(50)["expected"],
        "--only-mode wear --quantiles 0.1": fit.failure_time(mode="wear").quantile(0.1)["estimate"],
    }
    for flags, column in expected.items():
        assert run(f"predict fit.nc {flags} -o out.csv")[0] == 0
        np.testing.assert_allclose(pd.read_csv("out.csv")[column.name], column)
    assert "goes alone" in run("predict fit.nc --by-mode --times 5")[2]
    assert "one of fit.modes" in run("plan fit.nc --stress 1 --units 9 --duration 9 --highest 2")[2]
    assert run("report fit.nc -o page.html")[0] == 0
    assert "B10 life gains most without surge" in Path("page.html").read_text(encoding="utf-8")


def parsed(words):
    return build_parser().parse_args(words.split())


def test_new_units_are_read_as_the_fitted_ones_were(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("r.csv").write_text("id,day,y\nA,2024-01-01,0\nA,2024-01-15,1\nA,2024-01-29,0.2\n")
    Path("repairs.csv").write_text("id,day\nA,2024-01-22\n")
    Path("starts.csv").write_text("id,start\nA,2024-01-22\n")
    reading = "r.csv --unit id --time day --value y --time-unit weeks --reset repairs.csv"
    model, data, _ = model_and_data(parsed(f"fit frailty {reading} -o x.nc"))
    fit = SimpleNamespace(model=model, data=data)
    with pytest.warns(bd.DataWarning, match="read as never repaired"):
        question(parsed("predict x.nc --units r.csv"), fit)
    asked = question(
        parsed("predict x.nc --units r.csv --reset repairs.csv --starts starts.csv"), fit
    )
    assert asked["units"].current().ages == pytest.approx([1])
    assert asked["starts"]["A"] == pytest.approx(data.current().starts[0])


def test_an_effect_may_be_of_a_label(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lives.csv").write_text("h,failed,design\n1,1,new\n2,0,old\n3,1,old\n")
    words = "fit exposure lives.csv --time h --event failed --table-covariates design -o x.nc"
    flags = build_parser().parse_args([*words.split(), "--effects", "design is old=linear"])
    assert model_and_data(flags)[1].covariates.names == ("design is old",)
