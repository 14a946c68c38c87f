"""Parametric paths with random coefficients (Lu and Meeker 1993)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

from bayesdeg.core.classical import Estimated
from bayesdeg.core.parameters import Parameter
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.core.sampling import SamplerOptions, solve
from bayesdeg.data import Paths
from bayesdeg.data.checked import refuse_censored
from bayesdeg.errors import check_choice, listing
from bayesdeg.models.parametric.fit import ClassicalParametricFit, ParametricFit
from bayesdeg.models.parametric.law import BuiltInLaw, FormulaLaw
from bayesdeg.models.parametric.own_law import OwnLaw
from bayesdeg.models.parametric.problem import parametric_problem, two_stage_estimate
from bayesdeg.models.parametric.scales import (
    FormulaData,
    built_in_scales,
    own_scales,
    scale_own,
    scale_readings,
)
from bayesdeg.models.parametric.written import NAMED, OwnFormula, WrittenPath, check_known
from bayesdeg.numerics.formulas import (
    TERMS,
)
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.paths.model import StressModel
from bayesdeg.paths.stress.clock import BETA, PilotClock
from bayesdeg.priors import Normal

_TIED = ("path", "acceleration", "reference stress")
# Each term has a scale of its own for these defaults; see ``FormulaData.prior``.
_PARAMETERS = {
    "mean": Parameter(
        Normal(0, 1), "a coefficient's mean over units", positive=False, vector=True, tied=_TIED
    ),
    "sd": Parameter(
        Normal(0, 0.5), "a coefficient's spread between units", vector=True, spread=True, tied=_TIED
    ),
    "sigma": Parameter(Normal(0, 0.25), "measurement noise", spread=True),
    "beta": BETA,
}
_COMMON = replace(_PARAMETERS["mean"], meaning="a coefficient that all units share")
_SHORT_RUN: Any = {"chains": 1, "warmup": 150, "draws": 60, "target_accept": 0.8, "progress": False}
_OWN_SETTINGS = ("positive", "common", "guess")


@dataclass(frozen=True)
class ParametricPathModel(StressModel[ParametricFit, ClassicalParametricFit]):
    """A formula whose coefficients are jointly normal over units (Lu and Meeker 1993).

    ``fit(paths)`` takes the readings of at least three units. ``fit_classical`` is the paper's
    two-stage estimate.

    Parameters
    ----------
    path : str
        "linear", "power", "exponential", "paris", "knee", "levelling" or "logarithm"; or a formula
        such as ``"top * (1 - exp(-t / scale))"``, in which every name but ``t`` is a coefficient.
        "linear" and "power" describe the transformed value. All others describe the measured
        value, so for them ``transform`` only sets the scale of the noise.
    positive : list of str, optional
        A formula's coefficients that are above 0, and so lognormal. By default, divisors, powers
        and the factors of a shape are lognormal, with the sign that the readings show.
    common : list of str, optional
        Those that are the same in all units.
    guess : dict, optional
        Rough values of any coefficients, at which the search for the others starts.
    transform, direction, acceleration, priors
        As for ``FrailtyModel``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> cracks = bd.datasets.load("lu_meeker_fatigue")
    >>> paths = bd.read_paths(cracks, unit="specimen", time="megacycles", value="inches")
    >>> fit = bd.ParametricPathModel("paris", transform="log").fit(paths, seed=1)
    """

    path: str = "linear"
    positive: Sequence[str] | None = field(default=None, kw_only=True)
    common: Sequence[str] | None = field(default=None, kw_only=True)
    guess: Mapping[str, float] | None = field(default=None, kw_only=True, hash=False)

    program = "parametric"
    fit_class = ParametricFit
    classical_class = ClassicalParametricFit
    takes_belief = True
    takes_censored = True
    incomparable = ("coefficient",)
    extrapolation = "The formula is trusted out there."

    def __post_init__(self) -> None:
        if not isinstance(self.path, str) or self.path.isidentifier():
            check_choice("path", self.path, [*TERMS, *NAMED])
        for setting in ("positive", "common"):
            if (names := getattr(self, setting)) is not None:
                object.__setattr__(self, setting, (names,) if isinstance(names, str) else (*names,))
        if self.written is None:
            if given := [name for name in _OWN_SETTINGS if getattr(self, name) is not None]:
                raise ValueError(
                    f"The {self.path} path takes no {listing(given)}. Write its formula out, as in "
                    "ParametricPathModel('initial + rate * t', common=['initial'])."
                )
        elif self.guess is not None:
            object.__setattr__(self, "guess", _check_guess(self.guess, self.written))
        super().__post_init__()

    @cached_property
    def written(self) -> WrittenPath | None:
        """The parsed formula, or None for the four paths that are in parametric.stan."""
        return None if self.path in TERMS else WrittenPath.of(self.path, self.positive, self.common)

    @property
    def needs_trend(self) -> bool:
        """A line may go either way."""
        return self.path != "linear"

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        return _PARAMETERS if self.written is None else _PARAMETERS | {"common": _COMMON}

    def facts(self, paths: Paths, *others: Any, **keywords: Any) -> dict[str, Any]:
        """Add the formula, and its terms that are stated at the end of the test."""
        path = self.written
        at_end = ["log_change"] if path is None else [path.term(name) for name, _ in path.powers]
        text = self.path if path is None else path.text.replace(" ", "")
        return super().facts(paths) | {"path": text, "tied": dict.fromkeys(at_end, ("duration",))}

    def stan_code(self) -> str:
        """Return the model's Stan program, with its includes and its formula written out.

        Returns
        -------
        str
        """
        return super().stan_code() if self.written is None else self.written.stan_code()

    def problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        """Prepare readings for parametric.stan or formula.stan."""
        return self._pose(*self._scale(paths), use_likelihood)

    def run(self, data: Paths, options: SamplerOptions) -> Record:
        """Sample. For a written formula, a short run first finds where to linearise it.

        Least squares can end far from the posterior's bulk, and NUTS then crawls and diverges.
        """
        scaled = self._scale(data)
        problem = self._pose(*scaled, True)
        if self.written is not None and options["method"] != "laplace":
            problem = self._pose(*scaled, True, solve(problem, options | _SHORT_RUN))
        return solve(problem, options)

    def estimate(self, paths: Paths) -> Estimated:
        """Fit each unit alone, and then their population."""
        refuse_censored(paths, "The two-stage estimate", "The Bayesian fit can.")
        clock, data = self._scale(paths)
        return clock.estimated(two_stage_estimate(data))

    def clock_law(self, record: Record) -> FormulaLaw[Any]:
        """Return the draws of the coefficients' distribution."""
        if self.written is None:
            return BuiltInLaw.of(
                record, built_in_scales(self.path, self.transform, record.constants)
            )
        formula = OwnFormula.of(self.written, TRANSFORMS[self.transform], record.constants)
        return OwnLaw.of(record, own_scales(formula))

    def encode(self) -> dict[str, Any]:
        """Leave out the settings of a written formula that are not given, as older formats do."""
        settings = super().encode().items()
        return {k: v for k, v in settings if k not in _OWN_SETTINGS or v is not None}

    def _pose(
        self,
        clock: PilotClock,
        data: FormulaData,
        use_likelihood: bool,
        earlier: Record | None = None,
    ) -> Problem:
        problem = parametric_problem(data, self.prior_table, use_likelihood, earlier)
        legs = clock.stan_data(time_leg=(data.every["unit"], data.every["time"]))
        return clock.posed(problem, **legs)

    def _scale(self, paths: Paths) -> tuple[PilotClock, FormulaData]:
        clock = self.pilot_clock(paths, {"linear": "line", "power": "power"}.get(self.path, "any"))
        if self.written is None:
            return clock, scale_readings(clock.paths, clock.scaling, self.path, self.transform)
        settings = self.written, self.transform, self.guess or {}, self.priors
        return clock, scale_own(clock.paths, clock.scaling, *settings)


def _check_guess(guess: object, path: WrittenPath) -> dict[str, float]:
    if not isinstance(guess, Mapping):
        raise ValueError(f"guess must be a dict such as {{'scale': 500}}, not {guess!r}.")
    check_known("guess", list(guess), path.coefficients)
    for name, value in guess.items():
        least = 0 if name in path.positive else -math.inf
        if not isinstance(value, Real) or not least < float(value) < math.inf:
            kind = "positive" if name in path.positive else "finite"
            raise ValueError(f"The guess of {name!r} must be a {kind} number, not {value!r}.")
    return {name: float(value) for name, value in guess.items()}
