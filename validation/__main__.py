"""Run the studies that are not yet in .validation, and write their tables into the page."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from validation import (
    calibration,
    coverage,
    forecasts,
    formulas,
    groups,
    policies,
    signals,
    stress,
    sweep,
    troubles,
)
from validation.backtests import BACKTESTS
from validation.programs import CASES
from validation.published import TABLES
from validation.runner import Study, replicate

_ROOT = Path(__file__).parents[1]
_PAGE = _ROOT / "docs" / "validation.md"


@dataclass(frozen=True)
class Runs:
    """How the studies of one part are run."""

    part: str  # each has its own cache, as two may name a study alike
    count: int  # the usual number of data sets
    executor: Executor | None

    def __call__(self, name: str, study: Study, share: float = 1.0) -> pd.DataFrame:
        """Run a study on this share of the usual number of data sets."""
        count = max(round(share * self.count), 1)
        return replicate(name, study, count, _ROOT / ".validation" / self.part, self.executor)

    def once(self, studies: dict[Any, Study]) -> dict[Any, pd.DataFrame]:
        """Run each study a single time, side by side."""
        with ThreadPoolExecutor(1 if self.executor is None else len(studies)) as threads:  # waiting
            tables = threads.map(lambda name: self(str(name), studies[name], 0), studies)
            return {
                k: one.drop(columns="replicate") for k, one in zip(studies, tables, strict=True)
            }


def _table(frame: pd.DataFrame, index: bool = True) -> str:
    text = frame.map(lambda cell: f"{cell:.3g}" if isinstance(cell, float) else cell)
    return text.to_markdown(index=index, disable_numparse=True)


def _rows(rows: dict[Any, Any], heading: str | None = None) -> str:
    return _table(pd.DataFrame.from_dict(rows, orient="index").rename_axis(heading))


def _forecasts(run: Runs) -> str:
    results = run.once(forecasts.FORECASTS)
    return "\n\n".join(
        f"### {protocol.capitalize()}\n\n{_table(forecasts.summarise(results, protocol))}"
        for protocol in ("new units", "early stop")
    )


def _populations(run: Runs) -> str:
    return _rows({name: dict(one.iloc[0]) for name, one in run.once(forecasts.POPULATIONS).items()})


def _troubles(run: Runs) -> str:
    results = {name: run(f"troubles {name}", one, 0.02) for name, one in troubles.STUDIES.items()}
    return _rows({name: troubles.summarise(rows) for name, rows in results.items()}, "Model")


def _policies(run: Runs) -> str:
    rows = {
        f"{name}, {policy.lower()}": row
        for name, table in run.once(policies.POLICIES).items()
        for policy, row in policies.summarise(table).items()
    }
    return _rows(rows, "Data and policy")


def _approximate(run: Runs) -> str:
    rows = {}
    for (model, shape), (study, share) in coverage.APPROXIMATE.items():
        results = run(f"{model} {shape}", study, share)
        covered = results.groupby("quantity", sort=False)["covered90"].mean().map("{:.2f}".format)
        rows[f"`{model}`, {shape}"] = {"Data sets": results["replicate"].nunique(), **covered}
    return _rows(rows, "Model and shape")


def _stress(run: Runs) -> str:
    results = {name: run(name, *entry) for name, entry in stress.STUDIES.items()}
    rows = {
        name: {"Tests": len(table), **table.drop(columns="replicate").mean()}
        for name, table in results.items()
    }
    return _rows(rows, "Model and design")


def _formulas(run: Runs) -> str:
    results = {name: run(f"formula {name}", study, 0.5) for name, study in formulas.STUDIES.items()}
    rows = {
        f"`{name}`": {"Tests": len(table), **table.drop(columns="replicate").mean()}
        for name, table in results.items()
    }
    return _rows(rows, "Formula")


def _groups(run: Runs) -> str:
    rows = {}
    for name, study in groups.STUDIES.items():
        table = run(f"groups {name}", study, 1 if name.startswith(("Frailty", "Exposure")) else 0.5)
        rows[name] = {"Tests": len(table), **table.drop(columns="replicate").mean()}
    table = pd.DataFrame.from_dict(rows, orient="index").astype(object).fillna("")
    return _table(table.rename_axis("Model and design"))


def _work_lists(run: Runs) -> str:
    table = run("work lists", groups.work_list, 0.2)
    bands = pd.cut(table["p_due"], [0, 0.05, 0.3, 0.7, 0.95, 1], include_lowest=True)
    columns = {"Units": ("due", "size"), "Listed": ("p_due", "mean"), "Failed": ("due", "mean")}
    return _table(table.groupby(bands, observed=True).agg(**columns), index=False)


def _turbofans(run: Runs) -> str:
    return _rows({name: dict(one.iloc[0]) for name, one in run.once(signals.TURBOFANS).items()})


def _fleets(run: Runs) -> str:
    results = {name: run(f"signals {name}", study, 0.12) for name, study in signals.FLEETS.items()}
    rows = {
        name: {"Fleets": len(table), **table.drop(columns="replicate").mean()}
        for name, table in results.items()
    }
    return _rows(rows, "Units fitted")


def _published(run: Runs) -> str:
    tables = run.once(TABLES).items()
    return "\n\n".join(f"### {name}\n\n{_table(table, False)}" for name, table in tables)


def _backtests(run: Runs) -> str:
    return _rows({name: dict(table.iloc[0]) for name, table in run.once(BACKTESTS).items()})


def _calibration(run: Runs) -> str:
    ranks = {name: run(f"calibration {name}", partial(calibration.ranks, name)) for name in CASES}
    return _rows({name: calibration.summarise(rows) for name, rows in ranks.items()}, "Program")


def _predictions(run: Runs) -> str:
    rows = run("classical predictions", coverage.classical_predictions, 0.5)
    return _table(rows.drop(columns="replicate").groupby("Interval").mean())


def _sweep(run: Runs) -> str:
    swept = {name: run(f"sweep {name}", study) for name, study in sweep.SWEEPS.items()}
    return _rows({name: sweep.summarise(rows) for name, rows in swept.items()}, "Model")


def _coverage(run: Runs) -> str:
    covered = {name: run(name, study) for name, study in coverage.STUDIES.items()}
    return "\n\n".join(
        f"### {name}\n\n{_table(coverage.summarise(rows))}\n\nRuns with a divergence: "
        f"{rows['divergent'].mean():.1%}."
        for name, rows in covered.items()
    )


# Each fills the page from its own marker, such as <!-- sweep -->, to the next <!-- end -->.
PARTS: dict[str, Callable[[Runs], str]] = {
    "forecasts": _forecasts,
    "populations": _populations,
    "troubles": _troubles,
    "policies": _policies,
    "approximate": _approximate,
    "stress": _stress,
    "formulas": _formulas,
    "groups": _groups,
    "work-lists": _work_lists,
    "turbofans": _turbofans,
    "fleets": _fleets,
    "published": _published,
    "backtests": _backtests,
    "calibration": _calibration,
    "predictions": _predictions,
    "sweep": _sweep,
    "coverage": _coverage,
}


def write(run: Runs) -> None:
    """Replace one part's tables in the page."""
    part = run.part
    tables = PARTS[part](run)
    page = _PAGE.read_text(encoding="utf-8")
    before, after = re.split(f"(?s)<!-- {part} -->.*?<!-- end -->", page)
    _PAGE.write_text(f"{before}<!-- {part} -->\n\n{tables}\n\n<!-- end -->{after}", "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="these parts")
    parser.add_argument("--data-sets", type=int, default=100, help="per study, at most 1000")
    parser.add_argument("--workers", type=int, help="run on a local Dask cluster of this size")
    parser.add_argument("--scheduler", help="run on the Dask cluster at this address")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        pool = None
        if arguments.workers or arguments.scheduler:
            from distributed import Client

            local = (
                {}
                if arguments.scheduler
                else {"n_workers": arguments.workers, "threads_per_worker": 1}
            )
            pool = stack.enter_context(Client(arguments.scheduler, **local)).get_executor()
        for name in arguments.only:
            write(Runs(name, arguments.data_sets, pool))
