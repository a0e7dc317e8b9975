"""Critical profiles from steps that are run with the true dead times.

What a sampled loop makes of a step depends on where in its cycle the step comes, and changes abruptly where the step
reaches a sampler just in time. Padé's approximation smears that instant, as it does the echoes of a long pipe.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.extremes import SIGNS, Side
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import WORKING, Run, simulate
from robustdc.simulation.settling import DOUBLINGS, SETTLED, until_settled
from robustdc.simulation.waveform import Waveform, distinct
from robustdc.worst_case import excitations
from robustdc.worst_case.admissible import in_step, ramp_time
from robustdc.worst_case.candidate import UnsettledError
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.linear import on_admissible_grid

#: Of a disturbance's range: a step small enough to be linear, and large enough to stand out from integration error.
_STEP = 0.01
_GLIMPSE = 2e-3  # of the shortest period: to either side of the instant that a sampler reads
_EVEN, _PHASES, _ENDS, _END_CYCLES = 4, 16, 16, 12
#: The most dead times that all the steps are run exactly for together, and the most cycles of a profile.
_WINDOWS, _CYCLES = 10_000, 1000
_Table = tuple[Array, Array]


def _small_step(point: OperatingPoint, channel: int) -> tuple[float, Array]:
    """Return the size of a step in one disturbance to which the loop answers linearly, and the levels after it."""
    item = point.items[channel]
    size = (_STEP + (1 - _STEP) * point.loop.affine) * max(item.high - item.nominal, item.low - item.nominal, key=abs)
    return size, point.disturbances + size * np.eye(len(point.items))[channel]


def step_responses(found: Incumbents) -> tuple[Array, Array]:
    """Return lags and the true loop's response to small steps, (lags, signals, disturbances), until it has settled."""
    point, responses = found.point, []
    for channel in range(len(point.items)):
        size, level = _small_step(point, channel)
        found.tried["step"] += 1
        duration, run = until_settled(point, level, point.state, found.rows)
        if run is None:
            highest = np.array([[x.high for x in point.items]])
            whole = excitations.history(point.items, np.array([4 * duration]), highest)
            raise UnsettledError("the closed loop is unstable with its true dead time: a small step grows.", whole)
        moved = run.end[:, found.rows] - point.nominal[found.rows]
        responses.append((run.times, np.vstack([0 * moved[:1], moved]) / (size or 1.0)))
    lags = distinct(np.concatenate([times for times, _ in responses]))
    steps = np.array([[np.interp(lags, times, column) for column in moved.T] for times, moved in responses]).T
    to_come = np.maximum.accumulate(np.abs(steps - steps[-1])[::-1], axis=0)[::-1]
    count = 2 + np.flatnonzero((to_come > 0.01 * SETTLED * to_come[0]).any(axis=(1, 2))).max(initial=0)
    return lags[:count], steps[:count]


def hold_exactly(found: Incumbents, level: Array) -> None:
    """Hold a level until the true loop settles or breaks a limit. A sampled loop has no other exact test there."""
    point = found.point
    duration = 2 * ramp_time(point.items) + point.linear.horizon
    for _ in range(DOUBLINGS):
        run = found.run(whole := excitations.history(point.items, np.array([duration]), level[None]), "long step")
        middle, late = (
            np.ptp(run.states[(run.times[1:] > x * duration) & (run.times[1:] <= (x + 0.25) * duration)], axis=0)
            for x in (0.5, 0.75)
        )
        moving = late > 10 * SETTLED * point.scale
        if not (late > 0.9 * middle)[moving].any() or found.far_broken():
            return
        if (duration := 2 * duration) > _WINDOWS * point.delay_loop.times.min():
            break
    if (late > 1.2 * middle)[moving].any():
        raise UnsettledError("with its true dead time, the closed loop is unstable at a held level.", whole)


def exact_profiles(
    found: Incumbents, horizon: float, sides: Sequence[Side], end_values: Array | None = None
) -> Iterator[tuple[Side, Waveform]]:
    """Yield critical profiles for each side, from steps that are followed for `horizon`.

    With `end_values`, the sides are of its rows: weighted sums of the signals' end values, and then of their means.
    """
    point, cycle, channels = found.point, found.point.linear.period, range(len(found.point.items))
    if not sides:
        return
    horizon, phases = (min(horizon, _CYCLES * cycle), _phases(point)) if cycle else (horizon, np.zeros(1))
    affordable = _WINDOWS * point.delay_loop.times.min() / len(phases) / len(channels)
    exactly = in_step(max(affordable, 2 * point.delay_loop.times.sum()) + 2 * cycle, cycle)
    try:
        moves = point.loop.problem.initial
        still = _response(point, point.disturbances, 0.0, exactly, horizon + cycle) if moves else None
        steps = [[_step(found, channel, x, exactly, horizon, still) for channel in channels] for x in phases]
    except SimulationError:  # such a step need not be admissible, so its failure shows nothing
        return
    # The ends cover the time after which holds and samples repeat.
    stride = cycle or max(item.hold or 0 for item in point.items)
    longest = max(stride, *(item.hold or 0 for item in point.items))
    count = round(min(found.unit or np.inf, _END_CYCLES * longest) / stride) if stride else 0
    last = min(in_step(horizon + ramp_time(point.items), stride) + count * stride, found.until)
    apart = math.ceil(count / _END_CYCLES) | 1  # an odd number of steps still meets every phase of the cycle
    ends = last - (np.arange(0, max(count * _ENDS, 1), apart) / _ENDS + 1e-6) * stride
    free = [dataclasses.replace(item, rate=None) for item in point.items]
    sums, ends, wait = np.eye(len(found.rows)), ends[ends > 0], 0.0
    if end_values is not None:
        wait = math.floor((found.until - last) / unit) * unit if (unit := found.unit or stride) else found.until - last
        steps = [[_with_means(table, found.until) for table in tables] for tables in steps]
        sums, ends = end_values, np.array([found.until - wait - 1e-6 * stride])
    pulses = (_weights(phases, cycle, steps, end) for end in ends)
    responses = [on_admissible_grid(times, sums @ weights, free, times[-1]) for times, weights in pulses]
    reaches = np.array([response.reach() for response in responses])
    for side in sides:
        best = responses[reaches[:, side[0], side[1]].argmax()]
        aims = [(best.times, best.weights)]
        if still and end_values is None and (peak := _peak_time(found, side, still, steps[0])) < ends.min():
            aims.append(_weights(phases, cycle, steps, peak))
        for times, weights in aims:
            profile = on_admissible_grid(times, weights, point.items, times[-1]).extreme(SIGNS[side[0]], side[1])
            yield side, profile.delayed(wait, point.disturbances) if wait else profile


