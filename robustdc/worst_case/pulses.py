"""Trains of pulses of any period and duty, improved without gradients.

A counter, an on-off controller or a total behind a threshold adds a little in each cycle, and gives the adjoint next to
no slope. Its worst cycle is seldom an even square wave.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.margins import RESOLUTION
from robustdc.simulation.extremes import HIGH, SIGNS, Side
from robustdc.simulation.runs import DivergenceError
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.thresholds import hidden_signals

ORIGIN = "train of pulses"
_FEWEST_CYCLES, _ENOUGH_CYCLES, _MOST_CYCLES, _MOST_SAMPLES = 8, 60, 2000, 20_000
_KEPT = 8  # the best trains to change, and the last levels of a worst history to rest at
_PAST = 1.1  # of the way to a threshold: from here the signals themselves show what it does
#: Rows of a shape, which has a column of shares for each disturbance. The first column's period serves all, and is
#: a whole number of samples if that column is more than half locked.
_PERIOD, _DUTY, _PHASE, _TOP, _LOCKED = range(5)


def search_pulses(found: Incumbents, length: float, sides: Sequence[Side], rng: np.random.Generator) -> list[Waveform]:
    """Try trains that last for `length`, if the loop has a kink and its runs are cheap. Return the improved ones."""
    point, loop, trains = found.point, found.point.loop, _Trains(found, length, rng)
    cheap = loop.exact and loop.compiled and length < _MOST_SAMPLES * min(loop.periods, default=np.inf)
    if not (cheap and loop.kinks.arguments and trains.periods[0] < trains.periods[1]):
        return []
    low, high = np.array([(item.low, item.high) for item in point.items]).T
    last = [x.waveform.end[-_KEPT:] for side, x in found.candidates().items() if side in sides]
    known = (np.vstack(last or [low]) - low) / np.where(high > low, high - low, 1)
    count = found.settings.pulse_trains * min(len(point.items), 3)
    shapes = [_random_shape(x, known[rng.integers(len(known))], rng) for x in (np.arange(count) + 0.5) / count]
    for shape in (*shapes, *_towards_thresholds(found, length, shapes, rng)):
        trains.run(shape)
    return [trains.history(shape) for shape in trains.maximise(sides)]


def _towards_thresholds(found: Incumbents, length: float, shapes: list[Array], rng: np.random.Generator) -> list[Array]:
    """Return trains that take furthest what builds up towards a threshold, and shows nothing until it is there."""
    if not (signals := hidden_signals(found)):
        return []
    (hidden, powers), trains = signals, _Trains(signals[0], length, rng)
    try:
        for shape in shapes:
            trains.run(shape)
        shares = hidden.deviation[HIGH]
        near = ~powers & (shares > found.settings.followed) & (shares < _PAST)
        short = [(HIGH, row) for row in np.argsort(-shares).tolist() if near[row]]
        return list(itertools.islice(trains.maximise(short), 2))
    except DivergenceError as error:  # it counts only if the plant fails, and not just an argument's own expression
        found.run(error.waveform, ORIGIN)
        return []


class _Trains:
    """The trains that have been run, by their shapes."""

    def __init__(self, found: Incumbents, length: float, rng: np.random.Generator) -> None:
        self._found, self._length, self._rng, self._tried = found, length, rng, list[tuple[Array, Array, Array]]()
        hold = min(item.hold or 0 for item in found.point.items)
        #: The shortest and the longest.
        self.periods = max(3 * found.point.quickest, 2 * hold, length / _MOST_CYCLES), length / _FEWEST_CYCLES

    def maximise(self, sides: Sequence[Side]) -> Iterator[Array]:
        """Improve and yield the best shape of each side on which it builds up over many cycles."""
        found, settings = self._found, self._found.settings
        for side in sides:
            _, whole, early = max(self._tried, key=lambda tried: tried[1][side])
            builds_up = whole[side] > max(settings.beaten * early[side], settings.followed * found.deviation[side])
            if builds_up and not found.far_broken(side):
                yield self._improved(side)

    def _improved(self, side: Side) -> Array:
        """Return the best shape after changes to it. Long trains are compared by their beginnings."""
        found, settings, quiet, highest = self._found, self._found.settings, 0, -np.inf
        starts = [shape for shape, _ in self._ranked(side)[:_KEPT]]
        best, length = starts[0], min(_ENOUGH_CYCLES * self._period(starts[0]), self._length)
        for _ in range(settings.most_rounds):
            trains = _Trains(found, length, self._rng)
            trains.periods = self.periods
            for shape in starts:
                trains.run(shape)
            trains._evolve(side)
            shape, reached = trains._ranked(side)[0]
            quiet += 1
            if reached > (1 + RESOLUTION) * highest:
                best, highest, quiet, whole = shape, reached, 0, self.run(shape)[side]
            # Where only trains come this far, and the verdict hangs on them, they are the global search.
            decisive = max(settings.contender * found.deviation[side], settings.tight * found.margins[side])
            if quiet == settings.quiet_rounds or whole < decisive or found.deviation[side] > found.margins[side]:
                break
            starts = [self._beside(best) for _ in range(2 * settings.pulse_trains)]
        return best

    def _ranked(self, side: Side) -> list[tuple[Array, float]]:
        """Return the shapes with their deviations, from the highest down."""
        return sorted(((shape, whole[side]) for shape, whole, _ in self._tried), key=lambda pair: -pair[1])

    def _beside(self, shape: Array) -> Array:
        """Return a fresh start, with the levels of `shape`, a period near its own, and any timing."""
        other, rng = shape.copy(), self._rng
        other[_PERIOD] = np.clip(shape[_PERIOD] + rng.normal(0, 0.2) / np.log(self.periods[1] / self.periods[0]), 0, 1)
        other[_DUTY] = np.where(shape[_DUTY] < 1, np.clip(rng.normal(shape[_DUTY], 0.12), 0, 1), 1)
        other[_PHASE], other[_LOCKED] = rng.random(shape.shape[1]), 0
        return other

    def _evolve(self, side: Side) -> None:
        """Try random changes, of any size, to the best few trains. Unlike a compass search, that climbs a staircase."""
        rng = self._rng
        for left in np.linspace(1, 0, 4 * self._found.settings.pulse_trains):
            ranked = self._ranked(side)
            shape = ranked[rng.integers(min(1 + int((_KEPT - 1) * left), len(ranked)))][0]
            moved = rng.random(shape.shape) < np.array([[0.7], [0.5], [0.5], [0.3], [0.3]]) / np.sqrt(shape.shape[1])
            sizes = 10 ** rng.uniform(-1.7, -0.5) * np.array([[0.4], [1], [3], [1], [5]])
            trial = np.clip(shape + moved * sizes * rng.normal(size=shape.shape), 0, 1)
            if (trial != shape).any():
                self.run(trial)

    def run(self, shape: Array) -> Array:
        """Run a train, and return its deviations. They are kept, with those of its first two cycles."""
        found = self._found
        run = found.run(self.history(shape), ORIGIN)
        moved = np.array(SIGNS)[:, None] * (run.end[:, None, found.rows] - found.point.nominal[found.rows])
        early = moved[run.times[1:] <= 2.01 * self._period(shape)].max(axis=0, initial=0)
        self._tried.append((shape, moved.max(axis=0), early))
        return self._tried[-1][1]

    def _period(self, shape: Array) -> float:
        shortest, longest = self.periods
        period, cycle = float(shortest * (longest / shortest) ** shape[_PERIOD, 0]), self._found.point.loop.cycle
        return max(round(period / cycle), 1) * cycle if cycle and shape[_LOCKED, 0] > 0.5 else period

    def history(self, shape: Array) -> Waveform:
        """Return the admissible history that follows a train."""
        period, channels = self._period(shape), []
        for item, (_, duty, phase, top, _) in zip(self._found.point.items, shape.T, strict=True):
            cycles = np.arange(-1, math.ceil(self._length / period) + 1) + phase
            times = np.clip(period * np.add.outer(cycles, [0, duty]).ravel(), 0, self._length)
            levels = np.resize([item.low + top * (item.high - item.low), item.low], len(times) - 1)
            kept = np.diff(times) > 1e-6 * period
            channels.append(admissible.follow(item, np.r_[0, times[1:][kept][:-1], self._length], levels[kept]))
        return Waveform.stack(channels).merged()


def _random_shape(period: float, known: Array, rng: np.random.Generator) -> Array:
    """Return a shape in which at least one disturbance is pulsed. The others rest: at `known`, an end or inside."""
    count = len(known)
    pulsed = (rng.random(count) < 0.4) | (np.arange(count) == rng.integers(count))
    resting = np.choose(rng.integers(3, size=count), [known, rng.integers(2, size=count), rng.random(count)])
    duties = np.where(pulsed, rng.uniform(0.08, 0.92, count), 1)
    return np.array(
        [np.full(count, period), duties, rng.random(count), np.where(pulsed, 1, resting), rng.random(count)]
    )
