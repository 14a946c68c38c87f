"""Functional principal components of degradation signals."""

from bayesdeg.models.fpca.fit import FPCAFit
from bayesdeg.models.fpca.model import FPCAModel

__all__ = ["FPCAFit", "FPCAModel"]
