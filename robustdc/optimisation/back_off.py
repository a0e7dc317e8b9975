"""Tighten the subproblem by what the verification found: by cuts, and by margins that are released again."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import Envelope, Evaluation, Request
from robustdc.envelopes.finite_horizon import FiniteHorizonEnvelope
from robustdc.envelopes.worst_case import WorstCaseEnvelope
from robustdc.errors import OperatingError, SimulationError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import (
    AFTER_DIVERGENCE,
    AMPLITUDE,
    DAMPING,
    DAMPING_AT_REST,
    FITTED_SHORTFALL,
    OVERSHOOT,
    RESOLUTION,
    RUNAWAY_MARGIN,
    SHORT_SEARCH,
    SMALL_SHORTFALL,
)
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.model.structure import Kind
from robustdc.optimisation.subproblem import BackOff, ScenarioSet, Solution
from robustdc.simulation.extremes import SIGNS, Side, all_sides
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.solvers.descent import restore
from robustdc.solvers.program import Point, jacobian
from robustdc.verification.evidence import Evidence, Record
from robustdc.worst_case import levels
from robustdc.worst_case.candidate import Candidate, Failure
from robustdc.worst_case.cuts import Cut, DrawsCut, HistoryCut, LevelCut
from robustdc.worst_case.finite_horizon import Histories, histories_of
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.runaway import RunawayCut, has_room
from robustdc.worst_case.settings import SearchSettings

_CUTS_PER_SIDE, _FACTORS_FIRST = 3, 2
#: After this many repairs a side with cuts is widened too, since a history may carry over only in part.
_CUTS_ALONE = 5
#: A margin is released if the design could then move by this share of a deviation.
_WORTH_RELEASING = 0.015
#: A worst case this many times the envelope's is no neighbouring maximum, but most likely a runaway.
_JUMP = 8
#: A quantile has leapt if it falls short by this many times its deviation.
_LEAP = 2
#: A statistic that sits at its steady value, as a median does under integral action, is moved by at least this share of
#: the limit's scale. Less would be lost in the error of the design's own sample.
_NUDGE = 0.01
#: A jump in any other statistic says nothing of how far to back off, so its deviation is widened by this factor, if it
#: is at least this share of the limit's scale.
_RARE_FACTOR, _FELT = 1.5, 1e-3


def back_off(solution: Solution, evidence: Evidence, done: int, *, cutting: bool = False) -> ScenarioSet:
    """Return the scenarios with those that broke the design, and with a cut or a margin for each side that fell short.

    `done` counts the earlier back-offs. If `cutting`, a quantile gets a cut however little it falls short.
    """
    compiled, envelope, failures = solution.program.compiled, solution.envelope, dict(evidence.failures[:1])
    at_fault = [*(scenario for scenario, _ in evidence.broken.values()), *failures]
    scenarios = {**solution.scenarios, **{s: BackOff() for s in at_fault if s not in solution.scenarios}}
    for scenario, last in solution.evaluations.items():
        scenarios[scenario] = dataclasses.replace(scenarios[scenario], cuts=last.cuts)
    short = [scenario for scenario in scenarios if scenario in evidence.records]
    for scenario, last in solution.evaluations.items():
        if scenario in short and scenario not in failures and _can_adopt(envelope, last, evidence.records[scenario]):
            short.remove(scenario)
            scenarios[scenario] = _adopted(scenarios[scenario], last, evidence.records[scenario], done)
    starts: dict[Scenario, Evaluation[Any]] = {}
    if isinstance(envelope, FiniteHorizonEnvelope):
        starts = {s: _with_histories(solution, s, evidence.records[s]) for s in short if evidence.records[s].candidates}
    answers = envelope.evaluate(compiled, [Request(solution.design, s, starts.get(s)) for s in short])
    for scenario, answer in zip(short, answers, strict=True):
        old, record, failure = scenarios[scenario], evidence.records[scenario], failures.get(scenario)
        own = None if isinstance(answer, OperatingError) else answer.ranges
        if scenario in evidence.aims:
            aims, deciding = evidence.aims[scenario], evidence.deciding[scenario]
            scenarios[scenario] = _to_aims(compiled, old, own, aims, deciding, 0 if cutting else _LEAP) if own else old
            continue
        cuts = _cuts(solution, scenario, old, own, record, failure, done)
        scenarios[scenario] = dataclasses.replace(old, cuts=cuts)
        if own and not (failure and cuts and done < 3):
            scenarios[scenario] = _widened(compiled, scenarios[scenario], own, record, failure is not None, done)
    for scenario, start in starts.items():
        scenarios[scenario] = dataclasses.replace(scenarios[scenario], warm_start=start)
    if isinstance(envelope, WorstCaseEnvelope) and compiled.loop.nonsmooth and any(x.cuts for x in scenarios.values()):
        return {scenario: _kept_damped(solution, scenario, x) for scenario, x in scenarios.items()}
    return scenarios


def _kept_damped(solution: Solution, scenario: Scenario, old: BackOff) -> BackOff:
    """Add a least damping at rest. The linearisation does not steer a solve with cuts, and a clip hides ringing."""
    compiled = solution.program.compiled
    cut = LevelCut(compiled.loop.equations.nominal_disturbances, 0.0)
    if any(isinstance(x, LevelCut) and np.array_equal(x.level, cut.level) for x in old.cuts):
        return old
    try:
        cut = cut.at(compiled.operating_point(solution.design, scenario), compiled.spec.rows, improving=False)
    except OperatingError:  # there is no damping to keep
        return old
    least = min(DAMPING_AT_REST[0], DAMPING_AT_REST[1] * cut.value)
    return dataclasses.replace(old, cuts=(*old.cuts, dataclasses.replace(cut, least=least)))


def by_cuts(solution: Solution, evidence: Evidence, widened: ScenarioSet) -> ScenarioSet | None:
    """Return `back_off` with cuts where the `widened` scenarios have factors; None if that changes nothing."""
    if isinstance(solution.envelope, WorstCaseEnvelope) or (
        solution.program.compiled.structure.duration and not evidence.aims
    ):
        return None
    scenarios = back_off(solution, evidence, _FACTORS_FIRST, cutting=True)
    return scenarios if any(len(x.cuts) > len(widened[s].cuts) for s, x in scenarios.items()) else None


def past_cuts(solution: Solution, evidence: Evidence, scenarios: ScenarioSet) -> ScenarioSet | None:
    """Return the scenarios widened by their whole shortfall, where cuts let the same design through again.

    In a chaotic loop, a counterexample may not survive the least change. Returns None if no side has such a cut.
    """
    compiled, widened = solution.program.compiled, dict(scenarios)
    for scenario, last in solution.evaluations.items() if not evidence.failures else ():
        old = scenarios[scenario]
        if scenario in evidence.records and any(isinstance(x, HistoryCut | RunawayCut) for x in old.cuts):
            uncut = dataclasses.replace(old, cuts=())
            wider = _widened(compiled, uncut, last.ranges, evidence.records[scenario], False, 0)
            widened[scenario] = dataclasses.replace(wider, cuts=old.cuts)
    return widened if any(widened[s] is not x for s, x in scenarios.items()) else None


def released(solution: Solution, evidence: Evidence) -> ScenarioSet | None:
    """Return the scenarios without the margins that a verified design does not need; None if none holds it back."""
    scenarios, loose = {}, False
    for scenario, last in solution.evaluations.items():
        old, own = solution.scenarios[scenario], last.ranges.deviation
        scenarios[scenario] = dataclasses.replace(old, cuts=last.cuts)
        if scenario in evidence.records and not evidence.aims:
            needed = (1 + RESOLUTION) * evidence.records[scenario].ranges.deviation
            kept = np.clip(np.divide(needed - own, own * (old.factor - 1) + old.offset + 1e-300), 0, 1)
            cuts = tuple(
                dataclasses.replace(cut, factor=min(cut.factor, max(needed[cut.side] / cut.value, 1 + RESOLUTION)))
                if isinstance(cut, HistoryCut) and cut.value > 0
                else cut
                for cut in last.cuts
            )
            new = dataclasses.replace(old, factor=1 + kept * (old.factor - 1), offset=kept * old.offset, cuts=cuts)
            before, after = (x.apply(last.ranges, y).deviation for x, y in ((old, last.cuts), (new, cuts)))
            matters = before >= SearchSettings.contender * solution.program.compiled.spec.margins(last.ranges.nominal)
            scenarios[scenario] = new
            loose |= bool((matters & (before - after > _WORTH_RELEASING * before)).any() or cuts)
    return scenarios if loose else None


def _overshoot(done: int) -> float:
    return min(OVERSHOOT * 2.0 ** (done - 1), 1.0) if done else 0.0


def _cuts(
    solution: Solution,
    scenario: Scenario,
    old: BackOff,
    own: Ranges | None,
    record: Record,
    failure: Failure | None,
    done: int,
) -> tuple[Cut, ...]:
    """Return a scenario's cuts, with new ones for its failure and for each side that matters and fell far short."""
    compiled, cuts = solution.program.compiled, list(old.cuts)
    if compiled.structure.duration or compiled.structure.kind is Kind.RANDOM:
        return ()
    if failure and failure.level is not None:
        return (*cuts, LevelCut(failure.level, DAMPING * 2**done))
    found, margins = record.ranges.deviation, compiled.spec.margins(record.ranges.nominal)
    current = old.apply(own, old.cuts).deviation if own else 0 * found
    point = compiled.operating_point(solution.design, scenario)
    # A fitted model misses by its fit, which a factor follows better than one history does; so factors are tried first.
    fitted = not isinstance(solution.envelope, WorstCaseEnvelope) and done < _FACTORS_FIRST and not failure
    for side, candidate in record.candidates.items():
        has_cut = any(isinstance(cut, HistoryCut) and cut.side == side for cut in cuts)
        far_short = (
            found[side] > (1 + (FITTED_SHORTFALL if fitted else SMALL_SHORTFALL) * (not has_cut)) * current[side]
        )
        if not (far_short and found[side] >= SearchSettings.tight * margins[side]):
            continue
        may_jump = not (failure or _rings(point, compiled.spec.rows, side, record))
        if may_jump and (runaway := _runaway(point, compiled.spec.rows, side, candidate, margins[side], old.cuts)):
            cuts.append(runaway)
            continue
        cut, ratio = HistoryCut(side, candidate.cycle or candidate.waveform, cyclic=bool(candidate.cycle)), 1.0
        with contextlib.suppress(
            OperatingError
        ):  # the cut itself falls short under a dead time, or of a cycle's last moves
            cut = cut.at(point, compiled.spec.rows, improving=False)
            ratio = float(np.clip(found[side] / cut.value, 1, 2)) if cut.value > 0 else 1.0
        same = [x for x in cuts if isinstance(x, HistoryCut) and x.side == side]
        cuts = [x for x in cuts if x not in same[: 1 - _CUTS_PER_SIDE]]
        cuts.append(dataclasses.replace(cut, factor=ratio * (1 + RESOLUTION / 2 + _overshoot(done) / 4)))
    if failure and failure.conclusive and failure.waveform is not None:
        still = Waveform.steps(failure.waveform.times[[0, -1]], point.disturbances[None])
        side = max(all_sides(len(compiled.spec.rows)), key=lambda x: found[x] / (margins[x] or np.inf))
        cuts.append(HistoryCut(side, still.towards(failure.waveform, 1 + AMPLITUDE * 2**done), fixed=True))
    return tuple(cuts)


