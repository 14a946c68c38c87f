"""The ``bayesdeg`` command."""

from __future__ import annotations

import argparse
import importlib
import sys
from collections.abc import Sequence

from bayesdeg._version import __version__
from bayesdeg.errors import EngineError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayesdeg", description="Bayesian degradation and remaining-life analysis."
    )
    parser.add_argument("--version", action="version", version=f"bayesdeg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    about = "fit the bundled fatigue cracks, print their reliability and remaining life"
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument(
        "-o", "--output", default="bayesdeg-demo.png", help="the figure (default: %(default)s)"
    )
    demo.add_argument("--seed", type=int, default=1, help="fixes the draws (default: %(default)s)")
    demo.add_argument("--engine", default="auto", choices=["auto", "cmdstan", "stanli"])

    about = "show the Stan engines and the library versions"
    commands.add_parser("doctor", help=about, description=about)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = vars(_parser().parse_args(argv))
    try:
        # Each command is a module with a ``run``, imported late so that --help is quick.
        return importlib.import_module(f"bayesdeg.cli.{arguments.pop('command')}").run(**arguments)
    except (EngineError, OSError, ValueError) as error:
        print(f"bayesdeg: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("bayesdeg: interrupted", file=sys.stderr)
        return 130
