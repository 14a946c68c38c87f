"""Scales on which a measured value can be modelled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesdeg.errors import DataError
from bayesdeg.numerics.arrays import Floats


@dataclass(frozen=True)
class Transform:
    """An increasing map from measured values to model levels: the identity or a logarithm."""

    name: str | None
    log_base: float | None = None  # the natural log of the base

    def forward(self, values: ArrayLike) -> Floats:
        """Map values to levels. Under a logarithm, values up to 0 lie below every level."""
        values = np.asarray(values, dtype=float)
        if self.log_base is None:
            return values
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0.0)) / self.log_base

    def inverse(self, levels: ArrayLike) -> Floats:
        """Map levels back to measured values."""
        levels = np.asarray(levels, dtype=float)
        if self.log_base is None:
            return levels
        with np.errstate(over="ignore"):
            return np.exp(levels * self.log_base)

    def log_jacobian(self, values: Floats) -> Floats:
        """Return what turns a log density of levels into one of values."""
        if self.log_base is None:
            return np.zeros_like(values)
        return -np.log(values * self.log_base)

    def label(self, column: str) -> str:
        """Name a column on the model's scale."""
        return column if self.name is None else f"{self.name}({column})"


TRANSFORMS: dict[str | None, Transform] = {
    None: Transform(None),
    "log": Transform("log", 1.0),
    "log10": Transform("log10", float(np.log(10))),
}

ZERO_CELSIUS = 273.15  # kelvin
_BOLTZMANN = 8.617333262e-5  # eV per kelvin


# Celsius = (temperature - shift) * factor.
TEMPERATURES = {"celsius": (0.0, 1.0), "kelvin": (ZERO_CELSIUS, 1.0), "fahrenheit": (32.0, 5 / 9)}


def to_celsius(temperature: Floats, unit: str | None) -> Floats:
    """Convert temperatures from this unit."""
    shift, factor = TEMPERATURES[unit or "celsius"]
    return (temperature - shift) * factor


def from_celsius(celsius: Floats, unit: str | None) -> Floats:
    """Undo ``to_celsius``."""
    shift, factor = TEMPERATURES[unit or "celsius"]
    return celsius / factor + shift


def arrhenius(celsius: ArrayLike) -> Floats:
    """Return -1 / kT, so that its coefficient in a log rate is an activation energy in eV."""
    return -1 / (_BOLTZMANN * (np.asarray(celsius) + ZERO_CELSIUS))


def from_arrhenius(scale: ArrayLike) -> Floats:
    """Undo ``arrhenius``."""
    return -1 / (_BOLTZMANN * np.asarray(scale)) - ZERO_CELSIUS


def stress_scale(form: str, values: Floats, name: str, unit: str | None = None) -> Floats:
    """Put a stress on the scale in which the log rate is linear, or say why it cannot be.

    A temperature is in degrees Celsius, unless it has another ``unit``.
    """
    if form not in _FLOORS:
        return values
    floor, needed = _FLOORS[form]
    measured = to_celsius(values, unit) if form == "arrhenius" else values
    if np.any(measured <= floor):
        raise DataError(
            f"{name!r} goes down to {np.nanmin(values):g}, but the {form} form needs {needed}."
        )
    return arrhenius(measured) if form == "arrhenius" else np.log(values)


_FLOORS = {
    "arrhenius": (-ZERO_CELSIUS, "temperatures above absolute zero"),
    "power": (0.0, "values above 0"),
}


def soft_free(scale: Floats, knee: Floats) -> Floats:
    """Return the sampler's coordinate of a positive scale; see soft_positive.stan."""
    return scale / knee + np.log(-np.expm1(-scale / knee))