def _rings(point: OperatingPoint, rows: Array, side: Side, record: Record) -> bool:
    """Say whether the linearisation at the least damped level explains a side's worst case.

    Such a peak rises steeply with the disturbances, as a runaway's does, but it falls smoothly as damping is added.
    """
    held = levels.continued(point, record.least_stable[1][0]) if record.least_stable else None
    if held is None or held.instability:
        return False
    try:
        linear = LinearWorstCase(held, rows).deviation[side]
    except SimulationError:
        return False
    linear += SIGNS[side[0]] * (held.nominal - point.nominal)[rows[side[1]]]
    return bool(abs(linear - record.ranges.deviation[side]) < SMALL_SHORTFALL * record.ranges.deviation[side])


def _runaway(
    point: OperatingPoint, rows: Array, side: Side, found: Candidate, margin: float, cuts: Sequence[Cut]
) -> RunawayCut | None:
    """Return a cut for a counterexample whose peak jumps far past its limit; None for any other."""
    long = found.cycle or len(found.waveform.start) > SearchSettings.longest_sequence
    if long or not 0 < SearchSettings.settled * margin < found.deviation:
        return None
    level = max(SearchSettings.far_broken * margin, found.deviation / 4)
    cut = RunawayCut(side, found.waveform, level, 1.0).at(point, rows, improving=False)
    if not cut.is_abrupt(point, rows):
        return None
    cut = cut.sharpened(point, rows)
    # The margin doubles if the last one fell just short, and not if this counterexample is of another kind.
    earlier = [x.least - 1 for x in cuts if isinstance(x, RunawayCut) and cut.value > 1 - SMALL_SHORTFALL]
    spare = max(RUNAWAY_MARGIN, 2 * max(earlier, default=0.0))
    return dataclasses.replace(cut, least=1 + spare * has_room(point, 1 + 2 * spare))


