"""The signal model's own Stan programs: posing them, and turning their draws into laws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from bayesdeg.core.fit import Fit
from bayesdeg.core.inference_data import Observations, to_arviz
from bayesdeg.core.model import Model
from bayesdeg.core.parameters import Parameter, Scale
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context, Record
from bayesdeg.numerics.arrays import Floats, Labelled, compress
from bayesdeg.numerics.normals import covariance_root, label_correlation, pair_names
from bayesdeg.priors import LogNormal
from bayesdeg.signals.directions import POWERS, Directions
from bayesdeg.signals.regression import Basis, Calibration, Landmarks, RegressionLaw
from bayesdeg.signals.tracks import Fleet
from bayesdeg.signals.trajectories import (
    PRIOR_UNITS,
    SD_SLOPE,
    TrajectoryLaw,
    in_shares_of_life,
    pilot,
)

_SD_MEAN = 10.0  # of the trajectories' means, in standard deviations between units


class PartFit(Fit[Any, Any]):
    """The posterior of one part, for its parameters and diagnostics."""

    @property
    def data(self) -> None:
        """Nothing: the whole fit has the data."""

    @property
    def observations(self) -> Observations:
        """None of its own."""
        return Observations("unit", xr.DataArray(np.empty(0)), xr.Dataset(), _whole, _whole)

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ wants them."""
        return to_arviz(self.arviz_draws())

    def describe(self) -> list[str]:
        """Say whose part it is."""
        return ["A part of a SignalModel"]

    def report_contents(self, question: Any) -> NoReturn:
        """Refuse."""
        _whole()


def _whole(*_: object) -> NoReturn:
    raise ValueError("This is one part of a SignalModel's fit. Ask the whole fit.")


