"""Histories that pass several thresholds in turn, where one arms a state that the next then needs.

A wall is wetted and then shaken; scale is laid in one window and shed in another. Such a state is *latent*: weak
disturbances leave it where it is. Chains of the thresholds' own histories grow for as long as they arm more of them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.simulation.extremes import HIGH
from robustdc.simulation.runs import ROUGH, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.frank_wolfe import final_deviation
from robustdc.worst_case.incumbents import Incumbents

#: A state is latent if histories of this strength move it that many times less than whole ones.
_WEAK, _LATENT = 0.1, 200
_REACHED = 0.97  # of the way to a threshold, or to the middle of a window
_MOST_MOVES, _MOST_LINKS, _WIDTH = 10, 6, 3
_GAIN = 0.2  # of one state's whole displacement
_KEPT, _LINGER = 0.98, 1.02  # of how far a history passes its threshold; of its length


def chain(hidden: Incumbents, passing: Mapping[int, Waveform], test: Callable[[Waveform], object]) -> None:
    """Hand `test` chains of the histories that drive these hidden signals."""
    point, reached = hidden.point, hidden.deviation[HIGH]
    passing = {row: x for row, x in passing.items() if reached[row] > _REACHED and not hidden.is_long(x)}
    if len(passing) < 2 or not hidden.settings.rare_kinds:
        return

    def displaced(waveform: Waveform) -> Array:
        return np.asarray(np.abs(simulate(point, waveform, ROUGH).states[-1] - point.state))

    lasting = [x.until(min(_LINGER * x.duration, hidden.until)) for x in passing.values()]
    rests = [Waveform.steps(x.times[[0, -1]], point.disturbances[None]) for x in lasting]
    weak = np.max([displaced(rest.towards(x, _WEAK)) for rest, x in zip(rests, lasting, strict=True)], axis=0)
    floor = _LATENT * weak + 1e-3 * point.scale
    if not (np.max([displaced(x) for x in lasting], axis=0) > floor).any():
        return
    moves = [move for row, x in passing.items() for move in _moves(hidden, row, x)][:_MOST_MOVES]
    chains, leaders, furthest = moves, list[Array](), floor
    for _ in range(_MOST_LINKS):
        for waveform in chains:
            test(waveform)
            if waveform.duration < hidden.until < np.inf:
                test(excitations.admissible_version(point.items, waveform.stretched(hidden.until / waveform.duration)))
        ends = [displaced(x) for x in chains]
        furthest = np.max([furthest, *ends], axis=0)
        armed = np.sqrt(np.array([*leaders, *ends]) / furthest) @ (furthest > floor)
        before, armed = armed[: len(leaders)].max(initial=0), armed[len(leaders) :]
        best = np.argsort(-armed, kind="stable")[:_WIDTH]
        leaders, firsts = [ends[i] for i in best], [chains[i] for i in best if chains[i].duration < hidden.until]
        if armed.max() < before + _GAIN or not firsts:
            return
        chains = [excitations.followed_by(point.items, x, move.lengths, move.end) for x in firsts for move in moves]
        chains = [x.until(min(x.duration, hidden.until)) for x in chains]


def _moves(hidden: Incumbents, row: int, waveform: Waveform) -> list[Waveform]:
    """Return short ways to reach a threshold: a level that does if it is held, or else the end of its history."""
    point, finite = hidden.point, np.isfinite(hidden.until)
    dwell = hidden.until / _MOST_LINKS if finite else excitations.memory(point)
    if held := _held(hidden, row, dwell):
        return [held]
    enough = min(hidden.deviation[HIGH, row], 1) + _KEPT * max(hidden.deviation[HIGH, row] - 1, 0)
    for length in waveform.duration * 0.6 ** np.arange(12, 0, -1):
        late = excitations.admissible_version(
            point.items, waveform.between(waveform.duration - length, waveform.duration)
        )
        if final_deviation(point, late, row, 1.0) >= enough:
            return [late.until(_LINGER * length)]
    # What a batch needs changes as it goes, so its history can only be cut short.
    return [waveform.until(share * waveform.duration) for share in ((0.6, 0.8) if finite else (_LINGER,))]


def _held(hidden: Incumbents, row: int, dwell: float) -> Waveform | None:
    """Return the dwell at the level that takes a hidden signal furthest, if that reaches its threshold."""
    point, rng = hidden.point, np.random.default_rng(0)
    low, high = np.array([(item.low, item.high) for item in point.items]).T

    def history(level: Array) -> Waveform:
        return excitations.history(point.items, np.array([dwell]), level[None])

    def shortfall(level: Array) -> float:
        return -final_deviation(point, history(level), row, 1.0)

    start = min([*excitations.corners(point.items, rng), *excitations.inner_levels(point.items, rng)], key=shortfall)
    steps = np.diag(np.where(start > (low + high) / 2, low - high, high - low)) / 8
    options = {"initial_simplex": np.vstack([start, start + steps]), "maxfev": 25 * min(len(start), 4)}
    found = scipy.optimize.minimize(shortfall, start, method="Nelder-Mead", options=options)
    return history(found.x) if -found.fun > _REACHED else None
