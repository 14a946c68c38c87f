"""The general path model with dynamic covariates."""

from bayesdeg.models.general_path.fit import GeneralPathFit
from bayesdeg.models.general_path.model import GeneralPathModel

__all__ = ["GeneralPathFit", "GeneralPathModel"]
