"""The model of accelerated destructive degradation tests (Xie et al. 2015)."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from bayesdeg.conditions.acceleration import FORMS
from bayesdeg.core.classical import Estimated
from bayesdeg.core.model import MeasuredModel
from bayesdeg.core.parameters import Parameter
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.data import AgingTest
from bayesdeg.data.checked import refuse_censored
from bayesdeg.errors import check_choice, check_count, check_data
from bayesdeg.models.addt.classical import profile_estimate
from bayesdeg.models.addt.classical_fit import ClassicalADDTFit
from bayesdeg.models.addt.fit import ADDTFit
from bayesdeg.models.addt.law import PATHS, ADDTLaw
from bayesdeg.models.addt.problem import ROUGHNESS, Batches, addt_problem, check_path, scale_batches
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.priors import LogNormal, Normal

# Defaults are for levels in spans of the measurements, and for stress in the tested range.
_PARAMETERS = {
    "initial_level": Parameter(Normal(0, 1), "mean level at time 0", positive=False),
    "beta": Parameter(Normal(0, 5), "effect of stress on the log rate of ageing", positive=False),
    "change": Parameter(
        Normal(0, 2), "how far the level moves in the harshest batch's time", tied=("design",)
    ),
    "time_scale": Parameter(
        LogNormal(1, 2.5), "the path's time constant at the highest stress", tied=("design",)
    ),
    "shape": Parameter(LogNormal(1, 0.7), "steepness of the sigmoid"),
    "roughness": Parameter(
        LogNormal(ROUGHNESS, 0.5), "change of log slope from step to step", tied=None
    ),
    "sigma": Parameter(
        Normal(0, 0.25), "spread between specimens, with that between batches", spread=True
    ),
    "rho": Parameter(Normal(0, 0.5), "correlation within a batch, below 1"),
}


@dataclass(frozen=True)
class ADDTModel(MeasuredModel[ADDTFit, ClassicalADDTFit]):
    """One path of degradation, on a time scale that stress stretches (Xie et al. 2015).

    ``fit(test)`` takes an ``AgingTest``. ``fit_classical`` maximises the profile likelihood, and
    chooses a spline's degree and knots by AIC. Its ``initial_level=`` fixes that parameter, on the
    transformed scale, as the paper's equation 16 does.

    Parameters
    ----------
    path : {"spline", "linear", "sqrt", "asymptotic", "sigmoid"}
        A monotone spline, or one of the paper's formulas.
    acceleration : {"arrhenius", "power", "exponential"}
        The log rate is ``beta`` times -1 / kT, the log of the stress, or the stress.
    batch_effect : bool
        Let specimens with one stress and time be correlated, by ``rho``.
    degree, knots : int
        The spline's degree and number of inner knots.
    transform, direction, priors
        As for ``FrailtyModel``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> test = bd.datasets.simulate_addt("linear", seed=1).test
    >>> fit = bd.ADDTModel().fit(test, seed=1)
    >>> index = fit.thermal_index("70%", life=100_000)
    """

    path: str = "spline"
    acceleration: str = field(default="arrhenius", kw_only=True)
    batch_effect: bool = field(default=True, kw_only=True)
    degree: int = field(default=2, kw_only=True)
    knots: int = field(default=5, kw_only=True)

    program = "addt"
    fit_class = ADDTFit
    classical_class = ClassicalADDTFit
    incomparable = ("share", "change", "roughness")

    def __post_init__(self) -> None:
        check_choice("path", self.path, PATHS)
        check_choice("acceleration", self.acceleration, FORMS)
        check_choice("batch_effect", self.batch_effect, [False, True])
        check_count("degree", self.degree, 1)
        check_choice("degree", self.degree, range(1, 5))
        check_count("knots", self.knots, int(self.degree == 1))
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        present = {
            "change": self.path != "sigmoid",
            "time_scale": self.path in ("asymptotic", "sigmoid"),
            "shape": self.path == "sigmoid",
            "roughness": self.path == "spline",
            "rho": self.batch_effect,
        }
        return {name: one for name, one in _PARAMETERS.items() if present.get(name, True)}

    @property
    def has_free_shape(self) -> bool:  # type: ignore[override]
        """Whether the path is a spline."""
        return self.path == "spline"

    def facts(self, test: AgingTest) -> dict[str, Any]:
        """Add the path, and the stresses and times, by whose harshest batch it is scaled."""
        aged = test.time > 0
        batches = sorted({*zip(test.stress[aged].tolist(), test.time[aged].tolist(), strict=True)})
        law = [self.acceleration, test.stress_unit]
        return super().facts() | {"design": repr([self.path, *law, *batches]), "acceleration": law}

    def check(self, test: AgingTest) -> AgingTest:
        """Take the measurements."""
        return check_data("test", test, AgingTest)

    def problem(self, test: AgingTest, use_likelihood: bool) -> Problem:
        """Prepare the batches for addt.stan."""
        return addt_problem(
            self._batches(test),
            self.prior_table,
            use_likelihood,
            path=self.path,
            degree=self.degree,
            knots=self.knots,
        )

    def estimate(self, test: AgingTest, *, initial_level: float | None = None) -> Estimated:
        """Maximise the profile likelihood."""
        refuse_censored(test, "The profile likelihood", "The Bayesian fit can.")
        return profile_estimate(self._batches(test), self.prior_table, self.path, initial_level)

    def law(self, record: Record) -> ADDTLaw:
        """Return the draws of the path and of its acceleration."""
        return ADDTLaw.of(record, self.path, TRANSFORMS[self.transform].log_base)

    def _batches(self, test: AgingTest) -> Batches:
        batches = scale_batches(test, self.transform, self.direction, self.acceleration)
        check_path(batches, self.path)
        return batches
