"""Turn envelopes and evidence into a result."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.methods.base import Method
from robustdc.model.controllers import PI
from robustdc.results import LimitResult, Published, Result, SignalResult, Status, Witness
from robustdc.simulation.extremes import SIGNS, Side
from robustdc.study.diagnosis import conflict
from robustdc.study.resources import Study
from robustdc.study.witnesses import Witnesses
from robustdc.verification.evidence import Evidence, verdict


def summarise(
    study: Study,
    compiled: CompiledProblem,
    method: Method | str,
    status: Status,
    design: Mapping[str, float],
    predicted: Mapping[Scenario, Ranges],
    evidence: Evidence | None,
    notes: Sequence[str],
    **more: Any,
) -> Result:
    """Return the result of a study by a method, or of one with this name that uses none. `more` are further fields."""
    fields = _findings(compiled, design, predicted, evidence)
    notes = [*notes, *compiled.structure.notes, *filter(None, [compiled.loop.note]), *study.notes]
    if evidence:
        doubts = [failure.message for _, failure in evidence.failures if not failure.conclusive]
        notes += [*evidence.notes, *(f"The verification could not be completed: {doubt}" for doubt in doubts[:1])]
    if status is Status.INFEASIBLE and "published" in more:
        notes.append(conflict(fields["limits"]))
    elif status is Status.VERIFIED and (steady := more.get("steady_cost")) is not None:
        extra = 0 if np.isclose(fields["cost"], steady, 1e-9, 0) else fields["cost"] - steady
        notes.append(f"Backing off costs {extra:.6g} over the steady state's {steady:.6g}.")
    name, settings = (method, {}) if isinstance(method, str) else (method.name, dataclasses.asdict(method))
    fields |= more | {"simulations": compiled.loop.simulations, "seconds": study.seconds, "seed": study.seed}
    fields["units"] = dict(compiled.problem.units)
    bounded, laws = {*compiled.loop.equations.ranges, *compiled.spec.names}, compiled.problem.controllers
    fields["free_outputs"] = [law.output for law in laws if isinstance(law, PI) and law.output not in bounded]
    return Result(compiled.problem.name, name, status, **fields, notes=notes, settings=settings)


def _findings(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    predicted: Mapping[Scenario, Ranges],
    evidence: Evidence | None,
) -> dict[str, Any]:
    """Return the fields that describe the design. The envelope and the cost cover all that was found."""
    found = {scenario: record.ranges for scenario, record in evidence.records.items()} if evidence else {}
    covering = {**found, **predicted}
    for scenario in found.keys() & predicted.keys():
        shift = (found[scenario].nominal - predicted[scenario].nominal)[compiled.spec.rows] * compiled.problem.cyclic
        widest = np.maximum(found[scenario].deviation + np.outer(SIGNS, shift), predicted[scenario].deviation)
        covering[scenario] = dataclasses.replace(predicted[scenario], deviation=widest)
    fields: dict[str, Any] = {
        "decisions": compiled.all_decisions(design),
        "cost": np.inf,
        "cost_parts": {},
        "signals": {},
    }
    witnesses = Witnesses(compiled, design, evidence) if evidence else None
    if evidence and witnesses:
        fields |= {"violations": witnesses.violations(), "evidence": dict(evidence.tried)}
        fields["coverage"] = list(evidence.coverage)
    if not covering:
        return fields
    # A cost need not rise with the deviation, so what was found is priced on its own too.
    priced = [*covering.items(), *found.items()]
    parts = compiled.combined_parts([s for s, _ in priced], [compiled.spec.assess(ranges) for _, ranges in priced])
    broken = evidence is not None and bool(evidence.conclusive_failures)
    columns = range(len(compiled.spec.rows))
    limits = _limits(compiled, priced, found)
    telling = _telling_sides(compiled, limits)
    signals = [_signal(compiled, column, predicted, found, witnesses, telling) for column in columns]
    return fields | {
        "cost": np.inf if broken else sum(parts.values()),
        "cost_parts": {} if broken else parts,
        "signals": dict(zip(compiled.spec.names, signals, strict=True)),
        "limits": limits,
    }


def as_published(
    compiled: CompiledProblem, cost: float, predicted: Mapping[Scenario, Ranges], evidence: Evidence | None
) -> Published:
    """Return the verdict on a method's own design, and how its envelope compares with what was found there."""
    if evidence is None:
        return Published(Status.INFEASIBLE, cost, None)
    spec, ratios = compiled.spec, []
    for scenario, ranges in predicted.items():
        record = evidence.records.get(scenario)
        if record is None or record.failure:
            continue
        excess = np.maximum(spec.assess(ranges).excess, spec.assess(record.ranges).excess)
        close = excess > -0.01 * spec.scales(ranges)
        sides = spec.cost_reads.union(*(x.reads for x, near in zip(spec.limits, close, strict=True) if near))
        spans = record.ranges.deviation.sum(axis=0)
        for side in sides:
            if (found := record.ranges.deviation[side]) > 0.01 * spans[side[1]] > 0:
                ratios.append(float(ranges.deviation[side] / found))
    return Published(verdict(evidence), cost, (min(ratios), max(ratios)) if ratios else None)


