"""``bayesdeg report``."""

from __future__ import annotations

import sys
from argparse import Namespace

from bayesdeg.cli.inputs import check_output, given, question
from bayesdeg.models.registry import load


def run(arguments: Namespace) -> None:
    """Write the page."""
    check_output(arguments)
    fit = load(arguments.fit)
    fit.report(
        arguments.output,
        **given(arguments, ["level", "title", "bootstrap"]),
        **question(arguments, fit),
    )
    print(f"Wrote {arguments.output}", file=sys.stderr)
