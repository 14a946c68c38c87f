"""Keep the failure of a pilot fit, which only guides the sampler, from stopping a run."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bayesdeg.errors import ConvergenceWarning, DataError, warn

_Guide = TypeVar("_Guide")


def pilot_or_plain(pilot: Callable[[], _Guide], plain: Callable[[], _Guide]) -> _Guide:
    """Run a pilot fit. If it breaks down, warn and return a plain guess that needs no fitting.

    A ``DataError`` is about the data and not about the pilot, so it still reaches the user.
    """
    try:
        with np.errstate(all="ignore"):
            return pilot()
    except DataError:
        raise
    except (ArithmeticError, RuntimeError, ValueError) as error:  # LinAlgError is a ValueError
        warn(
            f"The quick fit that guides the sampler failed ({error}), so sampling starts from a "
            "plain guess and may be slow. Check fit.diagnostics and fit.plot().",
            ConvergenceWarning,
        )
        return plain()


def check_finite(*results: ArrayLike) -> None:
    """Count a pilot as failed unless all of its results are finite."""
    if not all(np.isfinite(result).all() for result in results):
        raise FloatingPointError("its result is not finite")
