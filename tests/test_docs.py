import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import bayesdeg

pytestmark = pytest.mark.slow


def test_readme_code_runs(tmp_path, monkeypatch, capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search("```python\n(.*?)```", readme, re.DOTALL)[1], {})
    assert "p_failed" in capsys.readouterr().out
    assert (tmp_path / "cracks.html").exists()


@pytest.mark.filterwarnings("ignore::bayesdeg.DataWarning", "ignore::bayesdeg.ExtrapolationWarning")
def test_docstring_examples_run():
    names = [module.name for module in pkgutil.walk_packages(bayesdeg.__path__, "bayesdeg.")]
    results = [
        doctest.testmod(importlib.import_module(name)) for name in names if "__main__" not in name
    ]
    assert sum(result.attempted for result in results) > 40
    assert not any(result.failed for result in results)
