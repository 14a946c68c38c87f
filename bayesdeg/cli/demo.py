"""``bayesdeg demo``: the main job, on the bundled cracks."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from matplotlib.figure import Figure

from bayesdeg import datasets
from bayesdeg.cli.inputs import check_output
from bayesdeg.data import read_paths
from bayesdeg.files import replacing
from bayesdeg.models.frailty import FrailtyModel

_FAILURE_INCHES = 1.6


def run(arguments: Namespace) -> None:
    """Fit, print the tables, and write the figure and the report."""
    check_output(arguments, (".png", ".pdf", ".svg"))
    output, page = arguments.output, Path(arguments.output).with_suffix(".html")
    cracks = datasets.load("lu_meeker_fatigue")
    paths = read_paths(cracks, unit="specimen", time="megacycles", value="inches")
    print(f"Fatigue cracks, which fail at {_FAILURE_INCHES} inches")
    print(f"Data: {cracks.attrs['credit']}\n", flush=True)

    fit = FrailtyModel(transform="log").fit(paths, seed=arguments.seed, engine=arguments.engine)
    life, remaining = fit.failure_time(_FAILURE_INCHES), fit.remaining_life(_FAILURE_INCHES)
    tables = {
        "Reliability of a new specimen": life.reliability([0.08, 0.10, 0.12, 0.14, 0.16, 0.18]),
        "Remaining life of each specimen, in megacycles": remaining.summary(),
        "Further failures among the survivors": remaining.failure_count([0.01, 0.02, 0.04]),
    }
    print(fit)
    for title, table in tables.items():
        print(f"\n{title}, with 95% intervals\n{table.round(4).to_string()}")
    for note in remaining.notes:
        print(f"\nNote: {note}")

    figure = Figure(figsize=(13, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    fit.plot(_FAILURE_INCHES, ax=left).set_title("Crack growth", loc="left")
    life.plot("reliability", ax=middle).set_title("A new specimen", loc="left")
    remaining.plot(ax=right).set_title("Specimens under test", loc="left")
    with replacing(output) as partial:
        figure.savefig(partial, format=partial.suffix[1:], dpi=110)
    fit.report(page, _FAILURE_INCHES, title="Fatigue cracks of Lu and Meeker (1993)")
    print(f"\nWrote {output} and {page}")
