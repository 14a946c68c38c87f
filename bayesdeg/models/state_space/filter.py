"""The wandering clock's mathematics: filtering readings, and smoothing them.

Everything is scaled as state_space.stan has it, whose filter this repeats. A state's first axis is
the base, the clock and the log speed. Its others are the unit and the draw.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.paths.scaling import MIN_SIGMA

BASE, CLOCK, SPEED = range(3)
TAILS = 10.0  # degrees of freedom of a prediction's error
PATIENCE = 16.0  # a squared standardised innovation well above this plus the last is doubted
FIRST_SURPRISE = 36.0  # stands in for the one before a first reading

_EARLY_PASSES = 3  # for each of a unit's first three readings, which can move its speed far
FASTEST = 12.0  # log speed; it only keeps absurd readings from overflowing


def passes(step: int) -> int:
    """Return how often the filter linearises a unit's reading at this position."""
    return _EARLY_PASSES if step < 3 else 1


@dataclass(frozen=True)
class Shape:
    """Curves from 0, whose slopes are straight between knots and constant outside them."""

    knots: Floats
    slopes: Floats  # (draw, knot)

    def __call__(self, clock: Floats) -> tuple[Floats, Floats]:
        """Return the rise and the slope at (..., draw)."""
        constant, linear, quadratic = self._coefficients(clock, np.arange(len(self.slopes)))
        quadratic *= clock
        linear += quadratic
        return constant + clock * linear, linear + quadratic

    def rise(self, clock: Floats, draws: Ints) -> Floats:
        """Return the rise alone, where the last axis has these draws."""
        constant, linear, quadratic = self._coefficients(clock, draws)
        return constant + clock * (linear + clock * quadratic)

    def _coefficients(self, clock: Floats, draws: Ints) -> Iterator[Floats]:
        # To count the few knots within the clocks' range is quicker than to search for each.
        ends = np.fmin.reduce(clock, axis=None), np.fmax.reduce(clock, axis=None)
        first, last = np.searchsorted(self.knots, ends)
        is_past = np.less.outer(self.knots[first:last].astype(clock.dtype), clock)
        piece = is_past.sum(axis=0, dtype=np.uint8) + (first + (len(self.knots) + 1) * draws)
        return (table.take(piece, mode="clip") for table in self._polynomials)

    @cached_property
    def _polynomials(self) -> Floats:
        """The three coefficients of each draw's pieces, of which the first lies before clock 0."""
        widths = np.diff(self.knots)
        zeros = np.zeros((len(self.slopes), 1))
        rises = np.cumsum(widths * (self.slopes[:, 1:] + self.slopes[:, :-1]) / 2, axis=1)
        start = np.r_[0, self.knots]
        slope = np.c_[self.slopes[:, :1], self.slopes]
        quadratic = np.c_[zeros, np.diff(self.slopes) / widths / 2, zeros]
        constant = np.c_[zeros, zeros, rises] - start * (slope - start * quadratic)
        return np.reshape([constant, slope - 2 * start * quadratic, quadratic], (3, -1))


@dataclass(frozen=True)
class Step:
    """What is known after one reading, and how the reading was taken in."""

    mean: Floats  # (3, unit, draw)
    covariance: Floats  # (3, 3, unit, draw)
    elapsed: Floats  # on the clock, since the reading before
    slope: Floats  # of the shape
    error: Floats  # of predicting the reading from those before it
    variance: Floats  # of that error
    weight: Floats  # 1 / variance, and less for a reading that is doubted
    gain: Floats  # (3, unit, draw)


