"""The wandering clock's mathematics: filtering readings, smoothing them, and simulating onwards.

Everything is scaled as state_space.stan has it, whose filter this repeats. A state's first axis is
the base, the clock and the log speed. Its others are the draw and the unit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints, Mask
from bayesdeg.paths.scaling import MIN_SIGMA

BASE, CLOCK, SPEED = range(3)
TAILS = 10.0  # degrees of freedom of a prediction's error
PATIENCE = 16.0  # a squared standard error well above this, plus the one before, is doubted
FIRST_SURPRISE = 36.0  # stands in for the one before a first reading

_EARLY_PASSES = 3  # for each of a unit's first three readings, which can move its speed far
_FASTEST = 12.0  # log speed; it only keeps absurd readings from overflowing
_WANDERS_FOR = 2.0  # of further clock, after which a forecast holds the speed
# A forecast's steps of the clock, in blocks. They grow, so that near and far lives are as exact.
_STEPS = (0.004 * 1.06 ** np.arange(240)).reshape(-1, 24)

Normals = Callable[[int], Floats]  # gives this many standard normals for each draw: (count, draw)


def passes(step: int) -> int:
    """Return how often the filter linearises a unit's reading at this position."""
    return _EARLY_PASSES if step < 3 else 1


@dataclass(frozen=True)
class Shape:
    """Curves from 0, whose slopes are straight between knots and constant outside them."""

    knots: Floats
    slopes: Floats  # (draw, knot)

    def __call__(self, clock: Floats) -> tuple[Floats, Floats]:
        """Return the rise and the slope at (draw, point)."""
        piece = np.maximum(np.searchsorted(self.knots, clock) - 1, 0)
        past = clock - self.knots[piece]
        piece += len(self.knots) * np.arange(len(self.slopes))[:, None]
        rise, slope, curvature = (table.take(piece) for table in self._tables)
        gain = curvature * np.maximum(past, 0)
        return rise + past * (slope + gain / 2), slope + gain

    @cached_property
    def _tables(self) -> tuple[Floats, Floats, Floats]:
        widths = np.diff(self.knots)
        zeros = np.zeros((len(self.slopes), 1))
        rises = np.cumsum(widths * (self.slopes[:, 1:] + self.slopes[:, :-1]) / 2, axis=1)
        curvatures = np.diff(self.slopes) / widths
        return np.c_[zeros, rises].ravel(), self.slopes.ravel(), np.c_[curvatures, zeros].ravel()


@dataclass(frozen=True)
class Step:
    """What is known after one reading, and how the reading was taken in."""

    mean: Floats  # (3, draw, unit)
    covariance: Floats  # (3, 3, draw, unit)
    elapsed: Floats  # on the clock, since the reading before
    slope: Floats  # of the shape
    error: Floats  # of predicting the reading from those before it
    variance: Floats  # of that error
    weight: Floats  # 1 / variance, and less for a reading that is doubted
    gain: Floats  # (3, draw, unit)


