import base64
import re
import shutil

import numpy as np
import pytest

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from bayesdeg.errors import collecting_warnings
from bayesdeg.report.audience import relabelled, time_unit
from bayesdeg.words import supported
from tests.conftest import QUIET, TWO_WAY
from tests.examples import lines
from tests.report import browser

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


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ((0.000109, 4.62e-06, 0.000589), ["0.00011", "0.000005", "0.00059"]),
        ((108038, 69758, 154266), ["110,000", "70,000", "150,000"]),
        ((0.10237, 0.10112, 0.10391), ["0.1024", "0.1011", "0.1039"]),
        ((52.3, 41.7, 3217.0), ["52", "42", "3,200"]),
        ((52.3, 41.7, np.inf), ["52", "42", "beyond the horizon"]),
        ((1.2345, 1.2345, 1.2345), ["1.23"] * 3),
    ],
)
def test_figures_have_the_digits_that_their_intervals_support(values, texts):
    assert supported(*values) == texts


@pytest.fixture(scope="module")
def awkward_page(tmp_path_factory, isolated):
    """A report with markup, dollar signs, another script and a long word among the user's texts."""
    path, wear = tmp_path_factory.mktemp("page") / "page.html", "$x^$ \u78e8\u635f"
    table = lines([1, 1.1, 1.2, 1.3, 1.4]).to_frame().rename(columns={"value": wear})
    ids = {"4": "<script>document.title=1</script>", "3": "$x^$", "2": "serial" + "0" * 50}
    table["unit"] = table["unit"].replace(ids)
    paths = bd.read_paths(table.query("time < 0.8"), unit="unit", time="time", value=wear)
    with collecting_warnings():
        fit = bd.FrailtyModel().fit(paths, draws=50, **QUIET)
        fit.report(path, 2.5, title="<b>Rig & co</b>", bootstrap=0, planned_cost=1, failure_cost=9)
    return path


def test_labels_in_other_scripts_stay_text_and_code_is_for_the_analyst(awkward_page):
    page = awkward_page.read_text(encoding="utf-8")
    drawings = map(base64.b64decode, re.findall(r'svg\+xml;base64,([^"]*)"', page))
    assert "\u78e8\u635f</text>" in next(drawings).decode()
    trust = re.search('(?s)id="trust">(.*?)</section>', page)[1]
    assert "may not represent the posterior" in trust
    assert not re.search(r"\w\(|\w\[|R-hat", trust)
    assert "check with fit.plot()" in page.partition('id="appendix"')[2]


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_in_a_browser(awkward_page, tmp_path):
    overflow = "document.documentElement.scrollWidth - document.documentElement.clientWidth"
    with browser.tab(tmp_path / "profile") as tab:
        tab.resize(360)
        tab.open(awkward_page)
        assert tab.evaluate("document.title") == "<b>Rig & co</b>"
        assert "Most at risk: <script>" in tab.evaluate("document.body.innerText")
        assert tab.evaluate("document.scripts.length") == 0
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert tab.evaluate(overflow) == 0
        requests = [one["request"]["url"] for one in tab.seen("Network.requestWillBeSent")]
        assert [url for url in requests if not url.startswith("data:")] == [awkward_page.as_uri()]
        assert not tab.seen("Log.entryAdded", "Runtime.exceptionThrown", "Runtime.consoleAPICalled")
        tab.resize(700)  # the printable width of A4, where a table cannot scroll
        tab.ask("Emulation.setEmulatedMedia", media="print")
        assert tab.evaluate(overflow) == 0
        pages = base64.b64decode(tab.ask("Page.printToPDF")["data"]).count(b"/Type /Page\n")
        assert 2 <= pages <= 8


def test_a_qualification_report_that_can_be_sent(tmp_path):
    paths = bd.datasets.simulate_accelerated(seed=1).paths
    fit = bd.ParametricPathModel("power").fit_classical(paths, bootstrap=20, seed=1)
    file = tmp_path / "page.html"

    def text(**keywords):
        with collecting_warnings():
            fit.report(file, 5, stress=40, **keywords)
        return re.sub("(?s)<style.*</style>|<[^>]*>", "", file.read_text(encoding="utf-8"))

    page = text(appendix=False, labels={"hours": "h", "celsius": "degC"}, times=[2e5])
    energy = supported(*fit.summary().loc["beta[celsius]", ["estimate", "lower", "upper"]])
    assert f"activation energy is {energy[0]} eV (95% interval: {energy[1]} to {energy[2]})" in page
    assert "At 200,000 h" in page
    assert not re.search(r"Most at risk|celsius|hours|Model|\w\(|\w\[", page)
    page = text(purpose="fleet", horizons=[500, 2000], sections="remaining life")
    assert page.index("In the next 500") < page.index("In the next 2,000") < page.index("B10")
    assert "The data as read" not in page
    with pytest.raises(ValueError, match="no section 'Remaining life'"):
        text(sections=["Remaining life"])


@pytest.mark.parametrize(
    ("column", "unit"), [("cycle_number", "cycles"), ("Day", "days"), ("km", "km")]
)
def test_times_are_counted_in_the_plural_or_in_the_readers_words(column, unit):
    assert time_unit(column) == unit
    assert relabelled(f"380 {unit}", {column: "trips"}) == "380 trips"


@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_a_work_list_keeps_the_horizons_and_is_not_for_a_qualification(fitted, tmp_path):
    fit = fitted("exposure")
    asked = {"future": {"usage": 0}, "within": 10}
    fit.report(tmp_path / "page.html", horizons=[37], **asked)
    assert re.search(r"Within 37 \w+, expect", (tmp_path / "page.html").read_text("utf-8"))
    with pytest.raises(ValueError, match="purpose='fleet'"):
        fit.report(tmp_path / "page.html", purpose="qualification", **asked)
