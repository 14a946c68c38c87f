"""The FPCA model's settings."""

from __future__ import annotations

from dataclasses import dataclass, field

from bayesdeg.data import Paths
from bayesdeg.errors import check_choice, check_count
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.fpca.classical import estimate
from bayesdeg.models.fpca.fit import FPCAFit
from bayesdeg.models.fpca.problem import fpca_problem, set_up
from bayesdeg.models.prior_table import Slot
from bayesdeg.models.sampling import Problem
from bayesdeg.models.signal_model import SignalModel
from bayesdeg.priors import Normal
from bayesdeg.smoothers.covariance import MOST_COMPONENTS

# Defaults are for levels in spans of the readings, and scores in their smoothed sd.
_SLOTS = {
    "sigma": Slot(Normal(0, 0.25), "measurement noise"),
    "sd_residual": Slot(Normal(0, 0.25), "spread of the residual process at the last time"),
    "score_mean": Slot(
        Normal(0, 1), "correction to the smoothed mean", positive=False, vector=True
    ),
    "sd_score": Slot(Normal(0, 2.5), "spread of a component between units", vector=True),
}


@dataclass(frozen=True)
class FPCAModel(SignalModel[FPCAFit]):
    """Signals of any shape, as a mean and a few principal components (Zhou et al. 2011).

    Signals may be complete, sparse or fragmented, at irregular times, and may stop on failure.

    Parameters
    ----------
    components : int, optional
        How many. By default BIC chooses 1 to 6.
    residual : {"brownian", "white"}
        What the components leave: Brownian motion within each unit as well as white noise, or
        white noise alone as in the paper, whose intervals are too narrow on real cracks.
    transform, direction, priors
        As for ``FrailtyModel``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> signals = bd.datasets.simulate_fpca(1, sampling="sparse", seed=1)
    >>> fit = bd.FPCAModel().fit(signals.paths, seed=1)
    >>> field = bd.datasets.simulate_fpca(1, units=3, seed=2).paths.until(0.3)
    >>> remaining = fit.remaining_life(threshold=10, units=field).summary()
    """

    components: int | None = None
    residual: str = field(default="brownian", kw_only=True)

    _fit_class = FPCAFit

    def __post_init__(self) -> None:
        if self.components is not None:
            check_count("components", self.components, 1)
            if self.components > MOST_COMPONENTS:
                raise ValueError(
                    f"components must be at most {MOST_COMPONENTS}, not {self.components}."
                )
        check_choice("residual", self.residual, ["brownian", "white"])
        super().__post_init__()

    def _problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        return fpca_problem(self, paths, use_likelihood)

    def _estimate(self, paths: Paths) -> Estimated:
        return estimate(set_up(self, paths))

    def _slots(self) -> dict[str, Slot]:
        return {
            k: slot for k, slot in _SLOTS.items() if self.residual != "white" or k != "sd_residual"
        }
