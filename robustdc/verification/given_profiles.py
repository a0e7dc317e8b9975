"""Run a problem's given profiles at tight tolerance, and look between the samples."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np

from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.simulation.extremes import all_sides, extremes, time_statistics
from robustdc.simulation.periodic import check_attracting, check_exactly_attracting
from robustdc.simulation.profiles import given_waveform, run_profiles, starting_state
from robustdc.simulation.runs import TIGHT, WORKING, DivergenceError
from robustdc.simulation.troughs import check_troughs
from robustdc.verification.evidence import Record
from robustdc.worst_case.candidate import Failure, peak_of

_FINENESS, _ROUNDS, _PEAKS = 4, 2, 24


def profile_ranges(compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario) -> Ranges:
    """Return the ranges of one quick run with the true dead times, for a screen."""
    point, rows = compiled.operating_point(design, scenario), compiled.spec.rows
    try:
        run, waveform, corners = run_profiles(point, rows, WORKING, rounds=1, exact=True)
        if compiled.problem.cyclic:  # an unstable cycle may be small, and so lead no search to it
            check_attracting(point, waveform, run.states[-1], WORKING)
    except DivergenceError:  # a failure ends the screen, so it must be one that the verdict's own run shows
        if (record := rerun_profiles(compiled, design, scenario)[0]).failure:
            raise
        return record.ranges
    return Ranges.of_run(point, rows, extremes(run, rows, corners), time_statistics(run, corners))


def rerun_profiles(
    compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario
) -> tuple[Record, Counter[str]]:
    """Return the extreme of each side, with each signal's mean and end value, and what was tried."""
    point, rows = compiled.operating_point(design, scenario), compiled.spec.rows
    tried, still = (
        Counter(["given profile at tight tolerance, with a close look between samples"]),
        np.zeros((2, len(rows))),
    )
    try:
        if compiled.problem.cyclic and point.loop.delayed:
            cycle = given_waveform(compiled.problem, point.parameters, fineness=_FINENESS)[0]
            check_exactly_attracting(point, cycle, starting_state(point, WORKING), WORKING)
        run, waveform, corners = run_profiles(
            point,
            rows,
            TIGHT,
            fineness=_FINENESS,
            rounds=_ROUNDS,
            peaks=_PEAKS,
            exact=True,
            averaged=compiled.spec.averaged,
        )
        if compiled.problem.cyclic:
            check_attracting(point, waveform, run.states[-1], TIGHT)
    except DivergenceError as error:
        ranges = Ranges.about(point, still, {"mean": point.nominal, "end": point.nominal})
        return Record(ranges, {}, failure=Failure.of(error)), tried
    check_troughs(point, run, waveform)
    values = run.table()[1][:, rows]
    point = point.within(rows, np.array([values.min(axis=0), values.max(axis=0)]))
    found = {x: peak_of(point, waveform, run, rows[x[1]], x[0], "given profile") for x in all_sides(len(rows))}
    record = Record(Ranges.about(point, still, time_statistics(run, corners)), {}, frozenset(found))
    return record.with_candidates(found), tried
