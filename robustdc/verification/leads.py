"""The verification's evolutionary search, and a full search wherever it leads."""

from __future__ import annotations

import dataclasses

import numpy as np

from robustdc.errors import OperatingError
from robustdc.evaluation.scenarios import Scenario
from robustdc.model.structure import Kind
from robustdc.verification.contest import climb
from robustdc.verification.records import Records
from robustdc.verification.scenario_search import Work
from robustdc.worst_case.candidate import Failure
from robustdc.worst_case.evolution import ORIGIN, Lead, evolve

#: A search that a rough run's breakdown cuts short, which a close run does not show, is begun anew this often.
_ATTEMPTS = 3
_FINEST = 0.004  # of an interval


def follow_leads(records: Records) -> bool:
    """Search parameters and trains of pulses together, where runs are cheap. Say whether that led anywhere."""
    compiled, loop, targets = records.compiled, records.compiled.loop, range(len(records.reads))
    # The screen of a linear loop is exact, but too thin among more than two intervals.
    bounded, intervals = compiled.structure.kind is Kind.BOUNDED, compiled.uncertainty.dimension
    free = intervals > 2 if loop.linear else bounded or intervals
    if not (compiled.structure.moves and free and loop.compiled and records.settings.rare_kinds):
        return False
    message = "its rough runs keep breaking down where close ones do not. Look for a root or a logarithm near zero."
    for attempt in range(_ATTEMPTS):
        if records.failures:
            return True
        leaders = [records.leader(target, None) for target in targets]
        known = np.array([records.score(*pair) for pair in zip(leaders, targets, strict=True)])
        (outcome,) = compiled.map(
            evolve, [(records.design, known, list(dict.fromkeys(leaders)), records.seed + attempt)]
        )
        if isinstance(outcome, OperatingError):
            message = str(outcome)
            break
        records.tried[ORIGIN] += outcome.runs
        for lead in outcome.leads:
            records.search({lead.scenario: _work(records, lead, leaders)})
        for target in range(1, 1 + len(compiled.spec.limits)) if bounded and intervals else ():
            leader = records.leader(target, None)
            if leader not in leaders and records.score(leader, target) < 0:
                climb(records, target, leader.realisation, _FINEST, ends=False)
        if outcome.complete:
            return bool(outcome.leads or attempt)
    if not records.failures:
        failure = Failure(f"the evolutionary search could not be completed: {message}", conclusive=False)
        records.failures.append((compiled.uncertainty.nominal(), failure))
    return True


def _work(records: Records, lead: Lead, leaders: list[Scenario]) -> Work:
    every = frozenset().union(*records.reads[: 1 + len(records.compiled.spec.limits)])
    sides = every if lead.target is None else records.reads[lead.target]
    return dataclasses.replace(
        Work() if lead.scenario in records else records.first_look,
        histories=[] if lead.waveform is None else [lead.waveform],
        origin=ORIGIN,
        maximise=sides,
        to_beat=dict.fromkeys(sides, records[leaders[lead.target]].ranges) if lead.target else {},
        scout=lead.target is None,
    )
