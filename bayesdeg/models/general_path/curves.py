"""Posterior draws of the rate and of units' paths, signed so that degradation rises."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdeg.arrays import Floats, Ints, chunks
from bayesdeg.data import Paths
from bayesdeg.data.histories import Histories
from bayesdeg.models.general_path.design import exposures, rotate
from bayesdeg.models.general_path.effects import Effect

_TABLE = 1024  # points at which a spline is tabulated


@dataclass(frozen=True)
class Lines:
    """A normal distribution of a level and a slope. Arrays are (draw, n or 1).

    The two are ``level + root[0] * z`` and ``slope + root[1] * z + root[2] * z'``.
    """

    level: Floats
    slope: Floats
    root: tuple[Floats, Floats, Floats]

    def draw(self, normals: Floats) -> tuple[Floats, Floats]:
        """Turn (2, draw, n) standard normals into levels and slopes."""
        (own, shared, rest), (first, second) = self.root, normals
        return self.level + own * first, self.slope + shared * first + rest * second

    def moved(self, level: Floats, slope: Floats, age: Floats | float = 0.0) -> Lines:
        """Restate at a later age, and add to the means."""
        own, shared, rest = self.root
        spread = np.hypot(own + age * shared, age * rest)
        along = np.divide(
            (own + age * shared) * shared + age * rest**2, spread, out=0 * spread, where=spread > 0
        )
        root = (spread, along, np.sqrt(np.maximum(shared**2 + rest**2 - along**2, 0.0)))
        return Lines(self.level + age * self.slope + level, self.slope + slope, root)


@dataclass(frozen=True)
class Shared:
    """What all units have in common. Arrays are (draw, 1) unless marked."""

    effects: Sequence[Effect]
    start: Floats
    rate: Floats
    terms: dict[str, Floats]  # (draw, term) for each effect
    energy: dict[str, Floats]  # of the Arrhenius effects
    sigma: Floats
    root: Floats  # (draw, 3): of the units' own lines, as in Lines

    def __len__(self) -> int:
        return len(self.start)

    def take(self, draws: Ints) -> Shared:
        """Keep these draws."""
        arrays = {name: getattr(self, name)[draws] for name in ("start", "rate", "sigma", "root")}
        terms, energy = ({k: v[draws] for k, v in d.items()} for d in (self.terms, self.energy))
        return replace(self, **arrays, terms=terms, energy=energy)

    @property
    def lines(self) -> Lines:
        """The line that a unit not yet seen adds to the mean path."""
        own, shared, rest = self.root.T[:, :, None]
        return Lines(0 * own, 0 * own, (own, shared, rest))

    def mean(self, histories: Histories, unit: Ints, age: Floats) -> Floats:
        """Return the mean path at pairs of a unit's position and an age: (draw, pair)."""
        return self._weights @ self._design(histories, unit, age).T

    def update(self, paths: Paths, level: Floats, histories: Histories) -> Lines:
        """Return the units' own lines, given their readings as rising levels."""
        design = self._design(histories, paths.unit_index, paths.time)
        rotated = rotate(np.column_stack([design, level]), paths.time, paths._bounds)
        weights = np.hstack([-self._weights, np.ones_like(self.start)]) / self.sigma
        own, shared, rest = (self.root / self.sigma).T[:, :, None]
        out = np.empty((5, len(self), len(paths.units)))
        for part in chunks(len(paths.units), 8 * len(self)):
            first, second = (weights @ rotated[name][part].T for name in ("first", "second"))
            a, b, c = rotated["line"][part].T
            # The two rows load on the line's standard normals (z, z') as [[p, q], [r, s]].
            p, q, r, s = a * own + b * shared, b * rest, c * shared, c * rest
            zz, zw, ww = 1 + p**2 + r**2, p * q + r * s, 1 + q**2 + s**2
            determinant = zz + ww - 1 + (p * s - q * r) ** 2
            pull_z, pull_w = p * first + r * second, q * first + s * second
            z = (ww * pull_z - zw * pull_w) / determinant
            w = (zz * pull_w - zw * pull_z) / determinant
            sd_z = np.sqrt(ww / determinant)
            rows = (
                own * z,
                shared * z + rest * w,
                own * sd_z,
                (shared - rest * zw / ww) * sd_z,
                rest / np.sqrt(ww),
            )
            out[:, :, part] = np.array(rows) * self.sigma
        return Lines(out[0], out[1], (out[2], out[3], out[4]))

    def effect(self, effect: Effect, x: Floats) -> Floats:
        """Return an effect on the rate at values (draw or 1, n)."""
        terms = self.terms[effect.name]
        if effect.shape == "constant":
            return np.zeros((len(self), x.shape[1]))
        if effect.shape == "linear":
            return terms * effect.basis(x)[..., 0]
        if effect.shape == "arrhenius":  # the formula, which holds past the records too
            size, energy = -terms[:, :1], self.energy[effect.name]  # the first node is the coldest
            return (
                effect.sign * effect.warming(size, energy, effect.heat(x))
                - terms @ np.array(effect.centre)[:, None]
            )
        if len(x) == 1:
            return terms @ effect.basis(x[0]).T
        # Simulated values are many and noisy, so the nearest entry of a table will do.
        ends = np.linspace(0.5, _TABLE - 0.5, len(effect.knots))
        place = np.interp(x, effect.knots, ends).astype(np.intp)
        return self._tables[effect.name].ravel()[place + _TABLE * np.arange(len(self))[:, None]]

    def effects_of(
        self, values: Mapping[str, Floats], without: Mapping[str, Floats] | None = None
    ) -> Floats:
        """Sum the effects of the covariates in ``values``, but for those in ``without``."""
        named = [e for e in self.effects if e.name in values and e.name not in (without or {})]
        return sum((self.effect(e, np.atleast_2d(values[e.name])) for e in named), 0 * self.rate)

    @cached_property
    def _tables(self) -> dict[str, Floats]:
        """Tabulate the splines evenly between each pair of knots, which skew packs together."""
        places = np.linspace(0, 1, _TABLE)
        grids = {
            e: np.interp(places, np.linspace(0, 1, len(e.knots)), e.knots) for e in self.effects
        }
        return {e.name: self.terms[e.name] @ e.basis(x).T for e, x in grids.items()}

    @cached_property
    def _weights(self) -> Floats:
        return np.hstack([self.start, self.rate, *(self.terms[e.name] for e in self.effects)])

    def _design(self, histories: Histories, unit: Ints, age: Floats) -> Floats:
        return np.column_stack(
            [np.ones(len(age)), age, exposures(self.effects, histories, unit, age)]
        )


@dataclass(frozen=True)
class GeneralPaths:
    """The paths of some units, as far as their histories go. Arrays are (draw, unit)."""

    shared: Shared
    histories: Histories
    intercept: Floats
    slope: Floats

    def levels(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        own = self.intercept[:, unit] + self.slope[:, unit] * time
        return self.shared.mean(self.histories, unit, time) + own
