"""Random streams that depend on one seed and never on global state."""

from __future__ import annotations

import hashlib
import secrets
from dataclasses import dataclass

import numpy as np

from bayesdeg.errors import check_count
from bayesdeg.numerics.arrays import Floats

_LIMIT = 2**32  # Stan's seeds are unsigned 32-bit integers


def resolve_seed(seed: int | None) -> int:
    """Check a user's seed, or choose one that the fit can record."""
    if seed is None:
        return secrets.randbelow(_LIMIT)
    check_count("seed", seed, 0)
    if seed >= _LIMIT:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return int(seed)


def stream(seed: int, *purpose: str) -> np.random.Generator:
    """Return the generator for one purpose, so that no result depends on earlier calls."""
    digest = hashlib.sha256("\0".join(purpose).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16], "little")])


def stratified(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    """Draw uniforms inside (0, 1) as a Latin hypercube, whose averages carry less noise."""
    cells = rng.permuted(np.tile(np.arange(rows)[:, None], columns), axis=0)
    return (cells + rng.uniform(1e-9, 1 - 1e-9, cells.shape)) / rows


@dataclass(frozen=True)
class Streams:
    """All the streams of one seed. ``streams("unit", name)`` gives that unit's own."""

    seed: int

    def __call__(self, *purpose: str) -> np.random.Generator:
        """Return a fresh generator for this purpose."""
        return stream(self.seed, *purpose)

    def branch(self, number: int) -> Streams:
        """Return streams that are independent of these, and of every other branch."""
        return Streams(int(self("branch", str(number)).integers(_LIMIT)))
