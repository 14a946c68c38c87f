"""The semi-parametric frailty model of Bhuyan and Sengupta (2016)."""

from bayesdeg.models.frailty.fit import FrailtyFit
from bayesdeg.models.frailty.model import FrailtyModel

__all__ = ["FrailtyFit", "FrailtyModel"]
