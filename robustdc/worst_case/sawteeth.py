"""Steady ramps with a jump back. What happens in a band of a rate of change is only touched by a step."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.evaluation.margins import RESOLUTION
from robustdc.simulation.extremes import Side
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.incumbents import Incumbents

ORIGIN = "sawtooth"
_MOST_TEETH, _RATIO = 60, 1.5  # in one history; of two periods
#: After the jump, a tooth waits for this share of the time of a whole ramp, and then skips this share of it.
_WAIT, _HEAD_START = 0.22, 0.1
_TUNING_RUNS, _FEW = 70, 3  # for a tooth; disturbances
_TUNINGS = 6  # the most simplex searches in a row
_REDRAWINGS = 4  # the most runs of random changes, in units of those without a gain that end them


def run_sawteeth(found: Incumbents, rng: np.random.Generator) -> None:
    """Ramp the disturbances together; and each alone, with the others as in the nearest limit's worst history."""
    ends, count = excitations.corners(found.point.items, rng)[[0, -1]], len(found.point.items)
    _sweep(found, ends)
    side, worst = max(found.candidates().items(), key=lambda x: x[1].deviation / (found.margins[x[0]] or np.inf))
    for moving in np.eye(count, dtype=bool) if 1 < count <= _FEW and np.isfinite(found.margins[side]) else ():
        late = worst.waveform.between(0.8 * worst.waveform.duration, worst.waveform.duration)
        _sweep(found, np.where(moving, ends, np.clip(late.lengths @ late.end / late.duration, *np.sort(ends, axis=0))))


def tuned_sawtooth(found: Incumbents, value: Callable[[Waveform], float], rng: np.random.Generator) -> Waveform | None:
    """Return the teeth that raise a `value` of a whole finite run most; None if the run is too short for one."""
    teeth = _Teeth(found)
    if not (shapes := teeth.swept(excitations.corners(found.point.items, rng)[[0, -1]])):
        return None
    pair, shape = max(shapes, key=lambda tooth: value(teeth.history(*tooth)))
    return teeth.redrawn(_tooth(pair, teeth.tuned(pair, shape, value)), value, rng)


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
        self._patience = 2 * found.settings.quiet_mutations
        self._shortest = max(2 * found.point.quickest, self._length / _MOST_TEETH)

    def swept(self, ends: Array) -> list[tuple[Array, Array]]:
        """Return pairs and shapes for ever steeper slopes, in both directions."""
        periods = self._length / _RATIO ** np.arange(math.log(max(self._length / self._shortest, 1), _RATIO))
        shapes = (np.array([math.log(0.9 * period), _WAIT, _HEAD_START]) for period in periods)
        return [(pair, shape) for shape in shapes for pair in (ends, ends[::-1])]

    def tuned(self, pair: Array, shape: Array, value: Callable[[Waveform], float]) -> Array:
        """Return the shape that a simplex search reaches from this one. It starts afresh for as long as it gains."""
        bounds = np.array([(math.log(self._shortest), math.log(2 * self._length)), (0.01, 8), (0, 0.9)])
        highest = value(self.history(pair, shape := shape.clip(*bounds.T)))
        for _ in range(_TUNINGS):
            top = scipy.optimize.minimize(
                lambda x: -value(self.history(pair, x)),
                shape,
                method="Nelder-Mead",
                bounds=bounds,
                options={"initial_simplex": shape + 0.1 * np.eye(4, 3, -1), "maxfev": _TUNING_RUNS, "fatol": np.inf},
            )
            gain, highest, shape = -top.fun - highest, -top.fun, top.x
            if gain <= RESOLUTION * abs(highest):
                break
        return shape

    def redrawn(self, tooth: Waveform, value: Callable[[Waveform], float], rng: np.random.Generator) -> Waveform:
        """Return the row that random changes reach, to the phase and to the times and levels of three free ramps.

        A history that rides along a threshold needs a kick to get there, which a plain tooth lacks.
        """
        tooth = tooth.split(tooth.times[1:2] + tooth.lengths[1] / 10)
        low, high = np.array([(item.low, item.high) for item in self._items]).T
        times, levels, phase = np.log(tooth.lengths), np.array([tooth.start, tooth.end]), 0.0
        highest = mark = value(best := self._row(tooth))
        quiet = 0
        for _ in range(_REDRAWINGS * self._patience):
            size = 10 ** rng.uniform(-2.2, 0)
            longer, higher, later = (
                size * rng.normal(size=x) * (rng.random(x) < 0.25) for x in (times.shape, levels.shape, ())
            )
            trial = times + longer, (levels + higher * (high - low) / 2).clip(low, high), float(phase + later) % 1
            tooth = Waveform(np.append(0, np.exp(trial[0]).cumsum()), *trial[1])
            allowed = self._shortest / 2 < tooth.duration < 20 * self._length and np.ptp(trial[0]) < 10
            if allowed and (reached := value(row := self._row(tooth, trial[2]))) >= highest:
                (times, levels, phase), highest, best = trial, reached, row
            quiet, mark = (0, highest) if highest > mark + RESOLUTION / 2 * abs(mark) else (quiet + 1, mark)
            if quiet == self._patience:
                break
        return best

    def history(self, pair: Array, shape: Array) -> Waveform:
        """Return a row of such teeth."""
        return self._row(_tooth(pair, shape))

    def _row(self, tooth: Waveform, phase: float = 0.0) -> Waveform:
        waveform = tooth.repeated(math.ceil(self._length / tooth.duration + phase))
        waveform = waveform.between(phase * tooth.duration, waveform.duration) if phase else waveform
        if any(item.hold or item.rate for item in self._items):
            fine = waveform.split(np.linspace(0, waveform.duration, 16 * len(waveform.start)))
            waveform = excitations.admissible_version(self._items, fine)
        return waveform.until(min(waveform.duration, self._until))


def _tooth(pair: Array, shape: Array) -> Waveform:
    first, last = pair
    times = math.exp(shape[0]) * np.cumsum([0, shape[1], 1 - shape[2]])
    return Waveform(times, np.array([first, first + shape[2] * (last - first)]), pair)
