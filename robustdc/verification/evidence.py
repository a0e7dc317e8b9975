"""What a verification found, and the verdict that follows from it."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.model.structure import Kind
from robustdc.results import Coverage, Status
from robustdc.simulation.extremes import Side
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.candidate import Candidate, Failure
from robustdc.worst_case.cuts import DrawsCut
from robustdc.worst_case.elite import EliteSet


@dataclass(frozen=True, eq=False)
class Record:
    """The worst found in one scenario."""

    ranges: Ranges
    candidates: dict[Side, Candidate]
    #: The sides that have been maximised, with their peaks refined.
    maximised: frozenset[Side] = frozenset()
    failure: Failure | None = None
    #: The parameters that go with a candidate, where they were drawn at random.
    scenarios: dict[Side, Scenario] = field(default_factory=dict)
    #: The sides that may have many local maxima here, and those that the global search has found.
    multimodal: frozenset[Side] = frozenset()
    elite: EliteSet | None = None
    #: Over the held levels: the least of each `stability_margins`, and the levels at which they are reached.
    least_stable: tuple[Array, Array] | None = None
    #: Further levels that a search for the least stable one has found.
    levels: tuple[Array, ...] = ()
    notes: tuple[str, ...] = ()
    #: In a finite run: the worst history for each score that reads end values or means, by its index.
    runs: dict[int, Waveform] = field(default_factory=dict)
    #: Histories that did much with the true dead time, whatever they do with its approximation.
    exact_leads: tuple[Waveform, ...] = ()

    def with_candidates(self, found: Mapping[Side, Candidate], failure: Failure | None = None) -> Record:
        """Return the record with those of `found` that go further, and with `failure` if it has none."""
        candidates, deviation = dict(self.candidates), self.ranges.deviation.copy()
        for side, candidate in found.items():
            if side not in candidates or candidate.deviation > deviation[side]:
                candidates[side], deviation[side] = candidate, max(candidate.deviation, deviation[side])
        ranges = dataclasses.replace(self.ranges, deviation=deviation)
        return dataclasses.replace(self, ranges=ranges, candidates=candidates, failure=self.failure or failure)


@dataclass(frozen=True, eq=False)
class Evidence:
    """Everything that a verification found."""

    records: Mapping[Scenario, Record]
    #: Where the loop does not work, or the search could not be completed.
    failures: Sequence[tuple[Scenario, Failure]]
    #: For each broken limit, by its index: the scenario that is worst for it, and a sentence on what happens there.
    broken: Mapping[int, tuple[Scenario, str]]
    #: How many of each kind of search were made.
    tried: Mapping[str, int]
    notes: Sequence[str] = ()
    #: For a random problem: what the draws showed, and the signed level that a back-off should hold inside each limit.
    coverage: Sequence[Coverage] = ()
    aims: Mapping[Scenario, Array] = field(default_factory=dict)
    #: The draws that decide those levels, by the index of the limit, where they are quantiles of a signal.
    deciding: Mapping[Scenario, Mapping[int, DrawsCut]] = field(default_factory=dict)

    @property
    def conclusive_failures(self) -> list[tuple[Scenario, Failure]]:
        """The failures that are the loop's own."""
        return [(scenario, failure) for scenario, failure in self.failures if failure.conclusive]


def verdict(evidence: Evidence) -> Status:
    """Return what the evidence shows. This is the only place that says `VERIFIED`."""
    if evidence.broken or evidence.conclusive_failures:
        return Status.VIOLATED
    return Status.VERIFIED if evidence.records and not evidence.failures else Status.STOPPED


def counterexamples(compiled: CompiledProblem, verifications: Iterable[Evidence]) -> dict[Scenario, list[Waveform]]:
    """Return the histories that broke a limit or the loop in these verifications, by scenario."""
    found = defaultdict[Scenario, list[Waveform]](list)
    for evidence in verifications if compiled.structure.kind is Kind.BOUNDED else ():
        for index, (scenario, _) in evidence.broken.items():
            record, sides = evidence.records[scenario], sorted(compiled.spec.limits[index].reads)
            found[scenario] += [record.candidates[side].waveform for side in sides if side in record.candidates]
            found[scenario] += [record.runs[1 + index]] if 1 + index in record.runs else []
        for scenario, failure in evidence.conclusive_failures[:1]:
            found[scenario] += [] if failure.waveform is None else [failure.waveform]
    return {scenario: histories for scenario, histories in found.items() if histories}


def broken_limits(compiled: CompiledProblem, records: Mapping[Scenario, Record]) -> dict[int, tuple[Scenario, str]]:
    """Return `Evidence.broken`: the limits that are passed by more than integration error."""
    broken, worst = {}, np.zeros(len(compiled.spec.limits))
    for scenario, record in records.items():
        assessment = compiled.spec.assess(record.ranges)
        for index, limit in enumerate(compiled.spec.limits):
            span = 0.0 if limit.column is None else record.ranges.deviation[:, limit.column].sum()
            noise = min(1e-6 * span, 1e-5 * abs(limit.bound) or np.inf) + 1e-10 * abs(limit.bound)
            if (excess := np.nan_to_num(assessment.excess[index], nan=np.inf)) > max(noise, worst[index]):
                value, where = assessment.values[index], compiled.uncertainty.describe(scenario)
                worst[index], broken[index] = excess, (scenario, f"{limit} is broken: it reaches {value:.7g}{where}.")
    return broken
