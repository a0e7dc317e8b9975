"""Histories of a finite run that are pieced together from others."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from robustdc.model.disturbances import Bounded
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.ridges import Tried
from robustdc.worst_case.whole_runs import RunScore

_INSTANTS = 192
_HELD = 0.85  # the share of the gradient's weight that the stretch holds
_PAIRS, _CHANGES, _ZOOMS = 8, 48, 4


def spliced(items: list[Bounded], best: Tried, attempt: Callable[[Waveform], Tried]) -> Tried:
    """Copy the stretch that does the harm to one instant after another, for a timer that gives the same chance again.

    Each copy that gains is kept.
    """
    grid, weights = best.gradient()
    total = np.append(0, np.cumsum(np.abs(weights) @ [item.high - item.low for item in items]))
    if not total[-1] > 0:
        return best
    lasts = total.searchsorted(total + _HELD * total[-1])
    first = np.where(lasts < len(total), grid.times[lasts.clip(max=len(total) - 1)] - grid.times, np.inf).argmin()
    stretch, duration = grid.between(grid.times[first], grid.times[lasts[first]]).merged(), grid.duration
    for end in np.linspace(0, duration, _INSTANTS + 1)[1:] if stretch.duration < duration / 2 else ():
        shifted = Waveform(stretch.times + (end - stretch.duration), stretch.start, stretch.end)
        cells = best.waveform.split(shifted.times)
        middles = (cells.times[:-1] + cells.times[1:])[:, None] / 2
        levels = np.where((middles > shifted.times[0]) & (middles < end), shifted.on(cells.times).end, cells.end)
        trial = attempt(excitations.history(items, cells.lengths, levels).until(duration))
        best = max(best, trial, key=lambda tried: tried.value)
    return best


def best_changeover(score: RunScore, histories: Sequence[Waveform], rng: np.random.Generator) -> Waveform:
    """Return the best change from one history to another. A score may count only while an end value lies in a band."""
    duration = histories[0].duration

    def changed(pair: tuple[int, ...], time: float) -> Waveform:
        whole = histories[pair[0]].until(time).then(histories[pair[1]].between(time, duration))
        return excitations.admissible_version(score.point.items, whole)

    def value(trial: tuple[tuple[int, ...], float]) -> float:
        return score.value(changed(*trial))

    pairs = rng.permutation(list(itertools.permutations(range(len(histories)), 2)))[:_PAIRS]
    step = duration / _CHANGES
    pair, time = max(itertools.product(map(tuple, pairs), step * np.arange(1, _CHANGES)), key=value)
    for _ in range(_ZOOMS):
        step /= 3
        pair, time = max(((pair, time + shift * step) for shift in (0, -2, -1, 1, 2)), key=value)
    return changed(pair, time)
