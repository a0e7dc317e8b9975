"""A state that grows in proportion to itself, as a culture does, multiplies the error with which it passed a trough."""

from __future__ import annotations

import numpy as np

from robustdc.errors import SimulationError
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import Run
from robustdc.simulation.waveform import Waveform

#: Below this share of its highest value a state is not resolved, and growth by this factor then shows the error.
_TROUGH, _REGROWTH = 1e-6, 1e4


class UnresolvedError(SimulationError):
    """A run whose error is too large for it to show anything."""


def check_troughs(point: OperatingPoint, run: Run, waveform: Waveform) -> None:
    """Raise `UnresolvedError` if such a state falls below the integrator's accuracy, and then grows far again."""
    states = run.states
    highest = np.maximum.accumulate(np.abs(np.vstack([point.state, states])), axis=0)[:-1]
    lost = np.maximum.accumulate(states * np.sign(point.state) < _TROUGH * highest, axis=0) & (point.state != 0)
    for index in np.flatnonzero(lost[-1]):
        after, small = lost[:, index], _TROUGH * point.state[index]
        levels, own = waveform.on(run.times).end[after], np.arange(len(point.state)) == index
        lengths, last = np.diff(run.times)[after], point.loop.flow(states[-1] * ~own, levels[-1], point.parameters)
        if not abs(last[index]) * lengths[-1] < abs(small):  # something else feeds it
            continue
        inflows, rates = (
            point.loop.flow.many(np.where(own, value, states[after]), levels, point.parameters)[:, index]
            for value in (0.0, small)
        )
        logs = np.cumsum(np.append(0, lengths * (rates - inflows) / small))
        if lengths @ np.abs(inflows) < abs(small) and (logs - np.minimum.accumulate(logs)).max() > np.log(_REGROWTH):
            raise UnresolvedError(
                f'"{point.loop.equations.states.labels[index]}" falls by over six decades and grows again, which '
                "multiplies the integrator's error. Make its logarithm the state."
            )
