"""Copies of the stretch of a history that does its harm, for a timer that gives the same chance again."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from robustdc.model.disturbances import Bounded
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.ridges import Tried

_INSTANTS = 192
_HELD = 0.85  # the share of the gradient's weight that the stretch holds


def spliced(items: list[Bounded], best: Tried, attempt: Callable[[Waveform], Tried]) -> Tried:
    """Lay that stretch over the history so that it ends at one instant after another, and keep each copy that gains."""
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
