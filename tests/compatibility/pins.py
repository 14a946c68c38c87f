"""The pinned answers: reading, checking and measuring them.

A question has one pin: that of the first release to answer it, or else its latest correction.
Pins are grouped by fixture and by kind:

- ``posterior`` and ``estimate``: the answers of a saved Bayesian or classical fit;
- ``classical``: those of a new classical fit to a saved fit's data;
- ``stored``: the few that were written beside the fixture when it was made.
"""

import json
from pathlib import Path

import numpy as np

from tests.compatibility import observe
from tests.compatibility.questions import CASES

RELEASED = Path(__file__).parent / "released"
RELEASES = sorted(RELEASED.iterdir())
CORRECTED = Path(__file__).parent / "corrected"
GROUPS = [(stem, kind) for stem, case in CASES.items() for kind in case["questions"]]

# Optimisers stop at slightly different points under other versions of SciPy and BLAS.
TOLERANCE = {"posterior": 1e-9, "estimate": 1e-9, "stored": 1e-6, "classical": 1e-3}
MONTE_CARLO_ERRORS = 6
_OTHER_SEEDS = range(101, 111)  # they measure each answer's Monte Carlo error
_MOST_VALUES = 24  # that are kept of one answer


def read(path):
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write(path, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def pinned(stem, kind):
    """Return the pin of each question."""
    found = _stored(stem) if kind == "stored" else {}
    for folder in [*RELEASES, CORRECTED]:
        found |= read(folder / f"{stem}-{kind}.json")
    return found


def _stored(stem):
    answers = read(observe.FIXTURES / f"{stem}.json").get("answers", {})
    return {
        f"np.array({question}, float)": {
            "labels": [],
            "size": np.size(answer),
            "values": np.ravel(answer).tolist(),
        }
        for question, answer in answers.items()
    }


def moved(stem, kind, questions=None):
    """Say how each answer differs from its pin, if it does."""
    pins = pinned(stem, kind)
    now = observe.answers(stem, kind, pins if questions is None else questions)
    found = {
        question: difference(labels, values, pins[question], TOLERANCE[kind])
        for question, (labels, values) in now.items()
    }
    return {question: how for question, how in found.items() if how}


def difference(labels, values, pin, tolerance):
    """Describe how an answer departs from a pin, or return None."""
    if labels != pin["labels"]:
        return f"the labels {labels} for {pin['labels']}"
    if pin["size"] is None:
        return None
    if len(values) != pin["size"]:
        return f"{len(values)} values for {pin['size']}"
    before = np.array(pin["values"], float)
    values = _thinned(values, len(before))
    largest = np.abs(before[np.isfinite(before)]).max(initial=0)
    noise = MONTE_CARLO_ERRORS * np.array(pin.get("sd", 0.0))
    with np.errstate(invalid="ignore"):
        close = np.abs(values - before) <= tolerance * (np.abs(before) + 1e-3 * largest) + noise
    same = (values == before) | (np.isnan(values) & np.isnan(before))
    held = same | (close & np.isfinite(before)) | np.isinf(noise)
    return None if held.all() else f"{values[~held].tolist()} for {before[~held].tolist()}"


def measure(stem, kind, questions):
    """Return a new pin for each question."""
    first = observe.answers(stem, kind, questions)
    repeats = {question: [] for question in questions}
    simulated = list(questions)
    for count, seed in enumerate(_OTHER_SEEDS, 1):
        for question, (_, values) in observe.answers(stem, kind, simulated, seed).items():
            repeats[question].append(values)
        if (
            count == 3
        ):  # answers that no seed has changed by now, and that are not counts, are exact
            simulated = [q for q in simulated if _may_vary(first[q][1], repeats[q])]
    return {question: _pin(*first[question], repeats[question]) for question in questions}


def _may_vary(values, repeats):
    return not _all_equal(values, repeats) or np.array_equal(values, np.round(values, 6))


def _all_equal(values, repeats):
    return all(np.array_equal(other, values, equal_nan=True) for other in repeats)


def _pin(labels, values, repeats):
    pin = {"labels": labels, "size": len(values), "values": _numbers(values, 13)}
    if any(len(other) != len(values) for other in repeats):
        return pin | {"size": None}  # even that depends on the simulation
    if _all_equal(values, repeats):
        return pin
    every = np.array([values, *repeats])
    with np.errstate(invalid="ignore"):
        same = (every == values).all(axis=0) | np.isnan(every).all(axis=0)
        sd = np.nan_to_num(every.std(axis=0, ddof=1), nan=np.inf, posinf=np.inf)
    return pin | {"sd": _numbers(np.where(same, 0, sd), 2)}


def _thinned(values, most):
    return values[np.linspace(0, len(values) - 1, min(len(values), most)).round().astype(int)]


def _numbers(values, digits):
    return [float(f"{value:.{digits}g}") for value in _thinned(values, _MOST_VALUES)]
