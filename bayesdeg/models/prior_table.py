"""A model's named priors: checking the user's, filling in defaults and scaling them for Stan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.errors import listing
from bayesdeg.priors import LogNormal, Normal, Prior


@dataclass(frozen=True)
class Slot:
    """A parameter that takes a prior. Its default is stated on the scaled data.

    For a ``vector``, users give one prior for all elements or name one, as in "beta[UV]".
    """

    default: Prior
    meaning: str
    positive: bool = True
    vector: bool = False


@dataclass(frozen=True)
class Scale:
    """How Stan's value of a parameter becomes the user's: ``shift + factor * value``."""

    factor: float = 1.0
    shift: float = 0.0

    def to_user(self, prior: Prior) -> Prior:
        """Restate a prior in the user's units."""
        if isinstance(prior, LogNormal):
            return LogNormal(prior.median * self.factor, prior.sd_log)
        return Normal(self.shift + self.factor * prior.mean, abs(self.factor) * prior.sd)

    def to_stan(self, prior: Prior) -> Floats:
        """Return the two numbers that Stan takes for a prior in the user's units."""
        if isinstance(prior, LogNormal):
            numbers = [prior.median / self.factor, prior.sd_log]
        else:
            numbers = [(prior.mean - self.shift) / self.factor, prior.sd / abs(self.factor)]
        return np.array([float(f"{numbers[0]:.10g}") + 0.0, float(f"{numbers[1]:.10g}")])


def slot_of(name: str, slots: Mapping[str, Slot]) -> Slot | None:
    """Find the slot of a parameter or of a vector's element."""
    stem, bracket, _ = str(name).partition("[")
    slot = slots.get(stem)
    return slot if slot is not None and (slot.vector or not bracket) else None


def check_priors(given: object, slots: Mapping[str, Slot]) -> dict[str, Prior]:
    """Return a copy of the user's priors, if each has a known name and the right family."""
    if not isinstance(given, Mapping):
        raise ValueError(f"priors must be a dict of names and priors, not {given!r}.")
    unknown = [repr(name) for name in given if slot_of(name, slots) is None]
    if unknown:
        raise ValueError(
            f"This model has no prior named {listing(unknown)}. "
            f"The valid names are {listing(map(repr, slots), most=30)}."
        )
    for name, prior in given.items():
        slot = slots[name.partition("[")[0]]
        family = type(slot.default)
        if not isinstance(prior, family):
            arguments = ", ".join(asdict(slot.default))
            raise ValueError(
                f"The prior for {name!r} must be a bayesdeg.priors.{family.__name__}({arguments}), "
                f"not {prior!r}."
            )
    return dict(given)


def choose_priors(
    given: Mapping[str, Prior], slots: Mapping[str, Slot], scales: Mapping[str, Scale]
) -> tuple[dict[str, Prior], dict[str, Floats]]:
    """Return every prior in the user's units, and as Stan's data ``prior_<name>``.

    The elements of a vector are those that ``scales`` names.
    """
    chosen, for_stan = {}, {}
    for stem, slot in slots.items():
        names = [name for name in scales if name.startswith(f"{stem}[")] if slot.vector else [stem]
        rows = []
        for name in names:
            scale, prior = scales.get(name, Scale()), given.get(name, given.get(stem))
            chosen[name] = prior or scale.to_user(slot.default)
            rows.append(scale.to_stan(prior) if prior else Scale().to_stan(slot.default))
        for_stan[f"prior_{stem}"] = np.reshape(rows, (-1, 2) if slot.vector else 2)
    unused = [repr(n) for n in given if not any(n in (c, c.partition("[")[0]) for c in chosen)]
    if unused:
        raise ValueError(
            f"With these data the model has no prior named {listing(unused)}. "
            f"The valid names are {listing(map(repr, chosen), most=30)}."
        )
    return chosen, for_stan


def log_density(prior: Prior, positive: bool, values: Floats) -> Floats:
    """Evaluate a prior, cut at 0 if the parameter is positive."""
    from scipy import stats

    if isinstance(prior, LogNormal):
        return stats.lognorm.logpdf(values, prior.sd_log, scale=prior.median)
    normal = stats.norm(prior.mean, prior.sd)
    return normal.logpdf(values) - (normal.logsf(0) if positive else 0.0)


def encode_priors(priors: Mapping[str, Prior]) -> dict[str, Any]:
    """Write priors in a form that JSON takes."""
    return {name: {"family": type(p).__name__, **asdict(p)} for name, p in priors.items()}


def decode_priors(encoded: Mapping[str, Any]) -> dict[str, Prior]:
    """Undo ``encode_priors``."""
    families: dict[str, type[Prior]] = {"Normal": Normal, "LogNormal": LogNormal}
    return {
        name: families[entry["family"]](**{k: v for k, v in entry.items() if k != "family"})
        for name, entry in encoded.items()
    }
