"""Joins a problem to an envelope, and shows the pair to a search as plain numbers."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import Envelope
from robustdc.envelopes.pool import Pool
from robustdc.envelopes.profiles import Peaks
from robustdc.errors import OperatingError
from robustdc.search.descent import GUIDE_DIFFERENCE
from robustdc.search.program import Point, Program, Trial
from robustdc.study.bench import Bench
from robustdc.study.draws import rest_point
from robustdc.study.sampling import Job, Sampling
from robustdc.study.scenarios import Scenario
from robustdc.study.targets import Assessment, Measurement, Ranges

#: Each deviation is widened by this share during a search, to cover integration error and the last of the climb.
SAFETY = 5e-4
#: A side whose guide uses less than this share of its room is left to the guide during a search.
_RELEVANT = 0.3


@dataclass(frozen=True, eq=False)
class BackOff:
    """What repair has added to an envelope in one scenario: `deviation * factor + offset`, for each side."""

    factor: Any = 1.0
    offset: Any = 0.0
    #: For each limit that is a constraint, what is added to its value.
    bias: Any = 0.0
    #: A measurement with the worst histories known, from which the next search starts.
    known: Measurement | None = None

    def apply(self, ranges: Ranges) -> Ranges:
        """Return the widened ranges."""
        deviation = ranges.deviation * self.factor + SAFETY * self.factor * np.abs(ranges.deviation) + self.offset
        return dataclasses.replace(ranges, deviation=deviation, bias=self.bias)


def measure_all(bench: Bench, envelope: Envelope | Sampling, jobs: Sequence[Job]) -> list[Measurement | OperatingError]:
    """Return `measure` for each job, as one batch."""
    if isinstance(envelope, Sampling):
        return envelope.measure(bench, jobs)
    return bench.map(measure, [(envelope, *job) for job in jobs])


def measure(
    bench: Bench,
    envelope: Envelope,
    design: Mapping[str, float],
    scenario: Scenario,
    near: Measurement | None,
    mode: str,
) -> Measurement:
    """Evaluate the envelope at one design and scenario.

    The modes are `full` (every side), `search` (the sides that matter), `rest` (the sides that `near`, at this same
    design, left out), `frozen` (with the choices made at `near`), `guide` (the guide alone) and `anchored` (the guide,
    scaled to agree with `near` there).
    """
    if mode == "frozen" and near and isinstance(near.frozen, Peaks) and near.frozen.slopes:
        return _extrapolated(near, near.frozen.slopes, bench.parameters(design, scenario))
    point, rows = rest_point(bench, design, scenario, near.state if near else None), bench.targets.rows
    growth = float(point.linear.poles.real.max())
    if not bench.problem.disturbances:
        still = np.zeros((2, len(rows)))
        ends = {"mean": point.nominal, "end": point.nominal}
        return Measurement(Ranges(point.parameters, point.nominal, still, ends), point.state, growth, still)
    guide = envelope.guide(point, rows) if envelope.guided else None
    if guide is not None and mode in ("guide", "anchored"):
        deviation = guide
        if mode == "anchored" and near is not None and near.guide is not None:
            truth = near.ranges.deviation
            ratio = np.divide(truth, near.guide, out=np.ones_like(truth), where=near.guide > 0.1 * truth)
            deviation = np.maximum(truth + ratio * (guide - near.guide), 0)
        return Measurement(Ranges(point.parameters, point.nominal, deviation), point.state, growth, guide)
    wanted, frozen = np.ones((2, len(rows)), dtype=bool), None
    if mode == "frozen" and near is not None and near.wanted is not None:
        wanted, frozen = near.wanted, near.frozen
    elif mode == "search":
        wanted = _sides_that_matter(bench, point.nominal[rows], guide)
    elif mode == "rest" and near is not None and near.wanted is not None:
        wanted = ~near.wanted
    if mode == "search" and near is not None:
        reach = envelope.resume(point, rows, wanted, near.frozen)
    else:
        reach = envelope.reach(point, rows, wanted, frozen)
    deviation = np.where(wanted, reach.deviation, near.ranges.deviation) if mode == "rest" and near else reach.deviation
    ranges = Ranges(point.parameters, point.nominal, deviation, reach.statistics)
    return Measurement(ranges, point.state, growth, guide, wanted, reach.frozen)


def _extrapolated(near: Measurement, slopes: Mapping[str, Array], parameters: Array) -> Measurement:
    """Return a measurement moved along its analytical sensitivities, so that only the cost is left to difference."""
    old, step = near.ranges, (parameters - near.ranges.parameters)[: slopes["nominal"].shape[1]]
    known = {"nominal": old.nominal, "deviation": old.deviation, **old.statistics}
    new = {name: known[name] + np.tensordot([step, step**2 / 2], slope, 2) for name, slope in slopes.items()}
    return dataclasses.replace(near, ranges=Ranges(parameters, new.pop("nominal"), new.pop("deviation"), new))


def _raised(own: Measurement, other: Measurement | OperatingError) -> Measurement:
    """Return `own` with the sides that another pool's histories drive further at the same design."""
    if isinstance(other, OperatingError) or not (isinstance(own.frozen, Pool) and isinstance(other.frozen, Pool)):
        return own
    both = np.asarray(own.wanted) & np.asarray(other.wanted)
    higher = both & (other.ranges.deviation > (1 + SAFETY) * own.ranges.deviation)
    if not higher.any():
        return own
    pool = own.frozen.led_by({side: found[0] for side, found in other.frozen.histories.items() if higher[side]})
    ranges = dataclasses.replace(own.ranges, deviation=np.where(higher, other.ranges.deviation, own.ranges.deviation))
    return dataclasses.replace(own, ranges=ranges, frozen=pool)


