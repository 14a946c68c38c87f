"""Parametric paths with random coefficients."""

from bayesdeg.models.parametric.fit import ParametricFit
from bayesdeg.models.parametric.model import ParametricPathModel

__all__ = ["ParametricFit", "ParametricPathModel"]
