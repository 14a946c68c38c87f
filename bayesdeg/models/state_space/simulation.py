"""Simulate units onwards from their states.

It is in single precision, whose error is far below that of the steps.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from bayesdeg.life.crossing import first_crossing
from bayesdeg.models.state_space.filter import BASE, CLOCK, FASTEST, SPEED, Clock, stage_of
from bayesdeg.numerics.arrays import Floats, Ints, Mask

_WANDERS_FOR = 2.0  # of further clock, after which a forecast holds the speed
# Steps of the clock, in blocks. They grow, so that near and far lives are as exact.
_STEPS = (0.004 * 1.06 ** np.arange(240, dtype=np.float32)).reshape(-1, 12, 1)
_FURTHER = np.cumsum(_STEPS).reshape(_STEPS.shape) - _STEPS  # the clock before each step


class Simulation:
    """A path for each unit and draw, in that order. It does not depend on the other paths."""

    def __init__(
        self,
        clock: Clock,
        states: Floats,  # (3, unit, draw)
        generators: Sequence[np.random.Generator],  # one for each unit
        common_random_numbers: bool = False,  # in all of a unit's draws
    ) -> None:
        self._clock = clock
        self._generators = generators
        self._draws = states.shape[2]
        self._common_random_numbers = common_random_numbers
        self._paths = np.arange(states[0].size)
        self._first_clock = states[CLOCK].ravel().astype(np.float32)
        self._state = np.vstack([states.reshape(3, -1), 0 * self._paths], dtype=np.float32)

    def __iter__(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield blocks of further times and levels, (step, path). Each begins where one ended."""
        for steps, further in zip(_STEPS, _FURTHER, strict=True):
            draw = self._paths % self._draws
            sd_level, sd_clock, sd_speed = self._sds(draw, further)
            shocks = self._normals(draw) * np.sqrt(steps)
            base = _walk(self._state[BASE], sd_level * shocks[BASE])
            clock = _walk(self._state[CLOCK], steps + sd_clock * shocks[CLOCK])
            speed = _walk(self._state[SPEED], sd_speed * shocks[SPEED]).clip(-FASTEST, FASTEST)
            time = _walk(self._state[-1], steps * np.exp(-0.5 * (speed[1:] + speed[:-1])))
            self._state = np.array([base[-1], clock[-1], speed[-1], time[-1]])
            yield time, base + self._clock.shape.rise(clock, draw)

    def time_to(self, limits: Floats, horizon: float) -> Floats:
        """Return each path's further time to its limit, which is infinite past the horizon."""
        found = np.full(len(limits), np.inf)
        for time, level in self:
            gap = level - limits[self._paths]
            has_crossed = gap.max(axis=0) >= 0
            crossed = np.flatnonzero(has_crossed)
            place = first_crossing(np.arange(len(gap), dtype=float), gap[:, crossed].T)
            step = np.minimum(place.astype(int), len(gap) - 2)
            before = time[step, crossed]
            after = time[step + 1, crossed]
            found[self._paths[crossed]] = before + (place - step) * (after - before)
            self._keep(~has_crossed & (time[-1].astype(float) <= horizon))
            if not self._paths.size:
                break
        return np.where(found > horizon, np.inf, found)

    def _keep(self, is_kept: Mask) -> None:
        if not is_kept.all():
            self._paths = self._paths[is_kept]
            self._first_clock = self._first_clock[is_kept]
            self._state = self._state[:, is_kept]

    def _sds(self, draw: Ints, further: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the sds of the three states' steps, over a stretch of 1: (step, path)."""
        clock = self._clock

        def own(values: Floats) -> Floats:
            return values[draw].astype(np.float32)

        stage = stage_of(self._first_clock + further)
        jitter = np.exp(own(clock.step_growth) / 2 * stage)
        wander = np.exp(own(clock.wander_growth) / 2 * stage) * (further < _WANDERS_FOR)
        return (
            own(clock.sd_level_steps) * jitter,
            own(clock.sd_clock_steps) * jitter,
            own(clock.sd_speed_steps) * wander,
        )

    def _normals(self, draw: Ints) -> Floats:
        """Return a block of standard normals: (3, step, path)."""
        width = 1 if self._common_random_numbers else self._draws
        units = np.arange(len(self._generators) + 1)
        each = np.split(draw % width, np.searchsorted(self._paths, units * self._draws)[1:-1])
        uniforms = [
            rng.random((3, _STEPS.shape[1], width), np.float32).take(own, axis=2, mode="clip")
            for rng, own in zip(self._generators, each, strict=True)
            if own.size
        ]
        # Box and Muller's method, so that only the paths that go on pay for their normals.
        first, second = np.split(np.concatenate(uniforms, axis=2), 2, axis=1)
        radius = np.sqrt(-2 * np.log(1 - first))
        angle = 2 * np.pi * second
        return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)], axis=1)


def _walk(start: Floats, changes: Floats) -> Floats:
    """Add changes up along the first axis, a whole row at a time."""
    walk = np.empty((len(changes) + 1, len(start)), np.float32)
    walk[0] = start
    for step, change in enumerate(changes):
        np.add(walk[step], change, out=walk[step + 1])
    return walk