def _sides_that_matter(bench: Bench, nominal: Array, guide: Array | None) -> Array:
    wanted = np.zeros((2, len(nominal)), dtype=bool)
    for side in bench.targets.cost_reads:
        wanted[side] = True
    for limit in bench.targets.limits:
        for side in limit.reads:
            if guide is None or limit.column is None:
                wanted[side] = True
            else:  # a guide of nearly nothing says nothing: the effect may have no slope at rest
                room = (limit.bound - nominal[limit.column]) * (2 * limit.side - 1)
                wanted[side] |= not 1e-6 * room < guide[side] < _RELEVANT * room
    return wanted


def combined_costs(bench: Bench, scenarios: Sequence[Scenario], assessments: Sequence[Assessment]) -> Array:
    """Return the costs whose largest is minimised."""
    costs = np.array([assessment.cost for assessment in assessments])
    if bench.problem.combine == "worst" or not np.isfinite(costs).all():
        return costs
    return np.array([sum(combined_parts(bench, scenarios, assessments).values())])


def combined_parts(bench: Bench, scenarios: Sequence[Scenario], assessments: Sequence[Assessment]) -> dict[str, float]:
    """Return the parts of the cost over all scenarios. An expected cost weighs each realisation's worst."""
    pairs = sorted(zip(scenarios, assessments, strict=True), key=lambda pair: pair[1].cost)
    if bench.problem.combine == "worst":
        return pairs[-1][1].parts
    worst = dict(sorted({scenario.realisation: assessment.parts for scenario, assessment in pairs}.items()))
    weights = bench.uncertainty.weights[list(worst)]
    names = dict.fromkeys(name for parts in worst.values() for name in parts)
    return {name: float(weights @ [x.get(name, 0) for x in worst.values()] / (weights.sum() or 1)) for name in names}


