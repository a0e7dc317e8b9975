"""Histories for a nonlinear loop with dead time, whose fine stripes and sharp echoes no approximation holds.

The true loop's critical profiles at rest miss three things: the echoes at another level, a wave whose echo meets it in
step, and a wave that enters a pipe slowly and is flushed out faster than the plant upstream could make it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.evaluation.delay_orders import with_longer_delays
from robustdc.simulation.extremes import SIGNS, Side
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations, levels
from robustdc.worst_case.exact_steps import step_responses
from robustdc.worst_case.frank_wolfe import full_switches
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.linear import critical_profile

_FILLINGS = 3  # how many times over a pipe is filled with the slow wave
_AT_AN_END = 0.1  # of a range
_RATIO, _MOST_HALVES, _PIPES = 1.4, 2000, 3  # of two waves' periods; in one wave; that get waves
_FEW_SWITCHES, _STRIPED, _QUARTERS = 12, 5, 5  # in a history; half periods in a dead time; tried to either side


def run_plug_flow(found: Incumbents, sides: Sequence[Side]) -> None:
    """Run the true loop's critical profiles at turn-down, and those at the other end with the pipe filled slowly."""
    point = found.point
    for channel, slow in with_longer_delays(point) if sides else ():
        if slow.instability or found.far_broken():
            continue
        item, kept = point.items[channel], np.arange(len(point.items)) == channel
        histories = list(_profiles(found, slow, kept, sides))
        fast = levels.continued(point, np.where(kept, item.low + item.high - slow.disturbances, slow.disturbances))
        if fast and not fast.instability:
            histories += [
                _squeezed(x, kept, slow, fast) for x in (*_profiles(found, fast, kept, sides), *_ringing(fast, kept))
            ]
        for waveform in histories:
            _run_from(found, slow, waveform)


def run_at_its_level(found: Incumbents, side: Side) -> None:
    """Run the true loop's critical profile with the disturbances held that one side's worst history keeps at an end."""
    point, worst = found.point, found.ranked(side)[0].waveform
    low, high = np.array([(item.low, item.high) for item in point.items]).T
    late = worst.between(worst.duration / 2, worst.duration)
    steps = np.abs(point.linear.step_response(point.linear.lags, found.rows[[side[1]]])).max(axis=(0, 1)) * (high - low)
    # One that does next to nothing alone acts through the others, and counts by where the history leaves it.
    mean = np.where(steps < _AT_AN_END * steps.max(), late.end[-1], late.lengths @ late.end / late.duration)
    end = np.where(mean > (low + high) / 2, high, low)
    kept = np.abs(mean - end) < _AT_AN_END * (high - low)
    level = np.where(kept, end, point.disturbances)
    held = None if kept.all() or np.array_equal(level, point.disturbances) else levels.continued(point, level)
    if held and not held.instability:
        for waveform in _profiles(found, held, kept, [side]):
            _run_from(found, held, waveform)


