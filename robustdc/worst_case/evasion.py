"""Histories that evade a loop's own protection: by moving gently, or by stepping aside when it is sampled.

A rate alarm or a trip spares the limit under every history that sets it off. No gradient leads from those to the
history that stays just short of it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from robustdc._values import Array
from robustdc.model.disturbances import Bounded
from robustdc.simulation.extremes import HIGH, Side
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError
from robustdc.simulation.waveform import Waveform, distinct
from robustdc.worst_case import excitations
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.thresholds import hidden_signals

ORIGIN = "history that evades a trip"
_RATIO, _MOST, _HALVINGS = 2.0, 12, 7
_FEW, _PIPES = 6, 3  # disturbances, of which each is also slowed alone; dead times
_JUMPS, _JUMP_HALVINGS = (0.01, 0.6), 6  # shares of a move
_HELD_BACK, _UNDER = 0.1, 1e-3  # of a range; of the way to a threshold
_SLOWEST, _MOST_SAMPLES = 16, 2000  # in the longest ramp: the loop's memories, and samples
_DIPS = np.geomspace(0.005, 0.8, 7)  # shares of the shortest sampling period
#: Takes how long the evasion lasts. Returns the history, and the point whose disturbances an ascent has to keep to.
_Family = Callable[[float], tuple[Waveform, OperatingPoint]]


def evade(found: Incumbents, side: Side, profile: Waveform) -> None:
    """Follow a profile ever more slowly, in all disturbances and in each, and with ever longer dips before samples."""
    point, channels = found.point, len(found.point.items)
    # An alarm may allow only a ramp that outlasts the loop's memory.
    shortest, memory = point.quickest / 2, found.until if np.isfinite(found.until) else excitations.memory(point)
    affordable = _MOST_SAMPLES * min(point.loop.periods, default=np.inf)
    longest = max(min(_SLOWEST * memory, affordable), memory / 2)
    times = np.geomspace(shortest, longest, int(np.clip(np.log(longest / shortest) / np.log(_RATIO), 2, _MOST)))
    singles = np.eye(channels, dtype=bool)[: channels * (1 < channels <= _FEW)]
    for slow in (np.ones(channels, dtype=bool), *singles):
        plain = _sweep(found, side, partial(_slowed, point, profile, slow, 0.0), times)
        # A rate that is read through a lag allows a jump before the ramp. Bisect for the largest that does no harm.
        small, large = _JUMPS
        for _ in range(_JUMP_HALVINGS if plain else 0):
            head = (small * large) ** 0.5
            reached = _sweep(found, side, partial(_slowed, point, profile, slow, head), times)
            small, large = (head, large) if reached > found.settings.contender * plain else (small, head)
    evade_samplers(found, side, profile)
    for slow in singles if point.loop.periods and point.loop.problem.plant.period is None else ():
        # One disturbance may have a rate alarm, and another a sampled trip.
        ramps, other = _slowed(point, profile, slow, 0.0, memory / 8)
        evade_samplers(found, side, ramps.until(min(ramps.duration, found.until)), other, ~slow)


def evade_samplers(
    found: Incumbents, side: Side, profile: Waveform, point: OperatingPoint | None = None, dipping: Array | bool = True
) -> None:
    """Follow a profile with ever longer dips before samples. In exact runs they come each true dead time earlier.

    Only the `dipping` disturbances dip, and an ascent keeps to those of `point`.
    """
    point, periods = point or found.point, set(found.point.loop.periods)
    if periods and sum(2 * profile.duration / x for x in periods) < found.settings.longest_ascent:
        for lead in np.unique(point.delay_loop.times)[:_PIPES].tolist() if found.exact else [0.0]:
            _sweep(found, side, partial(_dipped, point, profile, dipping, lead), min(periods) * _DIPS)


def is_held_back(found: Incumbents, side: Side, linear: float) -> bool:
    """Say whether thresholds may be why a side stays further from its limit than the deviation `linear`."""
    bar = max(found.settings.beaten * found.deviation[side], found.settings.tight * found.margins[side])
    return bool(found.point.loop.kinks.arguments and found.is_open(side) and linear > bar)


def evade_on_the_way_to_corners(found: Incumbents) -> None:
    """Evade with the swings between corners that do more as slow ramps than as steps. A square has no slope at rest."""
    point, every = found.point, np.ones(len(found.point.items), dtype=bool)
    gains: dict[Side, tuple[float, Waveform]] = {}
    for swing in excitations.long_steps(point, np.random.default_rng(0)):
        reached = []
        for waveform in (swing, _slowed(point, swing, every, 0.0, swing.duration / 4)[0]):
            (own := Incumbents(point, found.rows, found.margins)).run(waveform, ORIGIN)
            reached.append(own.deviation)
        for side in found.candidates():
            beats = reached[1][side] > found.settings.far_from_linear * max(reached[0][side], found.deviation[side])
            if beats and found.is_open(side):
                gains[side] = max(gains.get(side, (0.0, swing)), (reached[1][side], swing), key=lambda x: x[0])
    for side, (_, swing) in gains.items():
        evade(found, side, swing)


def quickest_quiet_ramp(hidden: Incumbents, first: Waveform, corner: Array) -> Waveform | None:
    """Return a finite run that goes on from `first` to a corner, as fast as it can with fewer thresholds than a step.

    `hidden` has the thresholds' signals. None if a slow ramp passes them all too.
    """
    point, rest = hidden.point, hidden.until - first.duration

    def ramp(time: float) -> Waveform:
        items = [_no_faster(item, time) for item in point.items]
        return excitations.followed_by(items, first, np.array([rest]), corner[None]).until(hidden.until)

    def passed(time: float) -> Array:
        (own := Incumbents(point, hidden.rows, hidden.margins)).run(ramp(time), ORIGIN)
        return np.asarray(own.deviation[HIGH] > 1)

    brief, long = min(point.quickest / 2, rest / 4), rest / 2
    if not (evaded := passed(brief) & ~passed(long)).any():
        return None
    for _ in range(_HALVINGS + 2):
        time = (brief * long) ** 0.5
        brief, long = (time, long) if passed(time)[evaded].any() else (brief, time)
    return ramp(long)


def held_under_threshold(hidden: Incumbents, row: int, passing: Waveform) -> Waveform | None:
    """Return a finite run that follows `passing` nearly to a threshold, and then the level that stays under it."""
    point = hidden.point

    def under(waveform: Waveform, share: float) -> bool:
        (own := Incumbents(point, hidden.rows, hidden.margins)).run(waveform, ORIGIN)
        return bool(own.deviation[HIGH, row] < share)

    def most(allowed: Callable[[float], bool]) -> float:
        low, high = 0.0, 1.0
        for _ in range(2 * _HALVINGS):
            low, high = (middle, high) if allowed(middle := (low + high) / 2) else (low, middle)
        return low

    if not (share := most(lambda x: under(passing.until(x * passing.duration), 1 - 2 * _UNDER))):
        return None
    first = passing.until(share * passing.duration)

    def held(strength: float) -> Waveform:
        level = point.disturbances + strength * (first.end[-1:] - point.disturbances)
        return excitations.followed_by(point.items, first, np.array([hidden.until]), level).until(hidden.until)

    return held(most(lambda x: under(held(x), 1 - _UNDER)))


def worth_evading_with(found: Incumbents, waveform: Waveform) -> Waveform | None:
    """Return a worst history made bold if it keeps away from the ends, itself if it passes a threshold, or None."""
    passing = not found.settings.economises and _passes_a_threshold(found, waveform)
    return _unrestrained(found.point, waveform) or (waveform if passing else None)


def _passes_a_threshold(found: Incumbents, waveform: Waveform) -> bool:
    """Say whether a history takes the states past a kink. A long one is too dear to evade with."""
    if found.is_long(waveform) or not (signals := hidden_signals(found)):
        return False
    try:
        signals[0].run(waveform, ORIGIN)
    except DivergenceError:  # of an argument's own expression
        return True
    return bool((signals[0].deviation[HIGH] > 1)[~signals[1]].any())


def _unrestrained(point: OperatingPoint, waveform: Waveform) -> Waveform | None:
    """Return a history with each move taken to the end of its range; None if that is what it does anyway."""
    low, high = np.array([(item.low, item.high) for item in point.items]).T
    raised = waveform.end >= np.maximum(point.disturbances, low + 1e-9 * (high - low))
    levels = np.asarray(np.where(raised, high, low))
    restraint = waveform.lengths @ np.abs(levels - waveform.end)
    held_back = (restraint > _HELD_BACK * waveform.duration * (high - low)).any()
    return excitations.history(point.items, waveform.lengths, levels) if held_back else None


def _slowed(
    point: OperatingPoint, profile: Waveform, slow: Array, head: float, time: float
) -> tuple[Waveform, OperatingPoint]:
    """Each of the `slow` disturbances takes at least this long to cross its range, but for the share `head`."""
    other, longer = point.moved_to(point.state, point.disturbances), profile.until(profile.duration + 2 * time)
    other.items = [_no_faster(x, time) if slowed else x for x, slowed in zip(point.items, slow, strict=True)]
    ramps = excitations.admissible_version(other.items, longer)
    return (ramps.towards(longer, head), point) if head else (ramps, other)


def _no_faster(item: Bounded, time: float) -> Bounded:
    return dataclasses.replace(item, rate=min(item.rate or np.inf, (item.high - item.low or 1.0) / time))


def _dipped(
    point: OperatingPoint, profile: Waveform, dipping: Array | bool, lead: float, time: float
) -> tuple[Waveform, OperatingPoint]:
    """Each that is `dipping` is at its other end for this long, until just after the time `lead` before each sample."""
    samples = distinct(np.concatenate([np.arange(x - lead % x, profile.duration, x) for x in set(point.loop.periods)]))
    begins, ends = samples - time, samples + 1e-3 * time
    cells = profile.split(np.append(begins, ends))
    middles = (cells.times[:-1] + cells.times[1:]) / 2
    aside = (begins.searchsorted(middles) > ends.searchsorted(middles))[:, None]
    levels = np.where(aside & dipping, excitations.mirrored(point.items, cells).end, cells.end)
    return excitations.history(point.items, cells.lengths, levels), point


def _sweep(found: Incumbents, side: Side, family: _Family, times: Array) -> float:
    """If evading for longer gains anywhere, bisect for the briefest evasion that does, and ascend from there.

    Returns the deviation that this reaches, or zero if there is no gain.
    """

    def tried(time: float) -> Incumbents:
        waveform, point = family(time)
        own = Incumbents(point, found.rows, found.margins, exact=found.exact, until=found.until)
        own.run(waveform.until(min(waveform.duration, found.until)), ORIGIN)
        found.tried[ORIGIN] += 1
        return own

    sweep = [tried(time) for time in times.tolist()]
    reached = np.array([x.deviation[side] for x in sweep])
    gains = np.flatnonzero(reached[1:] > found.settings.beaten * reached[:-1])
    if not len(gains):
        return 0.0
    index = gains[reached[1:][gains].argmax()]
    (brief, long), best = times[index : index + 2].tolist(), sweep[index + 1]
    for _ in range(_HALVINGS):
        middle = tried(time := (brief * long) ** 0.5)
        better = middle.deviation[side] > best.deviation[side]
        brief, long, best = (brief, time, middle) if better else (time, long, best)
    if best.deviation[side] > found.settings.promising * found.deviation[side]:
        if not found.exact:  # an ascent would run the approximation
            best.refine(side, ascending=True)
        found.keep(side, dataclasses.replace(best.ranked(side)[0], origin=ORIGIN))
        return float(best.deviation[side])
    return 0.0
