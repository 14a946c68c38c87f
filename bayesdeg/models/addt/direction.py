"""Find which way an aging test's measurements degrade.

Often only the harshest batches have moved, and those are the ones aged for the shortest time. So
neither time alone nor ranks show the trend: it is sought on the clocks that stress may set.
"""

from __future__ import annotations

import numpy as np

from bayesdeg.core.model import SIGNS
from bayesdeg.errors import DataWarning, warn
from bayesdeg.numerics.arrays import Floats

_BETAS = np.arange(-6.0, 13.0)  # over the tested range of stress
_EXPONENTS = (0.25, 0.5, 1.0)
# These two are in units of twice the log likelihood.
_CLEAR = 9.0  # the lead of one direction over the other, as of three standard errors
_PROTECTIVE = 9.0  # the handicap of a clock that stress slows down


def find_direction(time: Floats, stress: Floats, level: Floats, direction: str | None) -> int:
    """Return 1 for a rising path and -1 for a falling one, and warn where the data leave doubt.

    The arrays are by specimen. ``time`` ends at 1, and ``stress`` runs from -1 to 0.
    """
    lead = _lead_of_rising(time, stress, level)
    found = "increasing" if lead >= 0 else "decreasing"
    clear = abs(lead) >= _CLEAR
    if direction is None and not clear:
        warn(
            f"The measurements have no clear trend; they were taken as {found}. "
            "Give direction='increasing' or 'decreasing'.",
            DataWarning,
        )
    elif direction not in (None, found) and clear:
        warn(
            f"The measurements are clearly {found}, but direction={direction!r} was given. "
            "The model cannot follow them.",
            DataWarning,
        )
    return SIGNS[direction or found]


def _lead_of_rising(time: Floats, stress: Floats, level: Floats) -> float:
    """Return how much better the best rising line fits than the best falling one, on any clock."""
    best = {True: 0.0, False: 0.0}  # by whether the line rises, its gain over a flat one
    for beta in _BETAS:
        for exponent in _EXPONENTS:
            clock = (time * np.exp(beta * stress)) ** exponent
            if not np.ptp(clock):
                continue
            correlation = float(np.corrcoef(clock, level)[0, 1])
            gain = -(len(level) - 2) * np.log(max(1 - correlation**2, 1e-12))
            rises = correlation > 0
            best[rises] = max(best[rises], gain - (_PROTECTIVE if beta < 0 else 0.0))
    return best[True] - best[False]
