"""Find where a written formula's coefficients lie, and on what scale, from the pooled readings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri
from scipy.stats import qmc

from bayesdeg.errors import DataError, listing
from bayesdeg.models.parametric.written import DIRECTION, DURATION, OwnFormula
from bayesdeg.numerics.arrays import Floats, spaced
from bayesdeg.numerics.expressions import TIME, Expression
from bayesdeg.priors import Normal

_TRIES = 256
_POLISHED = 4
_MOST_READINGS = 1000
_WORTH = 5  # independent readings that one unit's are taken to be worth
_VAGUE = 1.5  # sd of a log size about the natural one
_NEGATIVE = 3.0  # log odds against a negative coefficient, as people write their signs out
_STEPS = np.geomspace(1e-6, 1e6, 121)  # in natural sizes; these are tried for a coefficient's scale


def natural_sizes(formula: OwnFormula, change: float) -> dict[str, float]:
    """Size the coefficients so that what is added is alike, and functions' arguments are near 1.

    This is dimensional analysis, as least squares on the logs of the sizes.
    """
    names = formula.path.coefficients
    known = {TIME: formula.duration, DURATION: formula.duration, DIRECTION: 1.0}
    axes = np.eye(len(names) + 1)  # a log size is a sum of the coefficients' and a constant
    equations: list[Floats] = []

    def size(part: Expression) -> Floats:
        if part.name in names:
            return axes[names.index(part.name)]
        if not part.arguments:
            return np.log(known.get(part.name, abs(part.number) or 1.0)) * axes[-1]
        sizes = [size(argument) for argument in part.arguments]
        if part.kind in ("+", "-", "min", "max"):
            kept = [s for s, one in zip(sizes, part.arguments, strict=True) if one.names]
            if all(one.names or one.number for one in part.arguments):
                equations.append(sizes[0] - sizes[1])
            return kept[-1]
        if part.kind in ("*", "/"):
            return sizes[0] + (1 if part.kind == "*" else -1) * sizes[1]
        if part.kind in ("negative", "sqrt"):
            return sizes[0] / (2 if part.kind == "sqrt" else 1)
        if part.kind == "**":
            equations.append(10 * sizes[1] * bool(part.arguments[1].names))
            return sizes[0] * (1.0 if part.arguments[1].names else part.arguments[1].number)
        equations.append(sizes[0])
        return 0 * sizes[0]

    equations.append(size(formula.path.tree) - np.log(change) * axes[-1])
    system = np.array(equations)
    solved = np.linalg.lstsq(system[:, :-1], -system[:, -1], rcond=None)[0]
    return dict(zip(names, np.exp(solved), strict=True))


@dataclass(frozen=True)
class _Pooled:
    """One curve through all readings. Coefficients in which it is linear are solved for."""

    formula: OwnFormula
    time: Floats
    value: Floats
    worth: float
    beliefs: dict[str, tuple[float, float]]  # of each free coefficient: its size and its log's sd
    signs: dict[str, float]  # those that are known

    @cached_property
    def linear(self) -> list[str]:
        found: list[str] = []
        for name, (_, sd) in self.beliefs.items():
            if sd >= _VAGUE and self.formula.path.tree.degree({*found, name}) == 1:
                found.append(name)
        return found

    @cached_property
    def others(self) -> list[str]:
        return [name for name in self.beliefs if name not in self.linear]

    def solve(self, shocks: Floats, signs: Floats) -> tuple[float, dict[str, Any]]:
        """Return the loss and all values, with the other coefficients this many sd from usual."""
        formula = self.formula
        values = formula.values(np.zeros(len(formula.order))) | dict.fromkeys(self.linear, 0.0)
        for name, shock, sign in zip(self.others, shocks.clip(-8, 8), signs, strict=True):
            size, sd = self.beliefs[name]
            values[name] = self.signs.get(name, sign) * size * np.exp(sd * shock)
        weight = 1 / self.value if formula.transform.log_base else np.ones(len(self.value))
        sizes = np.array([self.beliefs[name][0] for name in self.linear])
        base = formula.measured(values, self.time)
        with np.errstate(all="ignore"):
            columns = [
                formula.measured(values | {name: size}, self.time) - base
                for name, size in zip(self.linear, sizes, strict=True)
            ]
            system = weight[:, None] * np.column_stack([*columns, self.value - base])
            if not np.isfinite(np.sum(system**2)):
                return 1e30, values
        solved = np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=None)[0]
        for k, name in enumerate(self.linear):
            if name in self.signs:  # so a wrong sign costs what the term would have gained
                solved[k] = self.signs[name] * max(self.signs[name] * solved[k], 1e-3)
        values |= dict(zip(self.linear, solved * sizes, strict=True))
        squares = np.sum((system[:, -1] - system[:, :-1] @ solved) ** 2) + 1e-300
        logged = [name in formula.path.logged for name in self.linear]
        far = np.r_[shocks, np.log(np.abs(solved[logged]) + 1e-300) / (2 * _VAGUE)]
        odd = sum(values[k] < 0 for k in formula.path.logged if k not in self.signs)
        return (self.worth * np.log(squares) + far @ far) / 2 + _NEGATIVE * odd, values

    def candidates(self) -> list[tuple[float, dict[str, Any]]]:
        """Try many starts, and polish the best few. The best comes first."""
        count = len(self.others)
        if not count:
            return [self.solve(np.empty(0), np.empty(0))]
        points = qmc.Sobol(2 * count, scramble=False).random(_TRIES) + 0.5 / _TRIES
        starts = [(ndtri(one[:count]), np.where(one[count:] < 0.3, -1, 1)) for one in points]
        starts.sort(key=lambda start: self.solve(*start)[0])

        def polished(shocks: Floats, signs: Floats) -> tuple[float, dict[str, Any]]:
            found = minimize(lambda x: self.solve(x, signs)[0], shocks, method="Nelder-Mead")
            return self.solve(found.x, signs)

        best = sorted((polished(*start) for start in starts[:_POLISHED]), key=lambda one: one[0])
        return best + [self.solve(*start) for start in starts[_POLISHED : _TRIES // 8]]


def centred(
    formula: OwnFormula,
    time: Floats,
    value: Floats,
    units: int,
    guess: Mapping[str, float],
    priors: Mapping[str, Any],
) -> OwnFormula:
    """Centre the terms on one curve through all readings, and scale each by how it moves that."""
    path = formula.path
    if formula.shared == len(formula.order):
        raise DataError(
            f"Every path starts at {formula.start_value:g}, which fixes {formula.pinned!r} and "
            "leaves no coefficient to differ between units."
        )
    rows = np.argsort(time, kind="stable")[spaced(len(time), _MOST_READINGS)]
    sizes = natural_sizes(formula, float(np.ptp(value)) or 1.0)
    beliefs = {name: (size, _VAGUE) for name, size in sizes.items() if name != formula.pinned}
    signs = dict.fromkeys(path.positive, 1.0)
    for name in beliefs:
        prior = priors.get(f"{'common' if name in path.common else 'mean'}[{path.term(name)}]")
        if isinstance(prior, Normal) and name in path.logged:
            beliefs[name] = np.exp(np.clip(prior.mean, -300, 300)), min(prior.sd, _VAGUE)
        elif isinstance(prior, Normal) and abs(prior.mean) > 2 * prior.sd:
            beliefs[name] = abs(prior.mean), prior.sd / abs(prior.mean)
            signs[name] = np.sign(prior.mean)
        if guess.get(name):
            power = dict(path.powers).get(name, Expression("number"))(sizes | dict(guess))
            beliefs[name] = abs(guess[name]) * formula.duration**power, 0.3
            signs[name] = np.sign(guess[name])
    worth = min(len(rows), _WORTH * units)
    found = _Pooled(formula, time[rows], value[rows], worth, beliefs, signs).candidates()
    tried = [_about(formula, values, sizes, time[rows]) for loss, values in found if loss < 1e29]
    is_finite = tried and np.isfinite(tried[0].moved_by(found[0][1]))
    if is_finite and (formula.exact_start or time.min() == 0):  # log(0) is given a number
        jump = np.ptp(tried[0].measured(found[0][1], np.array([0, 1e-50])))
        is_finite = jump < 0.1 * np.ptp(value)
    if not is_finite:
        raise DataError(
            f"The formula {path.text!r} has no finite value at some age from 0 to "
            f"{formula.duration:g}. Write it so that it has, or give guess= for its coefficients."
        )
    _check_distinct(tried, time[rows])
    _check_start(tried[0], found[0][1], float(np.ptp(value)))
    return tried[0]


def _about(
    formula: OwnFormula, values: dict[str, Any], sizes: dict[str, float], time: Floats
) -> OwnFormula:
    """Centre on these values. A term that is no log is scaled to move paths by half their range."""
    path = formula.path
    point = np.array([values[name] for name in path.coefficients], float)
    is_logged = np.array([name in path.logged for name in path.coefficients])
    factor = np.ones(len(point))
    time = time[spaced(len(time), 100)]
    curve = formula.level(values, time)
    for k in np.flatnonzero(~is_logged):
        name = path.coefficients[k]
        steps = sizes[name] * _STEPS
        either = point[k] + np.array([-1, 1])[:, None, None] * steps[:, None]
        moved = np.sqrt(np.mean((formula.level(values | {name: either}, time) - curve) ** 2, -1))
        moved = moved.max(axis=0)
        if moved.max() > 1e-6:
            factor[k] = steps[np.argmax(moved >= min(0.5, 0.8 * moved.max()))]
    shift = np.where(is_logged, np.log(np.abs(point) + 1e-300), point)
    # Rounded, so that the priors do not hang on the last digits of an optimiser.
    factor = np.array([float(f"{one:.2g}") for one in factor])
    shift = factor * np.round(shift / factor, 2)
    return replace(formula, shift=shift, factor=factor, signs=np.where(point < 0, -1.0, 1.0))


def _check_distinct(tried: list[OwnFormula], time: Floats) -> None:
    """Refuse coefficients that have the same effect wherever they lie, as in a * b * t."""
    time = np.linspace(0, time.max(), 50)
    directions = []
    for formula in tried:
        moves = 1e-4 * np.eye(len(formula.order))[:, :, None]
        slopes = np.column_stack([formula(move, time) - formula(-move, time) for move in moves])
        slopes /= np.linalg.norm(slopes, axis=0) + 1e-12
        _, sizes, axes = np.linalg.svd(slopes, full_matrices=False)
        if sizes[-1] > 1e-6:
            return
        directions.append(axes[-1])
    formula = tried[0]
    names = [
        formula.path.coefficients[k] for k in np.array(formula.order)[abs(directions[0]) > 0.1]
    ]
    raise DataError(
        f"No readings can tell {listing(map(repr, names))} apart in {formula.path.text!r}, or from "
        "no effect at all. Put a number in place of one."
    )


def _check_start(formula: OwnFormula, values: dict[str, Any], change: float) -> None:
    gap = float(formula.moved_by(values))
    if formula.exact_start and formula.pinned is None and abs(gap) > 0.1 * change:
        raise DataError(
            f"Every path starts at {formula.start_value:g}, but {formula.path.text!r} starts at "
            f"about {formula.start_value - gap:.3g}. Add a term for the initial level."
        )
