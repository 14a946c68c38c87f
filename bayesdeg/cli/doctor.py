"""``bayesdeg doctor``: what is installed, and which engine a fit would use."""

from __future__ import annotations

import platform
from argparse import Namespace
from importlib.metadata import PackageNotFoundError, version

from bayesdeg._version import __version__
from bayesdeg.cache import cache_folder
from bayesdeg.engine import ENGINES, choose_engine

_LIBRARIES = ["arviz", "numpy", "pandas", "scipy", "xarray", "matplotlib", "pooch", "rdata"]


def run(arguments: Namespace) -> None:
    """Print the report. It ends in an error if a default fit would find no engine."""
    print(f"bayesdeg {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"Cache: {cache_folder()}\n\nLibraries")
    for name in _LIBRARIES:
        try:
            print(f"  {name:<11}{version(name)}")
        except PackageNotFoundError:
            print(f"  {name:<11}not installed")
    print("\nEngines")
    for name, engine in ENGINES.items():
        problem = engine.problem()
        parts = ", ".join(f"{part} {number}" for part, number in engine.versions().items())
        print(f"  {name:<11}{'not usable' if problem else 'ready'} ({parts or 'not installed'})")
        if problem:
            print(f"  {'':<11}{problem}")
    print(f"\nFits use {choose_engine().name} unless told otherwise.")
