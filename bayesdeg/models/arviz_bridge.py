"""Hand groups of draws to whichever ArviZ is installed."""

from __future__ import annotations

import warnings
from typing import Any

import xarray as xr


def import_arviz() -> Any:
    """Import ArviZ quietly."""
    with warnings.catch_warnings():
        # 0.23 announces version 1 on import.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def to_arviz(groups: dict[str, Any]) -> Any:
    """Return an ``InferenceData`` for ArviZ 0.x, which rejects a DataTree, and else a DataTree."""
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
