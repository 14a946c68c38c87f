"""Choose the effects' bases, and lay the readings out as scaled columns."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, Mask, rounded
from bayesdeg.classical.mixed_lines import MixedLines
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.histories import Histories, line_up
from bayesdeg.errors import DataWarning, warn
from bayesdeg.models.general_path.design import exposures
from bayesdeg.models.general_path.effects import Effect, choose_effect
from bayesdeg.models.general_path.pilot import mixed_lines
from bayesdeg.models.path_scaling import (
    Scaling,
    noisy_readings,
    scale_paths,
)
from bayesdeg.transforms import stress_scale

if TYPE_CHECKING:
    from bayesdeg.models.general_path.model import GeneralPathModel


@dataclass(frozen=True)
class Layout:
    """The effects, with the scales of the data. Terms are in the effects' order."""

    effects: list[Effect]
    scaling: Scaling
    rate: float  # a typical unit's change of level per unit of time, which scales the priors
    used: Paths  # the readings that count as measurements
    level: Floats  # theirs, transformed
    design: Floats  # (reading, term)

    @cached_property
    def free(self) -> Mask:
        """Which terms are unconstrained."""
        return self._by_term([[True] * e.n_free + [False] * e.n_positive for e in self.effects])

    @cached_property
    def heated(self) -> Mask:
        """Which terms belong to Arrhenius effects."""
        return self._by_term(
            [[e.shape == "arrhenius"] * (e.n_free + e.n_positive) for e in self.effects]
        )

    @property
    def arrhenius(self) -> list[Effect]:
        """The Arrhenius effects."""
        return [e for e in self.effects if e.shape == "arrhenius"]

    @property
    def shaped(self) -> list[Effect]:
        """The effects with positive spline coefficients."""
        return [e for e in self.effects if e.n_positive and e.shape != "arrhenius"]

    @property
    def stan_order(self) -> np.ndarray:
        """The terms as Stan has them: free, shaped, Arrhenius."""
        return np.argsort(np.where(self.free, 0, 1 + self.heated), kind="stable")

    @property
    def coords(self) -> dict[str, list[str]]:
        """The labels of the posterior's dimensions."""
        terms = [f"{e.name}.{k + 1}" for e in self.effects for k in range(e.n_free + e.n_positive)]
        labels = {
            "term": [term for term, heated in zip(terms, self.heated, strict=True) if not heated],
            "effect": [e.name for e in self.shaped + self.arrhenius],
            "temperature": [e.name for e in self.arrhenius],
        }
        return {name: values for name, values in labels.items() if values}

    @property
    def constants(self) -> xr.Dataset:
        """What a saved fit needs to rebuild the bases."""
        effects = json.dumps([asdict(effect) for effect in self.effects])
        return xr.Dataset(self.scaling.constants, attrs={"effects": effects})

    @cached_property
    def columns(self) -> Floats:
        """Columns of 1 (0 if the start is exact), time, the terms in Stan's order, and the level.

        Levels are in spans, and time in spans per typical rate.
        """
        scaling, tick = self.scaling, self.scaling.span / self.rate
        start = np.full(len(self.level), float(not scaling.exact_start))
        terms, level = self.design[:, self.stan_order], (self.level - scaling.origin) / scaling.span
        return rounded(np.column_stack([start, self.used.time / tick, terms / tick, level]))

    def mixed(self, model: GeneralPathModel) -> MixedLines:
        """Return the scaled data as a mixed model."""
        random = np.array([model.random_intercept, model.random_slope])
        return mixed_lines(
            self.columns, self.used._bounds, 2 + int(self.free.sum()), self.arrhenius, random
        )

    @staticmethod
    def _by_term(flags: list[list[bool]]) -> Mask:
        return np.array([flag for some in flags for flag in some], dtype=bool)


def lay_out(
    model: GeneralPathModel, paths: Paths, covariates: Covariates, starts: Floats | None
) -> Layout:
    """Check the data against each other, and choose the bases."""
    scaling = scale_paths(paths, model.transform, model.direction, min_units=1 + 2 * model._random)
    histories = line_up(covariates, paths.units, paths._ages, starts)
    effects = [_effect(model, histories, name, scaling.sign) for name in covariates.names]
    change = np.abs(scaling.level[paths._bounds[1:] - 1] - scaling.origin)
    rate = max(change.sum() / paths._ages.sum(), scaling.span / scaling.duration / 4)
    noisy = noisy_readings(paths, scaling.exact_start)
    used = paths._readings(noisy)
    design = exposures(effects, histories, used.unit_index, used.time)
    return Layout(effects, scaling, rate, used, scaling.level[noisy], design)


def _effect(model: GeneralPathModel, histories: Histories, name: str, sign: int) -> Effect:
    shape = "unrestricted" if model.effects is None else model.effects[name]
    weight = histories.until - histories.since
    x = histories.columns()[name][weight > 0]
    stress_scale(shape, x, name)  # refuses temperatures below absolute zero
    effect = choose_effect(name, shape, x, weight[weight > 0], model.order, model.knots, sign)
    if effect.shape == "constant":
        warn(
            f"Column {name!r} is {x[0]:g} throughout, so its effect cannot be told from the "
            "constant rate. It is taken as flat.",
            DataWarning,
        )
    return effect
