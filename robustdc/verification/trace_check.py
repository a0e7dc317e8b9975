"""Put the states of the final worst cases through the user's own functions: a wrong trace would be a wrong verdict."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.simulation.extremes import SIGNS, all_sides
from robustdc.simulation.profiles import starting_state
from robustdc.simulation.runs import ROUGH, DivergenceError, Run, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.verification.evidence import Evidence
from robustdc.worst_case.candidate import Failure

_INSTANTS = 200  # at which a run is looked at for the branches that it takes
_STATES, _LEAST = 160, 4  # that are compared in all, and at least in each run


def with_trace_checked(compiled: CompiledProblem, design: Mapping[str, float], evidence: Evidence) -> Evidence:
    """Return the evidence, or none for or against the design if the trace is wrong along a worst case."""
    cases = _worst_cases(compiled, evidence) if compiled.loop.traced else []
    for scenario, waveform in cases:
        if mismatch := _mismatch(compiled, design, scenario, waveform, max(_STATES // len(cases), _LEAST)):
            message = (
                f"{mismatch}{compiled.uncertainty.describe(scenario)}, so the search shows nothing. The function may "
                "fail or give NaN there, keep a memory, or look at the types of its variables."
            )
            return dataclasses.replace(evidence, broken={}, failures=[(scenario, Failure(message, None, False))])
    return evidence


def _worst_cases(compiled: CompiledProblem, evidence: Evidence) -> list[tuple[Scenario, Waveform | None]]:
    """Return the scenario and the history that are worst for each side and each score; no history for the rest."""
    records, rows = evidence.records, compiled.spec.rows
    cases: list[tuple[Scenario, Waveform | None]] = [(scenario, None) for scenario in list(records)[:1]]
    for side in all_sides(len(rows)) if records else ():
        reach = {
            s: SIGNS[side[0]] * x.ranges.nominal[rows[side[1]]] + x.ranges.deviation[side] for s, x in records.items()
        }
        record = records[scenario := max(reach, key=reach.__getitem__)]
        candidate = record.candidates.get(side)
        cases.append((record.scenarios.get(side, scenario), candidate.waveform if candidate else None))
    for index in {index for record in records.values() for index in record.runs}:
        scores = {s: compiled.spec.scores(x.ranges)[index] for s, x in records.items() if index in x.runs}
        cases.append((scenario := max(scores, key=scores.__getitem__), records[scenario].runs[index]))
    return list(dict.fromkeys(cases))


def _mismatch(
    compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, waveform: Waveform | None, count: int
) -> str:
    """Return words for a state at which the trace is wrong, or none."""
    try:
        point = compiled.operating_point(design, scenario, unstable=True)
        start = starting_state(point, ROUGH) if waveform and not compiled.problem.cyclic else point.state
    except OperatingError:  # the search has reported it
        return ""
    z, d = start[None], point.disturbances[None]
    if waveform and waveform.duration > 0:
        fine = waveform.split(np.linspace(0, waveform.duration, _INSTANTS))
        try:
            run: Run | None = simulate(point, fine, ROUGH, start)
        except DivergenceError as error:
            run = error.partial
        if run:
            segments = np.searchsorted(fine.times, (run.times[:-1] + run.times[1:]) / 2).clip(1, len(fine.end)) - 1
            shares = ((run.times[1:] - fine.times[segments]) / np.diff(fine.times)[segments])[:, None]
            levels = (1 - shares) * fine.start[segments] + shares * fine.end[segments]
            z, d = np.vstack([z, run.states]), np.vstack([d, levels])
    return compiled.loop.trace_mismatch(z, d, point.parameters, point.travel, count)