def _widened(compiled: CompiledProblem, old: BackOff, own: Ranges, record: Record, failed: bool, done: int) -> BackOff:
    """Return the back-off with each side widened by what it still falls short."""
    current, found = (
        own.deviation * old.factor + old.offset,
        record.ranges.deviation * (1 + RESOLUTION * bool(record.elite)),
    )
    if failed:
        found = np.clip(found, (1 + AFTER_DIVERGENCE[0]) * current, (1 + AFTER_DIVERGENCE[1]) * current)
    shortfall = np.maximum(found - current, 0)
    for cut in old.cuts if not failed else ():
        jumps = isinstance(cut, RunawayCut) and found[cut.side] > cut.level
        if isinstance(cut, HistoryCut | RunawayCut) and (jumps or (isinstance(cut, HistoryCut) and done < _CUTS_ALONE)):
            shortfall[cut.side] = 0
    shortfall += (shortfall > 0) * _overshoot(done) * (shortfall + OVERSHOOT * current)
    # A shortfall grows with the deviation, unless the method sees next to none.
    scales = own.deviation > 0.02 * found
    growth = np.divide(shortfall, own.deviation, out=np.zeros_like(found), where=scales)
    bias = old.bias + _missed(compiled, old.apply(own), record.ranges)
    return BackOff(old.factor + growth, old.offset + shortfall * ~scales, bias, cuts=old.cuts)


