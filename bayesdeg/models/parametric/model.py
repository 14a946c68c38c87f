"""The parametric path model's settings."""

from __future__ import annotations

from dataclasses import dataclass

from bayesdeg.data import Paths
from bayesdeg.errors import check_choice
from bayesdeg.formulas import TERMS
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.parametric.classical import estimate
from bayesdeg.models.parametric.fit import ParametricFit
from bayesdeg.models.parametric.problem import parametric_problem, set_up
from bayesdeg.models.prior_table import Slot
from bayesdeg.models.sampling import Problem
from bayesdeg.models.signal_model import SignalModel
from bayesdeg.priors import Normal

# Each coefficient has a scale of its own for these defaults; see problem.py.
_SLOTS = {
    "mean": Slot(Normal(0, 1), "a coefficient's mean over units", positive=False, vector=True),
    "sd": Slot(Normal(0, 0.5), "a coefficient's spread between units", vector=True),
    "sigma": Slot(Normal(0, 0.25), "measurement noise"),
}


@dataclass(frozen=True)
class ParametricPathModel(SignalModel[ParametricFit]):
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

    _fit_class = ParametricFit

    def __post_init__(self) -> None:
        check_choice("path", self.path, TERMS)
        super().__post_init__()

    def _problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        return parametric_problem(self, paths, use_likelihood)

    def _estimate(self, paths: Paths) -> Estimated:
        return estimate(set_up(self, paths))

    def _slots(self) -> dict[str, Slot]:
        return _SLOTS
