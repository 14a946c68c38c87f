"""The ADDT model's settings."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Unpack

from bayesdeg.data import AgingTest
from bayesdeg.errors import check_choice, check_count, check_data
from bayesdeg.models.addt.baseline import PATHS
from bayesdeg.models.addt.classical import ClassicalADDTFit, estimate
from bayesdeg.models.addt.fit import ADDTFit
from bayesdeg.models.addt.pilot import ROUGHNESS
from bayesdeg.models.addt.problem import addt_problem
from bayesdeg.models.bootstrap import BootstrapOptions, classical_fit
from bayesdeg.models.classical_fit import ClassicalFit
from bayesdeg.models.model import MeasuredModel
from bayesdeg.models.prior_table import Slot
from bayesdeg.models.sampling import SamplerOptions
from bayesdeg.priors import LogNormal, Normal

# Defaults are for levels in spans of the measurements, and for stress in the tested range.
_SLOTS = {
    "initial_level": Slot(Normal(0, 1), "mean level at time 0", positive=False),
    "beta": Slot(Normal(0, 5), "effect of stress on the log rate of ageing", positive=False),
    "change": Slot(Normal(0, 2), "how far the level moves in the harshest batch's time"),
    "time_scale": Slot(LogNormal(1, 2.5), "the path's time constant at the highest stress"),
    "shape": Slot(LogNormal(1, 0.7), "steepness of the sigmoid"),
    "roughness": Slot(LogNormal(ROUGHNESS, 0.5), "change of log slope from step to step"),
    "sigma": Slot(Normal(0, 0.25), "spread between specimens, with that between batches"),
    "rho": Slot(Normal(0, 0.5), "correlation within a batch, below 1"),
}


@dataclass(frozen=True)
class ADDTModel(MeasuredModel):
    """One path of degradation, on a time scale that stress stretches (Xie et al. 2015).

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

    def __post_init__(self) -> None:
        check_choice("path", self.path, PATHS)
        check_choice("acceleration", self.acceleration, ["arrhenius", "power", "exponential"])
        check_choice("batch_effect", self.batch_effect, [False, True])
        check_count("degree", self.degree, 1)
        check_choice("degree", self.degree, range(1, 5))
        check_count("knots", self.knots, int(self.degree == 1))
        super().__post_init__()

    def fit(self, test: AgingTest, **options: Unpack[SamplerOptions]) -> ADDTFit:
        """Sample the posterior, with the options of ``FrailtyModel.fit``."""
        return self._sample(test, options, use_likelihood=True)

    def prior_predictive(self, test: AgingTest, **options: Unpack[SamplerOptions]) -> ADDTFit:
        """Sample the prior. The result answers the same questions as a fit."""
        return self._sample(test, options, use_likelihood=False)

    def fit_classical(
        self,
        test: AgingTest,
        *,
        initial_level: float | None = None,
        **options: Unpack[BootstrapOptions],
    ) -> ClassicalFit:
        """Fit by profile likelihood, with the options of ``FrailtyModel.fit_classical``.

        A spline's degree and knots are chosen by AIC, as in the paper. ``initial_level`` fixes
        that parameter, on the transformed scale, as the paper's equation 16 does.
        """
        found = estimate(self, check_data("test", test, AgingTest), initial_level)
        return classical_fit(self, ADDTFit, found, options, ClassicalADDTFit)

    def _sample(self, test: AgingTest, options: SamplerOptions, use_likelihood: bool) -> ADDTFit:
        check_data("test", test, AgingTest)
        return ADDTFit._sample(self, partial(addt_problem, self, test, use_likelihood), options)

    def _slots(self) -> dict[str, Slot]:
        present = {
            "change": self.path != "sigmoid",
            "time_scale": self.path in ("asymptotic", "sigmoid"),
            "shape": self.path == "sigmoid",
            "roughness": self.path == "spline",
            "rho": self.batch_effect,
        }
        return {name: slot for name, slot in _SLOTS.items() if present.get(name, True)}
