"""Show the answers that have left their pins. With a reason, pin the new ones as corrections."""

import argparse
import re

from tests.compatibility import pins
from tests.compatibility.questions import CASES


def correct(fixtures, questions, reason=None):
    for stem, kind in [*pins.GROUPS, *((stem, "stored") for stem in CASES)]:
        before = pins.pinned(stem, kind)
        chosen = [question for question in before if re.search(questions, question)]
        if not (chosen and re.search(fixtures, f"{stem} {kind}")):
            continue
        moved = pins.moved(stem, kind, chosen)
        for question, how in moved.items():
            print(f"{stem} {kind} {question}: {how}")
        if moved and reason:
            path = pins.CORRECTED / f"{stem}-{kind}.json"
            corrections = pins.read(path)
            for question, pin in pins.measure(stem, kind, moved).items():
                reasons = [*before[question].get("reasons", []), reason]
                corrections[question] = {"reasons": reasons} | pin
            pins.write(path, dict(sorted(corrections.items())))
            print(f"Pinned {len(moved)} in {path.name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m tests.compatibility.correct", description=__doc__)
    parser.add_argument("fixtures", help="a pattern, sought in such as 'ADDTModel-1 classical'")
    parser.add_argument("questions", nargs="?", default="", help="a pattern, such as 'mttf|cdf'")
    parser.add_argument("--reason", help="what was wrong, in a sentence")
    correct(**vars(parser.parse_args()))