class DesignProgram(Program):
    """The design problem over a working set of scenarios. With `guide_only`, the guide stands in for the envelope."""

    def __init__(
        self,
        bench: Bench,
        envelope: Envelope | Sampling,
        scenarios: Mapping[Scenario, BackOff],
        *,
        guide_only: bool = False,
        listener: Callable[[DesignProgram, Point], None] | None = None,
    ) -> None:
        self.bench, self.envelope, self.scenarios = bench, envelope, dict(scenarios)
        self.guide_only, self._listener = guide_only, listener
        self.guided = envelope.guided and not guide_only
        if guide_only:
            self.difference = GUIDE_DIFFERENCE
        elif isinstance(envelope, Sampling):
            self.difference = 5e-3
        #: Of each limit; set by the first design that works.
        self.scales: Array | None = None

    def evaluate(self, xs: Sequence[Array], near: Point | None = None) -> list[Trial]:
        return self._points(xs, near, "guide" if self.guide_only else "search")

    def nearby(self, xs: Sequence[Array], point: Point) -> list[Trial]:
        return self._points(xs, point, "guide" if self.guide_only else "frozen")

    def guide(self, xs: Sequence[Array], point: Point) -> list[Trial]:
        return self._points(xs, point, "anchored")

    def rough(self, point: Point) -> bool:
        return any(isinstance(measurement.frozen, Pool) for measurement in point.data)

    def revisit(self, point: Point, other: Point) -> Point:
        design = self.bench.design_at(point.x)
        jobs = [(design, scenario, near, "frozen") for scenario, near in zip(self.scenarios, other.data, strict=True)]
        raised = list(map(_raised, point.data, measure_all(self.bench, self.envelope, jobs)))
        if all(new is old for new, old in zip(raised, point.data, strict=True)):
            return point
        revised = self._point(point.x, raised)
        return revised if isinstance(revised, Point) else point

    def visited(self, point: Point) -> None:
        if self._listener:
            self._listener(self, point)

    def ranges(self, measurements: Sequence[Measurement]) -> dict[Scenario, Ranges]:
        """Return the ranges that the search works with, back-off included."""
        pairs = zip(self.scenarios.items(), measurements, strict=True)
        return {scenario: back_off.apply(measurement.ranges) for (scenario, back_off), measurement in pairs}

    def _points(self, xs: Sequence[Array], near: Point | None, mode: str) -> list[Trial]:
        known = near.data if near else [back_off.known for back_off in self.scenarios.values()]
        starts = list(zip(self.scenarios, known, strict=True))
        designs = [self.bench.design_at(x) for x in xs]
        results = measure_all(self.bench, self.envelope, [(at, *start, mode) for at in designs for start in starts])
        return [self._point(x, results[i * len(starts) : (i + 1) * len(starts)]) for i, x in enumerate(xs)]

    def _point(self, x: Array, results: Sequence[Measurement | OperatingError]) -> Trial:
        targets, measurements = self.bench.targets, []
        for scenario, result in zip(self.scenarios, results, strict=True):
            if isinstance(result, OperatingError):
                return located(result, self.bench.uncertainty.describe(scenario))
            measurements.append(result)
        ranges = list(self.ranges(measurements).values())
        assessments = [targets.assess(item) for item in ranges]
        costs, excess = combined_costs(self.bench, list(self.scenarios), assessments), [a.excess for a in assessments]
        if not (np.isfinite(costs).all() and np.isfinite(excess).all()):
            what = "a constraint" if np.isfinite(costs).all() else "the cost"
            return OperatingError(f"{what} is not finite (NaN or infinity).")
        if self.scales is None:
            scales = np.fmax.reduce([targets.scales(item) for item in ranges])
            self.scales = np.where(scales > 0, scales, 1.0)
        return Point(x, costs, (np.array(excess) / self.scales).ravel(), measurements)


def located(error: OperatingError, where: str) -> OperatingError:
    """Return the error with the scenario in which it arose, such as ` at Fh = 0.15`, put before its message."""
    if where:
        error.args = (f"{where.strip()}, {error}",)
    return error
