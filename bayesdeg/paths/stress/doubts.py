"""Put into words where a pilot fit finds that stresses or groups do more than change speed."""

from __future__ import annotations

import numpy as np

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.conditions.groups import SEPARATE_FITS, Grouping
from bayesdeg.data.stress import Stresses
from bayesdeg.numerics.arrays import Ints, Mask
from bayesdeg.paths.stress.pilot import StressPilot, departures, group_departures

_OFF_LAW, _OFF_SHAPE = 0.1, 0.15  # the least departures that matter; see ``departures``
_OFF_START = 0.02  # of the readings' range
_OFF_SPREAD = 0.4  # in the log of its sd
_OFF_BETA = 0.2  # share of beta, by which a model's own shape may move it


def stress_doubts(
    free: StressPilot, own: StressPilot, stress: Stresses, acceleration: Acceleration
) -> list[str]:
    """Say where the test departs from the law, from one shape, or from the model's shape."""
    doubts = []
    named = slice(len(stress.names))
    error = np.sqrt(np.diag(free.covariance))[named]
    remedy = "Life at other stresses is then in doubt. Look at fit.plot_baseline(), and"
    for name, form, beta, se in zip(
        stress.names, acceleration.forms, free.beta[named], error, strict=True
    ):
        if form == "arrhenius" and beta < -2 * se:
            doubts.append(
                f"Units age faster where {name!r} is lower, against the Arrhenius law. {remedy} "
                "fit each side of the mildest temperature alone."
            )
    levels = stress.levels
    (from_law, from_shape) = departures(free)
    if np.abs(from_law).max() > _OFF_LAW:
        worst = np.abs(from_law).argmax()
        doubts.append(
            f"The stress levels depart from the acceleration law: at {stress.words(levels[worst])} "
            f"units age {np.exp(from_law[worst]):.2f} times as fast as it says. {remedy} try "
            "another acceleration=, or leave out a level at which another mechanism acts."
        )
    if np.abs(from_shape).max() > _OFF_SHAPE:
        worst = np.abs(from_shape).argmax()
        doubts.append(
            f"The paths at {stress.words(levels[worst])} depart from the common shape, so stress "
            f"does more than speed ageing up. {remedy} leave out a level at which another "
            "mechanism acts."
        )
    if _is_distorted(free, own)[named].any():
        doubts.append(
            f"The paths do not follow this model's {own.shape}, which distorts beta and so life at "
            "other stresses. Use a model that bends as they do, such as AutoModel()."
        )
    return doubts


def group_doubts(free: StressPilot, own: StressPilot, grouping: Grouping, group: Ints) -> list[str]:
    """Say where the groups differ in more than speed."""
    doubts = []
    shape, start, spread = group_departures(free, group)
    # The common curve can take up one group's bend, which then shows as another start.
    kinds = {
        "in the shape or the start of their paths": max(
            shape / _OFF_SHAPE, start / _OFF_START, key=np.ptp
        ),
        "in how much their units vary": spread / _OFF_SPREAD,
    }
    for kind, found in kinds.items():
        if np.ptp(found) > 1:
            low, high = (grouping.labels[place] for place in (found.argmin(), found.argmax()))
            doubts.append(
                f"The groups of {grouping.name!r} differ {kind}, {low} and {high} most. The fit "
                f"lets them differ only in speed, so their lives are in doubt. {SEPARATE_FITS}"
            )
    if not grouping.is_pooled and _is_distorted(free, own)[1 - len(grouping.labels) :].any():
        doubts.append(
            f"The paths do not follow this model's {own.shape}, which distorts the groups' speeds. "
            "Use a model that bends as they do, such as AutoModel()."
        )
    return doubts


def _is_distorted(free: StressPilot, own: StressPilot) -> Mask:
    allowed = np.maximum(2 * np.sqrt(np.diag(free.covariance)), _OFF_BETA * np.abs(free.beta))
    return np.abs(own.beta - free.beta) > allowed
