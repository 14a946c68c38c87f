"""A path that is written as text: its terms, its values on the scaled data, and its Stan."""

from __future__ import annotations

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesdeg.engine.interface import program_text
from bayesdeg.errors import listing
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.expressions import TIME, Expression, named, parse
from bayesdeg.numerics.transforms import Transform

# Each named formula, with its positive coefficients and its common ones.
NAMED = {
    "knee": (
        "initial + rate * t + direction * extra_rate * width * softplus((t - knee) / width)",
        ("extra_rate", "width", "knee"),
        ("width",),
    ),
    "levelling": ("initial + direction * change * (1 - exp(-t / scale))", ("change", "scale"), ()),
    "logarithm": ("initial + direction * slope * log1p(t / scale)", ("slope", "scale"), ()),
}
DURATION, DIRECTION = "(duration)", "(direction)"  # names that no formula's text can have
_KNOWN = {TIME: "t", DURATION: "duration", DIRECTION: "direction"}  # and their names in Stan
_MOST_COEFFICIENTS = 8
_FAR = 1e6  # in ranges of the data; where a path that overflows is taken to be
_PATH_FUNCTION = re.compile(r"(?<=// The formula: ).*?\n  \}\n", re.DOTALL)


@dataclass(frozen=True)
class WrittenPath:
    """A formula, with what is known of its coefficients before any data are seen."""

    text: str
    tree: Expression
    coefficients: tuple[str, ...]
    positive: Set[str]
    logged: Set[str]  # these and the positive ones are lognormal, with one sign in all units
    common: Set[str]
    # The factor b of a power t**c stands for b * duration**c, as b alone is all but fixed by c.
    powers: tuple[tuple[str, Expression], ...]

    @classmethod
    def of(
        cls, path: str, positive: Sequence[str] | None, common: Sequence[str] | None
    ) -> WrittenPath:
        """Read a formula, or look one up by its name."""
        text, usual_positive, usual_common = NAMED.get(path, (path, None, ()))
        positive = usual_positive if positive is None else positive
        common = usual_common if common is None else common
        tree = parse(text)
        if path in NAMED:
            tree = tree.replacing(named("direction"), named(DIRECTION))
        names = tuple(dict.fromkeys(name for name in tree.names if name not in _KNOWN))
        if TIME not in tree.names:
            raise ValueError(f"The formula {text!r} has no t, which is its name for time.")
        if not 1 <= len(names) <= _MOST_COEFFICIENTS:
            raise ValueError(
                f"A formula needs 1 to {_MOST_COEFFICIENTS} coefficients, and {text!r} has "
                f"{len(names)}. Every name but t is one."
            )
        check_known("positive", positive or (), names)
        check_known("common", common, names)
        if set(common) == set(names):
            raise ValueError(
                "At least one coefficient must differ between units, so not be common."
            )
        needed = (_must_be_positive(tree) | set(positive or ())) & set(names)
        logged = (needed | _scales(tree, with_factors=positive is None)) & set(names)
        powers = tuple(_factors_of_powers(tree, logged - set(common)).items())
        for name, power in powers:
            at_end = Expression("**", (named(DURATION), power))
            tree = tree.replacing(named(name), Expression("/", (named(name), at_end)))
        text = " ".join(text.split())
        return cls(text, tree, names, needed, logged, set(common), powers)

    def term(self, name: str) -> str:
        """Name the scale on which a coefficient is normal."""
        return f"{'log_' * (name in self.logged)}{name}{'_at_end' * (name in dict(self.powers))}"

    @cached_property
    def start(self) -> str | None:
        """The coefficient that a known start fixes: the value at age 0, or an added one."""
        probe = dict(
            zip(self.coefficients, np.linspace(0.7, 1.3, _MOST_COEFFICIENTS), strict=False)
        )
        known = {TIME: np.array([0.0, 0.4, 0.9]), DURATION: 1.0, DIRECTION: 1.0}
        with np.errstate(all="ignore"):
            value = self.tree(probe | known)
            moved = {k: self.tree(probe | known | {k: v + 0.1}) - value for k, v in probe.items()}
        added = [name for name in probe if np.allclose(moved[name], 0.1)]
        equal = [k for k, v in probe.items() if np.allclose([value[0], moved[k][0]], [v, 0.1])]
        return next(iter(equal + added), None)

    def stan_code(self) -> str:
        """Return formula.stan with this formula in it."""
        vectors = _KNOWN | {name: f"c_{name}" for name in self.coefficients}
        lines = [
            self.text,
            "  vector path(vector t, matrix c, vector duration, vector direction) {",
            *(
                f"    vector[rows(t)] c_{name} = col(c, {column});"
                for column, name in enumerate(self.coefficients, 1)
            ),
            f"    return {self.tree.stan(vectors)};",
            "  }\n",
        ]
        return _PATH_FUNCTION.sub(lambda _: "\n".join(lines), program_text("formula"), count=1)


