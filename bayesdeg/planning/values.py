"""Take planning values from a fit."""

from __future__ import annotations

from typing import Any

from bayesdeg.core.classical import ClassicalFit
from bayesdeg.core.fit import Fit
from bayesdeg.errors import ExtrapolationWarning, check_choice, check_level, warn
from bayesdeg.models.addt import ADDTModel
from bayesdeg.models.exposure.law import ExposureLaw
from bayesdeg.models.parametric import ParametricPathModel
from bayesdeg.planning.destructive import DestructiveTest
from bayesdeg.planning.experiment import Experiment, Goal, Preposterior
from bayesdeg.planning.life_test import LifeTest
from bayesdeg.planning.repeated import RepeatedTest

_DRAWS = 200


def experiment_of(fit: Any, goal: Goal, most: int = _DRAWS) -> Experiment:
    """Return the kind of test that a fit is of, with its estimate or some of its draws."""
    point = fit.point if isinstance(fit, ClassicalFit) else fit
    if not isinstance(point, Fit):
        raise TypeError(
            "Planning values come from the result of fit, fit_classical or prior_predictive, not "
            f"from a {type(fit).__name__}."
        )
    check_level(goal.p, "p")
    if getattr(point.data, "groups", None) is not None:
        raise ValueError("Planning takes a fit without groups. Fit the group that will be tested.")
    if len(getattr(point.data, "failures_by_mode", {})) > 1:
        raise ValueError("Planning takes one mode of failure. Give one of fit.modes.")
    draws = point.record.pick(1 if point.record.classical else most)
    if isinstance(point.law, ExposureLaw):
        if goal.threshold is not None:
            raise ValueError("A life test has no threshold, so leave it out.")
        return LifeTest(point, goal, draws)
    if not isinstance(point.model, ADDTModel | ParametricPathModel):
        raise ValueError(
            f"This fit of {type(point.model).__name__} cannot plan a test. Fit ParametricPathModel "
            "to repeated readings, ADDTModel to destructive ones, or CumulativeExposureModel to "
            "lives with one mode of failure."
        )
    if goal.threshold is None or callable(goal.threshold):
        raise ValueError("Planning needs a fixed threshold: a number, or a share such as '70%'.")
    kind = DestructiveTest if isinstance(point.model, ADDTModel) else RepeatedTest
    return kind(point, goal, draws)


def planning_values(
    fit: Any, goal: Goal, combine: bool
) -> tuple[Experiment, Preposterior, list[str]]:
    """Return the kind of test, what judges its plans, and notes on both."""
    experiment = experiment_of(fit, goal)
    check_choice("combine", combine, [False, True])
    if combine and fit.record.classical:
        raise ValueError("combine=True needs a Bayesian fit. Or add the earlier test to each plan.")
    if combine or fit.record.prior_only:
        notes = [f"The test is analysed with the {fit.source} as its prior, taken as normal."]
    elif fit.record.classical:
        notes = ["The estimates are taken as the truth. A Bayesian fit allows for their error."]
    else:
        notes = ["The test is analysed alone, and averaged over the earlier fit's posterior."]
    preposterior = Preposterior.of(experiment, combine or fit.record.prior_only)
    if lost := 1 - preposterior.usable.mean():
        finding = f"The {goal.p:g} quantile of life is 0 or endless"
        if lost > 0.5:
            raise ValueError(f"{finding} at these planning values. Try another p or threshold.")
        notes.append(
            f"{finding} in {lost:.1%} of the draws. Those are left out of the precision, and count "
            "as not demonstrating a target."
        )
        if lost > 0.05:
            warn(notes[-1], ExtrapolationWarning)
    return experiment, preposterior, [*notes, *experiment.notes]
