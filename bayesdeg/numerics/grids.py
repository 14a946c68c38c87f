"""Draw one unknown for each unit, such as its speed, from a grid over its posterior."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesdeg.numerics.arrays import Floats


def zoom(log_density: Callable[[Floats], Floats], grid: Floats, depth: float) -> Floats:
    """Narrow even grids (unit, node) until each just spans its unit's posterior.

    ``log_density`` gives (unit, draw, node). A node counts if in any draw it is within ``depth``
    of the peak. A unit's grid does not depend on the others.
    """
    units = np.arange(len(grid))
    nodes = grid.shape[1]
    settled = np.full(len(grid), False)
    for _ in range(16):
        density = log_density(grid)
        alive = (density > density.max(axis=2, keepdims=True) - depth).any(axis=1)
        first = alive.argmax(axis=1)
        last = nodes - 1 - alive[:, ::-1].argmax(axis=1)
        step = grid[:, 1] - grid[:, 0]
        finer = np.linspace(grid[units, first] - step, grid[units, last] + step, nodes, axis=1)
        grid = np.where(settled[:, None], grid, finer)
        settled |= last - first > nodes / 3
        if settled.all():
            break
    return grid


def draw_on_grid(grid: Floats, log_density: Floats, uniforms: Floats) -> Floats:
    """Turn a uniform for each draw into a value, given (node, draw) on an even grid."""
    mass = np.empty(log_density.shape, np.float32)
    np.subtract(log_density, log_density.max(axis=0), out=mass, casting="same_kind")
    np.exp(np.clip(mass, -50, 0, out=mass), out=mass)  # lower ones are slow, and add nothing
    below = np.tri(len(grid), dtype=np.float32) @ mass  # quicker than cumsum
    sought = (uniforms * below[-1]).astype(np.float32)
    cell = (below[:-1] < sought).sum(axis=0, dtype=np.int16)
    draw = np.arange(len(uniforms))
    left = np.clip((below[cell, draw] - sought) / mass[cell, draw], 0, 1)
    return grid[cell] + (0.5 - left) * (grid[1] - grid[0])