@dataclass(frozen=True)
class Clock:
    """Draws of the model. Each number is (draw,), and named as in Stan."""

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
        mean = np.zeros((3, units, len(self.sigma)))
        covariance = np.zeros((3, *mean.shape))
        mean[BASE], mean[SPEED] = self.initial_level, self.mean_log_speed
        covariance[BASE, BASE] = self.sd_initial**2
        covariance[SPEED, SPEED] = self.sd_log_speed**2
        joint = self.correlation * self.sd_initial * self.sd_log_speed
        covariance[BASE, SPEED] = covariance[SPEED, BASE] = joint
        return mean, covariance

    def filter(self, gaps: Floats, levels: Floats, sizes: Floats) -> Iterator[Step]:
        """Take in levels, laid out as (position, unit), with their times since the one before.

        Each is the mean of ``sizes`` readings, which is 0 past a unit's last.
        """
        mean, covariance = self.at_birth(gaps.shape[1])
        surprise: Floats | float = FIRST_SURPRISE
        columns = zip(gaps[..., None], levels[..., None], sizes[..., None], strict=True)
        for position, (gap, level, size) in enumerate(columns):
            stage = stage_of(mean[CLOCK])
            noise = self.sigma**2 * np.exp(self.noise_growth * stage) / size.clip(1) + MIN_SIGMA**2
            jitter = np.exp(self.step_growth * stage)
            wander = self.sd_speed_steps**2 * np.exp(self.wander_growth * stage)
            # The step is linearised about a speed and a clock, which each pass improves.
            speed = mean[SPEED]
            clock = mean[CLOCK] + gap * np.exp(mean[SPEED])
            for _ in range(passes(position)):
                elapsed = gap * np.exp(speed)
                ahead = mean.copy()
                spread = self._spread(covariance, elapsed, jitter, wander)
                ahead[CLOCK] += elapsed * (1 + mean[SPEED] - speed)
                rise, slope = self.shape(clock)
                joint = spread[BASE] + slope * spread[CLOCK]
                variance = joint[BASE] + slope * joint[CLOCK] + noise
                error = level - ahead[BASE] - rise - slope * (ahead[CLOCK] - clock)
                squared = error**2 / variance
                weight = (size > 0) / variance / np.sqrt(1 + (squared / (PATIENCE + surprise)) ** 2)
                gain = weight * joint
                ahead += gain * error
                speed = np.clip(speed + np.arcsinh(ahead[SPEED] - speed), -FASTEST, FASTEST)
                clock = ahead[CLOCK]
            ahead[SPEED] = speed
            mean = ahead
            covariance = spread - gain * joint[:, None]
            surprise = squared
            yield Step(mean, covariance, elapsed, slope, error, variance, weight, gain)

    def smooth(self, steps: list[Step]) -> tuple[Floats, Floats]:
        """Return the units' states given all their readings, and the sd of their levels.

        They are (3, unit, time, draw) and (unit, time, draw), at age 0 and at each reading. This is
        the smoother of Bryson and Frazier, which inverts no matrix.
        """
        birth, spread = self.at_birth(len(steps[0].error))
        score, information = np.zeros_like(birth), np.zeros_like(spread)  # from later readings
        means, variances = [], []

        def note(mean: Floats, covariance: Floats, slope: Floats | float) -> None:
            joint = covariance[BASE] + slope * covariance[CLOCK]
            explained = np.sum(joint * _times(information, joint), axis=0)
            means.append(mean + _times(covariance, score))
            variances.append(joint[BASE] + slope * joint[CLOCK] - explained)

        for step in reversed(steps):
            note(step.mean, step.covariance, step.slope)
            observation = np.array(
                [np.ones_like(step.slope), step.slope, np.zeros_like(step.slope)]
            )
            through = _times(information, step.gain)
            score += observation * (step.weight * step.error - np.sum(step.gain * score, axis=0))
            own = step.weight + np.sum(step.gain * through, axis=0)
            information += (
                observation[:, None] * (own * observation - through)
                - through[:, None] * observation
            )
            score[SPEED] += step.elapsed * score[CLOCK]
            information[SPEED] += step.elapsed * information[CLOCK]
            information[:, SPEED] += step.elapsed * information[:, CLOCK]
        note(birth, spread, 0.0)
        return np.stack(means[::-1], axis=2), np.sqrt(np.stack(variances[::-1], axis=1).clip(0))

    def steps_variance(self, clock: Floats, slope: Floats) -> Floats:
        """Return the variance that a stretch of 1 of the clock adds to the level, at this clock."""
        variance = self.sd_level_steps**2 + (slope * self.sd_clock_steps) ** 2
        return variance * np.exp(self.step_growth * stage_of(clock))

    def _spread(
        self, covariance: Floats, elapsed: Floats, jitter: Floats, wander: Floats
    ) -> Floats:
        """Carry a covariance over a stretch of the clock."""
        spread = covariance.copy()
        step = wander * elapsed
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
    observations = np.array([[one, slope, zero], [zero, zero, one], [zero, one, zero]])
    for observation, normal in zip(observations, normals, strict=True):
        joint = _times(rest, observation)
        column = joint / np.sqrt(np.sum(observation * joint, axis=0).clip(0) + 1e-14)
        state = state + column * normal
        rest = rest - column * column[:, None]
    return state


def stage_of(clock: Floats) -> Floats:
    """Run from -1 at the start to 1 at the last knot."""
    return 2 * clock.clip(0, 1) - 1


def _times(matrix: Floats, vector: Floats) -> Floats:
    return np.einsum("ij...,j...->i...", matrix, vector)
