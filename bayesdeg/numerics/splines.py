"""Monotone splines, written through their slopes at the knots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class MonotoneSpline:
    """Rising curves through the origin, one per row of ``slope``.

    The slope is linear between knots and constant after the last. This is a second-order
    I-spline with positive coefficients, and the twin of ``monotone_spline`` in Stan.
    Arguments of the methods have dimensions (curve, point), or (1, point) when shared.
    """

    knots: Floats  # (knot,), increasing from 0
    slope: Floats  # (curve, knot), positive

    @cached_property
    def heights(self) -> Floats:
        """The curves at the knots: (curve, knot)."""
        rises = np.diff(self.knots) * (self.slope[:, :-1] + self.slope[:, 1:]) / 2
        return np.pad(np.cumsum(rises, axis=1), ((0, 0), (1, 0)))

    @cached_property
    def curvature(self) -> Floats:
        """The change of slope per unit after each knot: (curve, knot)."""
        return np.pad(np.diff(self.slope, axis=1) / np.diff(self.knots), ((0, 0), (0, 1)))

    def _at(self, piece: Ints, curves: slice = slice(None)) -> list[Floats]:
        place = piece + np.arange(0, self.slope.size, len(self.knots))[curves, None]
        return [table.take(place) for table in (self.heights, self.slope, self.curvature)]

    def __call__(self, x: Floats, curves: slice = slice(None)) -> Floats:
        """Evaluate these curves at ``x >= 0``."""
        piece = np.searchsorted(self.knots, x, side="right") - 1
        height, slope, curvature = self._at(piece, curves)
        past = x - self.knots[piece]
        return height + past * (slope + curvature * past / 2)

    def inverse(self, height: Floats) -> Floats:
        """Find where each curve first reaches ``height``; 0 for heights up to 0."""
        finite = np.where(np.isposinf(height), 0.0, np.maximum(height, 0.0))
        piece = np.zeros((len(self.slope), finite.shape[1]), dtype=np.intp)
        for column in self.heights.T[1:]:
            piece += finite >= column[:, None]
        base, slope, curvature = self._at(piece)
        rest = finite - base
        # This form of the quadratic's root stays exact as the curvature goes to 0.
        past = 2 * rest / (slope + np.sqrt(np.maximum(slope**2 + 2 * curvature * rest, 0.0)))
        return np.where(np.isposinf(height), np.inf, self.knots[piece] + past)


def slope_basis(x: Floats, knots: Floats) -> Floats:
    """Return the matrix (point, knot) that maps slopes at the knots to the curve at ``x``."""
    height, slope, curvature = _basis_tables(knots.astype(float).tobytes())
    piece = np.searchsorted(knots, x, side="right") - 1
    past = (x - knots[piece])[:, None]
    height, slope, curvature = (table.take(piece, axis=0) for table in (height, slope, curvature))
    return height + past * (slope + curvature * (past / 2))


@lru_cache(maxsize=8)
def _basis_tables(knots: bytes) -> list[Floats]:
    places = np.frombuffer(knots)
    basis = MonotoneSpline(places, np.eye(len(places)))
    return [table.T.copy() for table in (basis.heights, basis.slope, basis.curvature)]
