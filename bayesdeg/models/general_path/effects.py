"""The bases in which a covariate's effect on the rate is written, and the design that they give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BarycentricInterpolator, BSpline

from bayesdeg.data.histories import Histories
from bayesdeg.numerics.arrays import Floats, Ints, compress, group_index, group_sums
from bayesdeg.numerics.transforms import arrhenius, to_celsius

SHAPES = ["increasing", "decreasing", "convex", "concave", "linear", "arrhenius", "unrestricted"]
NODES = 20  # interpolate an Arrhenius curve to 1e-7 of its size while it varies by under 1e8


@dataclass(frozen=True)
class Effect:
    """A covariate's basis: first ``n_free`` terms of any sign, then ``n_positive`` others.

    Splines are constant outside the knots. Every term is centred on the fitted records, so
    that all effects share one constant rate.
    """

    name: str
    shape: str  # one of SHAPES, or "constant" for a covariate that never varied
    order: int
    knots: tuple[float, ...]  # with the least and greatest record
    sign: int  # of degradation, which heat speeds up
    centre: tuple[float, ...] = ()
    unit: str | None = None  # of a temperature that is not in Celsius

    @property
    def n_free(self) -> int:
        """The number of terms with unconstrained coefficients."""
        if self.shape == "unrestricted":
            return self._n_splines
        return int(self.shape in ("linear", "convex", "concave"))

    @property
    def n_positive(self) -> int:
        """The number of the other terms."""
        if self.shape == "arrhenius":
            return NODES
        return 0 if self.shape in ("linear", "unrestricted", "constant") else self._n_splines

    @property
    def _n_splines(self) -> int:
        return len(self.knots) - 2 + self.order

    @property
    def nodes(self) -> Floats:
        """Chebyshev points of -1 / kT, from the coldest record up to 0 at the hottest."""
        width = np.ptp(arrhenius(to_celsius(np.array(self.knots), self.unit)))
        return -width * (1 + np.cos(np.linspace(0, np.pi, NODES))) / 2

    @property
    def range(self) -> tuple[float, float]:
        """The least and greatest record."""
        return self.knots[0], self.knots[-1]

    def warming(self, size: Floats, energy: Floats, heat: Floats) -> Floats:
        """Return an Arrhenius curve that is 0 at the hottest record and -size at the coldest."""
        return size * np.expm1(np.minimum(energy * heat, 50)) / -np.expm1(energy * self.nodes[0])

    def heat(self, temperatures: Floats) -> Floats:
        """Put temperatures on the scale of ``nodes``."""
        celsius = np.maximum(to_celsius(temperatures, self.unit), -273.0)
        return arrhenius(celsius) - arrhenius(to_celsius(np.array(self.knots[-1]), self.unit))

    def basis(self, x: Floats) -> Floats:
        """Evaluate the terms: (..., term). Only a linear effect goes on past the records."""
        low, high = self.range
        if self.shape == "constant":
            return np.empty((*x.shape, 0))
        place = (x - low) / (high - low)
        if self.shape == "linear":
            terms = place[..., None]
        elif self.shape == "arrhenius":
            weights = (-1.0) ** np.arange(NODES) * np.r_[0.5, np.ones(NODES - 2), 0.5]
            lagrange = BarycentricInterpolator(self.nodes, np.eye(NODES), wi=weights)
            terms = self.sign * lagrange(self.heat(np.clip(x, low, high)))
        else:
            terms = self._spline(np.clip(place, 0, 1))
        return terms - self.centre if self.centre else terms

    def _spline(self, place: Floats) -> Floats:
        if self.shape not in ("convex", "concave"):
            return self._rising(place) * (-1 if self.shape == "decreasing" else 1)
        bowls = self._bowls(place) / -self._bowls(np.linspace(0, 1, 201)).min(axis=0)
        return np.concatenate(
            [place[..., None], bowls * (-1 if self.shape == "concave" else 1)], -1
        )

    @cached_property
    def _rising(self) -> BSpline:
        """I-splines, from 0 to 1: the tail sums of the B-splines one order higher."""
        places = (np.array(self.knots) - self.knots[0]) / np.ptp(self.knots)
        tails = np.tril(np.ones((self._n_splines + 1, self._n_splines)), -1)
        return BSpline(np.pad(places, self.order, mode="edge"), tails, self.order)

    def _bowls(self, place: Floats) -> Floats:
        """C-splines, less the chord between their ends."""
        integral = self._rising.antiderivative()
        return integral(place) - place[..., None] * integral(1.0)


def choose_effect(
    name: str,
    shape: str,
    x: Floats,
    weight: Floats,
    order: int,
    knots: int,
    sign: int,
    unit: str | None = None,
) -> Effect:
    """Put knots at quantiles of the records, with no more terms than they can tell apart."""
    distinct = np.unique(x)
    room = len(distinct) - 1
    if shape in ("convex", "concave"):
        room -= 1
        shape = shape if room > 0 else "linear"
    if len(distinct) == 1:
        return Effect(name, "constant", 0, (float(x[0]),) * 2, sign)
    inner = np.empty(0)
    if shape not in ("linear", "arrhenius"):
        order = min(order, room)
        shares = np.linspace(0, 1, min(knots, room - order) + 2)[1:-1]
        inner = np.unique(np.quantile(x, shares, weights=weight, method="inverted_cdf"))
        inner = inner[(inner > distinct[0]) & (inner < distinct[-1])]
    effect = Effect(
        name, shape, order, tuple(np.r_[distinct[0], inner, distinct[-1]].tolist()), sign, unit=unit
    )
    time_at = np.bincount(np.searchsorted(distinct, x), weight)
    return replace(effect, centre=tuple((time_at @ effect.basis(distinct) / weight.sum()).tolist()))


def exposures(effects: Sequence[Effect], histories: Histories, unit: Ints, age: Floats) -> Floats:
    """Integrate every effect's terms up to pairs of unit and age: (pair, term)."""
    design = np.empty((len(unit), sum(e.n_free + e.n_positive for e in effects)))
    if not len(unit):
        return design
    present, place = np.unique(unit, return_inverse=True)
    for part, piece in histories.take(present).pieces(design.shape[1]):
        pairs = (place >= part.start) & (place < part.stop)
        columns = piece.columns()
        rates = np.hstack([effect.basis(columns[effect.name]) for effect in effects])
        design[pairs] = piece.integrate(rates.T, place[pairs] - part.start, age[pairs]).T
    return design


def rotate(columns: Floats, time: Floats, bounds: Ints) -> dict[str, Floats]:
    """Split (reading, column) into units' levels, trends and the rest; see random_line.stan."""
    counts = np.diff(bounds)
    unit = group_index(bounds)
    mean_time = group_sums(time, bounds) / np.maximum(counts, 1)
    means = group_sums(columns, bounds) / np.maximum(counts, 1)[:, None]
    centred = time - mean_time[unit]
    centred[time[bounds[unit + 1] - 1] == time[bounds[unit]]] = 0.0
    spread = np.sqrt(group_sums(centred**2, bounds))
    trend = centred / np.where(spread > 0, spread, 1.0)[unit]
    second = group_sums(columns * trend[:, None], bounds)
    return {
        "first": np.sqrt(counts)[:, None] * means,
        "second": second,
        "within": compress(columns - means[unit] - trend[:, None] * second[unit]),
        "line": np.column_stack([np.sqrt(counts), np.sqrt(counts) * mean_time, spread]),
    }
