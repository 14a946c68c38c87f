"""Keep a dataclass of arrays among a fit's constants."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, Self, cast

import numpy as np
import xarray as xr


class Stored:
    """A dataclass of arrays and numbers. Its name and theirs are part of the format."""

    def to_dataset(self: Any) -> xr.Dataset:
        """Lay the fields out."""
        arrays = {
            f"{type(self).__name__}_{one.name}": np.asarray(getattr(self, one.name))
            for one in fields(self)
        }
        return xr.Dataset(
            {name: ([f"{name}_{i}" for i in range(x.ndim)], x) for name, x in arrays.items()}
        )

    @classmethod
    def saved(cls, constants: xr.Dataset) -> Self:
        """Undo ``to_dataset``."""
        return cls(
            *(constants[f"{cls.__name__}_{one.name}"].values[()] for one in fields(cast(Any, cls)))
        )
