"""Trains of pulses: a family of histories that a few numbers describe, with random draws and changes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.model.disturbances import Bounded
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible, excitations

_DUTY, _PHASE, _FIRST, _SECOND = range(4)
#: For each of those rows: the chance that a change moves it, and how far beside the others.
_CHANCES, _STRIDES = np.array([[0.5], [0.4], [0.35], [0.35]]), np.array([[1], [3], [1.5], [1.5]])
#: A mode is driven at its own period; a square of it at twice that, and its damping or stiffness at half.
_HARMONICS = np.array([1, 1, 2, 0.5])
_IN_TUNE = 0.15  # the logarithm of the ratio of two periods


@dataclass(frozen=True, eq=False)
class Train:
    """Each disturbance goes to and fro between two levels of its own, at a period of its own.

    `shares` has a column for each: its duty, its phase, and the two levels as shares of its range. At a duty of one it
    stays at the first level.
    """

    periods: Array
    shares: Array

    @classmethod
    def random(cls, point: OperatingPoint, period: float, rng: np.random.Generator) -> Train:
        """Return a train of about this period or at a resonance. Now and then all its disturbances are held."""
        count, natural = len(point.items), _natural_periods(point)
        own = np.where(rng.random(count) < 0.3, period * np.exp(rng.normal(size=count)), period)
        duties = rng.uniform(0.08, 0.92, count)
        if len(natural) and rng.random() < 0.4:
            own = np.resize(rng.choice(natural, count if rng.random() < 0.6 else 1), count)
            duties[:] = 0.5
        elif point.loop.cycle and rng.random() < 0.5:
            own = _in_samples(point, own)
        pulsed = ((rng.random(count) < 0.45) | (np.arange(count) == rng.integers(count))) & (rng.random() > 0.12)
        ends, inside = rng.integers(2, size=count), rng.random(count)
        first = np.where(pulsed | (rng.random(count) < 0.5), ends, inside)
        second = np.where(rng.random(count) < 0.7, 1 - ends, inside)
        return cls(own, np.array([np.where(pulsed, duties, 1), rng.random(count), first, second]))

    @property
    def pulsed(self) -> Array:
        """Which disturbances move."""
        return np.asarray(self.shares[_DUTY] < 1)

    @property
    def period(self) -> float:
        """The shortest period of a disturbance that moves; infinite if none does."""
        return float(self.periods[self.pulsed].min(initial=np.inf))

    def averaged(self) -> Train:
        """Return the train that holds each disturbance at its mean level."""
        duty, phase, first, second = self.shares
        return Train(self.periods, np.array([np.ones_like(duty), phase, duty * first + (1 - duty) * second, second]))

    def within(self, shortest: float, longest: float) -> Train:
        """Return the train with its periods kept to this range."""
        return Train(self.periods.clip(shortest, longest), self.shares)

    def changed(self, point: OperatingPoint, size: float, rng: np.random.Generator) -> Train:
        """Return a neighbour at about the distance `size`. Disturbances that share a period mostly go on doing so."""
        count, shares, channel = len(self.periods), self.shares.copy(), rng.integers(len(self.periods))
        moved = rng.random(shares.shape) < _CHANCES / math.sqrt(count)
        moved[:, ~self.pulsed] &= (np.arange(len(shares)) == _FIRST)[:, None] | (rng.random() < 0.1)
        shares += moved * size * _STRIDES * rng.normal(size=shares.shape)
        shares[_PHASE] %= 1
        if rng.random() < 0.1 + 0.4 * (count > 3):  # among many corners, short steps would take too long
            shares[_FIRST, channel] = shares[_FIRST, channel] < 0.5
        elif rng.random() < 0.1 * (count > 1):
            shares[[_DUTY, _FIRST], channel] = 1, shares[rng.choice([_FIRST, _SECOND]), channel]
        one = np.arange(count) == rng.choice(np.flatnonzero(self.pulsed) if self.pulsed.any() else count)
        retimed = (self.periods == self.periods[one] if rng.random() < 0.8 else one) & (rng.random() < 0.6)
        periods = self.periods * np.exp(2 * size * rng.normal() * retimed)
        if point.loop.cycle and rng.random() < 0.15:
            periods = _in_samples(point, periods)
        return Train(periods, shares.clip(0, 1))

    def beside(self, rng: np.random.Generator) -> Train:
        """Return a fresh start with the same levels, periods near these, and any timing."""
        shares = self.shares.copy()
        shares[_DUTY] = np.where(self.pulsed, rng.normal(shares[_DUTY], 0.12).clip(0, 1), 1)
        shares[_PHASE] = rng.random(len(self.periods))
        return Train(self.periods * np.exp(rng.normal(0, 0.2)), shares)

    def crossed(self, other: Train, rng: np.random.Generator) -> Train:
        """Return this train with some disturbances moving as they do in another."""
        count = len(self.periods)
        taken = (rng.random(count) < 0.3) | (np.arange(count) == rng.integers(count))
        return Train(np.where(taken, other.periods, self.periods), np.where(taken, other.shares, self.shares))

    def in_turn_with(self, other: Train, period: float, rng: np.random.Generator) -> Train:
        """Return the train that alternates between the levels at which this one and another mostly are."""
        first, second = (np.where(x[_DUTY] >= 0.5, x[_FIRST], x[_SECOND]) for x in (self.shares, other.shares))
        duties = np.where(first == second, 1, rng.uniform(0.2, 0.9))
        return Train(np.full(len(first), period), np.array([duties, 0 * first, first, second]))

    def retuned(self, old: OperatingPoint, new: OperatingPoint) -> Train:
        """Return the train with each period that resonates at one point following its mode to another."""
        before, after = _natural_periods(old), _natural_periods(new)
        if not (len(before) and len(after)):
            return self
        own = _nearest(before, self.periods)
        in_tune = np.abs(np.log(own / self.periods)) < _IN_TUNE
        return Train(np.where(in_tune, self.periods * _nearest(after, own) / own, self.periods), self.shares)

    def history(self, items: list[Bounded], length: float) -> Waveform:
        """Return the admissible history that follows the train."""
        channels = []
        for item, period, (duty, phase, *shares) in zip(items, self.periods, self.shares.T, strict=True):
            cycles = np.arange(-1, math.ceil(length / period) + 1) + phase
            times = np.clip(period * np.add.outer(cycles, [0, duty]).ravel(), 0, length)
            times = times if duty < 1 else np.array([0, length])
            levels = np.resize(item.low + np.array(shares) * (item.high - item.low), len(times) - 1)
            kept = np.diff(times) > 1e-6 * min(period, length)
            channels.append(admissible.follow(item, np.r_[0, times[1:][kept][:-1], length], levels[kept]))
        return Waveform.stack(channels).merged()


def _natural_periods(point: OperatingPoint) -> Array:
    """Return the periods that may resonate with the modes that ring. Some are listed twice, to be drawn more often."""
    ringing = point.modes[excitations.least_damped(point, point.modes, 2.0)].imag
    return np.outer(2 * np.pi / ringing, _HARMONICS).ravel()


def _nearest(choices: Array, periods: Array) -> Array:
    return np.asarray(choices[np.abs(np.log(choices / periods[:, None])).argmin(axis=1)])


def _in_samples(point: OperatingPoint, periods: Array) -> Array:
    return np.asarray(np.maximum(np.round(periods / point.loop.cycle), 1) * point.loop.cycle)
