"""A disturbance history described by a few numbers: the levels that each disturbance heads for, and for how long."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.model.disturbances import Bounded
from robustdc.simulation.waveform import Waveform, distinct

_ALIKE = 1e-3  # levels this close, as a share of the range, are one level


@dataclass(frozen=True, eq=False)
class SwitchingSequence:
    """For each disturbance, dwells counted back from the end: a row of `(duration, level)` for each, the latest first.

    A level is a share of the range, from 0 to 1. Before its earliest dwell a disturbance is at steady state. Any
    durations and levels give an admissible history: a rate limit turns each switch into a ramp, and a hold takes the
    mean over each of its intervals. So the history moves continuously with the numbers.
    """

    dwells: tuple[Array, ...]
    #: An instant at which it ends. In a sampled loop, every history made from it ends so among the samples.
    end: float = 0.0

    @classmethod
    def of(cls, waveform: Waveform, items: Sequence[Bounded]) -> SwitchingSequence:
        """Return a sequence that gives `waveform` back, or one much like it where there are ramps."""
        dwells = []
        for channel, item in enumerate(items):
            span = item.high - item.low or 1.0
            levels = ((waveform.start + waveform.end)[::-1, channel] / 2 - item.low) / span
            rows = _joined(np.column_stack([np.diff(waveform.times)[::-1], levels.clip(0, 1)]))
            if len(rows) > 1 and abs(rows[-1, 1] - _rest(item)) < _ALIKE:
                rows = rows[:-1]
            dwells.append(_with_inner_switches(rows, item.hold))
        return cls(tuple(dwells), waveform.duration)

    @property
    def span(self) -> float:
        """The time from the first move to the end."""
        return max(float(rows[:, 0].sum()) for rows in self.dwells)

    def tidied(self, alike: float = _ALIKE) -> SwitchingSequence:
        """Return the sequence without empty dwells, and with neighbours of `alike` levels joined at their mean."""
        return SwitchingSequence(tuple(_joined(rows, alike) for rows in self.dwells), self.end)

    def levels(self, lags: Array) -> Array:
        """Return the levels at these times before the end, shaped (lags, disturbances); a half before the first."""
        return np.transpose([np.append(x[:, 1], 0.5)[np.searchsorted(np.cumsum(x[:, 0]), lags)] for x in self.dwells])

    def after(self, lag: float, other: SwitchingSequence, other_lag: float) -> SwitchingSequence:
        """Return what `other` does until `other_lag` before its end, followed by the last `lag` of this sequence."""
        dwells = []
        for own, theirs in zip(self.dwells, other.dwells, strict=True):
            latest = np.diff(np.minimum(np.append(np.cumsum(own[:-1, 0]), lag), lag), prepend=0)
            earliest = np.diff(np.maximum(np.cumsum(theirs[:, 0]), other_lag), prepend=other_lag)
            dwells.append(np.column_stack([np.append(latest, earliest), np.append(own[:, 1], theirs[:, 1])]))
        return SwitchingSequence(tuple(dwells), self.end).tidied()


class Timeline:
    """A sequence laid out in time. `waveform` is its history, with the instants that `slopes` needs.

    `cycle` is the time after which a sampled loop's samples and holds repeat.
    """

    def __init__(
        self, sequence: SwitchingSequence, items: Sequence[Bounded], quickest: float, cycle: float = 0.0
    ) -> None:
        self._items, self._dwells = items, sequence.dwells
        # The latest change of level falls on a multiple of its hold, so that the moment of the end is free.
        held = [(_joined(rows)[0, 0], x.hold) for rows, x in zip(sequence.dwells, items, strict=True) if x.hold]
        last, hold = min(held, default=(0.0, None))
        end = sequence.span + quickest
        if cycle:
            like = last + round((sequence.end - last) / hold) * hold if hold else sequence.end
            end = like + math.ceil((end - like) / cycle) * cycle
        elif hold:
            end = last + math.ceil((end - last) / hold) * hold
        self.end = end
        #: For each disturbance, the instants of its switches from the latest, and the windows over which they act.
        self._switches = [end - np.cumsum(rows[:, 0]) for rows in sequence.dwells]
        self._windows = [_windows(item, s, end, quickest) for item, s in zip(items, self._switches, strict=True)]
        channels = [self._channel(index) for index in range(len(items))]
        self.waveform = Waveform.stack(channels).merged().split(np.concatenate(self._windows, axis=None))

    def slopes(self, times: Array, weights: Array) -> list[Array]:
        """Turn weights on the cells of `times` into the derivatives by each dwell's duration and level."""
        totals, result = np.vstack([0 * weights[:1], np.cumsum(weights, axis=0)]), []
        for channel, (item, rows) in enumerate(zip(self._items, self._dwells, strict=True)):
            total, (first, last) = (item.high - item.low) * totals[:, channel], self._windows[channel]
            before, after = np.interp(first, times, total), np.interp(last, times, total)
            jumps = rows[:, 1] - np.append(rows[1:, 1], _rest(item))
            earlier = np.cumsum((jumps * (after - before) / (last - first))[::-1])[::-1]
            middle = self._switches[channel] + _ramp(item) / 2
            result.append(np.column_stack([earlier, -np.diff(np.append(total[-1], np.interp(middle, times, total)))]))
        return result

    def _channel(self, index: int) -> Waveform:
        item, switches, end = self._items[index], self._switches[index][::-1], self.end
        levels, ramp = np.append(_rest(item), self._dwells[index][::-1, 1]), _ramp(item)
        if item.hold:
            reach = np.arange(math.ceil(ramp / item.hold) + 2)
            counts = np.unique(np.floor(switches / item.hold + 1e-9)[:, None] + reach)
            times = np.concatenate([[0], counts[(counts > 0) & (counts * item.hold < end * (1 - 1e-12))] * item.hold])
            ends = np.append(times[1:], max(end, times[-1] + 1e-6 * item.hold))
            # A mean over a window that ends with the interval moves at most as fast as the ramp does.
            starts = np.minimum(times, times + item.hold - ramp) if ramp else times
            means = _mean(switches, levels, starts, times + item.hold if ramp else ends)
            return Waveform.steps(np.append(times, end), _scaled(item, means))
        times = distinct(np.concatenate([[0, end], switches, (switches + ramp)[switches + ramp < end]]))
        if not ramp:
            held = levels[np.searchsorted(switches, (times[:-1] + times[1:]) / 2)]
            return Waveform.steps(times, _scaled(item, held))
        knots = _scaled(item, _mean(switches, levels, times - ramp, times))
        return Waveform(times, knots[:-1], knots[1:])


