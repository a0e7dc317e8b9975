"""The global search for worst cases, for a loop that has many local ones, as batches of independent jobs.

One round climbs on from the known peaks, explores the reachable states, splices known schedules, and then climbs from
the best of what is new. Its random choices come from the seed and the number of the round alone.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.archive import Archive
from robustdc.envelopes.base import SIGNS, Side
from robustdc.envelopes.climb import BreakdownError
from robustdc.envelopes.critical import LinearWorstCase
from robustdc.envelopes.exploration import explore
from robustdc.envelopes.retiming import Peak, Rehearsal, retime
from robustdc.envelopes.schedule import Schedule
from robustdc.errors import OperatingError
from robustdc.simulation.waveform import Waveform
from robustdc.study.bench import Bench
from robustdc.study.scenarios import Scenario

#: The share of its room from which a side is followed from design to design, and from which it gets the full effort.
WATCHED, TIGHT = 0.3, 0.7
#: The share of the highest deviation from which a known peak, and a new start, is worth a climb.
_CONTENDER, _PROMISING = 0.88, 0.6


@dataclass(frozen=True)
class Effort:
    """The size of one round: beams and their depth, splices tried, and the runs of an old and of a new climb."""

    beams: int
    depth: int
    splices: int
    old_climb: int
    new_climb: int


BRIEF, THOROUGH = Effort(2, 16, 8, 4, 14), Effort(2, 22, 16, 10, 30)
_WIDTH = 20


@dataclass(frozen=True, eq=False)
class Quest:
    """A hunt at one design and scenario. `rooms` are the deviations that matter: zero for a side that always does."""

    design: Mapping[str, float]
    scenario: Scenario
    state: Array | None
    rooms: Array
    archive: Archive


@dataclass(frozen=True, eq=False)
class Failure:
    """Why a hunt ended early, with the history under which the simulation breaks down, if that is the cause."""

    message: str
    waveform: Waveform | None = None


def rooms(bench: Bench, nominal: Array) -> Array:
    """Return the deviation at which each side meets its limit; zero if the cost or a constraint reads the side."""
    targets = bench.targets
    result = np.full(targets.bounds.shape, np.inf)
    for limit in targets.limits:
        if limit.column is not None:
            result[limit.side, limit.column] = SIGNS[limit.side] * (limit.bound - nominal[targets.rows[limit.column]])
    for side in targets.cost_reads.union(*(limit.reads for limit in targets.limits if limit.column is None)):
        result[side] = 0
    return np.asarray(np.maximum(result, 0))


def hunt(bench: Bench, quests: Sequence[Quest], effort: Effort, seed: int) -> list[Archive | Failure]:
    """Return each quest's archive after one round."""
    found: list[dict[Side, list[Peak]]] = [defaultdict(list) for _ in quests]
    fresh: list[dict[Side, list[Peak]]] = [defaultdict(list) for _ in quests]
    failures: dict[int, Failure] = {}

    def run(tasks: list[tuple[int, str, tuple[Any, ...]]]) -> None:
        jobs = [(quests[i].design, quests[i].scenario, quests[i].state, *task) for i, *task in tasks]
        for (index, kind, _), result in zip(tasks, bench.map(_work, jobs), strict=True):
            if isinstance(result, OperatingError | Failure):
                failures.setdefault(index, result if isinstance(result, Failure) else Failure(str(result)))
                continue
            for side, peak in result.items():
                (found if kind == "climb" else fresh)[index][side].append(peak)

    tasks = []
    for index, quest in enumerate(quests):
        unmoved = np.array_equal(np.asarray(quest.archive.parameters), bench.parameters(quest.design, quest.scenario))
        for side, peaks in quest.archive.peaks.items():
            for peak, runs in zip(peaks, _runs(peaks, quest.rooms[side], effort), strict=False):
                if unmoved and (peak.settled or runs <= 2):
                    found[index][side].append(peak)
                else:
                    tasks.append((index, "climb", (side, peak.schedule, runs, 0.0)))
        tasks += [(index, *task) for task in _ventures(quest, effort, seed)]
    run(sorted(tasks, key=lambda task: task[1] != "explore"))  # the longest jobs first
    tasks = []
    for index, quest in enumerate(quests):
        for side, starts in fresh[index].items() if index not in failures else ():
            known = max((peak.deviation for peak in found[index][side]), default=0.0)
            starts.sort(key=lambda peak: -peak.deviation)
            if max(known, starts[0].deviation) >= TIGHT * quest.rooms[side]:
                worthwhile = [
                    x for x in starts if x.deviation > _PROMISING * known and not _same(x, found[index][side])
                ]
                tasks += [(index, "climb", (side, x.schedule, effort.new_climb, 0.97 * known)) for x in worthwhile]
            elif starts[0].deviation > known and starts[0].deviation >= WATCHED * quest.rooms[side]:
                tasks.append((index, "climb", (side, starts[0].schedule, effort.old_climb, 0.0)))
            elif starts[0].deviation > known:
                found[index][side].append(starts[0])
    run(tasks)
    return [
        failures.get(index)
        or Archive({}, bench.parameters(quest.design, quest.scenario), quest.archive.rounds + 1).joined(found[index])
        for index, quest in enumerate(quests)
    ]


