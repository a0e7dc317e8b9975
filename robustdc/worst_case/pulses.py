"""Trains of pulses: a family of histories that a few numbers describe, with random draws and changes."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.model.disturbances import Bounded
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible, excitations

#: A mode is driven at its own period; a square of it at twice that, and its damping or stiffness at half.
_HARMONICS = np.array([1, 1, 2, 0.5])
_IN_TUNE = 0.15  # the logarithm of the ratio of two periods
_STAIRS, _MOST_DWELLS = 32, 40
_TREND = 3, 16  # the fewest and the most samples that see a level move on, as a trend rule needs


@dataclass(frozen=True, eq=False)
class Cycle:
    """What one disturbance repeats: levels, as shares of its range, each for a share of the period."""

    period: float
    widths: Array
    levels: Array
    phase: float = 0.0

    @classmethod
    def of(cls, durations: Array, levels: Array) -> Cycle:
        """Return the cycle of these dwells, with neighbours of one level joined."""
        firsts = np.flatnonzero(np.diff(levels, prepend=np.nan) != 0)
        return cls(float(durations.sum()), np.add.reduceat(durations, firsts) / durations.sum(), levels[firsts])

    @property
    def swing(self) -> float:
        """The mean time for two dwells; infinite if the level is held."""
        return 2 * self.period / len(self.levels) if len(self.levels) > 1 else np.inf

    def held(self, level: float) -> Cycle:
        """Return a cycle that stays at one level."""
        return Cycle(self.period, np.ones(1), np.array([level]))

    def dwells(self, length: float) -> tuple[Array, Array]:
        """Return the instants from zero to `length`, and the level between each and the next."""
        if len(self.levels) == 1:
            return np.array([0, length]), self.levels
        firsts = np.arange(-1, math.ceil(length / self.period) + 1) + self.phase
        times = np.clip(self.period * np.add.outer(firsts, self.widths.cumsum() - self.widths).ravel(), 0, length)
        kept = np.diff(times) > 1e-6 * min(self.period, length)
        return np.concatenate([[0], times[1:][kept][:-1], [length]]), np.tile(self.levels, len(firsts))[:-1][kept]

    @classmethod
    def stairs(cls, first: float, duration: float) -> Cycle:
        """Return a rest at one end of the range, and then even stairs to the other that take this long."""
        return cls.of(
            duration * np.append(0.25, np.full(_STAIRS, 1 / _STAIRS)), np.linspace(first, 1 - first, _STAIRS + 1)
        )

    def moved(self, size: float, rng: np.random.Generator) -> Cycle:
        """Return the cycle with some of its numbers changed by about `size`."""
        count = len(self.levels)
        steps = size * rng.normal(size=(2, count)) * (rng.random((2, count)) < 0.8 / count)
        widths, phase = self.widths * np.exp(5 * steps[0]), self.phase + 3 * size * rng.normal() * (rng.random() < 0.4)
        return Cycle(self.period, widths / widths.sum(), (self.levels + 1.5 * steps[1]).clip(0, 1), phase % 1)

    def reshaped(self, rng: np.random.Generator) -> Cycle:
        """Return the cycle with one dwell at the other end, held for good, dropped, or followed by a new one."""
        durations, levels, index = self.period * self.widths, self.levels.copy(), int(rng.integers(len(self.levels)))
        if (choice := rng.random()) < 0.4:
            levels[index] = levels[index] < 0.5
        elif choice < 0.6 and len(levels) > 1:
            return self.held(levels[index])
        elif choice < 0.7 and len(levels) > 2:
            durations, levels = np.delete(durations, index), np.delete(levels, index)
        elif len(levels) < _MOST_DWELLS:
            durations = np.insert(durations, index + 1, durations[index] * rng.uniform(0.1, 1))
            levels = np.insert(levels, index + 1, np.clip(rng.uniform(-1, 2), 0, 1))
        return dataclasses.replace(Cycle.of(durations, levels), phase=self.phase)


@dataclass(frozen=True, eq=False)
class Train:
    """A cycle for each disturbance, at a period of its own."""

    cycles: tuple[Cycle, ...]

    @classmethod
    def random(cls, point: OperatingPoint, period: float, rng: np.random.Generator) -> Train:
        """Return a train between two levels, of about this period or at a resonance. Now and then all are held."""
        count, natural = len(point.items), _natural_periods(point)
        periods = np.where(rng.random(count) < 0.3, period * np.exp(rng.normal(size=count)), period)
        duties = rng.uniform(0.08, 0.92, count)
        if len(natural) and rng.random() < 0.4:
            periods, duties[:] = np.resize(rng.choice(natural, count if rng.random() < 0.6 else 1), count), 0.5
        elif point.loop.cycle and rng.random() < 0.5:
            periods = _in_samples(point, periods)
        pulsed = ((rng.random(count) < 0.45) | (np.arange(count) == rng.integers(count))) & (rng.random() > 0.12)
        cycles = []
        for own, duty, moves in zip(periods.tolist(), duties, pulsed, strict=True):
            end, inside = float(rng.integers(2)), rng.random()
            levels = np.array([end, 1 - end if rng.random() < 0.7 else inside])
            cycle = Cycle(own, np.array([duty, 1 - duty]), levels, rng.random())
            if point.loop.cycle and point.loop.kinks.arguments and rng.random() < 0.25:
                cycle = Cycle.stairs(end, point.loop.cycle * _TREND[0] * (_TREND[1] / _TREND[0]) ** rng.random())
            cycles.append(cycle if moves else cycle.held(end if rng.random() < 0.5 else inside))
        return cls(tuple(cycles))

    @classmethod
    def at_rest(cls, point: OperatingPoint) -> Train:
        """Return the train that holds the nominal levels."""
        shares = [(item.nominal - item.low) / (item.high - item.low or 1.0) for item in point.items]
        return cls(tuple(Cycle(1.0, np.ones(1), np.array([share])) for share in shares))

    @property
    def swing(self) -> float:
        """The shortest of the cycles' swings."""
        return min(cycle.swing for cycle in self.cycles)

    @property
    def _periods(self) -> Array:
        return np.array([cycle.period for cycle in self.cycles])

    def _at(self, periods: Array) -> Train:
        pairs = zip(self.cycles, periods.tolist(), strict=True)
        return Train(tuple(Cycle(period, x.widths, x.levels, x.phase) for x, period in pairs))

    def averaged(self) -> Train:
        """Return the train that holds each disturbance at its mean level."""
        return Train(tuple(cycle.held(float(cycle.widths @ cycle.levels)) for cycle in self.cycles))

    def plain(self) -> Train:
        """Return the train that holds each disturbance at the level that it has for longest."""
        return Train(tuple(cycle.held(cycle.levels[cycle.widths.argmax()]) for cycle in self.cycles))

    def within(self, shortest: float, longest: float) -> Train:
        """Return the train with its swings kept to this range."""
        pairs = np.array([max(len(cycle.levels) / 2, 1) for cycle in self.cycles])
        return self._at(np.minimum(np.maximum(self._periods, pairs * shortest), pairs * longest))

    def changed(self, point: OperatingPoint, size: float, rng: np.random.Generator) -> Train:
        """Return a neighbour at about the distance `size`. Disturbances that share a period mostly go on doing so."""
        count = len(self.cycles)
        cycles = [x.moved(size, rng) if rng.random() < count**-0.5 else x for x in self.cycles]
        if rng.random() < 0.25 + 0.4 * (count > 3):  # among many corners, short steps would take too long
            index = int(rng.integers(count))
            return Train((*self.cycles[:index], self.cycles[index].reshaped(rng), *self.cycles[index + 1 :]))
        pulsed, periods = np.flatnonzero([len(x.levels) > 1 for x in cycles]), self._periods
        one = np.arange(count) == rng.choice(pulsed if len(pulsed) else count)
        retimed = (periods == periods[one] if rng.random() < 0.8 else one) & (rng.random() < 0.6)
        periods = periods * np.exp(2 * size * rng.normal() * retimed)
        return Train(tuple(cycles))._at(
            _in_samples(point, periods) if point.loop.cycle and rng.random() < 0.15 else periods
        )

    def beside(self, point: OperatingPoint, rng: np.random.Generator) -> Train:
        """Return a fresh start with periods near these and any timing. Half the time its pulses go to the ends.

        In a sampled loop it is mostly locked to the samples, so that a lucky timing comes round in every cycle.
        """
        factor, to_ends, cycles = math.exp(rng.normal(0, 0.2)), rng.random() < 0.5, []
        for cycle in self.cycles:
            widths = cycle.widths * np.exp(rng.normal(0, 0.35, len(cycle.widths)))
            levels = cycle.levels.round() if to_ends and len(widths) > 1 else cycle.levels
            cycles.append(Cycle(factor * cycle.period, widths / widths.sum(), levels, rng.random()))
        fresh = Train(tuple(cycles))
        return fresh._at(_in_samples(point, fresh._periods)) if point.loop.cycle and rng.random() < 0.8 else fresh

    def crossed(self, other: Train, rng: np.random.Generator) -> Train:
        """Return this train with some disturbances moving as they do in another."""
        count = len(self.cycles)
        taken = (rng.random(count) < 0.3) | (np.arange(count) == rng.integers(count))
        return Train(tuple(b if x else a for a, b, x in zip(self.cycles, other.cycles, taken, strict=True)))

    def in_turn_with(self, other: Train, period: float, rng: np.random.Generator) -> Train:
        """Return a train that follows this one for a few cycles, then another. A held one lasts up to `period`."""
        lengths = [x._stretch(period * rng.uniform(0.1, 0.9), rng) for x in (self, other)]
        if np.isinf(other.swing) and rng.random() < 0.5:
            lengths[1] = lengths[0] * rng.uniform(0.1, 1)
        cycles = []
        for pair in zip(self.cycles, other.cycles, strict=True):
            parts = [dataclasses.replace(x, phase=0.0).dwells(y) for x, y in zip(pair, lengths, strict=True)]
            durations = np.concatenate([np.diff(times) for times, _ in parts])
            cycles.append(Cycle.of(durations, np.concatenate([levels for _, levels in parts])))
        return Train(tuple(cycles))

    def _stretch(self, held: float, rng: np.random.Generator) -> float:
        """Return the length of a few of the fastest cycle, or `held` if all are."""
        fastest = min(self.cycles, key=lambda cycle: cycle.swing)
        most = max(_MOST_DWELLS // len(fastest.levels) * 3 // 4, 1)
        return held if np.isinf(fastest.swing) else fastest.period * int(most ** rng.random())

    def retuned(self, old: OperatingPoint, new: OperatingPoint) -> Train:
        """Return the train with each swing that resonates at one point following its mode to another."""
        before, after = _natural_periods(old), _natural_periods(new)
        if not (len(before) and len(after)):
            return self
        swings = np.minimum([cycle.swing for cycle in self.cycles], self._periods)
        own = _nearest(before, swings)
        return self._at(
            self._periods * np.where(np.abs(np.log(own / swings)) < _IN_TUNE, _nearest(after, own) / own, 1)
        )

    def history(self, items: list[Bounded], length: float) -> Waveform:
        """Return the admissible history that follows the train."""
        channels = []
        for item, cycle in zip(items, self.cycles, strict=True):
            times, shares = cycle.dwells(length)
            channels.append(admissible.follow(item, times, item.low + shares * (item.high - item.low)))
        return Waveform.stack(channels).merged()


def _natural_periods(point: OperatingPoint) -> Array:
    """Return the periods that may resonate with the modes that ring. Some are listed twice, to be drawn more often."""
    ringing = point.modes[excitations.least_damped(point, point.modes, 2.0)].imag
    return np.outer(2 * np.pi / ringing, _HARMONICS).ravel()


def _nearest(choices: Array, periods: Array) -> Array:
    return np.asarray(choices[np.abs(np.log(choices / periods[:, None])).argmin(axis=1)])


def _in_samples(point: OperatingPoint, periods: Array) -> Array:
    return np.asarray(np.maximum(np.round(periods / point.loop.cycle), 1) * point.loop.cycle)
