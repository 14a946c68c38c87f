"""A script that drives cmdstanpy in a process of its own: ``cmdstan_worker.py FOLDER DONE``.

cmdstanpy changes the environment, the working directory and logging, and it goes on
starting chains after Ctrl-C. Here none of that reaches the user's process, and the whole
process group can be stopped at once. For each line of input it carries out
``FOLDER/task.json``, and then prints DONE.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np


def _compile(folder: Path, task: dict[str, Any]) -> None:
    cmdstanpy.compile_stan_file(folder / task["source"])


def _sample(folder: Path, task: dict[str, Any]) -> None:
    options = task["sample"]
    chains = len(options["inits"])
    if "inv_metric" in options:  # a list would be taken as one metric for each chain
        options["inv_metric"] = np.array(options["inv_metric"])
    fit = cmdstanpy.CmdStanModel(exe_file=task["executable"]).sample(
        str(folder / "data.json"),
        chains=chains,
        parallel_chains=min(chains, os.cpu_count() or 1),
        output_dir=folder,
        sig_figs=17,
        show_progress=False,
        show_console=True,
        **options,
    )
    arrays: dict[str, Any] = {
        name: values.reshape(chains, -1, *values.shape[1:])
        for name, values in fit.stan_variables().items()
        if values.size
    }
    arrays |= {name: values.T for name, values in fit.method_variables().items()}
    np.savez(folder / "draws.npz", **arrays)


def _evaluate(folder: Path, task: dict[str, Any]) -> None:
    """Find the log density at many unconstrained points. cmdstanpy takes one at a time."""
    model = cmdstanpy.CmdStanModel(exe_file=task["executable"])  # puts its libraries on the path
    arguments = "log_prob unconstrained_params=points.json data file=data.json"
    arguments += " output file=heights.csv sig_figs=17"

    def heights_at(points: Any) -> list[float]:
        (folder / "points.json").write_text(json.dumps({"params_r": points.tolist()}))
        if subprocess.run([str(model.exe_file), *arguments.split()], cwd=folder).returncode:
            return []
        lines = (folder / "heights.csv").read_text().splitlines()
        return [float(line.partition(",")[0]) for line in lines if line[0] not in "#l"]

    # CmdStan 2.36 takes a table's values by columns for its rows. One point alone has no such
    # doubt, so it shows which layout this version reads rightly.
    points = np.array(task["points"])
    alone = heights_at(points[1])
    for table in (points.reshape(points.shape[::-1]).T, points):
        heights = heights_at(table)
        if alone and heights[1:2] == alone:
            np.save(folder / "heights.npy", heights)
            return
    sys.exit("CmdStan's log_prob did not evaluate the points.")


if __name__ == "__main__":
    _folder = Path(sys.argv[1])
    _actions = {"source": _compile, "sample": _sample, "points": _evaluate}
    for _ in sys.stdin:
        _task = json.loads((_folder / "task.json").read_text(encoding="utf-8"))
        (_kind,) = _actions.keys() & _task.keys()
        _actions[_kind](_folder, _task)
        print(sys.argv[2])