def _same(start: Peak, peaks: Sequence[Peak]) -> bool:
    """Say whether a start is a known peak again, with a change in a past that does not matter."""
    return any(abs(start.deviation - peak.deviation) < 1e-3 * abs(peak.deviation) for peak in peaks)


def _runs(peaks: Sequence[Peak], room: float, effort: Effort) -> list[int]:
    """Return the runs that each known peak of one side gets. Those beyond the list are dropped."""
    if peaks[0].deviation < TIGHT * room:
        return [2] * int(peaks[0].deviation >= WATCHED * room)
    return [effort.old_climb if peak.deviation >= _CONTENDER * peaks[0].deviation else 1 for peak in peaks]


def _ventures(quest: Quest, effort: Effort, seed: int) -> list[tuple[str, tuple[Any, ...]]]:
    """Return the jobs that look for new hills."""
    archive, rng = quest.archive, np.random.default_rng([seed, quest.archive.rounds])
    tight = [side for side in archive.peaks if archive.highest(side) >= TIGHT * quest.rooms[side]]
    donors = [peak.schedule for side in tight for peak in archive.peaks[side]]
    tasks: list[tuple[str, tuple[Any, ...]]] = []
    for side in tight:
        own = [peak.schedule for peak in archive.peaks[side]]
        tasks.append(("splice", (side, [_splice(own, donors, rng) for _ in range(effort.splices)])))
        if archive.rounds % 4 == 1:
            tasks.append(("critical", (side,)))
    for _ in range(effort.beams):
        known = [donors[i] for i in rng.permutation(len(donors))[:2]]
        tasks.append(("explore", (known, _WIDTH, effort.depth, int(rng.integers(2**32)))))
    return tasks


def _splice(own: list[Schedule], donors: list[Schedule], rng: np.random.Generator) -> Schedule:
    """Give a schedule another past, joined at like switches. A piece of its own past repeats or drops some swings."""
    latest = own[min(int(rng.geometric(0.4)), len(own)) - 1]
    donor = latest if rng.random() < 0.4 else donors[rng.integers(len(donors))]
    channel = rng.integers(len(latest.stays))
    (lags, levels), (other_lags, other_levels) = (
        (np.cumsum(x.stays[channel][:, 0]), x.stays[channel][:, 1]) for x in (latest, donor)
    )
    cut = rng.integers(len(lags))
    like = (np.abs(other_levels - levels[cut]) < 0.5) & (np.abs(other_lags - lags[cut]) > 1e-9 * latest.span)
    like &= other_lags < 0.7 * donor.span
    return latest.spliced(lags[cut], donor, rng.choice(other_lags[like]) if like.any() else 0.0)


def _work(
    bench: Bench, design: Mapping[str, float], scenario: Scenario, near: Array | None, kind: str, task: tuple[Any, ...]
) -> dict[Side, Peak] | Failure:
    point, rows = bench.operating_point(design, scenario, near), bench.targets.rows
    try:
        if kind == "explore":
            known, width, depth, seed = task
            return explore(point, rows, known, width, depth, np.random.default_rng(seed))
        side, row, sign = task[0], rows[task[0][1]], SIGNS[task[0][0]]
        if kind == "climb":
            return {side: retime(point, task[1], row, sign, *task[2:])}
        if kind == "critical":
            items = list(bench.problem.disturbances.values())
            task = side, [Schedule.of(LinearWorstCase(point, rows).profile(*side), items)]
        best = max((Rehearsal(point, x, row, sign) for x in task[1]), key=lambda item: item.deviation)
        return {side: Peak(best.schedule, best.deviation)}
    except BreakdownError as error:
        return Failure(str(error), error.waveform)
