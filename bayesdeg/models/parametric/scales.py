"""Scale the readings and a formula's coefficients, and restate draws in the user's units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.core.parameters import Scale
from bayesdeg.core.record import Context
from bayesdeg.data import Paths
from bayesdeg.errors import DataError
from bayesdeg.models.parametric.search import centred
from bayesdeg.models.parametric.written import OwnFormula, WrittenPath
from bayesdeg.numerics.arrays import Floats, Ints, Labelled, Mask, group_index, rounded
from bayesdeg.numerics.formulas import (
    Formula,
)
from bayesdeg.numerics.normals import label_correlation, pair_names
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.paths.scaling import Scaling, noisy_readings

# The default priors' mean and sd of each coefficient's mean, on the scaled data.
_PRIORS = {
    "initial": (0.0, 1.0),
    "rate": (0.0, 4.0),
    "log_rate": (0.0, 2.0),  # about the rate that covers the readings' range
    "log_change": (0.0, 2.0),
    "log_exponent": (0.0, 1.0),
    "exponent": (0.5, 2.0),
}
_OWN_SPREAD = {True: 1.5, False: 2.0}  # likewise for a written formula's log terms, and its others

AnyFormula = TypeVar("AnyFormula", Formula, OwnFormula)


@dataclass(frozen=True)
class FormulaScales(Generic[AnyFormula]):
    """How the scaled data and terms become the user's. Any common terms come last."""

    formula: AnyFormula
    origin: float
    span: float
    duration: float
    shift: Floats  # the user's terms are shift + factor * the scaled ones
    factor: Floats

    @property
    def size(self) -> int:
        """How many terms differ between units."""
        return len(self.shift) - self.formula.shared

    def label(self, mean: Floats, root: Floats, sigma: Floats, coefficient: Floats) -> Labelled:
        """Restate draws of the mean and common terms, the covariance's root, and the rest."""
        size = self.size
        root = self.factor[:size, None] * root
        terms = self.shift + self.factor * mean
        own: Labelled = {}
        if isinstance(self.formula, OwnFormula):
            own["typical"] = ("name",), self.formula.as_written(np.moveaxis(mean, -1, 0))
        return own | {
            "mean": (("term",), terms[..., :size]),
            **({"common": (("common_term",), terms[..., size:])} if self.formula.shared else {}),
            "sd": (("term",), np.linalg.norm(root, axis=-1)),
            **label_correlation(root),
            "sigma": ((), self.span * sigma),
            "coefficient": (("unit", "term"), self.shift[:size] + self.factor[:size] * coefficient),
        }


def built_in_scales(
    path: str, transform: str | None, constants: xr.Dataset
) -> FormulaScales[Formula]:
    """Rebuild a built-in path's scales from a fit's constants."""
    sign = int(constants["sign"])
    origin, span, duration = (float(constants[k]) for k in ("origin", "span", "duration"))
    log_span = float(rounded(span * (TRANSFORMS[transform].log_base or 0)))
    floor = 0.0 if log_span else float(rounded(-sign * origin / span))
    formula = Formula(path, not constants["exact_start"], sign, log_span, floor)
    maps = {
        "initial": (origin, sign * span),
        "rate": (0.0, sign * span / duration),
        "log_rate": (-np.log(duration), 1.0),
        "log_change": (np.log(span), 1.0),
    }
    shift, factor = np.transpose([maps.get(name, (0.0, 1.0)) for name in formula.names])
    return FormulaScales(formula, origin, span, duration, shift, factor)


def own_scales(formula: OwnFormula) -> FormulaScales[OwnFormula]:
    """Return a written formula's scales."""
    return FormulaScales(
        formula, formula.origin, formula.span, formula.duration, *formula.linear_map
    )


@dataclass(frozen=True)
class FormulaData:
    """The scaled readings. Pilots see only the exact ones."""

    scales: FormulaScales[Any]
    bounds: Ints
    time: Floats
    level: Floats
    prior: Floats  # (term, 2): the default for their means
    context: Context
    stress_scales: dict[str, Scale]
    censored: dict[str, NDArray[Any]]  # the others' unit, time, level and side

    @property
    def every(self) -> dict[str, NDArray[Any]]:
        """The unit, time and level of the exact readings and then of the others, and their side."""
        exact = {"unit": group_index(self.bounds), "time": self.time, "level": self.level}
        return self.censored | {k: np.r_[own, self.censored[k]] for k, own in exact.items()}