def with_range_margin(solution: Solution) -> Solution:
    """Move a design inside its limits by `RESOLUTION` of each signal's whole range, where a global search ran."""
    scenarios, point = dict(solution.scenarios), solution.point
    if not (point.feasible and solution.program.nonsmooth(point)):
        return solution
    for scenario, own in solution.evaluations.items():
        if own.elite:
            missing = RESOLUTION * own.ranges.deviation.sum(axis=0) - SHORT_SEARCH * own.ranges.deviation
            scenarios[scenario] = dataclasses.replace(
                scenarios[scenario], offset=np.maximum(scenarios[scenario].offset, missing)
            )
    program = dataclasses.replace(solution.program, scenarios=scenarios)
    moved = program.nearby([point.x], point)[0]
    if isinstance(moved, Point) and not moved.feasible and len(moved.x):
        slopes = jacobian(program.nearby, moved, program.difference)
        moved = restore(lambda _: slopes, moved, program.nearby)
    works = isinstance(moved, Point) and moved.feasible
    return (
        dataclasses.replace(solution, program=program, point=moved) if works and isinstance(moved, Point) else solution
    )


def _can_adopt(envelope: Envelope[Any], own: Evaluation[Any], record: Record) -> bool:
    """Say whether the envelope ascends its own histories, and the global search found a clearly higher maximum."""
    if not (isinstance(envelope, WorstCaseEnvelope) and envelope.refinements and record.elite):
        return False
    if any(x.cycle or len(x.waveform.start) > SearchSettings.longest_sequence for x in record.candidates.values()):
        return False
    if (record.ranges.deviation > _JUMP * own.ranges.deviation)[np.asarray(own.computed)].any():
        return False
    higher = record.ranges.deviation > (1 + SHORT_SEARCH) * own.ranges.deviation
    return own.pieces is not None or bool((higher & np.asarray(own.computed)).any())


