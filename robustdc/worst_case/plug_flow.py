"""Histories for a dead time that moves with a disturbance, as that of a pipe does with its flow.

At turn-down the true loop has other echoes than at its nominal level. And what enters a pipe slowly and is then flushed
out leaves it as a faster wave than the plant upstream could make, with finer stripes than any approximation holds.
"""

from __future__ import annotations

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
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.linear import critical_profile

ORIGIN = "history that flushes a pipe"
_FILLINGS = 3  # how many times over the pipe is filled with the slow wave


def run_plug_flow(found: Incumbents, sides: Sequence[Side]) -> None:
    """Run the true loop's critical profiles at turn-down, and those at the other end with the pipe filled slowly."""
    point = found.point
    for channel, slow in with_longer_delays(point) if sides else ():
        if slow.instability or found.far_broken():
            continue
        item, level = point.items[channel], slow.disturbances.copy()
        level[channel] = item.low + item.high - level[channel]
        histories = list(_profiles(found, slow, channel, sides))
        if (fast := levels.continued(point, level)) and not fast.instability:
            histories += [_squeezed(x, channel, slow, fast) for x in _profiles(found, fast, channel, sides)]
        settling = np.array([excitations.memory(slow)])
        for waveform in histories:
            dwells = np.concatenate([settling, waveform.lengths, slow.delay_loop.times.max(keepdims=True)])
            targets = np.vstack([slow.disturbances, waveform.end, waveform.end[-1]])
            found.run(excitations.history(point.items, dwells, targets), ORIGIN)


def _profiles(found: Incumbents, held: OperatingPoint, channel: int, sides: Sequence[Side]) -> Iterator[Waveform]:
    """Yield each side's critical profile at a held level, at which one disturbance stays."""
    try:
        lags, steps = step_responses(Incumbents(held, found.rows, found.margins, exact=True))
    except SimulationError:  # a step that does not settle there counts only in a run from the nominal level
        ends = np.array([[item.high for item in held.items]])
        yield _pinned(Waveform.steps(np.array([0, 4 * excitations.memory(held)]), ends), channel, held.disturbances)
        return
    for side, column in sides:
        yield _pinned(critical_profile(held.items, lags, SIGNS[side] * steps[:, column]), channel, held.disturbances)


def _squeezed(profile: Waveform, channel: int, slow: OperatingPoint, fast: OperatingPoint) -> Waveform:
    """Return a profile whose last filling of the pipe, and a few before it, are made at turn-down."""
    ratios = slow.delay_loop.times / fast.delay_loop.times
    passage = fast.delay_loop.times[ratios.argmax()]
    flush = max(profile.duration - passage, profile.duration / 10)
    filling = profile.between(max(flush - _FILLINGS * passage, 0), flush).stretched(ratios.max())
    return _pinned(filling, channel, slow.disturbances).then(profile.between(flush, profile.duration))


def _pinned(waveform: Waveform, channel: int, level: Array) -> Waveform:
    kept = np.arange(len(level)) == channel
    return Waveform(waveform.times, *(np.where(kept, level, x) for x in (waveform.start, waveform.end))).merged()
