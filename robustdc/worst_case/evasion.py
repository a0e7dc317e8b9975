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
from robustdc.simulation.extremes import Side
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform, distinct
from robustdc.worst_case import excitations
from robustdc.worst_case.incumbents import Incumbents

ORIGIN = "history that evades a trip"
_RATIO, _MOST, _HALVINGS = 2.0, 12, 7
_DIPS = np.geomspace(0.005, 0.8, 7)  # shares of the shortest sampling period
#: Takes how long the evasion lasts. Returns the history, and the point whose disturbances an ascent has to keep to.
_Family = Callable[[float], tuple[Waveform, OperatingPoint]]


def evade(found: Incumbents, side: Side, profile: Waveform) -> None:
    """Follow a side's critical profile ever more slowly, and with ever longer dips before the samples."""
    point = found.point
    shortest, longest = point.quickest / 2, excitations.memory(point) / 2
    count = int(np.clip(np.log(longest / shortest) / np.log(_RATIO), 2, _MOST))
    _sweep(found, side, partial(_slowed, point, profile), np.geomspace(shortest, longest, count))
    periods = set(point.loop.periods)
    if periods and sum(2 * profile.duration / x for x in periods) < found.settings.longest_ascent:
        _sweep(found, side, partial(_dipped, point, profile), min(periods) * _DIPS)


def _slowed(point: OperatingPoint, profile: Waveform, time: float) -> tuple[Waveform, OperatingPoint]:
    """Each disturbance takes at least this long to cross its range."""
    other = point.moved_to(point.state, point.disturbances)
    other.items = [
        dataclasses.replace(x, rate=min(x.rate or np.inf, (x.high - x.low or 1.0) / time)) for x in point.items
    ]
    return excitations.admissible_version(other.items, profile.until(profile.duration + 2 * time)), other


def _dipped(point: OperatingPoint, profile: Waveform, time: float) -> tuple[Waveform, OperatingPoint]:
    """Each disturbance goes to its other end for this long before each sample, and returns just after it."""
    samples = distinct(np.concatenate([np.arange(x, profile.duration, x) for x in set(point.loop.periods)]))
    begins, ends = samples - time, samples + 1e-3 * time
    cells = profile.split(np.append(begins, ends))
    middles = (cells.times[:-1] + cells.times[1:]) / 2
    aside = (begins.searchsorted(middles) > ends.searchsorted(middles))[:, None]
    levels = np.where(aside, excitations.mirrored(point.items, cells).end, cells.end)
    return excitations.history(point.items, cells.lengths, levels), point


def _sweep(found: Incumbents, side: Side, family: _Family, times: Array) -> None:
    """If evading for longer gains anywhere, bisect for the briefest evasion that does, and ascend from there."""

    def tried(time: float) -> Incumbents:
        waveform, point = family(time)
        own = Incumbents(point, found.rows, found.margins, exact=found.exact)
        own.run(waveform, ORIGIN)
        found.tried[ORIGIN] += 1
        return own

    sweep = [tried(time) for time in times.tolist()]
    reached = np.array([x.deviation[side] for x in sweep])
    gains = np.flatnonzero(reached[1:] > found.settings.beaten * reached[:-1])
    if not len(gains):
        return
    index = gains[reached[1:][gains].argmax()]
    (brief, long), best = times[index : index + 2].tolist(), sweep[index + 1]
    for _ in range(_HALVINGS):
        middle = tried(time := (brief * long) ** 0.5)
        better = middle.deviation[side] > best.deviation[side]
        brief, long, best = (brief, time, middle) if better else (time, long, best)
    if best.deviation[side] > found.settings.promising * found.deviation[side]:
        best.refine(side, ascending=True)
        found.keep(side, dataclasses.replace(best.ranked(side)[0], origin=ORIGIN))
