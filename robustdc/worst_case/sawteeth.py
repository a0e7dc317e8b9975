"""Steady ramps with a jump back. What happens in a band of a rate of change is only touched by a step."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.simulation.extremes import Side
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.incumbents import Incumbents

ORIGIN = "sawtooth"
_MOST_TEETH, _RATIO = 60, 1.5  # in one history; of two periods
#: After the jump, a tooth waits for this share of the time of a whole ramp, and then skips this share of it.
_WAIT, _HEAD_START = 0.22, 0.1
_TUNING_RUNS, _FEW = 70, 3  # for a tooth; disturbances


def run_sawteeth(found: Incumbents, rng: np.random.Generator) -> None:
    """Ramp the disturbances together; and each alone, with the others as in the nearest limit's worst history."""
    ends, count = excitations.corners(found.point.items, rng)[[0, -1]], len(found.point.items)
    _sweep(found, ends)
    side, worst = max(found.candidates().items(), key=lambda x: x[1].deviation / (found.margins[x[0]] or np.inf))
    for moving in np.eye(count, dtype=bool) if 1 < count <= _FEW and np.isfinite(found.margins[side]) else ():
        late = worst.waveform.between(0.8 * worst.waveform.duration, worst.waveform.duration)
        _sweep(found, np.where(moving, ends, np.clip(late.lengths @ late.end / late.duration, *np.sort(ends, axis=0))))


def _sweep(found: Incumbents, ends: Array) -> None:
    """Sweep the slope in both directions, and tune the best tooth for each side on which one slope stands out."""
    point, before = found.point, found.deviation
    length = found.until if np.isfinite(found.until) else excitations.memory(point) / 2
    shortest = max(2 * point.quickest, length / _MOST_TEETH)
    periods = length / _RATIO ** np.arange(math.log(max(length / shortest, 1), _RATIO))
    teeth = [(pair, np.array([math.log(0.9 * x), _WAIT, _HEAD_START])) for x in periods for pair in (ends, ends[::-1])]

    def shortfall(side: Side, pair: Array, shape: Array) -> float:
        return -float(_reached(found, pair, shape, length)[side])

    reached = np.array([_reached(found, pair, shape, length) for pair, shape in teeth])
    for side in found.candidates() if teeth else ():
        own = reached[:, side[0], side[1]]
        rivals = max(found.settings.far_from_linear * own[:2].max(), found.settings.promising * before[side])
        if np.isfinite(found.margins[side]) and own.max() > rivals and not found.far_broken(side):
            pair, shape = teeth[own.argmax()]
            scipy.optimize.minimize(
                partial(shortfall, side, pair),
                shape,
                method="Nelder-Mead",
                bounds=[(math.log(shortest), math.log(2 * length)), (0.01, 8), (0, 0.9)],
                options={"initial_simplex": shape + 0.1 * np.eye(4, 3, -1), "maxfev": _TUNING_RUNS, "fatol": np.inf},
            )


def _reached(found: Incumbents, pair: Array, shape: Array, length: float) -> Array:
    """Run teeth of a shape: the logarithm of a whole ramp's time, the wait, and the share of the ramp that is skipped.

    The first alone sets the slope, so the other two can be tuned within a narrow band of it.
    """
    (first, last), items = pair, found.point.items
    times = math.exp(shape[0]) * np.cumsum([0, shape[1], 1 - shape[2]])
    starts = np.array([first, first + shape[2] * (last - first)])
    waveform = Waveform(times, starts, pair).repeated(math.ceil(length / times[-1]))
    if any(item.hold or item.rate for item in items):
        fine = waveform.split(np.linspace(0, waveform.duration, 16 * len(waveform.start)))
        waveform = excitations.admissible_version(items, fine)
    run = found.run(waveform.until(min(waveform.duration, found.until)), ORIGIN)
    moved = run.end[:, found.rows] - found.point.nominal[found.rows]
    return np.array([-moved.min(axis=0), moved.max(axis=0)])
