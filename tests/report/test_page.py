import re
import shutil
import subprocess

import pytest

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from tests.conftest import QUIET, TWO_WAY
from tests.examples import lines

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_every_model_opens_with_the_answer_and_needs_no_network(name, cases, fitted, tmp_path):
    bootstrap = 0 if name in TWO_WAY else None
    fitted(name).report(tmp_path / "page.html", bootstrap=bootstrap, **cases[name][2])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    headings = re.findall("<h2>(.*)</h2>", page)
    assert headings[:3] == ["The answer", "Can it be trusted?", "The data as read"]
    last = ["Diagnostics", *["Frequentist comparison"] * (name in TWO_WAY), "Versions and seed"]
    assert [heading.partition(":")[0] for heading in headings[-len(last) :]] == last
    assert ("B10 life" in page) == (name != "covariates")
    assert set(re.findall('(?:src|href)="(.{5})', page)) == {"data:"}


def test_bad_fit_is_flagged_and_a_failure_keeps_the_old_page(tmp_path):
    with pytest.warns(bd.ConvergenceWarning):
        fit = bd.FrailtyModel().fit(lines([1, 1.2, 1.4, 1.6]), draws=20, **QUIET)
    fit.report(tmp_path / "page.html", 2.2)
    with pytest.raises(ValueError, match="needs threshold"):
        fit.report(tmp_path / "page.html")
    assert "No. The computation did not pass" in (tmp_path / "page.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_users_text_stays_text_in_a_browser(tmp_path):
    table = lines([1, 1.1, 1.2, 1.3, 1.4]).to_frame().rename(columns={"value": "$x^$"})
    table["unit"] = table["unit"].replace({"4": "<script>document.title=1</script>", "3": "$x^$"})
    fit = bd.FrailtyModel().fit(
        bd.read_paths(table.query("time < 0.8"), unit="unit", time="time", value="$x^$"), **QUIET
    )
    with pytest.warns(bd.ExtrapolationWarning):
        fit.report(tmp_path / "page.html", 2.5, title="<b>Rig & co</b>")
    flags = (
        "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run "
        "--disable-background-networking --disable-component-update --disable-sync --dump-dom"
    )
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "page.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>&lt;b&gt;Rig &amp; co&lt;/b&gt;</title>" in dom
    assert "Most at risk: &lt;script&gt;" in dom
    assert "<script" not in dom
