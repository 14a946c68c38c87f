"""Lifetimes lined up with their covariates, and the scales that make priors free of units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, Ints
from bayesdeg.data import Covariates, Lifetimes
from bayesdeg.data.histories import Histories, line_up, no_histories
from bayesdeg.errors import DataError
from bayesdeg.life.families import FAMILIES
from bayesdeg.models.exposure.posterior import Likelihood
from bayesdeg.models.exposure.spells import spells_of
from bayesdeg.models.record import saved_conditions
from bayesdeg.models.sampling import Labelled

if TYPE_CHECKING:
    from bayesdeg.models.exposure.model import CumulativeExposureModel


@dataclass(frozen=True)
class Setup:
    """The model with its checked data."""

    model: CumulativeExposureModel
    lifetimes: Lifetimes
    covariates: Covariates | None
    starts: Floats | None

    @cached_property
    def effects(self) -> dict[str, str]:
        """The form of each covariate's effect."""
        if self.model.effects is not None:
            return dict(self.model.effects)
        return dict.fromkeys(self.covariates.names if self.covariates else (), "linear")

    @cached_property
    def histories(self) -> Histories:
        """The units' records up to their ends."""
        lives = self.lifetimes
        if self.covariates is None:
            return no_histories(lives.time)
        return line_up(
            self.covariates._only(list(self.effects)), lives.units, lives.time, self.starts
        )

    @cached_property
    def spell_unit(self) -> Ints:
        """The unit of each spell. One that was never watched adds nothing to the likelihood."""
        lives = self.lifetimes
        watched = lives.time > lives.entry
        kinds = (lives.failed, watched & ~lives.failed, watched & (lives.entry > 0))
        return np.concatenate([np.flatnonzero(kind) for kind in kinds])

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood in the user's units."""
        lives, unit = self.lifetimes, self.spell_unit
        ended, failed = int(np.sum(lives.time > lives.entry)), int(lives.failed.sum())
        if not ended:
            raise DataError(f"No unit was watched for any time: check column {lives.time_name!r}.")
        until = np.r_[lives.time[unit[:ended]], lives.entry[unit[ended:]]]
        spells = spells_of(self.histories, self.effects, unit, until)
        return Likelihood(spells, failed, ended - failed, FAMILIES[self.model.distribution])

    @cached_property
    def scales(self) -> tuple[float, Floats, Floats]:
        """A typical time, and the covariates' mean and sd. Failures set the time if any."""
        spells, lives = self.likelihood.spells, self.lifetimes
        weight = spells.time / spells.time.sum()
        centre = weight @ spells.mean
        within = (np.repeat(weight, np.diff(spells.bounds)) * spells.share) @ spells.deviation**2
        spread = np.sqrt(weight @ (spells.mean - centre) ** 2 + within)
        for name, (low, high) in self.ranges.items():
            if low == high:
                raise DataError(
                    f"Column {name!r} is {low:g} throughout, so its effect cannot be told from "
                    "the scale of life. Leave it out of effects."
                )
        typical = np.log(lives.time[lives.failed] if lives.failed.any() else lives.time.max())
        return float(np.exp(np.mean(typical))), centre, spread

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each covariate's least and greatest record."""
        columns = self.histories.columns()
        return {
            name: (float(columns[name].min()), float(columns[name].max())) for name in self.effects
        }

    @property
    def saved(self) -> dict[str, Any]:
        """The coordinates, constants and data of a fit."""
        data = {"lifetimes": self.lifetimes._dataset()} | saved_conditions(
            self.covariates, self.starts
        )
        coords = {"covariate": list(self.effects)} if self.effects else {}
        return {"coords": coords, "constants": xr.Dataset(), "data": data}

    def label(self, draws: dict[str, Floats]) -> Labelled:
        """Restate scaled draws in the user's units."""
        time, centre, spread = self.scales
        log_scale = draws["log_scale"] + np.log(time)
        beta = draws.get("beta", np.empty((*log_scale.shape, 0))) / spread
        labelled: Labelled = {"mu": ((), log_scale + beta @ centre)}
        if len(spread):
            labelled["beta"] = (("covariate",), beta)
        return labelled | {"sigma": ((), draws["sigma"]), "scale": ((), np.exp(log_scale))}
