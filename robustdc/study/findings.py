"""Turn envelopes and a verification into the parts of a result."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.attack import dense
from robustdc.envelopes.base import SIGNS
from robustdc.envelopes.profiles import start_of
from robustdc.errors import SimulationError
from robustdc.simulation.runs import ROUGH, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.study.bench import Bench
from robustdc.study.dead_time import coarse_delay
from robustdc.study.evaluation import combined_parts
from robustdc.study.result import LimitResult, Published, SignalResult, Status, Violation, Witness
from robustdc.study.scenarios import Scenario
from robustdc.study.targets import Ranges
from robustdc.study.verification import Breakdown, Verification

_PLOTTED = 1200


def verdict(bench: Bench, verification: Verification) -> Status:
    """Return what a verification shows. This is the only place that says `VERIFIED`."""
    if verification.passed(bench):
        doubt = coarse_delay(bench, {scenario: record.ranges for scenario, record in verification.records.items()})
        if doubt is None:
            return Status.VERIFIED
        verification.breakdowns.append(Breakdown(*doubt, conclusive=False))
    shown = verification.broken_limits(bench) or any(breakdown.conclusive for breakdown in verification.breakdowns)
    return Status.VIOLATED if shown else Status.STOPPED


def findings(
    bench: Bench, design: Mapping[str, float], predicted: Mapping[Scenario, Ranges], verification: Verification | None
) -> dict[str, Any]:
    """Return the fields of a `Result` that describe the design. The envelope and the cost cover all that was found."""
    found = {scenario: record.ranges for scenario, record in verification.records.items()} if verification else {}
    covering = {**found, **predicted}
    for scenario in found.keys() & predicted.keys():
        widest = np.maximum(found[scenario].deviation, predicted[scenario].deviation)
        covering[scenario] = dataclasses.replace(predicted[scenario], deviation=widest)
    fields: dict[str, Any] = {
        "decisions": bench.problem._decided(design),
        "cost": np.inf,
        "cost_parts": {},
        "signals": {},
    }
    if verification:
        fields |= {"violations": _violations(bench, design, verification), "evidence": dict(verification.tried)}
        fields["coverage"] = verification.coverage
    if not covering:
        return fields
    # A cost need not rise with the swing, so what was found is priced on its own too.
    priced = [*covering.items(), *found.items()]
    parts = combined_parts(bench, [s for s, _ in priced], [bench.targets.assess(ranges) for _, ranges in priced])
    broken = verification is not None and any(breakdown.conclusive for breakdown in verification.breakdowns)
    columns = range(len(bench.targets.rows))
    signals = [_signal(bench, design, column, predicted, found, verification) for column in columns]
    return fields | {
        "cost": np.inf if broken else sum(parts.values()),
        "cost_parts": {} if broken else parts,
        "signals": dict(zip(bench.targets.names, signals, strict=True)),
        "limits": _limits(bench, priced, found),
    }


def as_published(
    bench: Bench, cost: float, predicted: Mapping[Scenario, Ranges], verification: Verification | None
) -> Published:
    """Return the verdict on a method's own design, and how its envelope compares with what was found there."""
    if verification is None:
        return Published(Status.INFEASIBLE, cost, None)
    targets, ratios = bench.targets, []
    for scenario, ranges in predicted.items():
        record = verification.records.get(scenario)
        if record is None or record.breakdown:
            continue
        excess = np.maximum(targets.assess(ranges).excess, targets.assess(record.ranges).excess)
        close = excess > -0.01 * targets.scales(ranges)
        sides = targets.cost_reads.union(*(x.reads for x, near in zip(targets.limits, close, strict=True) if near))
        swings = record.ranges.deviation.sum(axis=0)
        for side in sides:
            if (found := record.ranges.deviation[side]) > 0.01 * swings[side[1]] > 0:
                ratios.append(float(ranges.deviation[side] / found))
    return Published(verdict(bench, verification), cost, (min(ratios), max(ratios)) if ratios else None)


def _span(bench: Bench, ranges: Mapping[Scenario, Ranges], column: int) -> tuple[float, float] | None:
    ends = np.array([bench.targets.ends(item)[:, column] for item in ranges.values()])
    return (float(ends.min()), float(ends.max())) if ranges else None