def check_known(setting: str, given: Sequence[str], names: Sequence[str]) -> None:
    """Refuse names that are not among a formula's coefficients."""
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{setting} names {listing(map(repr, unknown))}, but the formula's coefficients are "
            f"{listing(map(repr, names), 10)}."
        )


def _must_be_positive(tree: Expression) -> set[str]:
    """Find the lone factors under a log, a root or a power, and the powers of time."""
    found = set()
    for part in tree.walk():
        is_power = part.kind == "**" and not part.arguments[1].is_whole
        if is_power or part.kind in ("log", "sqrt"):
            factors = [factor for factor, _ in part.arguments[0].factors()]
            found |= {factor.name for factor in factors}
            if is_power and named(TIME) in factors:
                found.add(part.arguments[1].name)
    return found


def _scales(tree: Expression, with_factors: bool) -> set[str]:
    """Find the divisors, the powers, and the factors of a shape that has coefficients of its own.

    Readings fix products and ratios of these, which on the log scale are straight lines.
    """
    found = set()
    for part in tree.walk():
        factors = part.factors()
        is_shaped = any(
            one.arguments and TIME in one.names and set(one.names) - set(_KNOWN)
            for one, _ in factors
        )
        found |= {one.name for one, power in factors if power < 0 or (is_shaped and with_factors)}
        if part.kind == "**" and with_factors:
            found |= {one.name for one, _ in part.arguments[1].factors()}
    return found


def _factors_of_powers(tree: Expression, candidates: set[str]) -> dict[str, Expression]:
    found: dict[str, Expression] = {}
    seen: set[int] = set()
    for part in tree.walk():
        factors = [one for one, power in part.factors() if power > 0]
        lone = [f.name for f in factors if f.name in candidates and tree.names.count(f.name) == 1]
        for one in factors if lone else ():
            if one.kind == "**" and one.arguments[0].name == TIME and id(one) not in seen:
                seen.add(id(one))
                if one.arguments[1].names and TIME not in one.arguments[1].names:
                    found.setdefault(lone[0], one.arguments[1])
    return found


