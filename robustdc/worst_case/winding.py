"""Swings that wind an integrator further each time: the disturbances reverse whenever it turns.

Past a clip, that can pump a loop through a long stretch of almost no gain, which no regular wave and no ascent crosses.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from robustdc._values import Array
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import ROUGH, DivergenceError, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.settings import settings_for

#: The most integrators that get swings; the most that a dear loop may have to get any; and pairs of corners.
_MOST, _FEW, _PAIRS = 8, 3, 2
_MOST_SWINGS, _LOOKS = 400, 48
_SETTLED = 2e-4  # of a swing, from one cycle to the next
_LONGEST = 30  # a dwell, in units of the loop's memory


def winding_waves(point: OperatingPoint, rng: np.random.Generator) -> Iterator[Waveform]:
    """Yield such swings between opposite corners, for the states that integrate others and not a disturbance."""
    n, ends = len(point.state), excitations.corners(point.items, rng)
    slopes = point.loop.flow.linearise(point.state, point.disturbances, point.parameters, point.sizes)[1]
    integrators = np.flatnonzero((np.diag(slopes) == 0) & ~slopes[:, n:].any(axis=1))[::-1].tolist()
    for index in integrators[: _MOST * (len(integrators) <= _FEW or not settings_for(point.loop).economises)]:
        for pair in zip(ends[: min(len(ends) // 2, _PAIRS)], ends[::-1], strict=False):
            for levels in (np.array(pair), np.array(pair[::-1])):
                dwells, settled = _dwells(point, levels, index)
                if len(dwells) > 2:
                    yield excitations.history(point.items, dwells, levels[np.arange(len(dwells)) % 2])
                if settled:  # otherwise the side on which the swings end depends on the one on which they begin
                    break


def _dwells(point: OperatingPoint, pair: Array, index: int) -> tuple[Array, bool]:
    """Return for how long to hold two levels in turn, until the state ceases to turn; and whether it settled first."""
    memory, state, dwells, tops = excitations.memory(point), point.state, list[float](), list[float]()
    direction, window = 0.0, memory / 2
    while len(dwells) < _MOST_SWINGS and window < _LONGEST * memory:
        stride = admissible.in_step(window / _LOOKS, point.loop.cycle)
        times, level = stride * np.arange(_LOOKS + 1), pair[len(dwells) % 2][None]
        try:
            run = simulate(point, Waveform.steps(times, level.repeat(_LOOKS, axis=0)), ROUGH, state)
        except DivergenceError:  # the search meets the same divergence, and reports it
            break
        states = np.vstack([state, run.states[np.searchsorted(run.times, times[1:] - 1e-6 * stride) - 1]])
        moves = np.diff(states[:, index])
        direction = direction or float(np.sign(moves[np.abs(moves).argmax()]))
        onward = (-1) ** len(dwells) * direction * moves
        if not len(turns := np.flatnonzero((onward[:-1] > 0) & (onward[1:] <= 0))):
            if not dwells:  # it does not overshoot
                return np.array(dwells), True
            window *= 4
            continue
        before, after = onward[turns[0] : turns[0] + 2]
        dwell = stride * (turns[0] + 0.5 + before / (before - after))
        dwell = max(round(dwell / point.loop.cycle), 1) * point.loop.cycle if point.loop.cycle else dwell
        state = simulate(point, Waveform.steps(np.array([0, dwell]), level), ROUGH, state).states[-1]
        dwells.append(dwell)
        tops.append(state[index])
        if len(tops) > 4 and abs(tops[-1] - tops[-3]) < _SETTLED * abs(tops[-1] - tops[-2]):
            return np.array([*dwells, min(window, memory)]), True
        window = 2 * max(dwells[-2:])
    return np.array([*dwells, min(window, memory)]), False
