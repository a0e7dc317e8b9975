"""Critical profiles of a sampled loop with its true dead times.

What such a loop makes of a step depends on where in its cycle the step comes, and changes abruptly where the step
reaches a sampler just in time. Padé's approximation smears that instant, so the steps are run with the exact delays.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from robustdc._values import Array
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.extremes import SIGNS, Side
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import WORKING, Run, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.linear import on_admissible_grid

#: Of a disturbance's range: a step small enough to be linear, and large enough to stand out from integration error.
_STEP = 0.01
_GLIMPSE = 2e-3  # of the shortest period: to either side of the instant that a sampler reads
_EVEN, _PHASES, _ENDS, _END_CYCLES = 4, 16, 16, 12
#: The most dead times that all the steps are run exactly for together, and the most cycles of a profile.
_WINDOWS, _CYCLES = 10_000, 1000


def small_step(point: OperatingPoint, channel: int) -> tuple[float, Array]:
    """Return the size of a step in one disturbance to which the loop answers linearly, and the levels after it."""
    item = point.items[channel]
    size = (_STEP + (1 - _STEP) * point.loop.affine) * max(item.high - item.nominal, item.low - item.nominal, key=abs)
    return size, point.disturbances + size * np.eye(len(point.items))[channel]


def sampled_profiles(found: Incumbents, horizon: float, sides: Sequence[Side]) -> Iterator[tuple[Side, Waveform]]:
    """Yield a critical profile for each side, from steps that are followed for `horizon`."""
    point, cycle = found.point, found.point.linear.period
    horizon, phases = min(horizon, _CYCLES * cycle), _phases(point)
    if not sides:
        return
    affordable = _WINDOWS * point.delay_loop.times.min() / len(phases) / len(point.items)
    exactly = math.ceil(max(affordable, 2 * point.delay_loop.times.sum()) / cycle + 2) * cycle
    steps = [[_step(found, channel, x, exactly, horizon) for channel in range(len(point.items))] for x in phases]
    cycles = min(round((found.unit or np.inf) / cycle, 0), _END_CYCLES)
    last = min((math.ceil(horizon / cycle) + cycles) * cycle, found.until)
    ends = last - (np.arange(cycles * _ENDS) / _ENDS + 1e-6) * cycle
    free = [dataclasses.replace(item, rate=None) for item in point.items]
    responses = [on_admissible_grid(*_weights(phases, cycle, steps, end), free, end) for end in ends[ends > 0]]
    reaches = np.array([response.reach() for response in responses])
    for side in sides:
        best = responses[reaches[:, side[0], side[1]].argmax()]
        best = on_admissible_grid(best.times, best.weights, point.items, best.times[-1])
        yield side, best.extreme(SIGNS[side[0]], side[1])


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


def _step(found: Incumbents, channel: int, phase: float, exactly: float, horizon: float) -> tuple[Array, Array]:
    """Return the lags, and the signals per unit of a step at this instant of the cycle.

    After the time `exactly` the approximation takes over, since the step's own edge has long left the pipes.
    """
    point, (size, level) = found.point, small_step(found.point, channel)
    found.tried["step"] += 1
    waveform = Waveform.steps(np.array([0, horizon]), level[None])
    waveform = waveform.delayed(phase, point.disturbances) if phase else waveform
    run = replay(point, waveform.until(min(exactly, waveform.duration)), WORKING)
    if exactly < horizon:
        rest = Waveform.steps(np.array([exactly, horizon]), level[None])
        run = Run.joined([run, simulate(point, rest, WORKING, run.states[-1])])
    times, values = run.table()
    return times - phase, (values - point.nominal)[:, found.rows] / (size or 1.0)


def _weights(phases: Array, cycle: float, steps: list[list[tuple[Array, Array]]], end: float) -> tuple[Array, Array]:
    """Return a grid up to `end`, and the pulse response on it, shaped (cells, signals, disturbances)."""
    starts = np.add.outer(np.arange(math.ceil(end / cycle)) * cycle, phases)
    left = np.array(
        [
            [[np.interp(end - at, lags, signal) for signal in values.T] for lags, values in channels]
            for at, channels in zip(starts.T, steps, strict=True)
        ]
    ).transpose(3, 0, 2, 1)[starts < end]
    return np.append(starts[starts < end], end), -np.diff(left, axis=0, append=0 * left[:1])
