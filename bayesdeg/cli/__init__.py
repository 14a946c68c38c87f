"""The ``bayesdeg`` command."""

from __future__ import annotations

import io
import os
import sys
import threading
import warnings
from collections.abc import Sequence

from bayesdeg.cli.arguments import build_parser
from bayesdeg.errors import EngineError


def _say(kind: str, message: object) -> None:
    """Print one line, and below it any place in a formula that the message points at."""
    text, *place = str(message).rsplit("\n", 2) if str(message).endswith("^") else [str(message)]
    print(f"bayesdeg: {kind}: {' '.join(text.split())}", *place, sep="\n", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # its code page may lack a unit's id
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("default", category=UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            from bayesdeg.cli import commands  # late, so that --help is quick

            getattr(commands, arguments.command)(arguments)
    except (EngineError, ImportError, MemoryError, OSError, TypeError, ValueError) as error:
        _say("error", str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        print("bayesdeg: interrupted", file=sys.stderr, flush=True)
        if argv is None and threading.active_count() > 1:
            os._exit(
                130
            )  # Python would wait for samplers in other threads, which cannot be stopped
        return 130
    return 0
