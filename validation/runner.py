"""Run a study's replicates, and keep each one so that an interrupted run resumes."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayesdeg.errors import collecting_warnings
from bayesdeg.files import replacing
from bayesdeg.parallel import run_tasks

Rows = list[dict[str, Any]]
Study = Callable[[int], Rows]  # from a replicate's number, which seeds it


def replicate(
    name: str, study: Study, count: int, cache: Path, executor: Executor | None = None
) -> pd.DataFrame:
    """Return the rows of replicates 0 to ``count - 1``, running those that are not in the cache."""
    folder = cache / "-".join(re.findall(r"\w+", name))
    folder.mkdir(parents=True, exist_ok=True)
    missing = [number for number in range(count) if not (folder / f"{number}.json").exists()]
    results = run_tasks(partial(_quietly, study), missing, executor, name if missing else None)
    for rows, number in zip(results, missing, strict=True):
        with replacing(folder / f"{number}.json") as path:
            path.write_text(json.dumps(rows, default=float))
    saved = {number: json.loads((folder / f"{number}.json").read_text()) for number in range(count)}
    return pd.DataFrame(
        [row | {"replicate": number} for number, rows in saved.items() for row in rows]
    )


def _quietly(study: Study, number: int) -> Rows:
    """Short chains always warn of their ESS. The studies count divergences themselves."""
    with collecting_warnings():
        return study(number)
