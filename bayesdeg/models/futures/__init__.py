"""The conditions that units will meet: constants, a schedule, or a fitted covariate process."""

from bayesdeg.models.futures.choose import FutureLike, read_future
from bayesdeg.models.futures.interface import Future, Origin, Rate

__all__ = ["Future", "FutureLike", "Origin", "Rate", "read_future"]
