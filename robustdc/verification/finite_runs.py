"""The jobs that a falsification gives to single scenarios, where bounded disturbances act for a given duration."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping

import numpy as np

from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.verification.evidence import Record
from robustdc.verification.scenario_search import Work
from robustdc.worst_case import excitations
from robustdc.worst_case.finite_horizon import FiniteHorizonSearch
from robustdc.worst_case.mutation import mutate
from robustdc.worst_case.whole_runs import ranges_with_runs


def constant_ranges(compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario) -> Ranges:
    """Return the ranges with the disturbances held at the corners of their box, for a screen."""
    point = compiled.operating_point(design, scenario)
    search, whole = FiniteHorizonSearch(point, compiled.spec, 0), np.array([compiled.structure.duration])
    for level in excitations.corners(point.items, np.random.default_rng(0)):
        search.peaks.test(excitations.history(point.items, whole, level[None]), "long step")
    return ranges_with_runs(point, search.found.deviation, search.worst_runs().values())


def search_run(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    scenario: Scenario,
    known: Record | None,
    work: Work,
    seed: int,
) -> tuple[Record, Counter[str]]:
    """Return the scenario's record after this work, and what was tried. Every side is searched, or none."""
    point = compiled.operating_point(design, scenario)
    search = FiniteHorizonSearch(point, compiled.spec, seed)
    still = Ranges.about(point, 0 * search.found.deviation, {"mean": point.nominal, "end": point.nominal})
    record = known or Record(still, {})
    for side, candidate in record.candidates.items():
        search.found.keep(side, candidate)
    try:
        for waveform in (*record.runs.values(), *work.histories):
            search.peaks.test(waveform, work.origin)
        if work.steps or work.maximise:
            search.explore(thorough=bool(work.maximise))
        for side in sorted(work.mutate & record.candidates.keys()):
            mutate(search.found, side, np.random.default_rng(seed))
        runs, closely = search.worst_runs(), bool(work.maximise or record.maximised) and not point.loop.delayed
        ranges = ranges_with_runs(
            point, record.ranges.deviation, runs.values(), closely=compiled.spec.averaged if closely else None
        )
    except OperatingError as error:
        failure = search.found.failure(error)
        return record.with_candidates(search.found.candidates(), failure), search.found.tried
    record = dataclasses.replace(record, ranges=ranges, runs=runs, maximised=record.maximised | work.maximise)
    record = record.with_candidates(search.found.candidates(), search.doubt)
    compiled.spec.check_monotone(record.ranges)
    return record, search.found.tried
