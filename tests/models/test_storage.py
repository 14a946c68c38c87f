import inspect
import json
import os
import shutil
from pathlib import Path

import h5py
import pytest
import xarray as xr

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from bayesdeg.core.record import FORMAT_VERSION
from tests.compatibility import pins
from tests.conftest import TWO_WAY
from tests.examples import run_python

FIXTURES = Path(__file__).parents[1] / "fixtures"

ANSWERS = """
tables = [
    fit.summary(), fit.prior_summary(), fit.failure_time(5).cdf([1.0, 1.5]),
    fit.remaining_life(5).summary(), fit.remaining_life(5, fit.data.until(0.5)).summary(),
]
print(fit, *(table.to_csv() for table in tables), fit.posterior_predictive().sum().item())
"""


def model_of(text):
    return eval(text, {name: getattr(bd, name) for name in bd.__all__} | vars(bd.priors))


def by_name(column):
    return {str(name): value for name, value in column.items()}


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(FIXTURES / "FrailtyModel-1.nc", tmp_path / "fit.nc"))


def test_loaded_fit_predicts_identically_in_a_process_with_no_engine(offset_fit, tmp_path, capsys):
    offset_fit.save(tmp_path / "é fit.nc")
    exec(ANSWERS, {"fit": offset_fit})
    load = "import sys; sys.modules['stanli'] = sys.modules['cmdstanpy'] = None\n"
    load += "import bayesdeg; fit = bayesdeg.load('é fit.nc')"
    assert (
        run_python(load + ANSWERS, cwd=tmp_path, OPENBLAS_NUM_THREADS=1)[0]
        == capsys.readouterr().out
    )


@pytest.mark.parametrize(
    "stem",
    [f"{flags.name}-{1 if name in TWO_WAY else 2}" for name, flags in MODELS.items()]
    + ["frailty-stress-2", "exposure-inspected-2", "formula-3", "frailty-priors-3"]
    + ["groups-repairs-3", "exposure-groups-3", "exposure-modes-3", "censored-3", "auto-sample-3"],
)
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_posterior_of_every_model_opens_whole(stem):
    fit = bd.load(FIXTURES / f"{stem}.nc")
    expected = json.loads((FIXTURES / f"{stem}.json").read_text())
    assert fit.model == model_of(expected["model"])
    assert by_name(fit.summary()["estimate"]) == pytest.approx(expected["estimates"])
    assert by_name(fit.prior_summary()["prior"]) == expected["priors"]
    assert fit.idata["log_likelihood"]["y"].sum().item() == pytest.approx(
        expected["log_likelihood"]
    )
    assert not pins.moved(stem, "stored")


@pytest.mark.parametrize("model", [MODELS[name].name for name in TWO_WAY])
def test_classical_fit_of_every_model_opens_whole_from_version_2(model):
    fit = bd.load(FIXTURES / f"{model}-2.nc")
    expected = json.loads((FIXTURES / f"{model}-2.json").read_text())
    assert fit.model == model_of(expected["facts"][0])
    assert [fit.method, fit.bootstrap, fit.failed] == expected["facts"][1:]
    assert not pins.moved(f"{model}-2", "stored")


def test_a_fit_is_saved_in_the_oldest_version_that_holds_it(tmp_path):
    for version, stem in enumerate(["FrailtyModel", "FrailtyModel", "formula"], 1):
        bd.load(FIXTURES / f"{stem}-{version}.nc").save(tmp_path / "fit.nc")
        with h5py.File(tmp_path / "fit.nc") as file:
            assert file.attrs["bayesdeg_format_version"] == version


def test_fit_can_be_saved_over_its_own_file(saved):
    fit = bd.load(saved)
    fit.save(saved)
    again = bd.load(saved)
    assert (again.model, again.data, again.versions) == (fit.model, fit.data, fit.versions)


def test_failed_save_leaves_the_old_file(saved, monkeypatch):
    def interrupted(path, data):
        path.write_text("half")
        raise KeyboardInterrupt

    fit, before = bd.load(saved), saved.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fit.save(saved.parent / "missing" / "fit.nc")


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99])
def test_cut_off_file(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(bd.DataError, match="cut off or damaged"):
        bd.load(saved)


def test_damaged_draws(saved):
    with h5py.File(saved) as file:
        place = file["posterior/sigma"].id.get_chunk_info(0).byte_offset + 50
    content = bytearray(saved.read_bytes())
    content[place] ^= 1
    saved.write_bytes(content)
    with pytest.raises(bd.DataError, match="cut off or damaged"):
        bd.load(saved)


def test_foreign_files(saved):
    xr.Dataset({"x": 1}).to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(bd.DataError, match="not a saved bayesdeg fit"):
        bd.load(saved)
    saved.write_text("unit,time,value")
    with pytest.raises(bd.DataError, match="not a saved bayesdeg fit"):
        bd.load(saved)


@pytest.mark.parametrize(
    ("name", "value"), [("bayesdeg_format_version", FORMAT_VERSION + 1), ("model", "LaterModel")]
)
def test_newer_file(saved, name, value):
    with h5py.File(saved, "r+") as file:
        file.attrs[name] = value
    with pytest.raises(bd.DataError, match=r"newer.*Upgrade"):
        bd.load(saved)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="limits the size of files as POSIX does")
def test_a_write_that_fails_raises_and_leaves_the_fit_and_nothing_else(tmp_path):
    code = f"""
import resource
import bayesdeg as bd
fit = bd.load({str(FIXTURES / "FrailtyModel-1.nc")!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    fit.save({str(tmp_path / "fit.nc")!r})
except OSError as error:
    assert error.filename.endswith("fit.nc") and len(fit.summary())
else:
    raise SystemExit("It was saved.")
"""
    run_python(code)  # in a process of its own, since a failure is a crash
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*Model-*.nc")), ids=lambda file: file.stem)
def test_every_attribute_of_a_fit_can_be_inspected(file):
    assert "summary" in dict(inspect.getmembers(bd.load(file)))
