"""The histories that a verification found, as witnesses that a user can replay."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.model.disturbances import Bounded
from robustdc.model.structure import Kind
from robustdc.results import Violation, Witness
from robustdc.simulation.extremes import SIGNS, Side, dense
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import given_waveform, replay_from_start, starting_state
from robustdc.simulation.runs import LOOSE, ROUGH, TIGHT, WORKING, Run
from robustdc.simulation.waveform import Waveform
from robustdc.study.simplest import simplified
from robustdc.verification.evidence import Evidence

_PLOTTED = 1200
#: The simplest form may lose this share of the reach from rest, and this share of what passes a limit.
_OF_THE_REACH, _OF_THE_EXCESS = 1e-4, 0.5


class Witnesses:
    """Makes those of one design, each once."""

    def __init__(self, compiled: CompiledProblem, design: Mapping[str, float], evidence: Evidence) -> None:
        self._compiled, self._design, self._evidence = compiled, design, evidence
        self._points: dict[Scenario, OperatingPoint] = {}
        self._made: dict[tuple[Scenario, Side, bool], Witness | None] = {}

    def of(self, scenario: Scenario, side: Side, *, simplest: bool = False) -> Witness | None:
        """Return the witness to one side of one signal in one scenario, with its response; None if there is none."""
        if (scenario, side, simplest) not in self._made:
            known = side in self._evidence.records[scenario].candidates
            make = self._simplest if simplest else self._whole
            self._made[scenario, side, simplest] = make(scenario, side) if known else None
        return self._made[scenario, side, simplest]

    def violations(self) -> list[Violation]:
        """Return what the verification broke."""
        compiled, violations = self._compiled, []
        for scenario, failure in self._evidence.conclusive_failures[:1]:
            message = f"{compiled.uncertainty.describe(scenario)}, {failure.message}".strip(" ,")
            violations.append(Violation("", message, self._plain(scenario, failure.waveform, "breakdown")))
        for index, (scenario, message) in self._evidence.broken.items():
            limit = compiled.spec.limits[index]
            witness = self._whole_run(scenario, 1 + index)
            if limit.reads and not witness:
                # A constraint is broken by extremes together, so no one run shows that a simpler history still does it.
                witness = self.of(scenario, min(limit.reads), simplest=limit.column is not None)
            violations.append(Violation(limit.name, message, witness or self._plain(scenario, None, "steady state")))
        return violations

    def _whole_run(self, scenario: Scenario, score: int) -> Witness | None:
        """Return the run that is worst for a score that reads end values or means; None for any other."""
        compiled, runs = self._compiled, self._evidence.records[scenario].runs
        if score in runs:
            return self._plain(scenario, runs[score], "worst whole run")
        if score in compiled.spec.run_reads and compiled.structure.kind is Kind.PROFILE:
            waveform = given_waveform(compiled.problem, compiled.parameters(self._design, scenario), fineness=4)[0]
            return self._plain(scenario, waveform, "given profile")
        return None

    def _whole(self, scenario: Scenario, side: Side) -> Witness:
        record = self._evidence.records[scenario]
        candidate, scenario = record.candidates[side], record.scenarios.get(side, scenario)
        witness, point = self._plain(scenario, candidate.waveform, candidate.origin), self._point(scenario)
        try:
            run = self._run(point, dense(point, candidate.waveform), LOOSE / 10 if candidate.cycle else ROUGH)
        except SimulationError:  # the history ends at the edge of a divergence, and stands without its picture
            return witness
        return _with_response(witness, run, self._compiled.spec.rows[side[1]])

    def _simplest(self, scenario: Scenario, side: Side) -> Witness | None:
        spec, record, whole = self._compiled.spec, self._evidence.records[scenario], self.of(scenario, side)
        free = [isinstance(item, Bounded) for item in self._compiled.problem.disturbances.values()]
        if not (free and all(free) and whole and whole.response):
            return whole
        candidate, scenario = record.candidates[side], record.scenarios.get(side, scenario)
        point, row, sign = self._point(scenario), spec.rows[side[1]], SIGNS[side[0]]
        reached = sign * spec.ends(record.ranges)[side]
        reach, excess = reached - sign * point.nominal[row], reached - sign * spec.bounds[side]
        least = reached - min(_OF_THE_REACH * abs(reach), _OF_THE_EXCESS * excess if excess > 0 else np.inf)

        def suffices(waveform: Waveform) -> bool:
            with contextlib.suppress(SimulationError):
                return bool(sign * self._run(point, waveform, WORKING).end[-1, row] >= least)
            return False

        if (shorter := simplified(point, candidate.waveform, suffices)) is not candidate.waveform:
            with contextlib.suppress(SimulationError):  # it must stand at the tolerance of `simulate` too
                run = self._run(point, dense(point, shorter).split(np.linspace(0, shorter.duration, 101)), TIGHT)
                if sign * run.end[-1, row] >= least:
                    return _with_response(self._plain(scenario, shorter, candidate.origin), run, row)
        return whole

    def _point(self, scenario: Scenario) -> OperatingPoint:
        if scenario not in self._points:
            self._points[scenario] = self._compiled.operating_point(self._design, scenario, unstable=True)
        return self._points[scenario]

    def _run(self, point: OperatingPoint, waveform: Waveform, tolerance: float) -> Run:
        return replay_from_start(point, waveform, tolerance, starting_state(point, ROUGH), self._compiled.spec.rows)

    def _plain(self, scenario: Scenario, waveform: Waveform | None, origin: str) -> Witness:
        names = list(self._compiled.problem.disturbances)
        times, values = waveform.merged().table() if waveform else (np.empty(0), np.empty((0, len(names))))
        histories = dict(zip(names, values.T.tolist(), strict=True))
        return Witness(self._compiled.uncertainty.values(scenario), times.tolist(), histories, origin)


def _with_response(witness: Witness, run: Run, row: int) -> Witness:
    times, values = run.table()
    kept = _thinned(values[:, row])
    return dataclasses.replace(witness, response_times=times[kept].tolist(), response=values[kept, row].tolist())


def _thinned(values: Array) -> Array:
    """Return the indices to plot: the ends, and the lowest and highest of each stretch."""
    if len(values) <= _PLOTTED:
        return np.arange(len(values))
    stretches = np.array_split(np.arange(len(values)), _PLOTTED // 2)
    picks = [part[pick(values[part])] for part in stretches for pick in (np.argmin, np.argmax)]
    return np.unique([0, *picks, len(values) - 1])