def scale_readings(paths: Paths, scaling: Scaling, path: str, transform: str | None) -> FormulaData:
    """Check that the formula suits the readings, and scale them."""
    growth = path in ("exponential", "paris")
    if growth and transform is None and scaling.origin <= 0:
        raise DataError(
            f"The {path} path needs values that start above 0, and {paths.value_name!r} "
            f"starts at about {scaling.origin:.3g}. Use the linear or the power path."
        )
    constants = _constants(scaling)
    scales = built_in_scales(path, transform, constants)
    names = scales.formula.names
    prior = np.array([_PRIORS[name] for name in names])
    if growth:
        prior[names.index("log_rate"), 0] = rounded(
            np.log(scales.formula.log_span or np.log1p(scaling.span / scaling.origin))
        )
    return _data(paths, scaling, scales, prior, constants, {})


def scale_own(
    paths: Paths,
    scaling: Scaling,
    path: WrittenPath,
    transform: str | None,
    guess: Mapping[str, float],
    priors: Mapping[str, Any],
) -> FormulaData:
    """Scale the readings, and centre a written formula's terms on them."""
    used = noisy_readings(paths, scaling.exact_start) & paths.is_exact
    _check_enough_exact(paths, used, len(path.coefficients))
    if paths.censoring is not None and not paths.time[used].any():
        raise DataError(
            f"Every reading of {paths.value_name!r} after time 0 is censored, so none shows the "
            "shape of a formula."
        )
    ones = np.ones(len(path.coefficients))
    maps = {"shift": ("name", 0 * ones), "factor": ("name", ones), "signs": ("name", ones)}
    plain = OwnFormula.of(path, TRANSFORMS[transform], _constants(scaling).assign(maps))
    time = paths.time[used] / scaling.duration
    formula = centred(plain, time, paths.value[used], len(paths.units), guess, priors)
    constants = _constants(scaling).assign({k: ("name", getattr(formula, k)) for k in maps})
    constants.attrs["formula"] = path.text
    prior = np.array([(0, _OWN_SPREAD[path.coefficients[k] in path.logged]) for k in formula.order])
    coords = {"name": list(path.coefficients)}
    if formula.shared:
        coords["common_term"] = formula.names[-formula.shared :]
    return _data(paths, scaling, own_scales(formula), prior, constants, coords)


def _check_enough_exact(paths: Paths, used: Mask, terms: int) -> None:
    if used.sum() <= terms and paths.censoring is not None:
        raise DataError(f"Nearly all of {paths.value_name!r} is censored, so it shows no path.")


def _constants(scaling: Scaling) -> xr.Dataset:
    sizes = {k: getattr(scaling, k) for k in ("origin", "span", "duration")}
    return xr.Dataset(scaling.constants | sizes)


def _data(
    paths: Paths,
    scaling: Scaling,
    scales: FormulaScales[Any],
    prior: Floats,
    constants: xr.Dataset,
    coords: dict[str, Any],
) -> FormulaData:
    used = noisy_readings(paths, scaling.exact_start) & paths.is_exact
    _check_enough_exact(paths, used, len(scales.shift))
    others = ~paths.is_exact
    censored: dict[str, NDArray[Any]] = {
        "unit": paths.unit_index[others],
        "time": rounded(paths.time[others] / scaling.duration),
        "level": rounded(scaling.rising[others]),
        "side": np.empty(0) if paths.censoring is None else scaling.sign * paths.censoring[others],
    }
    names = scales.formula.names[: scales.size]
    coords = {"term": names, "unit": list(paths.units)} | pair_names(names) | coords
    bounds = np.searchsorted(paths.unit_index[used], np.arange(len(paths.units) + 1))
    return FormulaData(
        scales,
        bounds,
        rounded(paths.time[used] / scaling.duration),
        rounded(scaling.rising[used]),
        prior,
        Context(coords, constants, {"paths": paths.to_dataset()}),
        scaling.stress_scales,
        censored,
    )
