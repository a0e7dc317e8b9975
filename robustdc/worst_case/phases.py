"""The instant, among the holds of the disturbances, at which a signal can be driven furthest.

A held disturbance moves only at multiples of its hold. What it can do to a signal depends on the time since the last
of those, and the disturbances' parts add up.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from robustdc._values import Array
from robustdc.model.disturbances import Bounded
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.admissible import common_unit

#: The most values that one disturbance adds to a table.
_VALUES = 40_000
#: The holds of the longest for which every phase is compared, and those for which only the best phases are.
_HOLDS, _FAR_HOLDS = 200, 20_000
_WORTH_WAITING = 1e-3  # of a signal's reach


def worst_ends(
    items: Sequence[Bounded], lags: Array, steps: Array, cycle: float = 0.0, like: float = 0.0, until: float = np.inf
) -> Array:
    """Return the worst instants for some signals, from step responses (lags, signals, disturbances).

    They come after the last lag, and by `until`. A sampled loop's differ from the instant `like` by whole `cycle`s.
    A rate limit is taken once not to bind, and once to allow only one step, so the instants are only candidates.
    """
    held = [(item, item.hold, steps[..., i]) for i, item in enumerate(items) if item.hold and item.hold > cycle]
    if not held or len(lags) < 2:
        return np.zeros(0)
    longest = max(hold for _, hold, _ in held)
    unit = common_unit(items, cycle) or np.inf
    span, far = min(unit, _HOLDS * longest), min(unit, (_HOLDS if cycle else _FAR_HOLDS) * longest)
    tables, ends = [], []
    for item, hold, response in held:
        phases = np.append(lags[(lags > 0) & (lags < hold)], hold)
        tables.append((hold, phases, _reaches(item, hold, phases, lags, response)))
        count = min(math.ceil(span / hold - 1e-9), max(_VALUES // len(phases), 1))
        first, best = math.ceil(lags[-1] / hold), phases[np.unique(tables[-1][2].argmax(axis=0))]
        later = np.arange(count, min(math.ceil(far / hold - 1e-9), _VALUES // len(best)))  # nearly equal holds drift
        ends += [np.add.outer((first + x) * hold, y).ravel() for x, y in ((np.arange(count), phases), (later, best))]
    times = np.concatenate(ends)
    times = np.unique(like + np.ceil((times - like) / cycle - 1e-9) * cycle if cycle else times)
    if not len(times := times[times <= until]):
        return times
    parts = [_read(phases, reach, times - hold * np.floor(times / hold - 1e-11)) for hold, phases, reach in tables]
    steps_allowed = [min((item.rate or np.inf) * hold / (item.high - item.low or 1.0), 1) for item, hold, _ in held]
    totals = np.tensordot([np.ones(len(held)), steps_allowed], parts, 1)
    totals[:, times > lags[-1] + longest + span] *= 1 - _WORTH_WAITING
    return np.asarray(times[np.unique(np.argmax(totals, axis=1))])


def with_last_moves(items: Sequence[Bounded], waveform: Waveform, quickest: float) -> Iterator[Waveform]:
    """Yield the history with a full move soon after its end: of each held disturbance, and of all of them.

    A signal that spikes after a move has forgotten it by the end of the hold, so no gradient there shows the spike. The
    move is a reversal, or the return from one.
    """
    slow = [index for index, item in enumerate(items) if (item.hold or 0) > 2 * quickest]
    end = waveform.duration + max((items[index].hold or 0 for index in slow), default=0)
    for moved in [[index] for index in slow] + [slow] * (len(slow) > 1):
        for returning in (False, True):
            channels = [waveform.channel(index) for index in range(len(items))]
            for index in moved:
                channels[index] = _reversed_at_end(items[index], channels[index], returning)
            yield Waveform.stack([channel.until(end) for channel in channels]).merged()


def _reversed_at_end(item: Bounded, channel: Waveform, returning: bool) -> Waveform:
    """Reverse the disturbance when it may next move; or, if `returning`, for its last hold only."""
    hold = item.hold or 0.0
    count = max(math.ceil(channel.duration / hold - 1e-9) - returning, 1)
    stem, most = channel.until(count * hold), (item.rate or np.inf) * hold
    level = stem.end[-1, 0]
    far = np.clip(item.low if 2 * level > item.low + item.high else item.high, level - most, level + most)
    levels = np.append(stem.end, [far, level][: 1 + returning])[:, None]
    return Waveform.steps(np.append(stem.times, (count + np.arange(1, 2 + returning)) * hold), levels)


def _reaches(item: Bounded, hold: float, phases: Array, lags: Array, steps: Array) -> Array:
    """Return the range over which one disturbance drives each signal, at these times after a move.

    Where the lags lie further apart than a hold, it can follow the whole response, whatever its phase.
    """
    quick = lags[1:][np.diff(lags) < hold].max(initial=0)
    count = min(math.ceil(quick / hold) + 1, max(_VALUES // len(phases), 2))
    instants = np.add.outer(np.arange(count) * hold, phases)
    travelled = np.abs(np.diff(steps, axis=0, prepend=steps[:1])).cumsum(axis=0)
    recent = np.abs(np.diff(_read(lags, steps, instants), axis=0, prepend=0.0)).sum(axis=0)
    return np.asarray((recent + travelled[-1] - _read(lags, travelled, instants[-1])) * (item.high - item.low))


def _read(times: Array, values: Array, at: Array) -> Array:
    """Interpolate each column of `values`."""
    return np.stack([np.interp(at, times, column) for column in values.T], axis=-1)