@dataclass(frozen=True)
class Clock:
    """Draws of the model. Each number is a column, (draw, 1), and named as in Stan."""

    shape: Shape
    initial_level: Floats
    sd_initial: Floats
    correlation: Floats
    mean_log_speed: Floats
    sd_log_speed: Floats
    sigma: Floats
    sd_level_steps: Floats
    sd_clock_steps: Floats
    sd_speed_steps: Floats
    noise_growth: Floats
    step_growth: Floats
    wander_growth: Floats

    def take(self, draws: Ints) -> Clock:
        """Keep these draws."""
        columns = {f.name: getattr(self, f.name)[draws] for f in fields(self)[1:]}
        return Clock(Shape(self.shape.knots, self.shape.slopes[draws]), **columns)

    def at_birth(self, units: int) -> tuple[Floats, Floats]:
        """Return the mean and the covariance of the state at age 0."""
        mean = np.zeros((3, len(self.sigma), units))
        covariance = np.zeros((3, *mean.shape))
        mean[BASE], mean[SPEED] = self.initial_level, self.mean_log_speed
        covariance[BASE, BASE] = self.sd_initial**2
        covariance[SPEED, SPEED] = self.sd_log_speed**2
        joint = self.correlation * self.sd_initial * self.sd_log_speed
        covariance[BASE, SPEED] = covariance[SPEED, BASE] = joint
        return mean, covariance

    def filter(self, gaps: Floats, levels: Floats, is_read: Mask) -> Iterator[Step]:
        """Take in readings, laid out as (position, unit), with their times since the one before."""
        mean, covariance = self.at_birth(gaps.shape[1])
        surprise: Floats | float = FIRST_SURPRISE
        for position, (gap, level, counts) in enumerate(zip(gaps, levels, is_read, strict=True)):
            stage = _stage(mean[CLOCK])
            noise = self.sigma**2 * np.exp(self.noise_growth * stage) + MIN_SIGMA**2
            # The step is linearised about a speed and a clock, which each pass improves.
            speed = mean[SPEED]
            clock = mean[CLOCK] + gap * np.exp(mean[SPEED])
            for _ in range(passes(position)):
                elapsed = gap * np.exp(speed)
                ahead = mean.copy()
                spread = self._spread(covariance, elapsed, stage)
                ahead[CLOCK] += elapsed * (1 + mean[SPEED] - speed)
                rise, slope = self.shape(clock)
                joint = spread[BASE] + slope * spread[CLOCK]
                variance = joint[BASE] + slope * joint[CLOCK] + noise
                error = level - ahead[BASE] - rise - slope * (ahead[CLOCK] - clock)
                squared = error**2 / variance
                weight = counts / variance / np.sqrt(1 + (squared / (PATIENCE + surprise)) ** 2)
                gain = weight * joint
                ahead += gain * error
                speed = np.clip(speed + np.arcsinh(ahead[SPEED] - speed), -_FASTEST, _FASTEST)
                clock = ahead[CLOCK]
            ahead[SPEED] = speed
            mean = ahead
            covariance = spread - gain * joint[:, None]
            surprise = squared
            yield Step(mean, covariance, elapsed, slope, error, variance, weight, gain)

    def smooth(self, steps: list[Step]) -> tuple[Floats, Floats]:
        """Return one unit's states given all its readings, and the sd of its level.

        They are (3, draw, time) and (draw, time), at age 0 and at each reading. This is the
        smoother of Bryson and Frazier, which inverts no matrix.
        """
        birth, spread = self.at_birth(1)
        score, information = np.zeros_like(birth), np.zeros_like(spread)  # from later readings
        means, variances = [], []

        def note(mean: Floats, covariance: Floats, slope: Floats | float) -> None:
            joint = covariance[BASE] + slope * covariance[CLOCK]
            explained = np.sum(joint * _times(information, joint), axis=0)
            means.append(mean + _times(covariance, score))
            variances.append(joint[BASE] + slope * joint[CLOCK] - explained)

        for step in reversed(steps):
            note(step.mean, step.covariance, step.slope)
            sight = np.array([np.ones_like(step.slope), step.slope, np.zeros_like(step.slope)])
            through = _times(information, step.gain)
            score += sight * (step.weight * step.error - np.sum(step.gain * score, axis=0))
            own = step.weight + np.sum(step.gain * through, axis=0)
            information += sight[:, None] * (own * sight - through) - through[:, None] * sight
            score[SPEED] += step.elapsed * score[CLOCK]
            information[SPEED] += step.elapsed * information[CLOCK]
            information[:, SPEED] += step.elapsed * information[:, CLOCK]
        note(birth, spread, 0.0)
        return np.concatenate(means[::-1], axis=2), np.sqrt(np.hstack(variances[::-1]).clip(0))

    def onwards(self, state: Floats, normals: Normals) -> Iterator[tuple[Floats, Floats]]:
        """Simulate from a state (3, draw, 1), and yield blocks of further times and levels.

        Each is (draw, step), and begins where the block before ended.
        """
        base, clock, speed = state
        time = np.zeros_like(base)
        done = 0.0

        def walk(start: Floats, changes: Floats) -> Floats:
            return np.cumsum(np.hstack([start[:, -1:], changes]), axis=1)

        for steps in _STEPS:
            shocks = normals(3 * len(steps)).reshape(3, len(steps), -1).swapaxes(1, 2)
            shocks = shocks * np.sqrt(steps)
            further = done + np.cumsum(steps) - steps
            stage = _stage(state[CLOCK] + further)
            jitter = np.exp(self.step_growth * stage / 2)
            growth = np.exp(self.wander_growth * stage / 2)
            wander = self.sd_speed_steps * growth * (further < _WANDERS_FOR)
            base = walk(base, self.sd_level_steps * jitter * shocks[BASE])
            clock = walk(clock, steps + self.sd_clock_steps * jitter * shocks[CLOCK])
            speed = walk(speed, wander * shocks[SPEED]).clip(-_FASTEST, _FASTEST)
            time = walk(time, steps * np.exp(-(speed[:, 1:] + speed[:, :-1]) / 2))
            done += steps.sum()
            yield time, base + self.shape(clock)[0]

    def steps_variance(self, clock: Floats) -> Floats:
        """Return the variance that a stretch of 1 of the clock adds to the level, at this clock."""
        variance = self.sd_level_steps**2 + (self.shape(clock)[1] * self.sd_clock_steps) ** 2
        return variance * np.exp(self.step_growth * _stage(clock))

    def _spread(self, covariance: Floats, elapsed: Floats, stage: Floats) -> Floats:
        """Carry a covariance over a stretch of the clock."""
        spread = covariance.copy()
        jitter = np.exp(self.step_growth * stage)
        step = self.sd_speed_steps**2 * np.exp(self.wander_growth * stage) * elapsed
        spread[CLOCK] += elapsed * spread[SPEED]
        spread[:, CLOCK] += elapsed * spread[:, SPEED]
        spread[BASE, BASE] += self.sd_level_steps**2 * jitter * elapsed
        spread[CLOCK, CLOCK] += (self.sd_clock_steps**2 * jitter + step * elapsed / 3) * elapsed
        spread[CLOCK, SPEED] += step * elapsed / 2
        spread[SPEED, CLOCK] = spread[CLOCK, SPEED]
        spread[SPEED, SPEED] += step
        return spread


def draw_state(mean: Floats, covariance: Floats, slope: Floats, normals: Floats) -> Floats:
    """Draw states, such that the first of the three normals alone sets the level's error."""
    state = mean.copy()
    rest = covariance
    one = np.ones_like(slope)
    zero = np.zeros_like(slope)
    sights = np.array([[one, slope, zero], [zero, zero, one], [zero, one, zero]])
    for sight, normal in zip(sights, normals, strict=True):
        joint = _times(rest, sight)
        column = joint / np.sqrt(np.sum(sight * joint, axis=0).clip(0) + 1e-14)
        state = state + column * normal
        rest = rest - column * column[:, None]
    return state


def _stage(clock: Floats) -> Floats:
    """Run from -1 at the start to 1 at the last knot."""
    return 2 * clock.clip(0, 1) - 1


def _times(matrix: Floats, vector: Floats) -> Floats:
    return np.einsum("ij...,j...->i...", matrix, vector)
