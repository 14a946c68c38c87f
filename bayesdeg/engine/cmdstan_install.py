"""Find a CmdStan installation without importing cmdstanpy or touching its global path."""

from __future__ import annotations

import os
import re
import shutil
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

EXE = ".exe" if os.name == "nt" else ""

HOW_TO_INSTALL = (
    'Install CmdStan with `python -c "import cmdstanpy; cmdstanpy.install_cmdstan()"`, which '
    "needs make and a C++ compiler, or set CMDSTAN to an installation. "
    'engine="stanli" needs neither.'
)


@dataclass(frozen=True)
class Installation:
    """A folder that is meant to hold CmdStan."""

    folder: Path

    @property
    def version(self) -> tuple[int, ...]:
        """The version in the makefile or the folder's name; empty if there is none."""
        try:
            makefile = (self.folder / "makefile").read_text(encoding="utf-8", errors="replace")
        except OSError:
            makefile = ""
        pattern = r"(?:CMDSTAN_VERSION\s*:?=\s*|cmdstan-)(\d+)\.(\d+)\.(\d+)"
        match = re.search(pattern, f"{self.folder.name} {makefile}")
        return tuple(map(int, match.groups())) if match else ()

    @property
    def version_text(self) -> str:
        """The version as people write it."""
        return ".".join(map(str, self.version)) or "of unknown version"

    def problem(self) -> str | None:
        """Say why this installation cannot build the programs, or return None."""
        for part in ("makefile", f"bin/stanc{EXE}", "src/cmdstan/main.cpp"):
            if not (self.folder / part).is_file():
                return f"{self.folder} is not a complete CmdStan: it has no {part}."
        driver = cmdstanpy_version()
        if driver is None:
            return "cmdstanpy is not installed."
        needed = (2, 35) if driver.startswith("1.") else (2, 37)
        if self.version < needed:
            return (
                f"{self.folder} holds CmdStan {self.version_text}, but with cmdstanpy {driver} "
                f"bayesdeg needs {needed[0]}.{needed[1]} or later."
            )
        if not _on_path(os.environ.get("MAKE"), "make", "mingw32-make"):
            return "CmdStan needs make, which is not on the PATH."
        if not _on_path(os.environ.get("CXX"), "g++", "clang++", "c++"):
            return "CmdStan needs a C++ compiler, and none is on the PATH."
        return None


def find_installation() -> Installation | None:
    """Look where cmdstanpy does: at ``CMDSTAN``, or else the newest in ``~/.cmdstan``."""
    if os.environ.get("CMDSTAN"):
        return Installation(Path(os.environ["CMDSTAN"]).expanduser().absolute())
    try:
        folders = [f for f in Path("~/.cmdstan").expanduser().glob("cmdstan-*") if f.is_dir()]
    except (OSError, RuntimeError):  # an account with no home folder
        return None
    return max(map(Installation, folders), key=lambda found: found.version, default=None)


def cmdstanpy_version() -> str | None:
    """Return the installed version, or None."""
    try:
        return version("cmdstanpy")
    except PackageNotFoundError:
        return None


def _on_path(*commands: str | None) -> bool:
    return any(shutil.which(word) for command in commands for word in (command or "").split()[:1])
