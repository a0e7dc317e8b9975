"""The envelope of one run under a problem's given profiles, with its peaks located between the samples."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import Answers, Evaluation, Request
from robustdc.envelopes.pointwise import Deviations, PointwiseEnvelope
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.specification import Ranges
from robustdc.simulation.extremes import SIGNS, deviations_of, extremes, time_statistics
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import run_profiles
from robustdc.simulation.runs import WORKING
from robustdc.simulation.sensitivity import sensitivities
from robustdc.simulation.waveform import Waveform


@dataclass(frozen=True, eq=False)
class Peaks:
    """What a run leaves for its neighbours: its instants, and when each side peaked and how far out.

    `slopes` holds, for `nominal`, `deviation`, `mean` and `end`, their first and second derivatives by each decision,
    shaped (2, decisions, ...).
    """

    times: Array
    when: Array
    #: Whether the peak is the value just before its instant, and not just after it.
    before: Array
    #: What the parabola through the peak adds to that sample.
    lift: Array
    slopes: dict[str, Array] | None = None


@dataclass(frozen=True)
class ProfileEnvelope(PointwiseEnvelope[Peaks]):
    """Simulates the given profiles. Nearby designs reuse the instants, so that differences are smooth.

    With `freeze`, they are read at the instants of the peaks and not maximised again (Rafiei 2020, eq. 3-4).
    `derivatives` is how many orders of sensitivities to integrate with the model.
    """

    freeze: bool = False
    derivatives: int = 0
    needs_rest = False

    def deviations(
        self, point: OperatingPoint, rows: Array, wanted: Array, earlier: Evaluation[Peaks] | None
    ) -> Deviations[Peaks]:
        run, waveform, corners = run_profiles(point, rows, WORKING, rounds=1)
        ends, values = extremes(run, rows, corners), run.table()[1][:, rows]
        index = np.array([values.argmin(axis=0), values.argmax(axis=0)])
        # The sensitivities are integrated from the steady state, so any other start is left to differences.
        analytic = self.derivatives and not (point.loop.problem.initial or point.loop.problem.cyclic)
        slopes = self._slopes(point, waveform.split(run.times), rows, index, corners) if analytic else None
        lift = ends - values[index, np.arange(len(rows))]
        peaks = Peaks(run.times, run.times[(index + 1) // 2], index % 2, lift, slopes)
        return _of_run(point, rows, ends, peaks, time_statistics(run, corners))

    def nearby(self, point: OperatingPoint, rows: Array, wanted: Array, near: Evaluation[Peaks]) -> Deviations[Peaks]:
        peaks = near.choices
        run, _, corners = run_profiles(point, rows, WORKING, times=peaks.times if peaks else None)
        ends, values = extremes(run, rows, corners), run.table()[1][:, rows]
        if self.freeze and peaks:
            instant = np.searchsorted((run.times[:-1] + run.times[1:]) / 2, peaks.when)
            ends = values[(2 * instant - peaks.before).clip(0, len(values) - 1), np.arange(len(rows))] + peaks.lift
        return _of_run(point, rows, ends, peaks, time_statistics(run, corners))

    def perturb(self, compiled: CompiledProblem, requests: Sequence[Request[Peaks]]) -> Answers[Peaks]:
        moved: Answers[Peaks] = [
            _extrapolated(x.near, x.near.choices.slopes, compiled.parameters(x.design, x.scenario))
            for x in requests
            if x.near and x.near.choices and x.near.choices.slopes
        ]
        return moved if len(moved) == len(requests) else super().perturb(compiled, requests)

    def _slopes(
        self, point: OperatingPoint, waveform: Waveform, rows: Array, index: Array, corners: Array
    ) -> dict[str, Array]:
        found: dict[str, list[list[Array]]] = {name: [[], []] for name in ("nominal", "deviation", "mean", "end")}
        for decision in range(len(point.loop.problem.decisions)):
            for order, (rest, run) in enumerate(sensitivities(point, waveform, decision, self.derivatives)):
                moved = run.table()[1][index, rows] - rest[rows]
                values = {"nominal": rest, "deviation": np.array(SIGNS)[:, None] * moved}
                for name, value in (values | time_statistics(run, corners)).items():
                    found[name][order].append(value)
        return {name: np.array([first, second or 0 * np.array(first)]) for name, (first, second) in found.items()}


def _of_run(
    point: OperatingPoint, rows: Array, ends: Array, peaks: Peaks | None, statistics: Mapping[str, Array]
) -> Deviations[Peaks]:
    origin = point.within(rows, ends)
    return Deviations(deviations_of(origin, rows, ends), peaks, statistics, origin=origin)


def _extrapolated(near: Evaluation[Peaks], slopes: Mapping[str, Array], parameters: Array) -> Evaluation[Peaks]:
    """Return an evaluation moved along its analytical sensitivities, so that only the cost is left to difference."""
    old, step = near.ranges, (parameters - near.ranges.parameters)[: slopes["nominal"].shape[1]]
    known = {"nominal": old.nominal, "deviation": old.deviation, **old.statistics}
    new = {name: known[name] + np.tensordot([step, step**2 / 2], slope, 2) for name, slope in slopes.items()}
    return dataclasses.replace(near, ranges=Ranges(parameters, new.pop("nominal"), new.pop("deviation"), new))
