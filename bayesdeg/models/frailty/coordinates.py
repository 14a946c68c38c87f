"""Turn the pilot fit into coordinates in which the posterior is nearly standard normal.

The pilot's linearisation gives a normal approximation, factored as p(log slopes) times
p(log frailties | log slopes). ``functions/pooling.stan`` explains the weights and pulls.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdeg.models.frailty.pilot import ROUGHNESS, Pilot


def sampler_coordinates(pilot: Pilot, sd_log_rate: float, use_likelihood: bool) -> dict[str, Any]:
    """Return the part of frailty.stan's data that sets its coordinates and its anchor."""
    from scipy.linalg import eigh

    # Without the likelihood every weight is 0, which leaves the non-centred prior.
    by_baseline, by_frailty = (use_likelihood * jacobian for jacobian in pilot.jacobians)
    sums, noise = pilot.readings.unit_sums, pilot.sigma**2
    weight = sums(by_frailty**2)
    precision = weight + noise / pilot.sd_log_frailty**2
    cross = sums(by_baseline * by_frailty[:, None])

    # Integrate out the frailties under the anchor's constraint, and then the initial level.
    response = cross / precision[:, None] - cross.sum(axis=0) / precision.sum()
    information = by_baseline.T @ by_baseline - cross.T @ response
    through_start = information[0, 1:] / (information[0, 0] + noise)
    information = information[1:, 1:] - np.outer(information[1:, 0], through_start)
    coupling = cross[:, 1:] - np.outer(cross[:, 0], through_start)

    # Axes along which both the likelihood and the random-walk prior are independent. Where
    # the likelihood is silent, the small tie-break keeps the mean slope apart from the steps.
    count = len(pilot.knots)
    steps = np.diff(np.eye(count), axis=0)
    walk = steps.T @ steps
    tie_break = 1e-6 * noise * walk
    _, axes = eigh(information + tie_break, walk + (ROUGHNESS / count / sd_log_rate) ** 2)
    slope_weight = np.maximum(np.diag(axes.T @ information @ axes), 0.0)
    log_slope, log_frailty = use_likelihood * pilot.baseline[1:], use_likelihood * pilot.log_frailty
    share = precision / precision.sum()
    return {
        "slope_axes": axes,
        "slope_weight": slope_weight,
        "slope_pull": (slope_weight + noise / ROUGHNESS**2) * np.linalg.solve(axes, log_slope),
        "frailty_weight": weight,
        "frailty_pull": precision * log_frailty + coupling @ log_slope,
        "coupling": coupling,
        "anchor_share": share,
        "anchor": float(share @ log_frailty),
    }
