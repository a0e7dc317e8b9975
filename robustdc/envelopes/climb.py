"""Improve a disturbance history on the nonlinear plant by following the adjoint gradient."""

from __future__ import annotations

import numpy as np

from robustdc._values import Array
from robustdc.envelopes import admissible
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergedError, gradient, simulate
from robustdc.simulation.waveform import Waveform, distinct

_GAIN = 3e-5  # a step that promises less than this share of the deviation is not worth a run
_SHORTENINGS = 5


class BreakdownError(DivergedError):
    """An admissible history under which the simulation breaks down."""

    def __init__(self, error: DivergedError, waveform: Waveform) -> None:
        super().__init__(str(error), error.partial)
        self.waveform = waveform


def final_deviation(point: OperatingPoint, waveform: Waveform, row: int, sign: float) -> float:
    """Return how far signal `row` has moved in the direction `sign` at the end of the history."""
    try:
        return float(sign * (simulate(point, waveform).end[-1, row] - point.nominal[row]))
    except DivergedError as error:
        raise BreakdownError(error, waveform) from None


def climb(
    point: OperatingPoint, waveform: Waveform, row: int, sign: float, steps: int, rival: float = 0.0
) -> tuple[Waveform, float]:
    """Return a history that moves the signal further at its end, with that deviation.

    This is the conditional-gradient method: each step heads for the admissible history that is best for the present
    gradient. The admissible set is convex, so a shortened step stays in it, and finds optima inside the range.
    The climb is given up once its pace cannot bring it to the deviation `rival` that another history has reached.
    """
    items, value = list(point.loop.problem.disturbances.values()), final_deviation(point, waveform, row, sign)
    lags = point.linear.lags
    grid = admissible.with_holds(np.append(0, waveform.duration - lags[lags < waveform.duration][::-1]), items)
    for step in range(steps):
        current = waveform.split(grid)
        try:
            weights = sign * gradient(point, current, row)
        except DivergedError as error:
            raise BreakdownError(error, waveform) from None
        times, weights = _with_crossings(current.times, weights, [item.hold is None for item in items])
        target = Waveform.stack([admissible.extreme(item, times, w) for item, w in zip(items, weights.T, strict=True)])
        current = current.on(times)
        promise = float((weights * (target.start + target.end - current.start - current.end)).sum() / 2)
        if not promise > _GAIN * abs(value):
            break
        share = 1.0
        for _ in range(_SHORTENINGS):
            trial = (target if share == 1 else current.towards(target, share)).merged()
            gain = final_deviation(point, trial, row, sign) - value
            if gain > 0 or promise * share < 10 * _GAIN * abs(value):
                break
            share *= max(0.1, promise * share / (2 * (promise * share - gain)))  # the top of the fitted parabola
        if gain > 0:
            waveform, value = trial, value + gain
        if gain <= _GAIN * abs(value) or (step >= 2 and value + gain * (steps - step) / 2 < rival):
            break
    return waveform, value


def _with_crossings(times: Array, weights: Array, free: list[bool]) -> tuple[Array, Array]:
    """Split cells where the gradient of a free disturbance changes sign, and share out their weights."""
    finer = distinct(np.append(times, admissible.crossings(times, weights[:, free])))
    middles, centres = (times[:-1] + times[1:]) / 2, (finer[:-1] + finer[1:]) / 2
    parent = np.searchsorted(times, centres) - 1
    density = weights / np.diff(times)[:, None]
    shared = density[parent]
    for channel in np.flatnonzero(free):
        shared[:, channel] = np.interp(centres, middles, density[:, channel])
    return finer, shared * np.diff(finer)[:, None]
