"""The verification's hunt: round after round until nothing higher turns up, then an exact look at what it found."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping

import numpy as np

from robustdc.envelopes.archive import RESOLUTION, Archive
from robustdc.envelopes.attack import Attack, Finding
from robustdc.envelopes.base import Side
from robustdc.envelopes.climb import BreakdownError
from robustdc.envelopes.retiming import Peak, history
from robustdc.envelopes.schedule import Schedule
from robustdc.errors import OperatingError
from robustdc.study.bench import Bench
from robustdc.study.hunting import THOROUGH, TIGHT, Failure, Quest, hunt, rooms
from robustdc.study.records import Breakdown, Record
from robustdc.study.scenarios import Scenario

#: The hunt ends after this many rounds in a row in which no side near its limit rises by more than `_RISE`.
_QUIET_ROUNDS, _RISE = 4, 1 + RESOLUTION
#: Beyond the first share of its room a quiet round counts twice, and beyond the second every round does.
_BROKEN, _FAR_OFF = 1.01, 1.5
_MAX_ROUNDS = 30
_ORIGIN = "hunt through the reachable states"


def pursue(
    bench: Bench,
    design: Mapping[str, float],
    records: Mapping[Scenario, Record],
    known: Mapping[Scenario, Archive],
    seed: int,
) -> dict[Scenario, Record]:
    """Return the records with what a hunt adds to them. Only exact runs made here count, never the hunt's estimates."""
    quests = {
        s: Quest(design, s, None, rooms(bench, x.ranges.nominal), _with_findings(bench, known.get(s, Archive()), x))
        for s, x in records.items()
    }
    results = {scenario: dataclasses.replace(record, tried=Counter()) for scenario, record in records.items()}
    quiet = dict.fromkeys(quests, 0)
    for _ in range(_MAX_ROUNDS):
        going = [quests[scenario] for scenario, count in quiet.items() if count < _QUIET_ROUNDS]
        for quest, archive in zip(going, hunt(bench, going, THOROUGH, seed + 1), strict=True):
            scenario = quest.scenario
            results[scenario].tried[f"round of the {_ORIGIN}"] += 1
            if isinstance(archive, Failure):
                breakdown = Breakdown(scenario, archive.message, archive.waveform, archive.waveform is not None)
                return results | {scenario: dataclasses.replace(results[scenario], breakdown=breakdown)}
            tight = [side for side in archive.peaks if archive.highest(side) >= TIGHT * quest.rooms[side]]
            risen = any(archive.highest(side) > _RISE * quest.archive.highest(side) for side in tight)
            quests[scenario] = dataclasses.replace(quest, archive=archive)
            # Once a limit is clearly broken the verdict is settled, and further rounds would only sharpen its figure.
            used = max((archive.highest(side) / quest.rooms[side] for side in tight if quest.rooms[side]), default=0.0)
            quiet[scenario] = 0 if risen and used < _FAR_OFF else quiet[scenario] + 1 + (used > _BROKEN)
    jobs = [
        (
            design,
            scenario,
            side,
            _worst(results[scenario], side, peaks[0]),
            peaks[0].deviation >= TIGHT * quest.rooms[side],
        )
        for scenario, quest in quests.items()
        for side, peaks in quest.archive.peaks.items()
    ]
    jobs.sort(key=lambda job: not job[-1])  # the longest first
    for (_, scenario, *_), outcome in zip(jobs, bench.map(_confirm, jobs), strict=True):
        results[scenario] = _merged(results[scenario], scenario, outcome)
    for scenario, record in results.items():
        archive = _with_findings(bench, quests[scenario].archive, record)
        every = frozenset((side, column) for side, column in np.ndindex(record.ranges.deviation.shape))
        results[scenario] = dataclasses.replace(record, archive=archive, pressed=every)
        if quiet[scenario] < _QUIET_ROUNDS and not record.breakdown:
            message = f"the worst case was still rising after {_MAX_ROUNDS} rounds of the {_ORIGIN}."
            results[scenario] = dataclasses.replace(
                results[scenario], breakdown=Breakdown(scenario, message, None, False)
            )
    return results


def _with_findings(bench: Bench, archive: Archive, record: Record) -> Archive:
    """Return the archive with the findings that beat it, and marked as yet to be measured."""
    items = list(bench.problem.disturbances.values())
    higher = {
        side: [Peak(Schedule.of(finding.waveform, items), finding.deviation)]
        for side, finding in record.findings.items()
        if finding.deviation > _RISE * archive.highest(side)
    }
    return dataclasses.replace(archive.joined(higher), parameters=None)


def _worst(record: Record, side: Side, peak: Peak) -> Finding | Schedule:
    finding = record.findings.get(side)
    return finding if finding and finding.deviation > peak.deviation else peak.schedule


def _confirm(
    bench: Bench, design: Mapping[str, float], scenario: Scenario, side: Side, worst: Finding | Schedule, tight: bool
) -> tuple[dict[Side, Finding], Counter[str], Failure | None]:
    point = bench.operating_point(design, scenario)
    attack, failure = Attack(point, bench.targets.rows, 0, {side: worst} if isinstance(worst, Finding) else {}), None
    try:
        if isinstance(worst, Schedule):
            attack.look(history(point, worst), _ORIGIN)
        if tight:
            attack.finish(side, climbing=True)
    except BreakdownError as error:
        failure = Failure(str(error), error.waveform)
    return attack.findings(), attack.tried, failure


def _merged(
    record: Record,
    scenario: Scenario,
    outcome: tuple[dict[Side, Finding], Counter[str], Failure | None] | OperatingError,
) -> Record:
    if isinstance(outcome, OperatingError):
        return dataclasses.replace(record, breakdown=record.breakdown or Breakdown(scenario, str(outcome), None, False))
    found, tried, failure = outcome
    findings, deviation = dict(record.findings), record.ranges.deviation.copy()
    for side, finding in found.items():
        if finding.deviation > deviation[side]:
            findings[side], deviation[side] = finding, finding.deviation
    return dataclasses.replace(
        record,
        ranges=dataclasses.replace(record.ranges, deviation=deviation),
        findings=findings,
        tried=record.tried + tried,
        breakdown=record.breakdown or (Breakdown(scenario, failure.message, failure.waveform) if failure else None),
    )