def run_in_step_with_echoes(found: Incumbents) -> None:
    """Run square waves of which a dead time holds an even or an odd number of halves, on every time scale."""
    point, length = found.point, excitations.memory(found.point)
    ends = excitations.corners(point.items, np.random.default_rng(0))
    quickest = 1 / (np.abs(point.delay_loop.poles).max(initial=0) + 1 / length)
    shortest = max(quickest, length / _MOST_HALVES, min(item.hold or 0 for item in point.items))
    for time in np.unique(point.delay_loop.times)[-_PIPES:].tolist():
        counts = np.round(_RATIO ** np.arange(math.log(max(time / shortest, 1), _RATIO)))
        for half in time / np.union1d(counts, counts + 1):
            count = math.ceil(length / half)
            for pair in zip(ends[: min(len(ends) // 2, 2)], ends[::-1], strict=False):
                wave = excitations.history(point.items, np.full(count, half), np.array(pair)[np.arange(count) % 2])
                found.run(wave, "square wave")


def run_on_the_next_stripes(found: Incumbents, side: Side) -> None:
    """Run one side's worst history a little faster and slower, if it swings so fast that an echo makes many peaks."""
    point, worst, (row, sign) = found.point, found.ranked(side)[0].waveform, found.aim(side)
    switches, time = full_switches(worst, point.items), point.delay_loop.times.max()
    if not _FEW_SWITCHES < len(switches) < _MOST_HALVES or (half := np.median(np.diff(switches))) > time / _STRIPED:
        return

    @functools.cache
    def reached(quarters: float) -> float:
        """Take that many quarter periods more into the longest dead time."""
        wave = excitations.admissible_version(point.items, worst.stretched(1 / (1 + quarters * half / time / 2)))
        run = found.run(wave.until(min(wave.duration, found.until)), "square wave")
        return float((sign * run.end[:, row]).max())

    best = max(np.arange(-_QUARTERS, _QUARTERS + 1.0).tolist(), key=reached)
    for step in (0.5, 0.25):
        best = max([best, best - step, best + step], key=reached)


def _run_from(found: Incumbents, held: OperatingPoint, waveform: Waveform) -> None:
    """Settle at a level, run a history, and wait for its last echo. A finite run gets as much of the end as fits."""
    dwells = np.concatenate([[excitations.memory(held)], waveform.lengths, [held.delay_loop.times.max()]])
    targets = np.vstack([held.disturbances, waveform.end, waveform.end[-1]])
    if np.isfinite(found.until):
        left = np.minimum(dwells[-2::-1].cumsum(), found.until)
        dwells = np.diff(np.append(left[:-1], found.until), prepend=0)[::-1]
        dwells, targets = dwells[dwells > 0], targets[:-1][dwells > 0]
    found.run(excitations.history(found.point.items, dwells, targets), "critical profile at a held level")


def _profiles(found: Incumbents, held: OperatingPoint, kept: Array, sides: Sequence[Side]) -> Iterator[Waveform]:
    """Yield each side's critical profile at a held level, at which the disturbances `kept` stay."""
    try:
        lags, steps = step_responses(Incumbents(held, found.rows, found.margins, exact=True))
    except SimulationError:  # a step that does not settle there counts only in a run from the nominal level
        ends = np.array([[item.high for item in held.items]])
        yield _pinned(Waveform.steps(np.array([0, 4 * excitations.memory(held)]), ends), kept, held.disturbances)
        return
    for side, column in sides:
        yield _pinned(critical_profile(held.items, lags, SIGNS[side] * steps[:, column]), kept, held.disturbances)


def _ringing(held: OperatingPoint, kept: Array) -> Iterator[Waveform]:
    """Yield square waves at the plant's resonances. A lag upstream hides those from a critical profile."""
    poles, ends = held.delay_loop.poles, np.array([(item.low, item.high) for item in held.items]).T
    for half in np.pi / poles[excitations.least_damped(held, poles, 2.0)[:_PIPES]].imag:
        count = min(math.ceil((1 + _FILLINGS) * held.delay_loop.times.max() / half), _MOST_HALVES)
        yield _pinned(Waveform.steps(half * np.arange(count + 1), ends[np.arange(count) % 2]), kept, held.disturbances)


def _squeezed(profile: Waveform, kept: Array, slow: OperatingPoint, fast: OperatingPoint) -> Waveform:
    """Return a profile whose last filling of the pipe, and a few before it, are made at turn-down."""
    ratios = slow.delay_loop.times / fast.delay_loop.times
    passage = fast.delay_loop.times[ratios.argmax()]
    flush = max(profile.duration - passage, profile.duration / 10)
    filling = profile.between(max(flush - _FILLINGS * passage, 0), flush).stretched(ratios.max())
    return _pinned(filling, kept, slow.disturbances).then(profile.between(flush, profile.duration))


def _pinned(waveform: Waveform, kept: Array, level: Array) -> Waveform:
    return Waveform(waveform.times, *(np.where(kept, level, x) for x in (waveform.start, waveform.end))).merged()
