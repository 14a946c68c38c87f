"""Pin the imported bayesdeg as a release: ``python -m tests.compatibility.record NAME``."""

import pkgutil
import re
import sys
from pathlib import Path

import bayesdeg as bd
from tests.compatibility import observe, pins
from tests.compatibility.questions import CASES

CHECKOUT = Path(bd.__file__).parents[1]


def interface():
    """Return the parameters of all that the API reference lists, or None where there are none."""
    filters = re.findall(r'- "!(.*)"', (CHECKOUT / "mkdocs.yml").read_text(encoding="utf-8"))
    hidden = re.compile("|".join(filters))

    def members(name, thing):
        return {
            f"{name}::{member}": observe.parameters_of(observe.member(thing, member))
            for member in dir(thing)
            if not hidden.search(member)
        }

    found = {}
    for name, thing in observe.public_objects().items():
        found[name] = observe.parameters_of(thing)
        if type(thing).__module__.startswith("bayesdeg"):
            found |= members(name, thing)
    reference = (CHECKOUT / "docs/api.md").read_text(encoding="utf-8")
    for path in re.findall(r"^::: (bayesdeg\.\w+\..*)", reference, re.MULTILINE):
        found[path] = None  # users import these classes, but do not call them
        if path.endswith("Backtest"):  # the one of which there is no example
            found |= members(path, pkgutil.resolve_name(path))
    return found


if __name__ == "__main__":
    folder = pins.RELEASED / sys.argv[1]
    folder.mkdir()  # a release is never recorded again
    pins.write(folder / "interface.json", interface())
    pins.write(folder / "flags.json", observe.flags())
    for stem, kind in pins.GROUPS:
        earlier = pins.pinned(stem, kind)
        if added := [one for one in CASES[stem]["questions"][kind] if one not in earlier]:
            pins.write(folder / f"{stem}-{kind}.json", pins.measure(stem, kind, added))
