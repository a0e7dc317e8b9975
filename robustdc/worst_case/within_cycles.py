"""Moves between a controller's samples, kept up for more cycles than an ascent's grid can resolve.

A disturbance that is one thing when it is sampled, and another for the rest of the period, adds a little in each cycle
to a slow state. Far from the end the gradient hardly changes from one cycle to the next, so one cycle stands for many.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from robustdc._values import Array
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform, distinct
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.frank_wolfe import with_crossings
from robustdc.worst_case.ridges import Tried
from robustdc.worst_case.settings import settings_for

#: The last cycles each stand for themselves. Before them, each stands for this factor more than the next.
_SINGLE, _GROWTH = 24, 1.15
_MOST_SAMPLES = 12  # in a cycle
#: A cycle stands for others if its gradient and the next one's have this cosine.
_ALIKE = 0.9


def within_cycles(point: OperatingPoint, best: Tried, attempt: Callable[[Waveform], Tried], least: int) -> Tried:
    """Return the better of an attempt and one Frank-Wolfe step from it, if it lasts at `least` so many cycles."""
    items, waveform, settings = point.items, best.waveform, settings_for(point.loop)
    unit = admissible.common_unit(items, point.linear.period)
    if not (unit and point.between_samples and settings.rare_kinds) or unit > _MOST_SAMPLES * min(point.loop.periods):
        return best
    if not least <= (count := int(waveform.duration / unit)) <= settings.longest_run:
        return best
    times, edges = _cells(point, point.between_samples.lags, unit), _blocks(count)
    read = np.add.outer((edges[:-1] + edges[1:]) // 2 * unit, times)
    grid, weights = attempt(waveform.split(read.ravel())).gradient()
    totals = np.cumsum(np.vstack([0 * weights[:1], weights]), axis=0)
    weights = np.diff(np.stack([np.interp(read, grid.times, total) for total in totals.T], axis=-1), axis=1)
    shapes = weights.reshape(len(weights), -1) / (np.linalg.norm(weights, axis=(1, 2))[:, None] + 1e-300)
    steady = np.append((shapes[:-1] * shapes[1:]).sum(axis=1) > _ALIKE, True) | (np.diff(edges) == 1)
    pieces = [
        _best_cycle(point, times, own).repeated(last - first) if alike else waveform.between(first * unit, last * unit)
        for (first, last), own, alike in zip(pairwise(edges.tolist()), weights, steady, strict=True)
    ]
    if sum(len(piece.start) for piece in pieces) > settings.longest_run:
        return best
    if waveform.duration > (1 + 1e-9) * count * unit:
        pieces.append(waveform.between(count * unit, waveform.duration))
    instants = np.concatenate([[0], *(first * unit + x.times[1:] for first, x in zip(edges, pieces, strict=False))])
    whole = Waveform(instants, np.vstack([x.start for x in pieces]), np.vstack([x.end for x in pieces]))
    whole = excitations.admissible_version(items, whole) if any(item.rate for item in items) else whole.merged()
    return max(best, attempt(whole), key=lambda tried: tried.value)


def _blocks(count: int) -> Array:
    """Return the numbers of the cycles at which one block ends and the next begins."""
    older = _SINGLE * _GROWTH ** np.arange(np.log(max(count / _SINGLE, 1)) / np.log(_GROWTH) + 2)
    return np.unique((count - np.append(np.arange(_SINGLE), older)).clip(0).astype(int))


def _cells(point: OperatingPoint, lags: Array, unit: float) -> Array:
    """Return the instants of one cycle, closer together before each sample."""
    ticks = np.concatenate([np.arange(1, round(unit / x) + 1) * x for x in set(point.loop.periods)])
    times = np.append(np.subtract.outer(ticks, lags).ravel(), np.add.outer(ticks, 1e-4 * lags[-1]))
    times = distinct(np.concatenate([[0, unit], times[(times > 0) & (times < unit)], [1e-4 * lags[-1]]]))
    return admissible.with_holds(times, point.items)


def _best_cycle(point: OperatingPoint, times: Array, weights: Array) -> Waveform:
    times, weights = with_crossings(times, weights, [not (item.hold or item.rate) for item in point.items])
    pairs = zip(point.items, weights.T, strict=True)
    best = Waveform.stack([admissible.extreme(item, times, own, cyclic=True) for item, own in pairs]).merged()
    slopes, rates = (best.end - best.start) / best.lengths[:, None], [item.rate or 0 for item in point.items]
    bent = (best.start[1:] != best.end[:-1]) | (np.abs(np.diff(slopes, axis=0)) > 0.01 * np.array(rates))
    kept = np.flatnonzero(np.concatenate([[True], bent.any(axis=1), [True]]))  # a ramp comes in many pieces
    return Waveform(best.times[kept], best.start[kept[:-1]], best.end[kept[1:] - 1])
