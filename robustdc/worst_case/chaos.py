"""Histories under which a chaotic loop wanders for so long that two runs of them part company.

Their peaks count, since some history close by reaches them. But no gradient improves them, and they carry over to no
other run. A short history that repeats is therefore pieced together from their stretches, as in multilevel splitting.
Each stage goes on from the histories that have taken the signal, or any state, furthest.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from robustdc.simulation.extremes import Side, with_looks
from robustdc.simulation.runs import TIGHT, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.candidate import Candidate
from robustdc.worst_case.incumbents import Incumbents

_ORIGIN = "stretches of a chaotic run"
#: In units of the loop's memory: a history that is taken to repeat, a stretch, and the longest hold at a corner.
_LONG, _STRETCH, _HOLD = 3, 1.5, 8
_LOOKS = 32  # in each such unit
_APART = 0.05  # of the deviation, at the end of two runs
_CLEAR = 1.001  # a factor by which a leader must be beaten, since the new one is longer
#: The stretches in each stage, the most stages, and those without a gain that end the search.
_TRIES, _STAGES, _QUIET = 48, 30, 6


def without_wandering(found: Incumbents, side: Side, worst: Candidate, rng: np.random.Generator) -> Candidate:
    """Return one side's worst history if it repeats. Otherwise return one that beats it, or give it a stand-in."""
    if worst.cycle or found.settings.economises or _repeats(found, side, worst):
        return worst
    best = _pieced_together(found, side, worst.waveform, rng)
    return best if best.deviation >= worst.deviation else dataclasses.replace(worst, stand_in=best)


def _pieced_together(found: Incumbents, side: Side, source: Waveform, rng: np.random.Generator) -> Candidate:
    point, (row, sign), settings = found.point, found.aim(side), found.settings
    leaders, tops, segments = dict[int, Candidate](), list[float](), 0  # the signal's leader is the first
    for _ in range(_STAGES):
        for waveform in _continuations(found, list(leaders.values()), source, rng):
            found.tried[_ORIGIN] += 1
            looks = np.arange(0, waveform.duration, excitations.memory(point) / _LOOKS)
            run = simulate(point, with_looks(point, waveform).split(looks), TIGHT, None, found.rows)
            away, segments = run.states - point.state, segments + len(run.end)
            moved = np.column_stack([sign * (run.end[:, row] - point.nominal[row]), away, -away])
            for aim, index in enumerate(moved.argmax(axis=0).tolist()):
                if aim not in leaders or moved[index, aim] > _CLEAR * abs(leaders[aim].deviation):
                    rival = Candidate(moved.item(index, aim), waveform.until(run.times[1 + index]).merged(), _ORIGIN)
                    if aim or not leaders or _repeats(found, side, rival):
                        leaders[aim] = rival
        tops.append(leaders[0].deviation)
        level = len(tops) > _QUIET and tops[-1] < settings.beaten * tops[-1 - _QUIET]
        if level or segments > 3 * settings.evolved_segments:
            break
    return leaders[0]


def _continuations(
    found: Incumbents, leaders: Sequence[Candidate], source: Waveform, rng: np.random.Generator
) -> Iterator[Waveform]:
    """Yield the leaders followed by random stretches of the `source`, and by holds at the corners."""
    items, memory = found.point.items, excitations.memory(found.point)
    corners = excitations.corners(items, rng)
    for begin in rng.uniform(0, source.duration - _STRETCH * memory, _TRIES):
        stretch = source.between(begin, begin + _STRETCH * memory)
        if not leaders:
            yield excitations.admissible_version(items, stretch)
            continue
        holds = memory * _HOLD ** rng.uniform(-0.5, 1, 2), corners[rng.integers(len(corners), size=2)]
        for tail in (stretch.lengths, stretch.end), holds:
            yield excitations.followed_by(items, leaders[int(rng.integers(len(leaders)))].waveform, *tail)


def _repeats(found: Incumbents, side: Side, candidate: Candidate) -> bool:
    point, (row, sign), waveform = found.point, found.aim(side), candidate.waveform
    if not point.loop.compiled or point.loop.linear or waveform.duration <= _LONG * excitations.memory(point):
        return True
    reached = sign * (simulate(point, waveform, TIGHT / 10, None, found.rows).end[-1, row] - point.nominal[row])
    return bool(abs(candidate.deviation - reached) <= _APART * abs(candidate.deviation))
