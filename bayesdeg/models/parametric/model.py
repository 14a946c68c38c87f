"""The parametric path model's settings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Unpack

from bayesdeg.data import Paths
from bayesdeg.errors import check_choice, check_data
from bayesdeg.formulas import TERMS
from bayesdeg.models.bootstrap import BootstrapOptions, classical_fit
from bayesdeg.models.classical_fit import ClassicalFit
from bayesdeg.models.model import MeasuredModel
from bayesdeg.models.parametric.classical import estimate
from bayesdeg.models.parametric.fit import ParametricFit
from bayesdeg.models.parametric.problem import parametric_problem, set_up
from bayesdeg.models.prior_table import Slot
from bayesdeg.models.sampling import SamplerOptions, check_options, solve
from bayesdeg.priors import Normal

# Each coefficient has a scale of its own for these defaults; see problem.py.
_SLOTS = {
    "mean": Slot(Normal(0, 1), "a coefficient's mean over units", positive=False, vector=True),
    "sd": Slot(Normal(0, 0.5), "a coefficient's spread between units", vector=True),
    "sigma": Slot(Normal(0, 0.25), "measurement noise"),
}


@dataclass(frozen=True)
class ParametricPathModel(MeasuredModel):
    """A formula whose coefficients are jointly normal over units (Lu and Meeker 1993).

    Parameters
    ----------
    path : {"linear", "exponential", "power", "paris"}
        "linear" and "power" describe the transformed value. "exponential" and "paris" describe
        the measured value, so for them ``transform`` only sets the scale of the noise.
    transform, direction, priors
        As for ``FrailtyModel``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> cracks = bd.datasets.load("lu_meeker_fatigue")
    >>> paths = bd.read_paths(cracks, unit="specimen", time="megacycles", value="inches")
    >>> fit = bd.ParametricPathModel("paris", transform="log").fit(paths, seed=1)
    """

    path: str = "linear"

    def __post_init__(self) -> None:
        check_choice("path", self.path, TERMS)
        super().__post_init__()

    def fit(self, paths: Paths, **options: Unpack[SamplerOptions]) -> ParametricFit:
        """Sample the posterior, with the options of ``FrailtyModel.fit``."""
        return self._sample(paths, check_options(options), True)

    def prior_predictive(self, paths: Paths, **options: Unpack[SamplerOptions]) -> ParametricFit:
        """Sample the prior. The result answers the same questions as a fit."""
        return self._sample(paths, check_options(options), False)

    def fit_classical(self, paths: Paths, **options: Unpack[BootstrapOptions]) -> ClassicalFit:
        """Fit in Lu and Meeker's two stages, with the options of ``FrailtyModel.fit_classical``."""
        setup = set_up(self, check_data("paths", paths, Paths))
        return classical_fit(self, ParametricFit, estimate(setup), options)

    def _sample(self, paths: Paths, options: SamplerOptions, likelihood: bool) -> ParametricFit:
        problem = parametric_problem(self, check_data("paths", paths, Paths), likelihood)
        return ParametricFit(self, solve(problem, options))._checked()

    def _slots(self) -> dict[str, Slot]:
        return _SLOTS
