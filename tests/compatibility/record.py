"""Pin the imported bayesdeg as a release: ``python -m tests.compatibility.record NAME``."""

import inspect
import json
import sys

import numpy as np

from tests.compatibility import observe
from tests.compatibility.questions import CASES

_OTHER_SEEDS = range(101, 111)  # they measure each answer's Monte Carlo error


def numbers(values, digits=13):
    return [float(f"{value:.{digits}g}") for value in observe.thinned(values)]


def answers(stem, kind):
    if not observe.questions(stem, kind):
        return {}
    others = [observe.answers(stem, kind, seed) for seed in _OTHER_SEEDS]
    pinned = {}
    for question, (labels, values) in observe.answers(stem, kind).items():
        pinned[question] = {"labels": labels, "size": len(values), "values": numbers(values)}
        again = [other[question][1] for other in others]
        if any(len(other) != len(values) for other in again):
            pinned[question]["size"] = None  # it depends on the simulation
        elif not all(np.array_equal(other, values, equal_nan=True) for other in again):
            with np.errstate(invalid="ignore"):
                every = np.array([values, *again])
                same = (every == values).all(axis=0) | np.isnan(every).all(axis=0)
                sd = np.nan_to_num(every.std(axis=0, ddof=1), nan=np.inf, posinf=np.inf)
            pinned[question]["sd"] = numbers(np.where(same, 0, sd), 2)
    return pinned


def interface():
    found = {}
    for name, thing in observe.public_objects().items():
        found[name] = observe.parameters_of(thing)
        if not (inspect.isroutine(thing) or inspect.isclass(thing) or inspect.ismodule(thing)):
            members = [] if isinstance(thing, str) else dir(thing)
            with observe.quietly():
                found |= {
                    f"{name}::{member}": observe.parameters_of(getattr(thing, member))
                    for member in members
                    if not member.startswith("_") and hasattr(thing, member)
                }
    return found


def write(path, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    folder = observe.RELEASED / sys.argv[1]
    folder.mkdir()  # a release is never recorded again
    write(folder / "interface.json", interface())
    write(folder / "flags.json", observe.flags())
    for verb in ("fit", "prior_predictive"):
        write(
            folder / f"stan-{verb}.json",
            {
                stem: {name: numbers(v) for name, v in observe.stan_data(stem, verb).items()}
                for stem in CASES
            },
        )
    for stem in CASES:
        for kind in ("posterior", "classical"):
            if pinned := answers(stem, kind):
                write(folder / f"{stem}-{kind}.json", pinned)
