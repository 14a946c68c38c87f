"""Rebuild the draws of the rate from a fit's record."""

from __future__ import annotations

import json

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.models.general_path.curves import Shared
from bayesdeg.models.general_path.effects import Effect
from bayesdeg.models.record import Record


def shared_of(record: Record) -> Shared:
    """Undo ``label_draws``, up to the scaling. A part that the model lacks is 0."""
    posterior, sign = record.posterior, int(record.constants["sign"])
    count = posterior["sigma"].size

    def columns(name: str, **labels: str) -> Floats:
        if name not in posterior:
            return np.zeros((count, 1))
        return posterior[name].sel(labels).values.reshape(count, -1)

    saved = json.loads(record.constants.attrs["effects"])
    effects = [Effect(**e | {k: tuple(e[k]) for k in ("knots", "centre")}) for e in saved]
    terms, energy, rest = {}, {}, sign * columns("coefficient")
    for e in effects:
        if e.shape == "arrhenius":
            energy[e.name] = columns("activation_energy", temperature=e.name)
            terms[e.name] = sign * e.warming(
                columns("size", effect=e.name), energy[e.name], e.nodes
            )
        else:
            terms[e.name], rest = np.hsplit(rest, [e.n_free + e.n_positive])
    slope, correlation = columns("sd_slope"), columns("correlation")
    root = [columns("sd_intercept"), slope * correlation, slope * np.sqrt(1 - correlation**2)]
    start, rate = sign * columns("initial_level"), sign * columns("rate")
    return Shared(effects, start, rate, terms, energy, columns("sigma"), np.hstack(root))
