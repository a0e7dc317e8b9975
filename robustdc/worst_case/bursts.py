"""Bursts of a fast cycle, timed for a slow loop that rings or has integral action.

To such a loop the cycle is one more input, which is on or off. Its periodic steady state shows nothing of the
overshoot that switching it can cause.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from robustdc._values import Array
from robustdc.simulation.extremes import Side
from robustdc.simulation.runs import ROUGH, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.incumbents import Incumbents

ORIGIN = "bursts of a cycle"
_NEGLIGIBLE = 1e-4  # of all that the bursts promise


class Bursts:
    """Histories of `count` periods. In each, the disturbances follow the `cycle` or rest at its mean."""

    def __init__(self, found: Incumbents, cycle: Waveform, count: int) -> None:
        self._found, self._cycle, self._count = found, cycle, count
        self._mean = cycle.lengths @ (cycle.start + cycle.end) / (2 * cycle.duration)

    def run(self, side: Side, to_beat: float) -> None:
        """Run one side's critical profile of that input, if it promises more than the cycle does when it is kept up."""
        found = self._found
        rises = found.aim(side)[1] * self._rises[::-1, side[1]]
        promise = np.maximum(rises, 0)
        if promise.sum() > found.settings.beaten * max(found.deviation[side], to_beat, rises.sum()):
            on = (rises > 0)[promise.cumsum() > _NEGLIGIBLE * promise.sum()]
            found.run(self._history(np.append(on, on[-1])), ORIGIN)

    @cached_property
    def _rises(self) -> Array:
        """What each period adds to the signals, once the cycle is switched on."""
        found, instants = self._found, self._cycle.duration * np.arange(self._count + 1)
        found.tried[ORIGIN] += 1
        run = simulate(found.point, self._history(np.ones(self._count, dtype=bool)).split(instants), ROUGH)
        ends = run.end[run.times[1:].searchsorted(instants[1:] * (1 - 1e-12)).clip(max=len(run.end) - 1)]
        return np.diff(np.vstack([found.point.nominal, ends])[:, found.rows], axis=0)

    def _history(self, on: Array) -> Waveform:
        levels = np.where(on[:, None, None], self._cycle.end, self._mean).reshape(-1, len(self._mean))
        return excitations.history(self._found.point.items, np.tile(self._cycle.lengths, len(on)), levels)
