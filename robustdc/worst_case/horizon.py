"""A horizon that grows until the worst case stops rising.

A loop may remember for far longer than its linearisation does: where switching pumps a mode, or where it is slow away
from its steady state.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from robustdc.evaluation.margins import RESOLUTION
from robustdc.simulation.extremes import Side
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible
from robustdc.worst_case.candidate import Candidate, StillRisingError
from robustdc.worst_case.frank_wolfe import FinalDeviation, final_deviation, full_switches
from robustdc.worst_case.incumbents import Incumbents


def lengthen(found: Incumbents, side: Side, to_beat: float = 0.0) -> None:
    """Double one side's worst history for as long as its beginning matters, and doubling it gains."""
    settings, rise = found.settings, 0.0
    for _ in range(settings.doublings):
        best = found.ranked(side)[0]
        if found.unit is None or best.cycle or found.far_broken(side) or best.deviation <= 0:
            return
        if 2 * len(best.waveform.start) > settings.longest_run:
            break
        if not found.is_long(best.waveform) and not _beginning_matters(found, side, best):
            return
        found.tried["longer horizon"] += 1
        longer = [found.with_lead_in(best.waveform, 2 * best.waveform.duration), *_repeats(found, best.waveform)]
        start, reached = max(
            ((x, final_deviation(found.point, x, *found.aim(side))) for x in longer), key=lambda x: x[1]
        )
        if found.is_long(start):
            found.keep(side, Candidate(reached, start, best.origin))
        else:
            found.ascend(side, start, to_beat)
        if (rise := found.deviation[side] - best.deviation) < settings.horizon_gain * best.deviation:
            return
        if rise < 0.1 * best.deviation and best.deviation + 5 * rise < to_beat:  # it is levelling off, and behind
            return
    still_rising(found, side, rise)


def still_rising(found: Incumbents, side: Side, rise: float) -> None:
    """Give up on a side that the last affordable doubling raised by `rise`, unless many more could not break it."""
    reached, margin = found.deviation[side], found.margins[side]
    room = margin - reached if margin else RESOLUTION * reached
    if np.isfinite(margin) and room >= 0 and (10 * rise > room or rise > 0.3 * reached):
        waveform, name = found.ranked(side)[0].waveform, found.point.loop.equations.signals.labels[found.aim(side)[0]]
        raise StillRisingError(
            f'"{name}" still rises under a history that lasts {waveform.duration:.4g}. The loop is at the edge of '
            "instability, or its time scales lie too far apart: give it more damping, or limit the rates.",
            waveform,
        )


def _beginning_matters(found: Incumbents, side: Side, best: Candidate) -> bool:
    on_grid, weights = FinalDeviation(found.point, *found.aim(side), best.waveform).gradient()
    early = np.clip((on_grid.duration / 5 - on_grid.times[:-1]) / np.diff(on_grid.times), 0, 1)
    spans = [item.high - item.low for item in found.point.items]
    return bool(early @ np.abs(weights) @ spans > found.settings.horizon_gain * best.deviation)


def _repeats(found: Incumbents, waveform: Waveform) -> Iterator[Waveform]:
    """Yield the history twice as long, with a piece from its middle repeated that begins and ends at like switches."""
    items, unit = found.point.items, admissible.common_unit(found.point.items, 0.0)
    switches = max((full_switches(waveform.channel(i), [item]) for i, item in enumerate(items)), key=len)
    first, limited = len(switches) // 3, [bool(item.rate) for item in items]
    for count in sorted({2, 4, 2 * (len(switches) // 6)} - {0}):
        if first + count >= len(switches):
            continue
        begin, end = switches[first], switches[first + count]
        piece = waveform.between(begin, end)
        in_step = not unit or abs(piece.duration / unit - round(piece.duration / unit)) < 1e-9
        before = waveform.between(0, begin)
        if in_step and np.allclose(piece.end[-1, limited], before.end[-1, limited], rtol=1e-12, atol=0):
            more = piece.repeated(math.ceil(waveform.duration / piece.duration))
            longer = before.then(more).then(waveform.between(begin, waveform.duration))
            wait = admissible.in_step(more.duration, found.unit or 0.0) - more.duration  # the end keeps its phase
            yield longer.delayed(wait, found.point.disturbances) if wait > 1e-9 * piece.duration else longer
