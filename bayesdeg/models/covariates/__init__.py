"""The seasonal vector autoregression of weather or usage."""

from bayesdeg.models.covariates.fit import CovariateFit
from bayesdeg.models.covariates.model import CovariateModel

__all__ = ["CovariateFit", "CovariateModel"]
