"""The histories that a bounded disturbance may follow, and the best of them for a linear objective.

An objective is given by a weight for each cell of a grid: the change in the target per unit change of the disturbance
over that cell.
"""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Sequence

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SolverError
from robustdc.model.disturbances import Bounded
from robustdc.simulation.waveform import Waveform, distinct, on_multiples

ALL_HOLDS = 1500  # up to this many holds, a grid has every one
RATED_HOLDS = 4000  # the latest that it has for a rate limit, which allows only one small step in each cell


def with_holds(times: Array, items: list[Bounded]) -> Array:
    """Return a grid from zero on which each disturbance can make the moves that `times` resolves."""
    end, instants = times[-1], [times[[0, -1]]]
    for item in items:
        if item.hold is None:
            instants.append(times)
        else:
            counts = np.arange(end / item.hold) if end / item.hold <= ALL_HOLDS else np.round(times / item.hold)
            if item.rate:
                counts = np.append(counts, np.arange(max(end // item.hold - RATED_HOLDS, 0), end / item.hold))
            instants.append(counts[counts * item.hold < end] * item.hold)
    return distinct(np.concatenate(instants))


def common_unit(items: Sequence[Bounded], period: float) -> float | None:
    """Return the least shift in time that keeps holds and samples in step: zero for any, None for no small one."""
    units = np.array([unit for unit in (period, *(item.hold for item in items)) if unit])
    if not len(units):
        return 0.0
    counts = np.arange(1, 1001)[:, None] * units.max() / units
    fits = np.flatnonzero((np.abs(counts - counts.round()) <= 1e-13 * counts).all(axis=1))
    return float((1 + fits[0]) * units.max()) if len(fits) else None


def ramp_time(items: Sequence[Bounded]) -> float:
    """Return the time in which every disturbance can get from its nominal value to either end of its range."""
    return max((max(x.high - _rest(x), _rest(x) - x.low) / x.rate for x in items if x.rate), default=0.0)


def without_fine_stairs(items: Sequence[Bounded], length: float) -> list[Bounded]:
    """Return the disturbances, with a ramp in the place of one whose rate limit has too many holds for a grid."""
    fine = [item.rate and item.hold and length > ALL_HOLDS * item.hold for item in items]
    return [dataclasses.replace(item, hold=None) if x else item for item, x in zip(items, fine, strict=True)]


def staircase(item: Bounded, ramps: Waveform) -> Waveform:
    """Return a history that keeps to the rate limit, read at each of the disturbance's holds."""
    times = np.append(np.arange(0, ramps.duration * (1 - 1e-9) / (hold := item.hold or np.inf)) * hold, ramps.duration)
    return Waveform.steps(times, np.interp(times[:-1], ramps.times, np.append(ramps.start[0], ramps.end))[:, None])


def in_step(duration: float, unit: float) -> float:
    """Round a duration up to a multiple of `common_unit`."""
    return max(math.ceil(duration / unit - 1e-9), 1) * unit if unit else duration


def crossings(times: Array, weights: Array) -> Array:
    """Return the instants at which the weight per unit of time changes sign, in any column of `weights`."""
    density, middles = weights / np.diff(times)[:, None], (times[:-1] + times[1:]) / 2
    matters = np.abs(weights[:-1]) + np.abs(weights[1:]) > 1e-9 * np.abs(weights).sum(axis=0)
    cell, column = np.nonzero((density[:-1] * density[1:] < 0) & matters)
    before, after = density[cell, column], density[cell + 1, column]
    return np.asarray(middles[cell] + before / (before - after) * (middles[cell + 1] - middles[cell]))


def moves(item: Bounded, times: Array) -> Array:
    """Return the cells at whose start the disturbance may change."""
    return np.arange(len(times) - 1) if item.hold is None else np.flatnonzero(on_multiples(times[:-1], item.hold))


def linear_reach(item: Bounded, times: Array, weights: Array) -> Array:
    """Return how far each column of `weights` can be driven down and up from the steady state, shaped (2, columns)."""
    if item.rate is not None:
        best = [[extreme(item, times, sign * column) for column in weights.T] for sign in (-1, 1)]
        levels = np.array([[(w.start + w.end)[:, 0] / 2 - item.nominal for w in side] for side in best])
        return np.abs((levels * weights.T).sum(axis=2))
    cells = moves(item, times)
    grouped = np.ascontiguousarray((weights if len(cells) == len(weights) else np.add.reduceat(weights, cells)).T)
    rising, falling = np.maximum(grouped, 0).sum(axis=1), -np.minimum(grouped, 0).sum(axis=1)
    up, down = item.high - _rest(item), _rest(item) - item.low
    return np.array([rising * down + falling * up, rising * up + falling * down])


def extreme(item: Bounded, times: Array, weights: Array, *, cyclic: bool = False) -> Waveform:
    """Return the admissible history on `times` that maximises the weighted sum. A `cyclic` one can be repeated."""
    cells = moves(item, times)
    if item.rate is not None and item.hold is None:
        at_knots = (np.append(weights, 0) + np.append(0, weights)) / 2
        knots = _rate_limited(item, at_knots, np.append(0, item.rate * np.diff(times)), cyclic)[:, None]
        return Waveform(times, knots[:-1], knots[1:])
    grouped = np.add.reduceat(weights, cells)
    if item.rate is not None and item.hold is not None:
        levels = _rate_limited(item, grouped, np.full(len(cells), item.rate * item.hold), cyclic)
    else:  # where the weight is mere rounding, follow the next move that matters, and save a jump
        matters = np.flatnonzero(np.abs(grouped) > 1e-10 * np.abs(grouped).sum())
        following = (
            matters[np.searchsorted(matters, np.arange(len(cells))).clip(max=len(matters) - 1)] if len(matters) else 0
        )
        levels = np.where(grouped[following] < 0, item.low, item.high) + 0 * grouped
    return Waveform.steps(times, np.repeat(levels, np.diff(cells, append=len(weights)))[:, None])


def best_for(items: list[Bounded], current: Waveform, weights: Array, *, cyclic: bool = False) -> Waveform:
    """Return `extreme` for every disturbance, on the grid of a history. One that has no weight stays as it is there."""
    return Waveform.stack(
        [
            extreme(item, current.times, w, cyclic=cyclic) if w.any() else current.channel(index)
            for index, (item, w) in enumerate(zip(items, weights.T, strict=True))
        ]
    )


def follow(item: Bounded, times: Array, targets: Array) -> Waveform:
    """Return an admissible history that heads for `targets[k]` during cell k."""
    wish = Waveform.steps(times, np.clip(targets, item.low, item.high)[:, None])
    if item.hold is not None:
        grid = with_holds(times, [item])
        wish = Waveform.steps(grid, wish.on(grid).start)
    if item.rate is None:
        return wish
    if item.hold is not None:
        return _in_small_steps(wish, _rest(item), item.hold, item.rate * item.hold)
    level, instants, levels = _rest(item), [], []
    for start, end, target in zip(wish.times[:-1], wish.times[1:], wish.start[:, 0], strict=True):
        reached = float(np.clip(target, level - item.rate * (end - start), level + item.rate * (end - start)))
        arrival = min(start + abs(reached - level) / item.rate, end)
        instants += [start, arrival, end]
        levels += [level, reached if arrival > start else level, reached]
        level = reached
    return Waveform.from_table(np.array(instants), np.array(levels)[:, None])


def _in_small_steps(wish: Waveform, level: float, hold: float, step: float) -> Waveform:
    """Return the history that moves towards `wish` by at most `step` at each hold. A cell may span many holds."""
    instants, levels = [], []
    for start, end, target in zip(wish.times[:-1], wish.times[1:], wish.start[:, 0], strict=True):
        room = math.ceil((end - start) / hold - 1e-6)
        counts = np.arange(max(min(room, math.ceil(abs(target - level) / step)), 1))
        instants.append((round(start / hold) + counts) * hold)
        levels.append(np.clip(target, level - step * (counts + 1), level + step * (counts + 1)))
        level = levels[-1][-1]
    return Waveform.steps(np.concatenate([*instants, wish.times[-1:]]), np.concatenate(levels)[:, None])


def _rest(item: Bounded) -> float:
    return (item.low + item.high) / 2 if item.nominal is None else item.nominal


def _rate_limited(item: Bounded, weights: Array, moves: Array, cyclic: bool) -> Array:
    """Maximise `weights @ levels`. Level k is within `moves[k]` of the one before: first the nominal, or the last."""
    span, rest, count = item.high - item.low, _rest(item), len(weights)
    if not (span and weights.any()):
        return np.full(count, rest)
    levels = _best_cycle(item, weights, moves) if cyclic else _best_path(item, weights.tolist(), moves.tolist())
    level = origin = levels[-1] if cyclic else rest
    homeward = moves.sum() - np.cumsum(moves) if cyclic else np.full(count, np.inf)
    for index, (move, home) in enumerate(zip(moves.tolist(), homeward.tolist(), strict=True)):  # against rounding
        low, high = max(level - move, origin - home, item.low), min(level + move, origin + home, item.high)
        levels[index] = level = min(max(levels[index], low), high)
    return np.array(levels)


def _best_path(item: Bounded, weights: list[float], moves: list[float]) -> list[float]:
    """Solve that linear programme from the nominal level, by dynamic programming.

    The best sum so far is a concave function of the latest level. It is kept as straight pieces, from each end of the
    reachable range to the top: each a length, and its slope less the sum of the weights.
    """
    rising, falling = deque[list[float]](), deque[list[float]]()
    low = high = top = _rest(item)
    total, flat, tops = 0.0, 0.0, []
    for weight, move in zip(weights, moves, strict=True):
        falling.append([2 * move, -total])
        low, top, high, total = low - move, top - move, high + move, total + weight
        for near, far, beyond in ((rising, falling, item.low - low), (falling, rising, high - item.high)):
            _trim(near, far, beyond)
        low, high = max(low, item.low), min(high, item.high)
        top, flat = min(max(top, low), high), 0.0 if weight else flat + 2 * move
        while falling and falling[-1][1] + total > 0:
            rising.append(falling.pop())
            top += rising[-1][0]
        while rising and rising[-1][1] + total < 0:
            falling.append(rising.pop())
            top -= falling[-1][0]
        tops.append((top, min(top + flat, high) if top > low else top))
    levels, level, reach = [], tops[-1][0], np.inf
    for (first, last), move in zip(reversed(tops), reversed(moves), strict=True):
        level, reach = min(max(min(max(level, first), last), level - reach), level + reach), move
        levels.append(level)
    return levels[::-1]


def _trim(near: deque[list[float]], far: deque[list[float]], length: float) -> None:
    """Take a length off the outer end of the `near` pieces, and then off the inner end of the `far` ones."""
    while length > 0 and (near or far):
        piece = near[0] if near else far[-1]
        if piece[0] > length:
            piece[0] -= length
            return
        length -= (near.popleft() if near else far.pop())[0]


def _best_cycle(item: Bounded, weights: Array, moves: Array) -> list[float]:
    span, count = item.high - item.low, len(weights)
    before = scipy.sparse.eye_array(count, k=-1) + scipy.sparse.eye_array(count, k=count - 1)
    result = scipy.optimize.milp(
        -weights / np.abs(weights).max(),
        constraints=scipy.optimize.LinearConstraint(
            scipy.sparse.eye_array(count) - before, -moves / span, moves / span
        ),
        bounds=scipy.optimize.Bounds(0, 1),
        options={"time_limit": 600},
    )
    if result.x is None:
        raise SolverError(f"The linear programme for a rate-limited profile failed: {result.message}")
    return list(np.clip(item.low + span * result.x, item.low, item.high))