def _span(compiled: CompiledProblem, ranges: Mapping[Scenario, Ranges], column: int) -> tuple[float, float] | None:
    ends = np.array([compiled.spec.ends(item)[:, column] for item in ranges.values()])
    return (float(ends.min()), float(ends.max())) if ranges else None


def _telling_sides(compiled: CompiledProblem, limits: Sequence[LimitResult]) -> frozenset[Side]:
    """Return the sides that bind, are broken or set the cost; failing any, those of the nearest limit."""
    spec = compiled.spec
    sides = spec.cost_reads.union(*(x.reads for x, own in zip(spec.limits, limits, strict=True) if own.binding))
    if sides or not limits:
        return sides
    return spec.limits[int(np.argmin([x.margin / (abs(x.bound) + abs(x.value) or 1) for x in limits]))].reads


def _signal(
    compiled: CompiledProblem,
    column: int,
    predicted: Mapping[Scenario, Ranges],
    found: Mapping[Scenario, Ranges],
    witnesses: Witnesses | None,
    telling: frozenset[Side],
) -> SignalResult:
    spec = compiled.spec
    spans = _span(compiled, predicted, column), _span(compiled, found, column)
    ends = [end for span in spans if span for end in span]
    every, cyclic = (*predicted.values(), *found.values()), compiled.problem.cyclic
    rest = [float((x.statistics.get("nominal", x.nominal) if cyclic else x.nominal)[spec.rows[column]]) for x in every]
    whole: list[Witness | None] = [None, None]
    simplest = whole.copy()
    for side in (0, 1):
        reach = {scenario: SIGNS[side] * spec.ends(ranges)[side, column] for scenario, ranges in found.items()}
        if witnesses and reach:
            worst = max(reach, key=reach.__getitem__)
            whole[side] = witnesses.of(worst, (side, column))
            simplest[side] = witnesses.of(worst, (side, column), simplest=True) if (side, column) in telling else None
    low, high = (float(x) if np.isfinite(x) else None for x in spec.bounds[:, column])
    return SignalResult(
        (low, high),
        (min(rest), max(rest)),
        *spans,
        (min(ends), max(ends)),
        (whole[0], whole[1]),
        simplest=(simplest[0], simplest[1]),
    )


def _limits(
    compiled: CompiledProblem, priced: list[tuple[Scenario, Ranges]], found: Mapping[Scenario, Ranges]
) -> list[LimitResult]:
    spec, results = compiled.spec, []
    assessed = [spec.assess(ranges) for _, ranges in priced]
    reached = [spec.assess(ranges).values for ranges in found.values()]
    for index, limit in enumerate(spec.limits):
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
                bool(margin <= 0.01 * max(spec.scales(ranges)[index], 0.01 * abs(limit.bound))),
                compiled.uncertainty.values(scenario),
            )
        )
    return results
