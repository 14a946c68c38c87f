"""``bayesdeg fit``."""

from __future__ import annotations

import sys
from argparse import Namespace

from bayesdeg.cli.flags import SAMPLING
from bayesdeg.cli.inputs import check_output, given, model_and_data


def run(arguments: Namespace) -> None:
    """Fit, save, and print the summary."""
    check_output(arguments)
    model, data, conditions = model_and_data(arguments)
    fit = model.fit(data, **conditions, **given(arguments, SAMPLING))
    fit.save(arguments.output)
    print(fit)
    print(f"Wrote {arguments.output}", file=sys.stderr)