def _adopted(old: BackOff, own: Evaluation[Any], record: Record, done: int) -> BackOff:
    """Hand the envelope the verification's elite set. Its maxima move with the design, as no fixed factor would."""
    short = record.ranges.deviation > old.apply(own.ranges).deviation
    return BackOff(
        old.factor + RESOLUTION * done * short,
        old.offset,
        old.bias,
        dataclasses.replace(own, elite=record.elite),
        old.cuts,
    )


def _with_histories(solution: Solution, scenario: Scenario, record: Record) -> Evaluation[Histories]:
    """Return a start for a finite run's envelope: the verification's worst histories, and the latest of its own."""
    own = solution.evaluations.get(scenario, solution.point.data[0])
    found = histories_of(record.candidates, record.runs)
    joined = {key: [*found.get(key, ()), *known][:_CUTS_PER_SIDE] for key, known in (own.choices or {}).items()}
    return dataclasses.replace(own, choices=joined)


def _missed(compiled: CompiledProblem, predicted: Ranges, found: Ranges) -> Array | float:
    """Return the error in each limit's value that comes from the means and end values, and a little more."""
    if not (predicted.statistics and found.statistics):
        return 0.0
    own, true = (
        compiled.spec.assess(dataclasses.replace(found, statistics=x.statistics, bias=x.bias))
        for x in (predicted, found)
    )
    signs, error = np.array([SIGNS[limit.side] for limit in compiled.spec.limits]), true.values - own.values
    return np.asarray(error + 0.1 * np.maximum(signs * error, 0) * signs)


def _to_aims(
    compiled: CompiledProblem,
    old: BackOff,
    own: Ranges,
    aims: Array,
    deciding: Mapping[int, DrawsCut],
    leap: float = _LEAP,
) -> BackOff:
    """Return the back-off that brings each statistic out to the level that the fresh draws ask for.

    Where rare draws make a quantile leap past its limit, as when a valve shuts, no factor would follow the design. It
    gets a cut.
    """
    spec, cuts = compiled.spec, list(old.cuts)
    offset, bias = old.offset + np.zeros_like(own.deviation), old.bias + np.zeros(len(aims))
    factor, scales = old.factor + np.zeros_like(offset), spec.scales(own)
    values = spec.assess(old.apply(own, old.cuts)).values
    for index, limit in enumerate(spec.limits):
        sign = SIGNS[limit.side]
        # Runs that fail give no measure of the shortfall.
        shortfall = max(aims[index] - sign * values[index], 0) if np.isfinite(aims[index]) else 0.1 * scales[index]
        if limit.column is None:
            bias[index] += sign * shortfall
            continue
        side = limit.side, limit.column
        has_cut = any(isinstance(cut, DrawsCut) and cut.side == side for cut in old.cuts)
        if max(shortfall, abs(own.deviation[side])) < _NUDGE * scales[index]:
            offset[side] += _NUDGE * scales[index] * (aims[index] > sign * limit.bound)
        elif index in deciding and (has_cut or shortfall > leap * own.deviation[side]):
            cuts += [deciding[index]] * bool(aims[index] > sign * limit.bound)
        elif shortfall < _JUMP * own.deviation[side]:  # it shrinks as the design calms the signal
            factor[side] += shortfall / own.deviation[side]
        elif own.deviation[side] > _FELT * scales[index]:
            factor[side] *= _RARE_FACTOR
        else:
            offset[side] += shortfall
    return BackOff(factor, offset, bias, cuts=tuple(cuts))