def _rest(item: Bounded) -> float:
    return 0.5 if item.nominal is None or item.high == item.low else (item.nominal - item.low) / (item.high - item.low)


def _ramp(item: Bounded) -> float:
    """Return the time in which the disturbance can cross its range, if its rate limit can bind."""
    time = (item.high - item.low) / item.rate if item.rate else 0.0
    return time if time > (item.hold or 0) else 0.0


def _scaled(item: Bounded, shares: Array) -> Array:
    return np.clip(item.low + shares * (item.high - item.low), item.low, item.high)[:, None]


def _mean(switches: Array, levels: Array, starts: Array, ends: Array) -> Array:
    """Return the means over these windows of the signal that moves to `levels[k + 1]` at `switches[k]`."""
    first = np.searchsorted(switches, starts)
    near = first[:, None] + np.arange((np.searchsorted(switches, ends) - first).max(initial=0) + 1)
    near = np.minimum(near, len(switches))  # only the switches inside each window, and the levels between them
    passed = np.clip((ends[:, None] - np.append(switches, np.inf)[near[:, :-1]]) / (ends - starts)[:, None], 0, 1)
    passed = np.where(passed > 1 - 1e-9, 1, np.where(passed < 1e-9, 0, passed))
    # Rounding keeps a constant stretch exactly constant, which saves the integrator a restart.
    return np.round((-np.diff(passed, axis=1, prepend=1, append=0) * levels[near]).sum(axis=1), 12)


def _windows(item: Bounded, switches: Array, end: float, quickest: float) -> Array:
    """Return the first and last instants of the stretch on which moving each switch acts, shaped (2, switches)."""
    half = 1e-3 * (end - switches + quickest)
    first, last = switches - half, switches + np.maximum(half, _ramp(item))
    if item.hold and not _ramp(item):
        count = np.floor(switches / item.hold + 1e-9)
        inside = switches / item.hold - count > 1e-9
        first, last = np.where(inside, [count * item.hold, (count + 1) * item.hold], [first, last])
    return np.array([np.clip(first, 0, end - 1e-3 * quickest), np.minimum(last, end)])


def _joined(rows: Array, alike: float = _ALIKE) -> Array:
    rows = rows[(rows[:, 0] > 1e-9 * rows[:, 0].sum()) | (np.arange(len(rows)) == np.argmax(rows[:, 0]))]
    firsts = np.flatnonzero(np.append(True, np.abs(np.diff(rows[:, 1])) > alike))
    durations = np.add.reduceat(rows[:, 0], firsts)
    levels = np.add.reduceat((rows[:, 0] + 1e-300) * rows[:, 1], firsts) / np.add.reduceat(rows[:, 0] + 1e-300, firsts)
    return np.column_stack([durations, levels.clip(0, 1)])


def _with_inner_switches(rows: Array, hold: float | None) -> Array:
    """Read a level between its neighbours' as a switch of equal area, if it lasts one hold or is brief beside them."""
    rows = rows.copy()
    for k in range(1, len(rows) - 1):
        (after, length, before), (later, own, earlier) = rows[k - 1 : k + 2].T.copy()
        brief = abs(length - hold) < 1e-6 * hold if hold else length < 0.3 * max(after, before)
        if brief and after and (later - own) * (own - earlier) > 0:
            share = (own - earlier) / (later - earlier)
            rows[k - 1 : k + 2, 0] += length * np.array([share, -1, 1 - share])
    return _joined(rows)
