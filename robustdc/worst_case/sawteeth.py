"""Steady ramps with a jump back. What happens in a band of a rate of change is only touched by a step."""

from __future__ import annotations

import math
from collections.abc import Callable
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


def tuned_sawtooth(found: Incumbents, value: Callable[[Waveform], float], rng: np.random.Generator) -> Waveform | None:
    """Return the sawtooth that raises a `value` of a whole finite run most; None if the run is too short for one."""
    teeth = _Teeth(found)
    if not (shapes := teeth.swept(excitations.corners(found.point.items, rng)[[0, -1]])):
        return None
    return teeth.tuned(*max(shapes, key=lambda tooth: value(teeth.history(*tooth))), value)


def _sweep(found: Incumbents, ends: Array) -> None:
    """Sweep the slope in both directions, and tune the best tooth for each side on which one slope stands out."""
    teeth, before = _Teeth(found), found.deviation

    def reached(waveform: Waveform) -> Array:
        moved = found.run(waveform, ORIGIN).end[:, found.rows] - found.point.nominal[found.rows]
        return np.array([-moved.min(axis=0), moved.max(axis=0)])

    def reached_on(side: Side, waveform: Waveform) -> float:
        return float(reached(waveform)[side])

    shapes = teeth.swept(ends)
    table = np.array([reached(teeth.history(*tooth)) for tooth in shapes])
    for side in found.candidates() if shapes else ():
        own = table[:, side[0], side[1]]
        rivals = max(found.settings.far_from_linear * own[:2].max(), found.settings.promising * before[side])
        if np.isfinite(found.margins[side]) and own.max() > rivals and not found.far_broken(side):
            teeth.tuned(*shapes[own.argmax()], partial(reached_on, side))


class _Teeth:
    """Rows of teeth, each of which runs between a pair of levels.

    A shape is the logarithm of a whole ramp's time, the wait, and the share of the ramp that is skipped. The first
    alone sets the slope, so the other two can be tuned within a narrow band of it.
    """

    def __init__(self, found: Incumbents) -> None:
        self._items, self._until = found.point.items, found.until
        self._length = found.until if np.isfinite(found.until) else excitations.memory(found.point) / 2
        self._shortest = max(2 * found.point.quickest, self._length / _MOST_TEETH)

    def swept(self, ends: Array) -> list[tuple[Array, Array]]:
        """Return pairs and shapes for ever steeper slopes, in both directions."""
        periods = self._length / _RATIO ** np.arange(math.log(max(self._length / self._shortest, 1), _RATIO))
        shapes = (np.array([math.log(0.9 * period), _WAIT, _HEAD_START]) for period in periods)
        return [(pair, shape) for shape in shapes for pair in (ends, ends[::-1])]

    def tuned(self, pair: Array, shape: Array, value: Callable[[Waveform], float]) -> Waveform:
        """Return the history that a simplex search reaches from this shape."""
        top = scipy.optimize.minimize(
            lambda x: -value(self.history(pair, x)),
            shape,
            method="Nelder-Mead",
            bounds=[(math.log(self._shortest), math.log(2 * self._length)), (0.01, 8), (0, 0.9)],
            options={"initial_simplex": shape + 0.1 * np.eye(4, 3, -1), "maxfev": _TUNING_RUNS, "fatol": np.inf},
        )
        return self.history(pair, top.x)

    def history(self, pair: Array, shape: Array) -> Waveform:
        """Return a row of such teeth."""
        first, last = pair
        times = math.exp(shape[0]) * np.cumsum([0, shape[1], 1 - shape[2]])
        starts = np.array([first, first + shape[2] * (last - first)])
        waveform = Waveform(times, starts, pair).repeated(math.ceil(self._length / times[-1]))
        if any(item.hold or item.rate for item in self._items):
            fine = waveform.split(np.linspace(0, waveform.duration, 16 * len(waveform.start)))
            waveform = excitations.admissible_version(self._items, fine)
        return waveform.until(min(waveform.duration, self._until))
