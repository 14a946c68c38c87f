"""The cumulative exposure model of lifetimes."""

from bayesdeg.models.exposure.fit import ExposureFit
from bayesdeg.models.exposure.model import CumulativeExposureModel

__all__ = ["CumulativeExposureModel", "ExposureFit"]