def _signal(
    bench: Bench,
    design: Mapping[str, float],
    column: int,
    predicted: Mapping[Scenario, Ranges],
    found: Mapping[Scenario, Ranges],
    verification: Verification | None,
) -> SignalResult:
    targets = bench.targets
    spans = _span(bench, predicted, column), _span(bench, found, column)
    ends = [end for span in spans if span for end in span]
    rest = [float(item.nominal[targets.rows[column]]) for item in (*predicted.values(), *found.values())]
    witnesses: list[Witness | None] = [None, None]
    for side in (0, 1) if verification and found else ():
        reach = {scenario: SIGNS[side] * targets.ends(ranges)[side, column] for scenario, ranges in found.items()}
        witnesses[side] = _side_witness(bench, design, verification, max(reach, key=reach.__getitem__), (side, column))
    low, high = (float(x) if np.isfinite(x) else None for x in targets.bounds[:, column])
    return SignalResult(
        (low, high), (min(rest), max(rest)), *spans, (min(ends), max(ends)), (witnesses[0], witnesses[1])
    )


def _limits(bench: Bench, priced: list[tuple[Scenario, Ranges]], found: Mapping[Scenario, Ranges]) -> list[LimitResult]:
    targets, results = bench.targets, []
    assessed = [targets.assess(ranges) for _, ranges in priced]
    reached = [targets.assess(ranges).values for ranges in found.values()]
    for index, limit in enumerate(targets.limits):
        worst = int(np.argmax([assessment.excess[index] for assessment in assessed]))
        scenario, ranges = priced[worst]
        sign, margin = SIGNS[limit.side], -float(assessed[worst].excess[index])
        results.append(
            LimitResult(
                limit.name,
                ("low", "high")[limit.side],
                limit.bound,
                float(assessed[worst].values[index]),
                float(sign * max(sign * values[index] for values in reached)) if reached else None,
                margin,
                bool(margin <= 0.01 * max(targets.scales(ranges)[index], 0.01 * abs(limit.bound))),
                bench.uncertainty.values(scenario),
            )
        )
    return results


def _violations(bench: Bench, design: Mapping[str, float], verification: Verification) -> list[Violation]:
    violations = []
    for breakdown in [item for item in verification.breakdowns if item.conclusive][:1]:
        message = f"{bench.uncertainty.describe(breakdown.scenario)}, {breakdown.message}".strip(" ,")
        violations.append(Violation("", message, _witness(bench, breakdown.scenario, breakdown.waveform, "breakdown")))
    for index, scenario in verification.broken_limits(bench).items():
        limit = bench.targets.limits[index]
        value = bench.targets.assess(verification.records[scenario].ranges).values[index]
        witness = _side_witness(bench, design, verification, scenario, min(limit.reads)) if limit.reads else None
        message = f"{limit} is broken: it reaches {value:.7g}{bench.uncertainty.describe(scenario)}."
        message = verification.reasons.get(index, message)
        violations.append(Violation(limit.name, message, witness or _witness(bench, scenario, None, "steady state")))
    return violations


def _side_witness(
    bench: Bench,
    design: Mapping[str, float],
    verification: Verification | None,
    scenario: Scenario,
    side: tuple[int, int],
) -> Witness | None:
    record = verification.records[scenario] if verification else None
    if record is None or side not in record.findings:
        return None
    finding, scenario = record.findings[side], record.scenarios.get(side, scenario)
    witness, point = (
        _witness(bench, scenario, finding.waveform, finding.origin),
        bench.operating_point(design, scenario),
    )
    try:
        times, values = simulate(point, dense(point, finding.waveform), ROUGH, start_of(point, ROUGH)).table()
    except SimulationError:  # the history ends at the edge of a breakdown, and stands without its picture
        return witness
    kept = _thinned(values[:, bench.targets.rows[side[1]]])
    response = values[kept, bench.targets.rows[side[1]]]
    return dataclasses.replace(witness, response_times=times[kept].tolist(), response=response.tolist())


def _witness(bench: Bench, scenario: Scenario, waveform: Waveform | None, origin: str) -> Witness:
    names = list(bench.problem.disturbances)
    times, values = waveform.merged().table() if waveform else (np.empty(0), np.empty((0, len(names))))
    return Witness(
        bench.uncertainty.values(scenario), times.tolist(), dict(zip(names, values.T.tolist(), strict=True)), origin
    )


def _thinned(values: Array) -> Array:
    """Return the indices to plot: the ends, and the lowest and highest of each stretch."""
    stretches = np.array_split(np.arange(len(values)), min(len(values), _PLOTTED // 2))
    picks = [part[pick(values[part])] for part in stretches for pick in (np.argmin, np.argmax)]
    return np.unique([0, *picks, len(values) - 1])
