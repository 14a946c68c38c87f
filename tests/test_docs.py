import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest
from matplotlib.image import imread

import bayesdeg
from bayesdeg.cli.arguments import MODELS
from docs import figures

pytestmark = pytest.mark.slow


@pytest.mark.slow
def test_readme_code_runs(tmp_path, monkeypatch, capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search("```python\n(.*?)```", readme, re.DOTALL)[1], {})
    assert "p_failed" in capsys.readouterr().out
    assert (tmp_path / "cracks.html").exists()


@pytest.mark.published
@pytest.mark.filterwarnings("ignore::bayesdeg.DataWarning", "ignore::bayesdeg.ExtrapolationWarning")
@pytest.mark.parametrize("page", figures.PAGES, ids=lambda page: page.stem)
def test_each_pages_code_runs_and_draws_its_picture(page, capsys):
    drawn = figures.draw(page)
    assert drawn.shape[:2] == imread(page.with_suffix(".png")).shape[:2]
    assert capsys.readouterr().out


def test_every_model_has_a_page_that_runs():
    assert {page.stem for page in figures.PAGES} >= {*MODELS, "tutorial"}


@pytest.mark.filterwarnings("ignore::bayesdeg.DataWarning", "ignore::bayesdeg.ExtrapolationWarning")
def test_docstring_examples_run():
    names = [module.name for module in pkgutil.walk_packages(bayesdeg.__path__, "bayesdeg.")]
    results = [
        doctest.testmod(importlib.import_module(name)) for name in names if "__main__" not in name
    ]
    assert sum(result.attempted for result in results) > 40
    assert not any(result.failed for result in results)