@dataclass(frozen=True)
class OwnFormula:
    """A written path on the scaled data. Terms lie along the first axis, with common ones last."""

    path: WrittenPath
    transform: Transform
    sign: int
    origin: float
    span: float
    duration: float
    exact_start: bool
    # For each coefficient: its term is shift + factor * the scaled one, and a lognormal's sign.
    shift: Floats
    factor: Floats
    signs: Floats

    @classmethod
    def of(cls, path: WrittenPath, transform: Transform, constants: xr.Dataset) -> OwnFormula:
        """Rebuild from a fit's constants."""
        origin, span, duration = (float(constants[k]) for k in ("origin", "span", "duration"))
        sign, exact = int(constants["sign"]), bool(constants["exact_start"])
        shift, factor, signs = (constants[k].values for k in ("shift", "factor", "signs"))
        return cls(path, transform, sign, origin, span, duration, exact, shift, factor, signs)

    @property
    def pinned(self) -> str | None:
        """The coefficient that an exact start leaves no freedom."""
        return self.path.start if self.exact_start else None

    @cached_property
    def order(self) -> list[int]:
        """Each term's place among the coefficients."""
        names = self.path.coefficients
        free = [k for k, name in enumerate(names) if name != self.pinned]
        return sorted(free, key=lambda k: names[k] in self.path.common)

    @property
    def names(self) -> list[str]:
        """The terms."""
        return [self.path.term(self.path.coefficients[k]) for k in self.order]

    @property
    def shared(self) -> int:
        """How many terms are common to all units."""
        return len(self.path.common - {self.pinned})

    @property
    def linear_map(self) -> tuple[Floats, Floats]:
        """The user's terms are ``shift + factor * scaled ones``."""
        return self.shift[self.order], self.factor[self.order]

    @property
    def start_value(self) -> float:
        """About where the measured value starts."""
        return float(self.transform.inverse(np.array(self.origin)))

    def __call__(self, coefficients: Floats, time: Floats) -> Floats:
        """Evaluate the path."""
        return self.level(self.values(coefficients), time)

    def values(self, terms: Floats) -> dict[str, Any]:
        """Turn scaled terms into what the tree's names stand for."""
        values: dict[str, Any] = {DURATION: self.duration, DIRECTION: float(self.sign)}
        if self.pinned:
            values[self.pinned] = self.start_value
        for k, scaled in zip(self.order, terms, strict=True):
            name, term = self.path.coefficients[k], self.shift[k] + self.factor[k] * scaled
            is_logged = name in self.path.logged
            values[name] = self.signs[k] * np.exp(np.minimum(term, 300)) if is_logged else term
        return values

    def measured(self, values: dict[str, Any], time: Any) -> Floats:
        """Return the measured value at scaled times. It is moved to go through an exact start."""
        with np.errstate(all="ignore"):
            value = self.path.tree(values | {TIME: time * self.duration})
            return value + self.moved_by(values) if self.exact_start else value

    def moved_by(self, values: dict[str, Any]) -> Floats:
        """Return the exact start less the formula's value at age 0."""
        with np.errstate(all="ignore"):
            return self.start_value - self.path.tree(values | {TIME: 0.0})

    def level(self, values: dict[str, Any], time: Any) -> Floats:
        """Return the scaled level."""
        value = self.measured(values, time)
        with np.errstate(all="ignore"):
            if self.transform.log_base:
                value = np.log(np.maximum(value, 1e-100)) / self.transform.log_base
            level = (value - self.origin) * (self.sign / self.span)
        return np.fmax(np.fmin(level, _FAR), -_FAR)

    def as_written(self, terms: Floats) -> Floats:
        """Return the coefficients as the text has them, along a last axis."""
        values = self.values(terms)
        if self.pinned:
            values[self.pinned] += self.moved_by(values)
        values |= {name: values[name] / self.duration ** c(values) for name, c in self.path.powers}
        each = [values[name] + 0 * terms[0] for name in self.path.coefficients]
        return np.stack(each, axis=-1)

    @property
    def stan_data(self) -> dict[str, Any]:
        """What formula.stan needs to evaluate the path."""
        names = self.path.coefficients
        base = self.transform.log_base or 1.0
        return {
            "M": len(names),
            "place": [self.order.index(k) + 1 if k in self.order else 0 for k in range(len(names))],
            "is_logged": [int(name in self.path.logged) for name in names],
            "term_shift": self.shift,
            "term_factor": self.factor,
            "term_sign": self.signs,
            "duration": self.duration,
            "direction": self.sign,
            "exact_start": int(self.exact_start),
            "start_value": self.start_value,
            "takes_log": int(self.transform.log_base is not None),
            "origin": self.origin * base,
            "span": self.span * base,
        }
