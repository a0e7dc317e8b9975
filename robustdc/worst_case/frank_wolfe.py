"""Local ascent: improve a disturbance history on the nonlinear plant by following the adjoint gradient."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from robustdc._values import Array
from robustdc.model.disturbances import Bounded
from robustdc.model.problem import structure_of
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import ROUGH, simulate
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.waveform import Waveform, distinct
from robustdc.worst_case import admissible
from robustdc.worst_case.ridges import Attempt, Tried, along_ridge
from robustdc.worst_case.settings import settings_for

#: A dwell between two full switches is seen in at least this many cells, whatever the linearisation suggests.
_CELLS = 8
_PATIENCE = 6  # the steps over which an ascent's pace is expected to last
_KEPT = 0.2  # a step has failed if it keeps less than this share of a promise that is as large a share of the value
_RIDGE = 0.05  # an ascent has stalled if a promise above this share of the value keeps less than this share
_PASTS = (0.02, 0.2)  # shares of all the weight
_MAX_RINGING_CELLS, _EVEN_CELLS = 20_000, 40


class FinalDeviation:
    """How far signal `row` has moved in the direction `sign` at the end of a history."""

    def __init__(self, point: OperatingPoint, row: int, sign: float, waveform: Waveform, *, taped: bool = True) -> None:
        self.waveform, self._point, self._row, self._sign = waveform, point, row, sign
        tolerance = settings_for(point.loop).ascent_tolerance
        # In a compiled loop, further instants cost no further steps.
        self._taped = self._tape(tolerance) if taped and point.loop.compiled else None
        final = self._taped[1].final if self._taped else simulate(point, waveform, tolerance).end[-1]
        self.value = float(sign * (final[row] - point.nominal[row]))

    def weights(self) -> tuple[Array, Array]:
        """Return the value's derivatives by the signals' end values and means."""
        count = len(self._point.nominal)
        return self._sign * (np.arange(count) == self._row), np.zeros(count)

    def gradient(self) -> tuple[Waveform, Array]:
        on_grid, run = self._taped or self._tape(ROUGH)
        return on_grid, self._sign * run.gradient(self._row)

    def _tape(self, tolerance: float) -> tuple[Waveform, TapedRun]:
        on_grid = gridded(self._point, self.waveform)
        return on_grid, TapedRun(self._point, on_grid, tolerance)


def final_deviation(point: OperatingPoint, waveform: Waveform, row: int, sign: float) -> float:
    """Return how far signal `row` has moved in the direction `sign` at the end of the history."""
    return FinalDeviation(point, row, sign, waveform, taped=False).value


def ascend(
    point: OperatingPoint, waveform: Waveform, row: int, sign: float, steps: int, to_beat: float = 0.0
) -> tuple[Waveform, float]:
    """Return a history that moves the signal further at its end, with that deviation."""
    attempt = partial(FinalDeviation, point, row, sign)
    best = frank_wolfe(point, attempt(waveform), attempt, steps, to_beat)
    return best.waveform, best.value


def frank_wolfe(
    point: OperatingPoint,
    best: Tried,
    attempt: Callable[[Waveform], Tried],
    steps: int,
    to_beat: float = 0.0,
    *,
    cyclic: bool = False,
    ridged: bool = False,
) -> Tried:
    """Return the best attempt that the Frank-Wolfe method reaches from the first.

    Each step heads for the admissible history that is best for the present gradient. The admissible set is convex, so a
    shortened step remains in it, and finds optima inside the range. The ascent is given up once its pace cannot bring
    it to the value `to_beat` that another history has reached. The value is `ridged` if it may have a kink of its own.
    """
    items, settings, share = point.items, settings_for(point.loop), 1.0
    least, promise, gain = max(settings.least_gain, 10 * settings.ascent_tolerance), 0.0, 0.0
    remembers = point.loop.nonsmooth and not (cyclic or settings.economises)
    for step in range(steps):
        (current, weights), value = best.gradient(), best.value
        times, weights = with_crossings(current.times, weights, [item.hold is None for item in items])
        # Switching in the distant past costs as much to simulate as any other, and gains nothing.
        forgotten = np.cumsum(np.abs(weights) @ [item.high - item.low for item in items]) < least / 10 * abs(value)
        weights[forgotten & (not cyclic)] = 0
        current = current.on(times)
        target = admissible.best_for(items, current, weights, cyclic=cyclic)
        promises = _promises(current, target, weights)
        if not (promise := float(promises.sum())) > least * abs(value):
            break
        share = min(3 * share, 1.0) if step % settings.full_step_every else 1.0
        for _ in range(settings.shortenings):
            trial = attempt(tried := (target if share == 1 else current.towards(target, share)).merged())
            if share == 1 and trial.value - value < _KEPT * promise and _KEPT * abs(value) < promise > promises.max():
                # Where disturbances multiply, the move of each undoes the other's. So one moves alone.
                trial = max(trial, attempt(_in_one_channel(current, target, promises.argmax())), key=lambda x: x.value)
            # Early swings that have pumped the loop into a wider orbit have no slope left, and yet it needs them.
            for past in _PASTS if share == 1 and remembers else ():
                if trial.value < value and not _same(kept := _with_past_kept(items, current, weights, past), tried):
                    trial, tried = max(trial, attempt(kept), key=lambda x: x.value), kept
            gain = trial.value - value
            if gain > 0 or promise * share < 10 * least * abs(value):
                break
            share *= max(0.1, promise * share / (2 * (promise * share - gain)))  # the top of the fitted parabola
        if gain > 0:
            best = trial
        if len(best.waveform.start) > settings.longest_ascent:  # it chatters about a level inside the range
            return best
        if gain <= least * abs(best.value) or (
            step >= 2 and best.value + gain * min((steps - step) / 2, _PATIENCE) < to_beat
        ):
            break
    stalled = promise > max(_RIDGE * abs(best.value), gain / _RIDGE) and best.value > settings.promising * to_beat
    if stalled and best.value and (ridged or point.loop.kinks.arguments) and settings.rare_kinds and not cyclic:
        return along_ridge(items, best, attempt)
    return best


def promised(point: OperatingPoint, tried: Attempt) -> float:
    """Return what the gradient promises for a full step. At a smooth maximum that is nothing."""
    current, weights = tried.gradient()
    return float(_promises(current, admissible.best_for(point.items, current, weights), weights).sum())


def _promises(current: Waveform, target: Waveform, weights: Array) -> Array:
    return np.asarray((weights * (target.start + target.end - current.start - current.end)).sum(axis=0) / 2)


def _with_past_kept(items: list[Bounded], current: Waveform, weights: Array, share: float) -> Waveform:
    """Return the full step, but with each disturbance at its nearer end over the first `share` of the weight."""
    sizes = np.abs(weights) * [item.high - item.low for item in items]
    past = (sizes.sum(axis=1).cumsum() < share * sizes.sum())[:, None]
    sides = np.sign(current.start + current.end - [item.low + item.high for item in items])
    pinned = np.where(past, 1e-6 * np.abs(weights).sum(axis=0) * sides, weights)
    return admissible.best_for(items, current, pinned).merged()


def _same(one: Waveform, other: Waveform) -> bool:
    return all(map(np.array_equal, (one.times, one.start, one.end), (other.times, other.start, other.end)))


def _in_one_channel(current: Waveform, target: Waveform, channel: np.intp) -> Waveform:
    count = current.start.shape[1]
    return Waveform.stack([(target if index == channel else current).channel(index) for index in range(count)]).merged()


def gridded(point: OperatingPoint, waveform: Waveform) -> Waveform:
    """Return the history with the instants at which it may switch.

    They follow the linearisation's time scales near the end, and the history's own wherever that is quicker.
    """
    items, lags, end = point.items, point.lags, waveform.duration
    if end > 1.01 * lags[-1]:  # the loop remembers for longer than its linearisation does
        ringing = point.modes.imag[np.argmax(point.modes.real)]
        count = int(np.clip(3 * abs(ringing) * (end - lags[-1]), 12 * np.log(end / lags[-1]) + 2, _MAX_RINGING_CELLS))
        lags = np.append(lags, np.linspace(lags[-1], end, count)[1:-1])
    if any(item.rate and not item.hold for item in items):  # a ramp can turn only at an instant of the grid
        lags = np.interp(np.arange(4 * len(lags) - 3) / 4, np.arange(len(lags)), lags)
    grid, switches = np.append(0, end - lags[lags < end][::-1]), full_switches(waveform, items)
    if structure_of(point.loop.problem).finite_horizon:  # any stretch of such a run may be the one that matters
        grid = distinct(np.concatenate([grid, np.linspace(0, end, _EVEN_CELLS + 1), lags[lags < end / 8][2::3]]))
    coarse = np.flatnonzero(np.diff(np.searchsorted(grid, switches)) < _CELLS // 2)
    own = switches[coarse, None] + np.diff(switches)[coarse, None] * np.arange(1, _CELLS) / _CELLS
    return waveform.split(admissible.with_holds(distinct(np.append(grid, own)), items))


def full_switches(waveform: Waveform, items: Sequence[Bounded]) -> Array:
    """Return the instants at which some disturbance crosses the middle of its range."""
    middles = np.array([(item.low + item.high) / 2 for item in items])
    above = waveform.start + waveform.end > 2 * middles
    return np.asarray(waveform.times[1:-1][(above[1:] != above[:-1]).any(axis=1)])


def with_crossings(times: Array, weights: Array, free: list[bool]) -> tuple[Array, Array]:
    """Split cells where the gradient of a free disturbance changes sign, and share out their weights."""
    finer = distinct(np.append(times, admissible.crossings(times, weights[:, free])))
    middles, centres = (times[:-1] + times[1:]) / 2, (finer[:-1] + finer[1:]) / 2
    parent = np.searchsorted(times, centres) - 1
    density = weights / np.diff(times)[:, None]
    shared = density[parent]
    for channel in np.flatnonzero(free):
        shared[:, channel] = np.interp(centres, middles, density[:, channel])
    return finer, shared * np.diff(finer)[:, None]