def _peak_time(found: Incumbents, side: Side, still: _Table, steps: list[_Table]) -> float:
    """Return when a run that moves by itself gets furthest, with what the disturbances can add by then."""
    (times, values), (row, sign) = still, found.aim(side)
    reach = sum(
        np.interp(times, lags, np.abs(np.diff(moved[:, side[1]], prepend=0.0)).cumsum()) * (item.high - item.low) / 2
        for item, (lags, moved) in zip(found.point.items, steps, strict=True)
    )
    return float(times[1 + np.argmax((sign * values[:, row] + reach)[1:])])


def _with_means(table: _Table, duration: float) -> _Table:
    """Return step responses with their integrals beside them, as shares of the run."""
    lags, values = table
    return lags, np.hstack([values, scipy.integrate.cumulative_trapezoid(values, lags, axis=0, initial=0) / duration])


def _phases(point: OperatingPoint) -> Array:
    """Return the instants of the cycle at which a step is tried: first the holds', then around what is sampled."""
    cycle, periods, items = point.linear.period, point.loop.periods, point.items
    held = [np.arange(_PHASES) * item.hold for item in items if item.hold]
    ticks = np.concatenate([np.arange(min(round(cycle / x), _PHASES)) * x for x in sorted(set(periods), reverse=True)])
    read = np.subtract.outer(ticks, [*point.delay_loop.times, 0.0]).ravel()
    free = [np.add.outer(read, np.array([-1, 1]) * _GLIMPSE * min(periods)).ravel(), np.arange(_EVEN) / _EVEN * cycle]
    wanted = np.concatenate([*held, *free[: 2 * (len(held) < len(items))]])
    shares = np.round(wanted / cycle, 9) % 1
    firsts = np.sort(np.unique(np.round(shares, 9), return_index=True)[1])[:_PHASES]
    return np.sort(np.where(shares[firsts] > 0, wanted[firsts] % cycle, 0.0))


def _step(
    found: Incumbents, channel: int, phase: float, exactly: float, horizon: float, still: _Table | None
) -> _Table:
    """Return the lags, and the signals per unit of a step at this instant of the cycle, less their run with none."""
    point, (size, level) = found.point, _small_step(found.point, channel)
    found.tried["step"] += 1
    times, values = _response(point, level, phase, exactly, horizon)
    usual = np.transpose([np.interp(times, still[0], x) for x in still[1].T]) if still else point.nominal
    return times - phase, (values - usual)[:, found.rows] / (size or 1.0)


def _response(point: OperatingPoint, level: Array, phase: float, exactly: float, horizon: float) -> _Table:
    """Run a step. After the time `exactly` the approximation takes over, since its edge has long left the pipes."""
    waveform = Waveform.steps(np.array([0, horizon]), level[None])
    waveform = waveform.delayed(phase, point.disturbances) if phase else waveform
    run = replay(point, waveform.until(min(exactly, waveform.duration)), WORKING)
    if exactly < horizon:
        rest = Waveform.steps(np.linspace(exactly, horizon, _CYCLES), np.tile(level, (_CYCLES - 1, 1)))
        run = Run.joined([run, simulate(point, rest, WORKING, run.states[-1])])
    return run.table()


def _weights(phases: Array, cycle: float, steps: list[list[_Table]], end: float) -> tuple[Array, Array]:
    """Return a grid up to `end`, and the pulse response on it, shaped (cells, signals, disturbances)."""
    if cycle:
        starts = np.add.outer(np.arange(math.ceil(end / cycle)) * cycle, phases)
    else:
        lags = np.concatenate([lags for lags, _ in steps[0]])
        starts = distinct(np.append(0, end - lags[lags < end]))[:, None]
    left = np.array(
        [
            [[np.interp(end - at, lags, signal) for signal in values.T] for lags, values in channels]
            for at, channels in zip(starts.T, steps, strict=True)
        ]
    ).transpose(3, 0, 2, 1)[starts < end]
    return np.append(starts[starts < end], end), -np.diff(left, axis=0, append=0 * left[:1])