@dataclass(frozen=True)
class Trajectories(Model[PartFit, Any]):
    """The trajectories, in the form that the trials chose."""

    directions: int
    kinds: int
    temper: float
    typical_life: float

    fit_class = PartFit

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that have a named prior."""
        return {
            "median_life": Parameter(
                LogNormal(1, 1.5), "median life of a kind", "time", vector=True
            ),
            "sd_log_life": Parameter(LogNormal(0.4, 0.8), "spread of its log", vector=True),
        }

    def check(self, fleet: Fleet) -> Fleet:
        """Put the failed units first."""
        return fleet.take(np.argsort(~fleet.failed, kind="stable"))

    def problem(self, fleet: Fleet, use_likelihood: bool) -> Problem:
        """Prepare a fleet for trajectories.stan."""
        first = pilot(fleet, Directions.of(fleet, self.directions), self.kinds)
        law = first.law
        # Each unit's kind is drawn, as the likeliest would set the kinds too far apart.
        uniforms = (0.5 + 0.618034 * np.arange(len(fleet.life))) % 1
        kind = (np.cumsum(first.kinds, axis=0)[:-1] < uniforms).sum(axis=0)
        information, score = (
            x[..., 0].T for x in in_shares_of_life(first.states, fleet.life[:, None])
        )
        size = score.shape[1]
        row, column = np.nonzero(np.kron(np.eye(self.directions), np.ones((len(POWERS),) * 2)))
        root = np.linalg.cholesky(np.linalg.inv(law.precision[0]))
        pivot = law.log_life[0]
        guess = law.mean[0] + law.slope[0] * pivot[:, None]
        kinds = [str(number + 1) for number in range(self.kinds)]
        scales = {f"{name}[{one}]": Scale() for name in self.parameters() for one in kinds}
        priors, for_stan = self.prior_table.choose(scales | {"time": Scale(self.typical_life)})
        is_late = fleet.entry > 0
        stan_data = {
            "n_failed": fleet.failed.sum(),
            "n_running": (~fleet.failed).sum(),
            "n_kinds": self.kinds,
            "K": size,
            "kind": kind + 1,
            "log_age": np.log(fleet.life),
            "n_late": is_late.sum(),
            "late_kind": kind[is_late] + 1,
            "log_entry": np.log(fleet.entry[is_late]),
            "power": np.tile(POWERS, self.directions),
            "score": score,
            "n_elements": len(row),
            "information": information[:, row, column],
            "row_of": row + 1,
            "column_of": column + 1,
            "use_likelihood": int(use_likelihood),
            "root": root,
            "guess": guess,
            "pivot": pivot,
            "sd_mean": _SD_MEAN,
            "sd_slope": SD_SLOPE,
            "freedom": size + 1 + PRIOR_UNITS,
            "scatter_root": np.linalg.solve(root, np.linalg.cholesky(PRIOR_UNITS * first.usual)),
        }
        sd = law.sd_log_life[0]
        excess = ((first.log_lives - np.log(fleet.life)) / sd[kind]).clip(0.01)
        free_life = (
            (np.log(fleet.life) - pivot[kind]) / sd[kind] + excess + np.log(-np.expm1(-excess))
        )

        def start(rng: np.random.Generator) -> dict[str, Any]:
            centres = {
                "log_median": pivot,
                "log_sd": np.log(sd),
                "standard_mean": np.zeros(guess.shape),
                "standard_slope": np.linalg.solve(root, law.slope[0].T).T,
                "log_diagonal": np.zeros(size),
                "below_diagonal": np.zeros(size * (size - 1) // 2),
                "free_life": free_life[~fleet.failed],
            }
            return {name: rng.normal(x, 0.1 / np.sqrt(len(kind))) for name, x in centres.items()}

        def label(draws: dict[str, Floats]) -> Labelled:
            slope = draws["standard_slope"] @ root.T
            mean = guess + draws["standard_mean"] @ root.T - slope * pivot[:, None]
            spread = root @ np.linalg.inv(draws["precision_root"]).swapaxes(-1, -2)
            return {
                "median_life": (("kind",), self.typical_life * np.exp(draws["log_median"])),
                "sd_log_life": (("kind",), np.exp(draws["log_sd"])),
                "mean": (("kind", "term"), mean),
                "slope": (("kind", "term"), slope),
                "sd": (("term",), np.linalg.norm(spread, axis=-1)),
                **label_correlation(spread),
            }

        terms = [f"{k + 1}^{power:g}" for k in range(self.directions) for power in POWERS]
        coords = {"kind": kinds, "term": terms, **pair_names(terms)}
        constants = law.directions.to_dataset().assign(share=("kind", law.share))
        context = Context(coords, constants, {})
        return Problem("trajectories", stan_data | for_stan, start, label, context, priors, 0.8)

    def law(self, record: Record) -> TrajectoryLaw:
        """Return the draws of the trajectories."""
        root = covariance_root(record.draws("sd"), record.draws)
        return TrajectoryLaw(
            Directions.saved(record.constants),
            record.constants["share"].values,
            np.log(record.draws("median_life") / self.typical_life),
            record.draws("sd_log_life"),
            record.draws("mean"),
            record.draws("slope"),
            np.linalg.inv(root @ root.swapaxes(1, 2)),
            np.array([self.temper]),
        )


@dataclass(frozen=True)
class Regression(Model[PartFit, Any]):
    """The regression, with the penalty and the calibration that the trials chose."""

    penalty: float
    calibration: tuple[float, ...]

    fit_class = PartFit

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that have a named prior."""
        return {"sd_residual": Parameter(LogNormal(0.3, 1), "error of the log of remaining life")}

    def check(self, fleet: Fleet) -> Landmarks:
        """Pick the rows."""
        return Landmarks.of(fleet, fleet.landmarks())

    def problem(self, landmarks: Landmarks, use_likelihood: bool) -> Problem:
        """Prepare the rows for landmarks.stan."""
        basis = landmarks.basis()
        design = basis.design(landmarks.features)
        first = landmarks.ridge(design, self.penalty)
        table = np.column_stack([design, landmarks.response])
        failed = compress(table[landmarks.failed])
        priors, for_stan = self.prior_table.choose({})
        size = design.shape[1]
        stan_data = {
            "K": size,
            "weight": first.weight,
            "n_failed": landmarks.failed.sum(),
            "n_rows": len(failed),
            "failed": failed,
            "n_running": (~landmarks.failed).sum(),
            "running": table[~landmarks.failed],
            "use_likelihood": int(use_likelihood),
            "penalty": first.penalties,
            "guess": first.coefficients,
            "guess_root": np.linalg.cholesky(first.covariance),
        }

        def start(rng: np.random.Generator) -> dict[str, Any]:
            return {"log_sd": rng.normal(np.log(first.sd), 0.1), "standard": rng.normal(size=size)}

        def label(draws: dict[str, Floats]) -> Labelled:
            return {
                "sd_residual": ((), draws["sd_residual"]),
                "coefficient": (("feature",), draws["coefficient"]),
            }

        context = Context({"feature": np.arange(size)}, basis.to_dataset(), {})
        return Problem("landmarks", stan_data | for_stan, start, label, context, priors, 0.8)

    def law(self, record: Record) -> RegressionLaw:
        """Return the draws of the regression."""
        coefficients = record.draws("coefficient")
        estimate = coefficients.mean(axis=0)
        spread = record.draws("sd_residual")
        typical = np.median(spread)
        return RegressionLaw(
            Basis.saved(record.constants),
            Calibration(*self.calibration),
            estimate,
            (coefficients - estimate) / typical,
            spread / typical,
        )
