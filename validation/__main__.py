"""Run every study that is not yet in .validation, and write docs/validation.md."""

from __future__ import annotations

import argparse
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import repeat
from pathlib import Path

import pandas as pd

from validation import calibration, coverage, sweep
from validation.backtests import BACKTESTS
from validation.programs import CASES
from validation.published import REPLICATES, TABLES
from validation.runner import replicate

_ROOT = Path(__file__).parents[1]


def _table(frame: pd.DataFrame, index: bool = True) -> str:
    text = frame.map(lambda cell: f"{cell:.3g}" if isinstance(cell, float) else cell)
    return text.to_markdown(index=index, disable_numparse=True)


def write(count: int, executor: Executor | None) -> None:
    """Fill the page's template."""
    run = partial(replicate, cache=_ROOT / ".validation", executor=executor)
    ranks = {
        name: calibration.summarise(
            run(f"calibration {name}", partial(calibration.ranks, name), count)
        )
        for name in CASES
    }
    covered = {name: run(name, study, count) for name, study in coverage.STUDIES.items()}
    predictions = run("classical predictions", coverage.classical_predictions, count // 2)
    swept = {
        name: sweep.summarise(run(f"sweep {name}", study, count))
        for name, study in sweep.SWEEPS.items()
    }
    singles = BACKTESTS | TABLES
    with ThreadPoolExecutor(1 if executor is None else len(singles)) as threads:  # they only wait
        once = dict(
            zip(singles, threads.map(run, singles, singles.values(), repeat(1)), strict=True)
        )
    backtests = {name: once[name].iloc[0].drop("replicate") for name in BACKTESTS}
    page = (
        (_ROOT / "validation" / "page.md")
        .read_text(encoding="utf-8")
        .format(
            count=count,
            half=count // 2,
            replicates=REPLICATES,
            published="\n\n".join(
                f"### {name}\n\n" + _table(once[name].drop(columns="replicate"), False)
                for name in TABLES
            ),
            backtests=_table(pd.DataFrame(backtests).T),
            calibration=_table(
                pd.DataFrame.from_dict(ranks, orient="index").rename_axis("Program")
            ),
            sweep=_table(pd.DataFrame.from_dict(swept, orient="index").rename_axis("Model")),
            predictions=_table(predictions.drop(columns="replicate").groupby("Interval").mean()),
            coverage="\n\n".join(
                f"### {name}\n\n{_table(coverage.summarise(rows))}\n\nRuns with a divergence: "
                f"{rows['divergent'].mean():.1%}."
                for name, rows in covered.items()
            ),
        )
    )
    (_ROOT / "docs" / "validation.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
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
        write(arguments.data_sets, pool)
