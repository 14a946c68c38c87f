"""A script that drives cmdstanpy in a process of its own: ``cmdstan_worker.py FOLDER``.

cmdstanpy changes the environment, the working directory and logging, and it goes on
starting chains after Ctrl-C. Here none of that reaches the user's process, and the whole
process group can be stopped at once. The task is in ``FOLDER/task.json``.
"""

from __future__ import annotations

import json
import os
import sys
from pathlib import Path
from typing import Any


def _compile(folder: Path, task: dict[str, Any]) -> None:
    import cmdstanpy

    cmdstanpy.compile_stan_file(folder / task["source"])


def _sample(folder: Path, task: dict[str, Any]) -> None:
    import cmdstanpy
    import numpy as np

    options = task["options"]
    chains = len(options["inits"])
    if options["inv_metric"] is not None:  # a list would be taken as one metric for each chain
        options["inv_metric"] = np.array(options["inv_metric"])
    fit = cmdstanpy.CmdStanModel(exe_file=task["executable"]).sample(
        task["data"],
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


if __name__ == "__main__":
    _folder = Path(sys.argv[1])
    _task = json.loads((_folder / "task.json").read_text(encoding="utf-8"))
    (_compile if "source" in _task else _sample)(_folder, _task)
