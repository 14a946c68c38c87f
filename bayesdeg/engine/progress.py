"""One progress bar for all chains, fed by the lines that Stan prints."""

from __future__ import annotations

import re
from typing import Any

REFRESH = 50  # iterations between Stan's progress lines

_ITERATION = re.compile(r"(?:Chain \[(\d+)\] )?Iteration:\s*(\d+) / \d+")


class Progress:
    """A bar on standard error, or nothing at all when ``shown`` is false."""

    def __init__(self, iterations: int, shown: bool) -> None:
        self.shown = shown
        self._reached: dict[str | None, int] = {}
        self._bar: Any = None
        if shown:
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(total=iterations, desc="Sampling", bar_format=layout)

    def describe(self, activity: str) -> None:
        """Say what is going on."""
        if self.shown:
            self._bar.set_description_str(activity)

    def read(self, line: str) -> bool:
        """Advance if ``line`` is one of Stan's progress lines, and say whether it was."""
        match = _ITERATION.search(line)
        if match and self.shown:
            self._reached[match[1]] = int(match[2])
            self._bar.update(min(sum(self._reached.values()), self._bar.total) - self._bar.n)
        return match is not None

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self.shown:
            self._bar.close()
