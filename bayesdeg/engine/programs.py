"""The text of the Stan programs that ship in ``stan_models``."""

from __future__ import annotations

import re
from importlib.resources import files

_INCLUDE = re.compile(r"^[ \t]*#include (\S+)[ \t]*$", re.MULTILINE)


def program_names() -> list[str]:
    """List the programs, without their suffix."""
    names = (entry.name for entry in files("stan_models").iterdir())
    return sorted(name.removesuffix(".stan") for name in names if name.endswith(".stan"))


def program_text(name: str) -> str:
    """Return a program with its includes written out, so that no engine needs a search path."""
    return _expand(f"{name}.stan")


def _expand(file: str) -> str:
    text = files("stan_models").joinpath(file).read_text(encoding="utf-8")
    return _INCLUDE.sub(lambda match: _expand(match[1]), text)
