"""The worst case of the linearised loop, and the critical profiles that reach it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.model.disturbances import Bounded
from robustdc.simulation.extremes import HIGH, SIGNS
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform, distinct
from robustdc.worst_case import admissible
from robustdc.worst_case.phases import worst_ends
from robustdc.worst_case.settings import settings_for

_PHASES = np.append(1e-3, np.arange(1, 9) / 8)
_RATE_CELLS, _MULTIPLES = 3000, 1_000_000
_RUN_CELLS, _MOST_GROWTH = (50, 4000), 20  # the fewest and the most; an exponent that rounding errors bear
_LARGE_TAIL = 2e-3  # of a deviation
#: A mode tells steps from a ramp if its rate times their hold is above the first. It forgets in so many time constants.
_FEELS_STEPS, _FORGOTTEN = 0.5, 7


@dataclass(frozen=True, eq=False)
class PulseResponse:
    """An FIR model on a graded grid: the signals at `times[-1]` per unit of each disturbance over each cell.

    Short cells next to the end resolve fast modes and long early ones reach slow modes, so one model spans both.
    `weights` is shaped (cells, signals, disturbances).
    """

    times: Array
    weights: Array
    #: The disturbances as this model can follow them, and as they are.
    items: list[Bounded]
    allowed: list[Bounded]

    def reach(self) -> Array:
        """Return how far each signal can be driven down and up, shaped (2, signals)."""
        pairs = zip(self.items, self.weights.transpose(2, 0, 1), strict=True)
        nowhere = np.zeros((2, self.weights.shape[1]))
        return sum((admissible.linear_reach(item, self.times, weights) for item, weights in pairs), nowhere)

    def extreme(self, sign: float, column: int) -> Waveform:
        """Return the history that drives one signal furthest in one direction."""
        each = zip(self.allowed, self.items, sign * self.weights[:, column].T, strict=True)
        channels = [_as_allowed(item, seen, admissible.extreme(seen, self.times, x)) for item, seen, x in each]
        return Waveform.stack(channels).merged()


class LinearWorstCase:
    """The extremes of signals `rows` in the linearised loop, over every admissible history."""

    def __init__(self, point: OperatingPoint, rows: Array) -> None:
        self.point, self.rows, linear = point, rows, point.linear
        self.items = point.items
        # Over whole cycles, a sampled loop's linearisation knows only histories that are held over its cycle.
        held = [_held(item, linear.period) for item in self.items] if linear.period else self.items
        length = linear.horizon + admissible.ramp_time(self.items)  # a ramp may outlast the loop's memory by far
        seen = admissible.without_fine_stairs(held, length)
        #: One for each position of the end within a hold, or between two samples. The last ends with a hold.
        self.responses = [*self._between_samples(), *self._latest_stairs(held, seen), *self._responses(seen, length)]
        reaches = np.array([response.reach() for response in self.responses])
        self._phase = reaches.argmax(axis=0)
        lag = linear.horizon if linear.resolved else linear.lags[-2]
        swings = np.array([max(item.high - item.nominal, item.nominal - item.low) for item in self.items])
        #: What lies beyond the horizon, and beyond the ringing that the grid resolves: (signals, disturbances).
        self.tail = linear.tail(lag, rows)
        if linear.resolved and (self.tail @ swings > _LARGE_TAIL * reaches.max(axis=(0, 1))).any():
            self.tail = np.fmin(self.tail, linear.tail(lag, rows, by_modes=False))
        beyond = self.tail @ swings
        #: Shaped (2, signals).
        self.deviation = reaches.max(axis=0) + beyond
        if not linear.resolved and (beyond > 1e-4 * self.deviation.max(axis=0)).any():
            raise SimulationError(
                f"the loop rings for too long to be followed to its end: its damping is {linear.damping:.2g}."
            )

    def response(self, side: int, column: int) -> PulseResponse:
        """Return the pulse response that ends at the worst moment for one side of one signal."""
        return self.responses[self._phase[side, column]]

    def profile(self, side: int, column: int) -> Waveform:
        """Return the history that drives one side of one signal furthest at its end."""
        return self.response(side, column).extreme(SIGNS[side], column)

    def _between_samples(self) -> list[PulseResponse]:
        if (between := self.point.between_samples) is None:
            return []
        loop = self.point.loop
        held = all((item.hold or 0) >= min(loop.periods) for item in self.items)
        if held and settings_for(loop).economises and not loop.linear:  # a dear loop's global search does this work
            return []
        found = between.pulse_response(self.rows, np.array([item.high - item.low for item in self.items]))
        responses, unit = [], admissible.common_unit(self.items, loop.cycle) or loop.cycle
        lead = math.ceil(admissible.ramp_time(self.items) / unit) * unit
        for times, weights in found:
            steps = np.cumsum(np.vstack([0 * weights[:1], weights[::-1]]), axis=0)
            ends = worst_ends(self.items, times[-1] - times[::-1], steps, self.point.linear.period, times[-1])
            responses += [on_admissible_grid(times, weights, self.items, lead + end) for end in (times[-1], *ends)]
        return responses

    def _latest_stairs(self, held: list[Bounded], seen: list[Bounded]) -> list[PulseResponse]:
        """Return short responses to the small steps that are `seen` as ramps, if some mode is quick enough to tell."""
        holds = [item.hold or 0.0 for item, other in zip(held, seen, strict=True) if item.hold != other.hold]
        if not (holds and len(quick := self.point.modes[np.abs(self.point.modes) * max(holds) > _FEELS_STEPS])):
            return []
        length = _FORGOTTEN / np.abs(quick.real).min() + admissible.ramp_time(self.items)
        return self._responses(held, min(length, (admissible.ALL_HOLDS - 1) * min(holds)))

    def _responses(self, seen: list[Bounded], length: float) -> list[PulseResponse]:
        linear = self.point.linear
        holds = {item.hold or 0.0 for item in seen}
        hold = max(holds, default=0.0)
        if not hold:
            return [self._ending_at(seen, admissible.in_step(length, linear.period))]
        phases = _PHASES if hold > 0.2 * linear.quickest and not linear.period else np.ones(1)
        count, ends = math.ceil(length / hold), self._worst_ends(seen, length)
        if len(holds) > 1:
            return [self._ending_at(seen, end) for end in (*ends, *((count + phases) * hold))]
        # With one hold, the phases differ only in the length of the last cell, and share the rest of the work.
        phases = np.append(ends / hold - np.floor(ends / hold - 1e-11), phases)
        if count <= admissible.ALL_HOLDS:
            starts = np.arange(count + 1) * hold
        else:  # the last cell adds up to one hold to each lag
            before = np.subtract.outer(np.round(self._lags / hold), [0, 1]).clip(0, count)
            starts = np.unique(np.append(0, count - before)) * hold
        steps = linear.step_responses((count * hold - starts)[::-1], self.rows, phases * hold)
        weights = np.diff(steps, axis=0, prepend=0.0)[::-1]
        return [
            PulseResponse(np.append(starts, (count + x) * hold), weights[:, i], seen, self.items)
            for i, x in enumerate(phases)
        ]

    def _worst_ends(self, seen: list[Bounded], length: float) -> Array:
        """Return instants for holds that differ, or that are too long for a few even phases to resolve."""
        linear, holds = self.point.linear, {item.hold for item in seen if item.hold}
        if len(holds) < 2 and max(holds) <= (linear.period or 2 * linear.quickest):
            return np.zeros(0)
        lags = distinct(np.append(linear.lags[linear.lags < length], length))
        return worst_ends(seen, lags, linear.step_response(lags, self.rows), linear.period)

    @cached_property
    def _lags(self) -> Array:
        """The loop's graded lags, with those at which an impulse response changes sign."""
        linear = self.point.linear
        lags = np.unique(np.round(linear.lags / linear.period)) * linear.period if linear.period else linear.lags
        weights = np.diff(linear.step_response(lags, self.rows), axis=0)
        crossings = admissible.crossings(lags, weights.reshape(len(weights), self.rows.size * len(self.items)))
        return distinct(
            np.append(lags, np.round(crossings / linear.period) * linear.period if linear.period else crossings)
        )

    def _ending_at(self, seen: list[Bounded], end: float) -> PulseResponse:
        times = admissible.with_holds(np.append(0, end - self._lags[self._lags < end][::-1]), seen)
        steps = self.point.linear.step_response((end - times)[::-1], self.rows)
        return PulseResponse(times, np.diff(steps, axis=0)[::-1], seen, self.items)


