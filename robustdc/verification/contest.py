"""Full searches in the scenarios that do not lead, and histories carried from one scenario to the others."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.simulation.extremes import Side
from robustdc.simulation.waveform import Waveform
from robustdc.verification.evidence import Record
from robustdc.verification.records import Records
from robustdc.verification.scenario_search import Work
from robustdc.worst_case.parameters import compass_search


def contest(
    records: Records, hidden: list[Scenario], first: list[Scenario], first_looks: Mapping[Scenario, Record]
) -> None:
    """Search in full in the other scenarios too: the worst for the linearisation need not be so for the plant.

    Those are the `hidden` ones, however harmless they have looked; the most promising of the `first` and the corners;
    the points inside, if that is cheap or first looks have misjudged; and in that case those of a compass search.
    """
    settings = records.settings
    corners = [s for s in records.sample if set(s.position) <= {0.0, 1.0}]
    targets = [(target, index) for target, index in records.targets() if records.reads[target]]
    _challenge(records, targets, hidden)
    _challenge(records, targets, [*first, *corners])
    cheap = (
        len(records.sample) * len(frozenset().union(*(records.reads[x] for x, _ in targets))) <= settings.side_searches
    )
    misjudged = [pair for pair in targets if _misjudged(records, pair[0], first_looks)]
    _challenge(records, targets if cheap else misjudged, records.sample)
    for pair in (pair for pair in targets if not settings.economises and _misjudged(records, pair[0], first_looks)):
        climb(records, *pair)


def undecided(records: Records) -> list[Scenario]:
    """Return the contest's scenarios that come nearest to a limit, where runs are too dear for it to rank them.

    Only the global search takes such a loop to its worst, and it may treble what a scenario seemed to do.
    """

    def used(scenario: Scenario) -> float:
        margins = records.compiled.spec.margins((ranges := records[scenario].ranges).nominal)
        return float((ranges.deviation[margins > 0] / margins[margins > 0]).max(initial=0))

    ranked = sorted(records.searched, key=used, reverse=True) if records.settings.economises else []
    corners = [scenario for scenario in ranked if set(scenario.position) <= {0.0, 1.0}]
    return [*corners[: records.settings.contenders], *[s for s in ranked if s not in corners][:2]]


def climb(records: Records, target: int, realisation: int, finest: float = 0.01, *, ends: bool = True) -> None:
    """Move one score's leader by a compass search that keeps the history in tune.

    Each step is a full search. Where runs are dear, it only moves the switches of the leader's history.
    """

    @functools.cache
    def score(scenario: Scenario) -> float:
        if not records.settings.economises:
            _challenge(records, [(target, realisation)], [scenario])
        elif not records.failures:
            histories = records.histories(records.leader(target, realisation), records.reads[target])
            records.search({scenario: Work(histories=histories, retime=records.reads[target])})
        return np.inf if records.failures else records.score(scenario, target)

    if not records.failures:
        compass_search(score, records.leader(target, realisation), records.settings.simulated, finest, 12, ends=ends)


def climb_inside(records: Records) -> None:
    """Climb for each near limit that is worst inside an interval, where a history suits only its own parameters."""
    spec = records.compiled.spec
    for target in range(1, 1 + len(spec.limits)):
        if records.failures:
            return
        leader = records.leader(target, None)
        near = (1 - records.settings.tight) * spec.scales(records[leader].ranges)[target - 1]
        scores = [records.score(scenario, target) for scenario in records]
        if 0 <= -max(scores) < max(near, np.ptp(scores) / 2) and set(leader.position) - {0.0, 1.0}:
            climb(records, target, leader.realisation, ends=False)


def _misjudged(records: Records, target: int, first_looks: Mapping[Scenario, Record]) -> bool:
    """Say whether a search has clearly beaten a first look, on a side of this score that matters."""
    for scenario, look in first_looks.items():
        now, margins = records[scenario].ranges, records.compiled.spec.margins(look.ranges.nominal)
        clearly = now.deviation > np.maximum(
            records.settings.misjudged * look.ranges.deviation, records.settings.followed * margins
        )
        if any(clearly[side] for side in records.reads[target]):
            return True
    return False


def _challenge(records: Records, targets: Sequence[tuple[int, int]], scenarios: Sequence[Scenario]) -> None:
    """Search the sides of these scores in the most promising of these scenarios, with the leader's to beat."""
    to_beat: dict[Scenario, dict[Side, Ranges]] = defaultdict(dict)
    histories: dict[Scenario, list[Waveform]] = defaultdict(list)
    for target, realisation in targets if not records.failures else ():
        leader = records.leader(target, realisation)
        own = [s for s in dict.fromkeys(scenarios) if s.realisation == realisation]
        for scenario in sorted(own, key=lambda s: -records.score(s, target))[: records.settings.contenders]:
            if sides := records.reads[target] - records.searched.get(scenario, frozenset()):
                to_beat[scenario] |= dict.fromkeys(sides, records[leader].ranges)
                histories[scenario] += records.histories(leader, sides)
    records.search(
        {
            s: Work(frozenset(bars), histories[s], s not in records, None, frozenset(bars), bars)
            for s, bars in to_beat.items()
        }
    )


def runners_up(records: Records, first: Sequence[Scenario]) -> dict[Scenario, frozenset[Side]]:
    """Return the `first` scenarios, and those of the sample that come next for a score, with the sides to search."""
    found = dict.fromkeys(first if not records.failures else (), records.reads[0])
    for target, realisation in records.targets() if not records.failures else ():
        own = [scenario for scenario in records.sample if scenario.realisation == realisation]
        for scenario in sorted(own, key=lambda s: -records.score(s, target))[: records.settings.starts]:
            found[scenario] = records.reads[target]
    return found


def spread(records: Records, before: Mapping[Scenario, Record]) -> None:
    """Try each history that beat its scenario's earlier ones clearly in the others, where it may do more harm."""
    histories = []
    for scenario, old in before.items() if records.compiled.uncertainty.dimension and not records.failures else ():
        new = records[scenario]
        risen = new.ranges.deviation > records.settings.beaten * old.ranges.deviation
        histories += records.histories(scenario, [side for side in sorted(new.maximised) if risen[side]])
    if histories:
        records.search(dict.fromkeys(records.sample, Work(histories=histories)))
