"""The model of accelerated destructive degradation tests."""

from bayesdeg.models.addt.fit import ADDTFit
from bayesdeg.models.addt.model import ADDTModel

__all__ = ["ADDTFit", "ADDTModel"]
