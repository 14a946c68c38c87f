import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import bayesdeg
from bayesdeg.cli.arguments import MODELS
from docs import figures
from tests.conftest import thorough

pytestmark = pytest.mark.slow

LONG_PAGES = {"addt", "auto", "exposure", "general-path", "signals", "state-space", "tutorial"}


def test_readme_code_runs(tmp_path, monkeypatch, capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search("```python\n(.*?)```", readme, re.DOTALL)[1], {})
    assert "p_failed" in capsys.readouterr().out
    assert (tmp_path / "cracks.html").exists()


def colours(picture):
    """Return the mean of each colour in blocks of 20 by 20 pixels."""
    return picture[..., :3].reshape(len(picture) // 20, 20, -1, 20, 3).mean(axis=(1, 3)).ravel()


@pytest.mark.published
@pytest.mark.filterwarnings("ignore::bayesdeg.DataWarning", "ignore::bayesdeg.ExtrapolationWarning")
@pytest.mark.parametrize(
    "page",
    [thorough(p) if p.stem in LONG_PAGES else p for p in figures.PAGES],
    ids=lambda page: page.stem,
)
def test_each_pages_code_runs_and_draws_its_picture(page, capsys):
    drawn = figures.draw(page)
    kept = imread(page.with_suffix(".png"))
    assert drawn.shape[:2] == kept.shape[:2]
    # Fonts, draws and axes differ a little between machines, so blocks of pixels are compared.
    assert np.corrcoef(colours(drawn / 255), colours(kept))[0, 1] > 0.65
    assert capsys.readouterr().out


def test_every_model_has_a_page_that_runs():
    assert {page.stem for page in figures.PAGES} >= {*MODELS, "tutorial"}


@pytest.mark.filterwarnings("ignore::bayesdeg.DataWarning", "ignore::bayesdeg.ExtrapolationWarning")
@pytest.mark.thorough
def test_docstring_examples_run():
    names = [module.name for module in pkgutil.walk_packages(bayesdeg.__path__, "bayesdeg.")]
    results = [
        doctest.testmod(importlib.import_module(name)) for name in names if "__main__" not in name
    ]
    assert sum(result.attempted for result in results) > 40
    assert not any(result.failed for result in results)
