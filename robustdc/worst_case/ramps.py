"""Histories that move more gently than they may, for a loop that sudden moves set off to protect itself.

A rate alarm, or a relief that only a surge lifts, spares the limit under every history that jumps. No gradient leads
from those to the history that stays just short of it.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from robustdc.simulation.extremes import Side
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.incumbents import Incumbents

ORIGIN = "history with gentle ramps"
_RATIO, _MOST, _HALVINGS = 2.0, 12, 7


def try_ramps(found: Incumbents, side: Side, profile: Waveform) -> None:
    """Follow a side's critical profile ever more slowly. If that gains, ascend at the fastest rate that still does."""
    point = found.point
    longest = excitations.memory(point) / 2

    def slowed(time: float) -> Incumbents:
        """Return what the profile does if each disturbance takes at least this long to cross its range."""
        other = point.moved_to(point.state, point.disturbances)
        other.items = [
            dataclasses.replace(x, rate=min(x.rate or np.inf, (x.high - x.low or 1.0) / time)) for x in point.items
        ]
        own = Incumbents(other, found.rows, found.margins, exact=found.exact)
        own.run(excitations.admissible_version(other.items, profile.until(profile.duration + 2 * time)), ORIGIN)
        found.tried[ORIGIN] += 1
        return own

    count = int(np.clip(np.log(2 * longest / point.quickest) / np.log(_RATIO), 2, _MOST))
    times = np.geomspace(point.quickest / 2, longest, count).tolist()
    sweep = [slowed(time) for time in times]
    reached = np.array([x.deviation[side] for x in sweep])
    gains = np.flatnonzero(reached[1:] > found.settings.beaten * reached[:-1])
    if not len(gains):
        return
    index = gains[reached[1:][gains].argmax()]
    fast, slow, best = times[index], times[index + 1], sweep[index + 1]
    for _ in range(_HALVINGS):
        middle = slowed(time := (fast * slow) ** 0.5)
        fast, slow, best = (fast, time, middle) if middle.deviation[side] > best.deviation[side] else (time, slow, best)
    if best.deviation[side] > found.settings.promising * found.deviation[side]:
        best.refine(side, ascending=True)
        found.keep(side, dataclasses.replace(best.ranked(side)[0], origin=ORIGIN))
