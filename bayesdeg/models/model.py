"""What the settings of all models share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from bayesdeg.errors import check_choice
from bayesdeg.models.direction import SIGNS
from bayesdeg.models.prior_table import Slot, check_priors, decode_priors, encode_priors
from bayesdeg.priors import Prior
from bayesdeg.transforms import TRANSFORMS


@dataclass(frozen=True, kw_only=True)
class Model:
    """Settings only: fitting returns a new ``Fit`` and changes nothing here."""

    priors: Mapping[str, Prior] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        given = {} if self.priors is None else self.priors
        object.__setattr__(self, "priors", check_priors(given, self._slots()))

    def _slots(self) -> dict[str, Slot]:
        """Name the priors that these settings have."""
        raise NotImplementedError

    def _describe(self) -> str:
        """Write the call that makes this model, without its priors and default settings."""
        changed = [
            f"{f.name}={getattr(self, f.name)!r}"
            for f in fields(self)
            if f.name != "priors" and getattr(self, f.name) != f.default
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _encode(self) -> dict[str, Any]:
        """Write the settings in a form that JSON takes."""
        settings = {f.name: getattr(self, f.name) for f in fields(self)}
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}
        return plain | {"priors": encode_priors(self.priors)}

    @classmethod
    def _decode(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**{**settings, "priors": decode_priors(settings["priors"])})


@dataclass(frozen=True, kw_only=True)
class MeasuredModel(Model):
    """A model of a measured value."""

    transform: str | None = None
    direction: str | None = None

    def __post_init__(self) -> None:
        check_choice("transform", self.transform, TRANSFORMS)
        check_choice("direction", self.direction, [None, *SIGNS])
        super().__post_init__()


def check_effects(effects: object, forms: Sequence[str]) -> dict[str, str] | None:
    """Return a copy of a user's dict from covariate to the form of its effect."""
    if effects is None:
        return None
    if not isinstance(effects, Mapping):
        raise ValueError(f"effects must be a dict such as {{'load': 'linear'}}, not {effects!r}.")
    for name, form in effects.items():
        check_choice(f"The effect of {name!r}", form, forms)
    return {str(name): form for name, form in effects.items()}
