"""Cutting planes (Kelley 1960), for an ascent that has stalled on a ridge, such as the least of several signals.

On a ridge each gradient promises much, and a step along any one of them loses on another. Together their planes show
the way along it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.model.disturbances import Bounded
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible

_PLANES, _HISTORIES = 8, 30  # the most in all, and the most that each plane adds
_GAP = 1e-3  # of the value


class Attempt(Protocol):
    """One history with the value to be raised."""

    waveform: Waveform
    value: float

    def gradient(self) -> tuple[Waveform, Array]:
        """Return the history on a grid, and the value's derivative by each disturbance in each cell."""


Tried = TypeVar("Tried", bound=Attempt)


def along_ridge(items: list[Bounded], best: Tried, attempt: Callable[[Waveform], Tried]) -> Tried:
    """Return the best attempt at the tops of a growing set of planes. It ends where the value is not concave."""
    planes, last = _Planes(items, best.gradient()[0], abs(best.value)), best
    for _ in range(_PLANES):
        planes.add(last)
        if planes.at(best.waveform) < best.value - 10 * _GAP * abs(best.value):
            break
        top = planes.top()
        if not planes.at(top) > best.value + _GAP * abs(best.value):
            break
        last = attempt(top.merged())
        best = max(best, last, key=lambda x: x.value)
    return best


class _Planes:
    """The least of several linear functions of a history on one grid, in units of `size`."""

    def __init__(self, items: list[Bounded], first: Waveform, size: float) -> None:
        self._items, self._histories, self._times, self._size = items, [first], first.times, size
        self._offsets, self._slopes = list[float](), list[Array]()

    def add(self, tried: Attempt) -> None:
        """Add the tangent plane at an attempt."""
        grid, weights = tried.gradient()
        totals = np.vstack([0 * weights[0], weights.cumsum(axis=0)])
        slopes = np.diff([np.interp(self._times, grid.times, column) for column in totals.T]).T / self._size
        self._offsets.append(tried.value / self._size - float((slopes * self._means(tried.waveform)).sum()))
        self._slopes.append(slopes)

    def at(self, waveform: Waveform) -> float:
        """Return the least of the planes at a history."""
        return float(self._heights(waveform).min() * self._size)

    def top(self) -> Waveform:
        """Return the admissible history at which that is highest: a blend of the best for blends of the planes."""
        heights, shares = [self._heights(x) for x in self._histories], np.ones(1)
        for _ in range(_HISTORIES):
            if (game := _mixed_strategies(np.transpose(heights))) is None:
                break
            blend, shares, least = game
            reply = admissible.best_for(self._items, self._histories[0], np.tensordot(blend, self._slopes, 1))
            if blend @ self._heights(reply) < least + _GAP / 2:
                break
            self._histories.append(reply)
            heights.append(self._heights(reply))
        low, high = np.array([(item.low, item.high) for item in self._items]).T
        ends = np.tensordot(shares, [(x.start, x.end) for x in self._histories[: len(shares)]], 1)
        return Waveform(self._times, *ends.clip(low, high))

    def _means(self, waveform: Waveform) -> Array:
        cells = waveform.on(self._times)
        return np.asarray((cells.start + cells.end) / 2)

    def _heights(self, waveform: Waveform) -> Array:
        return np.asarray(self._offsets + np.tensordot(self._slopes, self._means(waveform), 2))


def _mixed_strategies(table: Array) -> tuple[Array, Array, float] | None:
    """Return the shares of the rows and of the columns, and the value, of a game in which the columns maximise."""
    rows, columns = table.shape
    if not np.isfinite(table).all():
        return None
    last = np.append(np.zeros(columns), 1)
    bounds = [(0, None)] * columns + [(None, None)]
    found = scipy.optimize.linprog(-last, np.c_[-table, np.ones(rows)], np.zeros(rows), [1 - last], [1], bounds)
    if not found.success:
        return None
    shares = found.x[:-1].clip(0)
    return -found.ineqlin.marginals, shares / shares.sum(), -found.fun
