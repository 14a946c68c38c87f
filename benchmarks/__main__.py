"""Run the benchmarks and write docs/performance.md."""

from __future__ import annotations

import os
import platform
import re
import subprocess
import sys
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from benchmarks import work
from benchmarks.large import large
from benchmarks.measure import Row, measure

_ROOT = Path(__file__).parents[1]


def _table(rows: Iterable[Row]) -> str:
    cells = []
    for row in rows:
        cells.append(
            {name: f"{cell:.3g}" if isinstance(cell, float) else cell for name, cell in row.items()}
        )
        print(*cells[-1].values(), sep=" | ", file=sys.stderr)
    return pd.DataFrame(cells).to_markdown(index=False, disable_numparse=True)


def _processor() -> str:
    about = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    return found[1] if found else platform.machine()


def _startup(*arguments: str) -> float:
    return measure(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    ).seconds


def write() -> None:
    """Fill the page's template."""
    unit = work.yardstick().seconds
    tables = {"posteriors": _table(work.posteriors(unit)), "heavy": _table(work.heavy())}
    tables |= {"engines": _table(work.engines()), "batches": _table(work.batches())}
    tables |= {"automatic": _table(work.automatic(unit)), "stressed": _table(work.stressed())}
    tables["monitored"] = _table(work.monitored(unit))
    tables["large"] = _table(large(unit))
    tables["fleets"] = _table(work.fleets(unit))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("stanli", "numpy", "surpyval"))
    template = (_ROOT / "benchmarks" / "page.md").read_text(encoding="utf-8")
    page = template.format(
        hardware=f"{os.cpu_count()} cores of {_processor()}, {platform.system()}",
        versions=f"Python {platform.python_version()}, {libraries}",
        yardstick=unit,
        imported=_startup("-c", "import bayesdeg"),
        helped=_startup("-m", "bayesdeg", "--help"),
        **tables,
    )
    (_ROOT / "docs" / "performance.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    write()