def on_admissible_grid(times: Array, weights: Array, items: list[Bounded], end: float) -> PulseResponse:
    """Return a pulse response, moved to end at `end`, on instants at which the disturbances can move.

    They are few enough for a rate limit's LP.
    """
    times = np.append(0, times[1:] + (end - times[-1]))
    stride = math.ceil(len(weights) / _RATE_CELLS) if any(item.rate for item in items) else 1
    recent = max(len(times) - _RATE_CELLS // 2, 0)
    seen = admissible.without_fine_stairs(items, end)
    grid = admissible.with_holds(distinct(np.append(times[:recent:stride], times[recent:])), seen)
    totals = np.cumsum(np.vstack([0 * weights[:1], weights]).reshape(len(times), -1), axis=0)
    moved = np.diff([np.interp(grid, times, total) for total in totals.T], axis=1).T
    return PulseResponse(grid, moved.reshape(-1, *weights.shape[1:]), seen, items)


def share_within(point: OperatingPoint, rows: Array, duration: float) -> Array:
    """Return what each signal has time to build up within a run, as a share of its linear deviation."""
    spans = [item.high - item.low for item in point.items]
    within, whole = (
        (np.abs(np.diff(steps, axis=0, prepend=0.0)) @ spans).sum(axis=0)
        for steps in (_steps_within(point, rows, duration)[1], point.linear.step_response(point.linear.lags, rows))
    )
    return np.asarray(within / np.where(whole > 0, whole, 1.0))


def _steps_within(point: OperatingPoint, rows: Array, duration: float) -> tuple[Array, Array]:
    """Return lags up to the end of a run, and the step responses there without the linearisation's discount."""
    linear = point.linear
    lags = np.append(linear.lags[linear.lags < duration], duration)
    if not point.discount:
        return lags, linear.step_response(lags, rows)
    count = int(np.clip(2 * duration * np.abs(linear.poles.imag).max(), *_RUN_CELLS))
    lags = distinct(np.append(lags, np.linspace(0, duration, count)))
    pulses = np.diff(linear.step_response(lags, rows), axis=0, prepend=0.0)
    growth = np.exp(np.minimum(point.discount * (lags - np.diff(lags, prepend=0) / 2), _MOST_GROWTH))
    return lags, np.cumsum(pulses * growth[:, None, None], axis=0)


def mean_deviation(point: OperatingPoint, rows: Array, duration: float) -> Array:
    """Return how far the linearised loop's means over a run can be driven down and up, shaped (2, signals)."""
    lags, steps = _steps_within(point, rows, duration)
    weights = (steps[1:] + steps[:-1]) * np.diff(lags)[:, None, None] / (2 * duration)
    return on_admissible_grid(duration - lags[::-1], weights[::-1], point.items, duration).reach()


def critical_profile(items: list[Bounded], lags: Array, steps: Array) -> Waveform:
    """Return the history that takes a linear signal highest, given its step responses, shaped (lags, disturbances)."""
    hold = max(item.hold or 0.0 for item in items)
    if ramp := admissible.ramp_time(items):
        lags, steps = np.append(lags, lags[-1] + ramp), np.vstack([steps, steps[-1:]])
    ends = (math.ceil(lags[-1] / hold) + _PHASES) * hold if hold else lags[-1:]
    responses = [
        on_admissible_grid(lags[-1] - lags[::-1], np.diff(steps, axis=0)[::-1, None], items, end)
        for end in (*ends, *worst_ends(items, lags, steps[:, None]))
    ]

    best = max(responses, key=lambda response: response.reach()[HIGH, 0]) if hold else responses[0]
    return best.extreme(1.0, 0)


def _as_allowed(item: Bounded, seen: Bounded, channel: Waveform) -> Waveform:
    """Return an admissible history for one that was found with the disturbance `seen` otherwise than it is."""
    if not item.rate or seen.hold == item.hold:
        return channel
    if seen.hold:
        return admissible.follow(item, channel.times, channel.start[:, 0])
    return admissible.staircase(item, channel)


def _held(item: Bounded, cycle: float) -> Bounded:
    """Return the disturbance with a hold that is a multiple of `cycle`, and of its own hold if a small one exists."""
    if item.hold is None:
        return Bounded(item.low, item.high, nominal=item.nominal, hold=cycle, rate=item.rate)
    multiples = np.arange(1, 1 + min(100 * math.ceil(cycle / item.hold), _MULTIPLES)) * item.hold / cycle
    misfit = np.abs(multiples - np.round(multiples)) / multiples
    if misfit.min() > 1e-13:
        raise SimulationError(
            f"the hold {item.hold:g} and the sampling period {cycle:g} have no small common multiple."
        )
    hold = round(multiples[np.argmax(misfit <= 1e-13)]) * cycle
    return Bounded(item.low, item.high, nominal=item.nominal, hold=hold, rate=item.rate)
