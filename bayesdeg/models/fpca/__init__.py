"""Functional principal components of degradation signals (Zhou, Serban and Gebraeel 2011)."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

from bayesdeg.core.classical import Estimated
from bayesdeg.core.parameters import Parameter
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.data import Paths
from bayesdeg.errors import check_choice, check_count
from bayesdeg.models.fpca.components import MOST_COMPONENTS
from bayesdeg.models.fpca.fit import ClassicalFPCAFit, FPCAFit
from bayesdeg.models.fpca.law import FPCALaw
from bayesdeg.models.fpca.problem import Smoothed, fpca_problem, plug_in, smooth
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.paths.model import PathModel
from bayesdeg.paths.scaling import scale_paths
from bayesdeg.priors import Normal

# Defaults are for levels in spans of the readings, and scores in their smoothed sd.
_PARAMETERS = {
    "sigma": Parameter(Normal(0, 0.25), "measurement noise", "change", spread=True),
    "sd_residual": Parameter(
        Normal(0, 0.25),
        "spread of the residual process at the last time",
        "change",
        spread=True,
        tied=("duration",),
    ),
    "score_mean": Parameter(
        Normal(0, 1), "correction to the smoothed mean", positive=False, vector=True, tied=None
    ),
    "sd_score": Parameter(
        Normal(0, 2.5), "spread of a component between units", vector=True, spread=True, tied=None
    ),
}


class _Unset(str):
    """A default that can be told from the same word given by a user."""


@dataclass(frozen=True)
class FPCAModel(PathModel[FPCAFit, ClassicalFPCAFit]):
    """Signals of any shape, as a mean and a few principal components (Zhou et al. 2011).

    ``fit(paths)`` takes signals that may be complete, sparse or fragmented, at irregular times, and
    may stop on failure. ``fit_classical`` plugs point estimates in. They are the paper's only with
    ``covariance="smoothed"``.

    Parameters
    ----------
    components : int, optional
        How many. By default BIC chooses 1 to 6, or AIC with ``covariance="smoothed"``.
    residual : {"brownian", "white"}
        What the components leave: Brownian motion within each unit as well as white noise, or
        white noise alone as in the paper, whose intervals are too narrow on real cracks.
    covariance : {"likelihood", "smoothed"}
        How the components are found: by penalised maximum likelihood, or as in the paper, by
        smoothing products of readings. "smoothed" implies ``residual="white"``, and is biased if
        signals stop on failure.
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
    residual: str = field(default=_Unset("brownian"), kw_only=True)
    covariance: str = field(default="likelihood", kw_only=True)

    program = "fpca"
    has_free_shape = True
    fit_class = FPCAFit
    classical_class = ClassicalFPCAFit
    extrapolation = "Out there the mean and the components go on as straight lines."

    def __post_init__(self) -> None:
        if self.components is not None:
            check_count("components", self.components, 1)
            if self.components > MOST_COMPONENTS:
                raise ValueError(
                    f"components must be at most {MOST_COMPONENTS}, not {self.components}."
                )
        check_choice("residual", self.residual, ["brownian", "white"])
        check_choice("covariance", self.covariance, ["likelihood", "smoothed"])
        if isinstance(self.residual, _Unset):
            residual = "white" if self.covariance == "smoothed" else "brownian"
            object.__setattr__(self, "residual", residual)
        if self.covariance == "smoothed" and self.residual != "white":
            raise ValueError(
                "covariance='smoothed' is the paper's estimator, which has white noise alone. "
                "Give residual='white', or leave one of the two settings out."
            )
        super().__post_init__()

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._stated)
        return f"{type(self).__name__}({settings})"

    def encode(self) -> dict[str, Any]:
        """Write the settings in a form that JSON takes."""
        return {name: value for name, value in super().encode().items() if name in self._stated}

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        present = {"sd_residual": self.residual != "white"}
        return {name: one for name, one in _PARAMETERS.items() if present.get(name, True)}

    def problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        """Prepare signals for fpca.stan."""
        return fpca_problem(self._smooth(paths), self.prior_table, use_likelihood)

    def estimate(self, paths: Paths) -> Estimated:
        """Plug the point estimates of the curves, the eigenvalues and the noise in."""
        return plug_in(self._smooth(paths))

    def law(self, record: Record) -> FPCALaw:
        """Return the draws of the scores' distribution."""
        return FPCALaw.of(record, TRANSFORMS[self.transform])

    def autocorrelation_advice(self) -> str:
        """Name the remedy for autocorrelated residuals."""
        if self.residual == "white":
            return "FPCAModel(), with its default Brownian residual, allows for autocorrelation."
        return "Try more components, or a transform."

    @property
    def _stated(self) -> list[str]:
        """The settings to print and save. Releases that lack ``covariance`` open the default."""
        unstated = "covariance" if self.covariance == "likelihood" else None
        return [one.name for one in fields(self) if one.name != unstated]

    def _smooth(self, paths: Paths) -> Smoothed:
        min_units = max(3, (self.components or 0) + 2)
        scaling = scale_paths(paths, self.transform, self.direction, min_units)
        return smooth(paths, scaling, self.components, self.residual, self.covariance)
