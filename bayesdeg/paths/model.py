"""The contracts of models of repeated readings, with and without stress."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np

from bayesdeg.conditions.acceleration import Acceleration, Forms, check_forms
from bayesdeg.conditions.groups import Grouping, refuse_groups
from bayesdeg.core.classical import (
    ClassicalFit,
)
from bayesdeg.core.fit import Fit
from bayesdeg.core.model import MeasuredModel
from bayesdeg.core.record import Record
from bayesdeg.data import Paths
from bayesdeg.data.checked import refuse_censored
from bayesdeg.errors import DataError, check_data, listing
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.paths.fit import ClassicalPathFit, PathFit
from bayesdeg.paths.law import PathLaw
from bayesdeg.paths.scaling import scale_paths
from bayesdeg.paths.stress.clock import PilotClock, on_pilot_clock
from bayesdeg.paths.stress.law import StressedLaw
from bayesdeg.priors import Life

_Fit = TypeVar("_Fit", bound=Fit)
_Classical = TypeVar("_Classical", bound=ClassicalFit)


@dataclass(frozen=True, kw_only=True)
class PathModel(MeasuredModel[_Fit, _Classical]):
    """A model of repeated readings. Given a ``PathLaw``, it needs no fit class of its own."""

    fit_class = PathFit
    classical_class = ClassicalPathFit
    extrapolation: ClassVar[str]  # how paths go on past the data, as a sentence for warnings
    conditioned: ClassVar[bool] = False  # it takes covariates, starts and a future
    has_exact_readings: ClassVar[bool] = False  # it knows no measurement noise
    allows_shape_change: ClassVar[bool] = False  # past the data, its paths may change their form
    takes_censored: ClassVar[bool] = False  # values beyond a limit of detection
    takes_belief: ClassVar[bool] = False  # each draw fixes the life distribution exactly

    @property
    def needs_trend(self) -> bool:
        """Whether the fit itself rests on a direction, and not only the lives."""
        return True

    def facts(self, paths: Paths, *others: Any, **keywords: Any) -> dict[str, Any]:
        """Add how long the test ran, and how far its paths got."""
        level = paths.levels(TRANSFORMS[self.transform])
        return super().facts() | {
            "duration": float(paths.time.max()),
            "range": float(np.ptp(level)),
        }

    def check_belief(self, belief: Life) -> None:
        """Refuse a prior of life that the model cannot take, or that lacks its threshold."""
        if not self.takes_belief:
            super().check_belief(belief)
        if belief.threshold is None:
            raise ValueError("A prior of life for repeated readings needs Life(..., threshold=).")

    def check(self, paths: Paths) -> Any:
        """Take the readings."""
        check_data("paths", paths, Paths)
        if paths.stress is not None and not isinstance(self, StressModel):
            raise DataError(
                f"{type(self).__name__} has no stress clock, and will not ignore "
                f"{listing(map(repr, paths.stress.names))}. Use AutoModel or FrailtyModel, or read "
                "one stress level without stress=."
            )
        if not self.takes_censored:
            refuse_censored(paths, type(self).__name__, "ParametricPathModel can.")
        if not isinstance(self, StressModel):
            refuse_groups(paths, type(self).__name__, "AutoModel")
        return paths

    def autocorrelation_advice(self) -> str:
        """Name the remedy for autocorrelated residuals, as a sentence for warnings."""
        return "AutoModel() and FrailtyModel(residual='brownian') allow for autocorrelation."

    def remarks(self, paths: Paths) -> list[str]:
        """Say what else a printout should tell of how these readings were fitted."""
        return []

    def check_readings(self, paths: Paths) -> None:
        """Refuse readings that the model clearly cannot fit, without trying to."""
        self.check(paths).levels(TRANSFORMS[self.transform])

    def check_units(self, units: Paths, record: Record) -> None:
        """Refuse new units that a fit cannot predict from. Most models take any."""

    @abstractmethod
    def law(self, record: Record) -> PathLaw:
        """Turn a fit's draws into the law of its paths."""


@dataclass(frozen=True, kw_only=True)
class StressModel(PathModel[_Fit, _Classical]):
    """A path model that also fits accelerated tests. Its own mathematics know no stress."""

    acceleration: Forms = field(default=None, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "acceleration", check_forms(self.acceleration))
        super().__post_init__()

    def facts(self, paths: Paths, *others: Any, **keywords: Any) -> dict[str, Any]:
        """Add the law of stress, and the stress at which speeds are stated."""
        if paths.stress is None:
            return super().facts(paths)
        law = Acceleration.of(paths, self.acceleration)
        stress = {"acceleration": [*law.names, *law.forms], "reference stress": list(law.reference)}
        return super().facts(paths) | stress

    def pilot_clock(self, paths: Paths, shape: str, **scaling: Any) -> PilotClock:
        """Scale the readings and put them on one clock.

        The model's ``shape`` is a "line", a "power" of time, a "spline", or "any" other.
        """
        scaled = scale_paths(
            paths, self.transform, self.direction, needs_trend=self.needs_trend, **scaling
        )
        return PilotClock.of(paths, scaled, self.acceleration, shape)

    def clock_law(self, record: Record) -> PathLaw:
        """Turn a fit's draws into the law of its paths in equivalent time."""
        raise NotImplementedError

    def law(self, record: Record) -> PathLaw:
        """Run that law on the stress clock, if there is one."""
        if "time_power" not in record.constants:
            return self.clock_law(record)
        paths = Paths.from_dataset(record.data["paths"])
        clocked = on_pilot_clock(record, paths)
        beta = np.empty((record.count, 0)) if paths.stress is None else record.draws("beta")
        stresses = beta.shape[1]
        if grouping := Grouping.of(paths):
            ones = np.ones((record.count, int(grouping.is_pooled)))
            beta = np.hstack([beta, grouping.effects(record), ones])
        aged = float(clocked.data["paths"]["time"].max())
        power = float(record.constants["time_power"])
        return StressedLaw(self.clock_law(clocked), beta, stresses, aged, power, record.prior_only)

    def encode(self) -> dict[str, Any]:
        """Leave a default ``acceleration`` out, since format version 1 has none."""
        return {k: v for k, v in super().encode().items() if (k, v) != ("acceleration", None)}
