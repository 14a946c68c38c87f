"""The fit of a mixture: its candidates, and answers from the members that can give them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.auto.mixture import MixtureLaw
from bayesdeg.core.checks import Check
from bayesdeg.core.inference_data import by_point
from bayesdeg.core.mixture import MixtureFit
from bayesdeg.data import Paths
from bayesdeg.errors import Caution, DataWarning, collecting_warnings, warn
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.threshold import ThresholdLike
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.paths.fit import PathFit
from bayesdeg.paths.forecast import Forecaster
from bayesdeg.paths.model_checks import held_out_check


class AutoFit(MixtureFit, PathFit):
    """A weighted mixture of fits. Each of its draws is one member's.

    In ``candidates``, ``score`` is the held-out CRPS of the log of the age. ``diagnostics`` are of
    the full fit, which only a candidate that earns a weight gets. ``note`` says why one was ruled
    out, or gives its cautions.
    """

    @cached_property
    def held_out(self) -> pd.DataFrame:
        """How the mixture forecast held-out readings; see ``PathFit.held_out``.

        The same cases set the weights, so the figures are a little optimistic.
        """
        return pd.DataFrame.from_dict(self.record.run["held_out"], orient="tight")

    @cached_property
    def forecaster(self) -> Forecaster:
        """What turns the mixture into answers."""
        members = {label: fit.forecaster for label, fit in self.members.items()}
        return MixtureForecaster(
            self.model, self.record, self.law, self.data, members=members, held_out=self.held_out
        )

    def describe(self) -> list[str]:
        """Say also if the candidates learnt from a sample."""
        if "sample_units" not in self.record.run:
            return super().describe()
        sample = (
            f"The models were learnt from a sample of {self.record.run['sample_units']} units, "
            "from the slowest to the fastest. Every unit is forecast from its own readings"
        )
        return [*super().describe(), sample]

    def arviz_draws(self) -> dict[str, xr.Dataset]:
        """Return what all members have: each unit's true level at its last reading."""
        record = self.record
        paths = self.forecaster.fitted_paths
        levels = np.hstack(list(paths.levels(self.data.ages[:, None], None)))
        units = xr.DataArray(self.data.ages, {"unit": list(self.data.units)})
        draws = by_point(record, self.forecaster.values(levels), units)
        run = {"inference_library": "bayesdeg", "method": "mixture"}
        return {
            "posterior": draws.to_dataset(name="last_level").assign_attrs(run),
            "sample_stats": record.posterior.copy(deep=True).assign_attrs(run),
        }

    @property
    def draw_order(self) -> Ints:
        """The members' draws interleaved, each in its own order."""
        return np.argsort(self.record.draws("member_draw"), kind="stable")


@dataclass(frozen=True, kw_only=True)
class MixtureForecaster(Forecaster):
    """Leaves out, with a warning, the members that cannot take a question.

    A gamma process cannot take a new unit whose readings go back, nor a log scale a value of 0.
    """

    members: dict[str, Forecaster]
    held_out: pd.DataFrame

    def failure_time(self, given: ThresholdLike, *args: Any, **keywords: Any) -> LifeDistribution:
        """Return the life distribution of a new unit."""
        return Forecaster.failure_time(self._able(given, None), given, *args, **keywords)

    def remaining_life(
        self, given: ThresholdLike, units: Paths | None, *args: Any, **keywords: Any
    ) -> RemainingLife:
        """Return the time left to each unit after its last reading."""
        return Forecaster.remaining_life(self._able(given, units), given, units, *args, **keywords)

    def levels(
        self, ages: Floats, units: Paths | None, *args: Any, **keywords: Any
    ) -> pd.DataFrame:
        """Summarise each unit's true path at these ages."""
        return Forecaster.levels(self._able(None, units), ages, units, *args, **keywords)

    def median_lives(
        self, given: float | str, draws: int | None, group: object = None
    ) -> tuple[Floats, Floats]:
        """Gather the members', as many of each as its weight earns."""
        law = self._able(given, None).thinned(draws)
        members = list(self.members.values())
        assert isinstance(law, MixtureLaw)
        lives = []
        betas = []
        cautions = list[Caution]()
        for part in law.parts:
            with collecting_warnings() as own:
                life, beta = members[part.member].median_lives(given, len(part.rows), group)
            rows = np.arange(len(part.rows)) * len(life) // len(part.rows)
            lives.append(life[rows])
            betas.append(beta[rows])
            cautions = cautions or own  # the members' are alike
        for text, kind in cautions:
            warn(text, kind)
        return np.concatenate(lives), np.concatenate(betas)

    def forecast_checks(self) -> list[Check]:
        """Check the trials. They measure what any pattern in the members' residuals costs."""
        if not self.held_out.empty:
            return [held_out_check(self.held_out)]
        finding = (
            "There are too few readings of each unit to try the candidates on, so the weights are "
            "not earned, and nothing shows how well the forecasts hold."
        )
        return [Check("held out", finding, "Treat the answers as untested.")]

    def _able(self, given: ThresholdLike | None, units: Paths | None) -> Forecaster:
        """Return this without the members that refuse, and with notes that say which."""
        if given is not None:
            self.threshold(given)
        asked = self.asked(units)
        able = []
        refusals = {}
        for position, (label, member) in enumerate(self.members.items()):
            try:
                if isinstance(given, int | float | np.number):
                    member.threshold(given)
                if units is not None:
                    member.readings(asked)
                    member.model.check_units(asked, member.record)
            except ValueError as error:
                refusals[label] = error
            else:
                able.append(position)
        if not refusals:
            return self
        if not able:
            raise next(iter(refusals.values()))
        notes = tuple(
            f"This answer leaves out the candidate {label}; the others share its weight. {error}"
            for label, error in refusals.items()
        )
        for note in notes:
            warn(note, DataWarning)
        assert isinstance(self.law, MixtureLaw)
        return replace(self, law=self.law.only(able), notes=notes)
