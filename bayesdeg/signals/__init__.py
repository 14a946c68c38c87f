"""Remaining life from many signals and no threshold: three parts, weighted on held-out units."""

from __future__ import annotations

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.classical import NoEstimate
from bayesdeg.conditions.groups import refuse_groups
from bayesdeg.core.classical import ClassicalFit, Estimated
from bayesdeg.core.model import Model
from bayesdeg.core.parameters import Parameter
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.core.sampling import SamplerOptions, solve
from bayesdeg.data import Lifetimes, Signals
from bayesdeg.errors import DataError
from bayesdeg.models.exposure import CumulativeExposureModel
from bayesdeg.signals import trials
from bayesdeg.signals.fit import AGE, SignalFit
from bayesdeg.signals.forecast import AgeLaw, LifeLaw
from bayesdeg.signals.matching import Monitored
from bayesdeg.signals.parts import Regression, Trajectories
from bayesdeg.signals.preparation import Limits, Preparation

# By their names in ``fit.candidates``, which are part of the format.
_PARTS: dict[str, type[Model]] = {
    AGE: CumulativeExposureModel,
    "trajectories": Trajectories,
    "regression": Regression,
}


@dataclass(frozen=True)
class SignalModel(Model[SignalFit, ClassicalFit]):
    """Remaining life from condition monitoring, where no signal has a known limit.

    ``fit(signals, lifetimes)`` takes the units' readings, from ``read_signals``, and their ages at
    failure or at present, from ``read_lifetimes``. At least three must have failed. It has no
    settings: forecasts of held-out units choose the form of each part, and its weight.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> fleet = bd.datasets.simulate_signals(units=20, seed=1)
    >>> fit = bd.SignalModel().fit(fleet.signals, fleet.lifetimes, seed=1)
    >>> list(fit.remaining_life().summary())
    ['age', 'median', 'lower', 'upper', 'p_failed', 'p_beyond']
    """

    fit_class = SignalFit
    classical_class = ClassicalFit

    def __post_init__(self) -> None:
        if self.priors:
            raise ValueError("SignalModel takes no priors: its parts are calibrated on the data.")
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        """Return nothing: the parameters are the parts'."""
        return {}

    def check(self, signals: Signals, lifetimes: Lifetimes) -> Monitored:
        """Take the signals and the lives."""
        monitored = Monitored.of(signals, lifetimes)
        refuse_groups(lifetimes, "SignalModel", "CumulativeExposureModel")
        if len(lifetimes.failures_by_mode) > 1:
            raise DataError(
                "SignalModel has no modes of failure, and will not ignore them. Read the lives "
                "without mode= to forecast any failure, or use CumulativeExposureModel."
            )
        return monitored

    def problem(self, data: Monitored, use_likelihood: bool) -> Problem:
        """Refuse, as only a prior would need this."""
        raise ValueError("SignalModel has no prior of its own, since the data set its form.")

    def estimate(self, data: Monitored) -> Estimated:
        """Refuse."""
        raise ValueError(
            "SignalModel has no frequentist counterpart. For the lives alone, use "
            "CumulativeExposureModel().fit_classical(lifetimes)."
        )

    def run(self, data: Monitored, options: SamplerOptions) -> Record:
        """Try and weigh the parts, and sample those that earn a weight."""
        typical_life = data.typical_life
        preparation = Preparation.of(data.signals, typical_life)
        fleet = data.fleet(preparation.apply(data.signals).tracks)
        cases = trials.Cases.of(fleet)

        by_age = _distribution_of(data.lifetimes)
        records = {AGE: by_age.run(by_age.check(data.lifetimes), options)}
        models: dict[str, Model] = {AGE: by_age}
        tried = {AGE: trials.try_age(cases, _age_law(by_age, records[AGE], typical_life))}
        tried["trajectories"], form, temper = trials.try_trajectories(cases)
        models["trajectories"] = Trajectories(*form, temper, typical_life)
        if not fleet.is_windowed:
            tried["regression"], penalty, calibration = trials.try_regression(cases)
            models["regression"] = Regression(penalty, astuple(calibration))
        weights = dict(zip(tried, trials.stack(cases, list(tried.values())), strict=True))
        for name, model in models.items():
            if weights[name] and name not in records:
                records[name] = solve(model.problem(model.check(fleet), True), options)

        scores = {name: {"weight": weights[name], **cases.summary(tried[name])} for name in tried}
        mixture = trials.mixed(list(tried.values()), np.array(list(weights.values())))
        run = {
            name: records[AGE].run[name] for name in ("seed", "prior_only", "engine", "versions")
        }
        run["members"] = {name: models[name].encode() for name in records}
        run["candidates"] = pd.DataFrame(scores).T.to_dict("tight")
        run["notes"] = list(data.notes)
        index = records[AGE].sample_stats.coords
        tables = {
            "signals": data.signals.to_dataset(),
            "lifetimes": data.lifetimes.to_dataset(),
            "held_out": cases.forecasts(mixture, typical_life),
        }
        return Record(
            xr.Dataset(coords=index),
            xr.Dataset(coords=index),
            preparation.to_dataset(),
            tables,
            {},
            run,
            members=tuple(records.values()),
        )

    def members(self, record: Record) -> dict[str, tuple[Any, Record]]:
        """Return the parts that were sampled, with their records."""
        saved = zip(record.run["members"].items(), record.members, strict=True)
        return {name: (_PARTS[name].decode(settings), own) for (name, settings), own in saved}

    def law(self, record: Record) -> dict[str, LifeLaw]:
        """Return each sampled part's law."""
        typical_life = Limits.saved(record.constants).typical_life
        return {
            name: _age_law(model, own, typical_life) if name == AGE else model.law(own)
            for name, (model, own) in self.members(record).items()
        }


def _distribution_of(lifetimes: Lifetimes) -> CumulativeExposureModel:
    """Take the lognormal, for its longer tail, unless the Weibull is clearly likelier."""
    models = [CumulativeExposureModel(name) for name in ("lognormal", "weibull")]
    try:
        lognormal, weibull = (one.estimate(one.check(lifetimes)).aic or 0.0 for one in models)
    except NoEstimate:  # there is no maximum, as when all failed at one age
        return models[0]
    return models[1] if weibull < lognormal - 2 else models[0]


def _age_law(model: CumulativeExposureModel, record: Record, typical_life: float) -> AgeLaw:
    return AgeLaw(model.distribution, record.draws("scale") / typical_life, record.draws("sigma"))
