"""The simplest form of a worst case: without the early moves, and the disturbances, that do next to nothing."""

from __future__ import annotations

import bisect
from collections.abc import Callable

import numpy as np

from robustdc._values import Array
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform, distinct, on_multiples

#: The cuts that are tried besides the corners: this many, at times before the end that grow in equal ratios.
_LAGS = 24
#: Each disturbance costs a run, so no more than this many are tried at rest.
_STILLED = 6
#: With this many corners the runs are dear, and a history is cut only if half of them can go.
_MANY = 2000


def simplified(point: OperatingPoint, waveform: Waveform, suffices: Callable[[Waveform], bool]) -> Waveform:
    """Return an admissible history that `suffices`, found by bisection in a few runs; failing that, `waveform`."""
    best = waveform

    def fails(candidate: Waveform) -> bool:
        nonlocal best
        works = suffices(candidate)
        best = candidate if works else best
        return not works

    cuts = _cuts(point, waveform).tolist()
    if len(cuts) < _MANY or not fails(_from(point, waveform, cuts[len(cuts) // 2])):
        bisect.bisect_left(cuts, True, key=lambda cut: fails(_from(point, waveform, cut)))
    moving = np.flatnonzero((np.vstack([best.start, best.end]) != point.disturbances).any(axis=0))
    for channel in moving[:_STILLED] if len(moving) > 1 else ():
        stilled = np.arange(len(point.disturbances)) == channel
        start, end = (np.where(stilled, point.disturbances, levels) for levels in (best.start, best.end))
        fails(Waveform(best.times, start, end).merged())
    return best


def _level(waveform: Waveform, time: float) -> Array:
    return np.asarray(waveform.between(time, waveform.duration).start[0])


def _ramp_times(point: OperatingPoint, level: Array) -> Array:
    """Return how long each disturbance takes from rest to `level`."""
    return np.asarray(np.abs(level - point.disturbances) / [item.rate or np.inf for item in point.items])


def _cuts(point: OperatingPoint, waveform: Waveform) -> Array:
    """Return the instants at which the history can be joined from rest, within its holds and rate limits."""
    end, holds = waveform.duration, np.array([item.hold or 0.0 for item in point.items])
    times = np.append(waveform.times, end - np.geomspace(1e-4 * end, end, _LAGS))
    times = distinct(np.floor(times / holds.max() + 1e-9) * holds.max() if holds.any() else times)
    times = times[(times > 1e-9 * end) & (times < end * (1 - 1e-9))]
    for hold in holds[holds > 0]:
        times = times[on_multiples(times, hold)]
    if not any(item.rate for item in point.items):
        return times
    return times[[(_ramp_times(point, _level(waveform, t)) <= np.where(holds, holds, t)).all() for t in times]]


def _from(point: OperatingPoint, waveform: Waveform, cut: float) -> Waveform:
    """Return the history at rest until `cut`, or until the ramp to it. The wait is dropped as far as it may be."""
    problem, rest, tail = point.loop.problem, point.disturbances, waveform.between(cut, waveform.duration)
    ramped = np.array([bool(item.rate and not item.hold) for item in point.items])
    lead = float((_ramp_times(point, tail.start[0]) * ramped).max())
    if lead > 1e-12 * waveform.duration:
        tail = Waveform(np.array([0, lead]), rest[None], np.where(ramped, tail.start[0], rest)[None]).then(tail)
    wait = cut - lead
    if not (problem.duration or problem.initial):  # otherwise the clock matters, and the history must keep its time
        wait -= _whole_periods(wait, [point.loop.cycle, *(item.hold or 0.0 for item in point.items)])
    return (tail.delayed(wait, rest) if wait > 1e-12 * waveform.duration else tail).merged()


def _whole_periods(time: float, periods: list[float]) -> float:
    """Return the most of `time` that can be dropped without moving any sample or hold against the history."""
    if not (longest := max(periods)):
        return time
    shifts = longest * np.floor(time / longest + 1e-9) - longest * np.arange(64)[::-1]
    for period in filter(None, periods):
        shifts = shifts[(shifts > 0) & on_multiples(shifts, period)]
    return float(shifts.max(initial=0.0))
