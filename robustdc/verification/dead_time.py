"""Verdicts on the true dead time. Padé's approximation has only steered: nothing that it reached counts."""

from __future__ import annotations

import dataclasses
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import RESOLUTION
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges, Specification
from robustdc.simulation.delay_loop import MAX_ORDER
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.extremes import HIGH, SIGNS, Side, all_sides, time_statistics
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import instants_for_means
from robustdc.simulation.runs import WORKING
from robustdc.simulation.settling import check_stable
from robustdc.simulation.waveform import Waveform
from robustdc.verification.evidence import Record
from robustdc.verification.scenario_search import incumbents_at
from robustdc.worst_case import echoes, excitations
from robustdc.worst_case.admissible import linear_reach
from robustdc.worst_case.candidate import Failure, StillRisingError, UnsettledError
from robustdc.worst_case.evasion import evade_samplers, is_held_back
from robustdc.worst_case.exact_steps import exact_profiles, hold_exactly, step_responses
from robustdc.worst_case.exact_sums import best_of_sums
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.linear import LinearWorstCase, critical_profile
from robustdc.worst_case.local import CRITICAL
from robustdc.worst_case.mutation import mutate_exactly, mutate_whole_run
from robustdc.worst_case.thresholds import PASSING, hidden_signals, run_past
from robustdc.worst_case.whole_runs import RunScore, Statistics, ranges_with_runs, statistics_of

#: The scenarios that are run for the cost and for each limit, since the approximation may have ranked them wrongly:
#: where its order is all that the loop needs, and where it is not.
_RUNNERS_UP = 2, 8
_EXACT = "run with the true dead time"
_MISLED = (
    "a dead time is too long for its approximation to steer the search, and random changes to exact runs gained as "
    "much as is left to a limit. Leave more room, or give the delayed signal the lag that it has in the plant."
)


def with_true_delays(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    records: Mapping[Scenario, Record],
    failures: Sequence[tuple[Scenario, Failure]],
    edges: Sequence[Scenario],
) -> tuple[dict[Scenario, Record], list[tuple[Scenario, Failure]], Counter[str]]:
    """Return records and failures from exact runs alone, and what was tried.

    They are made in the scenarios that looked worst, and at the `edges` that the approximation cannot see.
    """
    spec, sides = compiled.spec, defaultdict[Scenario, frozenset[Side]](frozenset)
    scores = {scenario: spec.scores(record.ranges) for scenario, record in records.items()}
    runners_up = _RUNNERS_UP[len(records) > 2 and not approximated_well(compiled, design, records)]
    for target, realisation in itertools.product(range(len(spec.reads)), range(len(compiled.uncertainty.weights))):
        ranked = sorted((s for s in records if s.realisation == realisation), key=lambda s: -scores[s][target])
        for scenario in _spread(ranked, runners_up if target <= len(spec.limits) else 1):
            sides[scenario] |= spec.reads[target]
    for scenario in (s for s in edges if s in records):
        sides[scenario] |= frozenset().union(*spec.reads[: 1 + len(spec.limits)])
    others = [s for s in compiled.uncertainty.sample(1, 0) if s in records and needs_runs_for_stability(compiled)]
    for scenario in [*others, *[s for s, _ in failures if s in records and records[s].failure][:1]]:
        sides[scenario] |= frozenset()
    exact, tried = {}, Counter[str]()
    found = [(s, failure) for s, failure in failures if s not in records or not records[s].failure]
    for scenario, result in zip(
        sides, compiled.map(_confirm, [(design, s, records[s], x) for s, x in sides.items()]), strict=True
    ):
        if isinstance(result, OperatingError):
            found.append((scenario, Failure.of(result)))
            continue
        exact[scenario], tried = result[0], tried + result[1]
        found += [(scenario, result[0].failure)] if result[0].failure else []
    return exact, found, tried


def needs_runs_for_stability(compiled: CompiledProblem) -> bool:
    """Say whether the loop is sampled and runs for ever. The exact tests of stability cover only some such loops."""
    return bool(compiled.loop.cycle and not compiled.structure.duration)


def exact_score(
    compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, target: int, known: Sequence[Waveform]
) -> tuple[float, list[Waveform]]:
    """Return one score under the true loop's critical profiles and the `known` histories, and all of those."""
    spec, point = compiled.spec, compiled.operating_point(design, scenario)
    found, sides, histories = incumbents_at(compiled, point, exact=True), sorted(spec.reads[target]), list(known)
    if duration := compiled.structure.duration:
        histories = [x.until(duration) for x in (*histories, *(x for _, x in exact_profiles(found, duration, sides)))]
    else:
        lags, steps = step_responses(found)
        histories += [critical_profile(point.items, lags, SIGNS[side] * steps[:, column]) for side, column in sides]
    for waveform in histories if sides else ():
        found.run(waveform, CRITICAL)
    runs = histories if duration and spec.run_reads else []
    return float(spec.scores(ranges_with_runs(point, found.deviation, runs, closely=spec.averaged))[target]), histories


def _spread(ranked: Sequence[Scenario], count: int) -> list[Scenario]:
    """Return the first scenarios that are not close to an earlier one."""
    picked: list[Scenario] = []
    for scenario in ranked:
        apart = (np.abs(np.subtract(scenario.position, x.position)).max(initial=0) > 0.1 for x in picked)
        picked += [scenario] * (len(picked) < count and all(apart))
    return picked


def approximated_well(
    compiled: CompiledProblem, design: Mapping[str, float], records: Mapping[Scenario, Record]
) -> bool:
    """Say whether the approximations' orders suffice, judged in several of the scenarios."""
    orders = np.array([delay.order for delay in compiled.problem.plant.delays.values()])
    try:
        points = [compiled.operating_point(design, scenario) for scenario in _spread(list(records), _RUNNERS_UP[1])]
    except OperatingError:
        return False
    needed = np.max([point.delay_loop.needed_orders(compiled.spec.names) for point in points], axis=0)
    return bool(((needed <= orders) & (needed < MAX_ORDER)).all())


def _confirm(
    compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, steered: Record, sides: frozenset[Side]
) -> tuple[Record, Counter[str]]:
    point, failure = compiled.operating_point(design, scenario), steered.failure
    if not point.items:  # the approximation is exact at rest, but for its stability
        check_stable(point)
        return steered, Counter({_EXACT: 1})
    found = incumbents_at(compiled, point, exact=True)
    ranges, runs = dataclasses.replace(steered.ranges, deviation=0 * steered.ranges.deviation), steered.runs
    try:
        for waveform in steered.exact_leads:
            found.run(waveform, CRITICAL)
        if failure and failure.waveform is not None:
            failure = _confirmed(found, failure, failure.waveform)
        elif not failure and compiled.structure.duration:
            ranges, runs = _run_finite(found, steered, compiled.spec)
        elif not failure:
            _run_worst(found, steered, sides, compiled.spec.names)
            if needs_runs_for_stability(compiled) and not found.far_broken():
                check_stable(point)
    except OperatingError as error:
        failure = found.failure(error)
    record = Record(ranges, {}, elite=steered.elite, runs=runs)
    tried = Counter({_EXACT: found.tried.total()})
    return record.with_candidates(found.candidates(), failure), tried


def _run_worst(found: Incumbents, steered: Record, sides: frozenset[Side], names: Sequence[str]) -> None:
    """Run the approximation's worst histories, and the true loop's own critical profiles, where each may add."""
    point, loop = found.point, found.point.loop
    orders = [delay.order for delay in loop.problem.plant.delays.values()]
    complete = loop.linear and not loop.cycle and not any(item.hold or item.rate for item in point.items)
    close = not (loop.linear or loop.cycle or (point.delay_loop.needed_orders(names) > orders).any())
    responses = None if close and sides <= steered.candidates.keys() else step_responses(found)
    if loop.cycle and found.settings.rare_kinds and not loop.affine:
        for level in excitations.corners(point.items, np.random.default_rng(0)):
            hold_exactly(found, level)
    for side in sorted(sides):
        if responses:
            profile = critical_profile(point.items, responses[0], SIGNS[side[0]] * responses[1][:, side[1]])
            found.refine_peak(side, profile, CRITICAL)
        if side in steered.candidates and not complete:
            found.refine_peak(side, steered.candidates[side].waveform, steered.candidates[side].origin)
    if loop.cycle and responses and found.settings.rare_kinds and not found.far_broken():
        for side, profile in exact_profiles(found, responses[0][-1], _limited(found, sides)):
            found.refine_peak(side, profile, CRITICAL)
            if is_held_back(found, side, LinearWorstCase(point, found.rows).deviation[side]):
                evade_samplers(found, side, profile)
    if sides and not (close or found.far_broken()) and found.settings.thresholds:
        _pass_thresholds(found)
    if not loop.linear:
        _follow_echoes(found, _limited(found, sides), close=close)
        _leave_the_approximation(found, steered, sides)


def _leave_the_approximation(found: Incumbents, steered: Record, sides: Iterable[Side]) -> None:
    """Where it promised a side near its limit much more than exact runs give, the ascents have followed its ripple."""
    settings, loop = found.settings, found.point.loop
    for side in _limited(found, sides) if loop.compiled and not settings.economises else ():
        reached = found.deviation[side]
        if steered.ranges.deviation[side] > settings.misjudged * reached > settings.followed * found.margins[side]:
            mutate_exactly(found, side, np.random.default_rng(0))
            gain, margin = found.deviation[side] - reached, found.margins[side]
            if gain > settings.doubtful * margin and 0 < margin - found.deviation[side] < gain:
                raise StillRisingError(_MISLED, found.ranked(side)[0].waveform)


def _follow_echoes(found: Incumbents, sides: Sequence[Side], *, close: bool) -> None:
    """Search on for the sides near their limits. If the approximation is `close` at rest, it may not be elsewhere."""
    settings = found.settings
    echoes.run_plug_flow(found, sides)
    near = [
        x for x in sides if settings.followed * found.margins[x] <= found.deviation[x] > 0 and not found.far_broken()
    ]
    for side in near:
        echoes.run_at_its_level(found, side)
        echoes.run_on_the_next_stripes(found, side)
    linear = {x: next((y.deviation for y in found.ranked(x) if y.origin == CRITICAL), 0.0) for x in near}
    if not close and any(found.deviation[x] > settings.far_from_linear * linear[x] for x in near):
        echoes.run_in_step_with_echoes(found)


def _limited(found: Incumbents, sides: Iterable[Side]) -> list[Side]:
    """Return the sides that a limit or the cost reads."""
    return [side for side in sorted(sides) if np.isfinite(found.margins[side])]


def _pass_thresholds(found: Incumbents) -> None:
    """Run the true loop's critical profiles of the thresholds that they only just reach, or just fail to.

    Those of what a power reads follow.
    """
    if not (signals := hidden_signals(found)):
        return
    hidden, (lags, steps) = signals[0], step_responses(signals[0])
    weights = np.diff(steps, axis=0)
    reach = np.sum([linear_reach(x, lags, weights[..., i])[HIGH] for i, x in enumerate(found.point.items)], axis=0)
    near = np.flatnonzero((reach > found.settings.contender) & (reach < 2) & ~signals[1])
    for row in (
        *near[np.argsort(reach[near])][: found.settings.peaks],
        *np.flatnonzero(signals[1])[: found.settings.peaks],
    ):
        run_past(found, critical_profile(hidden.point.items, lags, steps[:, row]))


def _run_finite(found: Incumbents, steered: Record, spec: Specification) -> tuple[Ranges, dict[int, Waveform]]:
    """Run the approximation's worst histories, and the true loop's critical profiles, to the end.

    Returns their means and end values, with no deviation, and the worst for each score that reads those.
    """
    point, runs = found.point, [*steered.runs.values(), *(steered.exact_leads if steered.runs else ())]
    for candidate in steered.candidates.values():
        found.run(candidate.waveform.until(found.until), candidate.origin)
    if found.settings.rare_kinds or not point.loop.cycle:
        for side, profile in exact_profiles(found, found.until, _limited(found, steered.candidates)):
            found.run(profile.until(found.until), CRITICAL)
            if point.loop.kinks.arguments and found.is_open(side):
                evade_samplers(found, side, profile)
        if not (point.loop.linear or found.far_broken()):
            passing = _follow_in_time(found, _limited(found, steered.candidates))
            runs += passing if runs else []
            _leave_the_approximation(found, steered, steered.candidates)
        runs += _whole_run_profiles(point, steered, spec, found.until)
        for target in filter(None, steered.runs):
            runs += best_of_sums(point, spec, target, found.deviation, found.until)
    for side in _limited(found, found.candidates()) if point.loop.linear else ():
        found.refine_peak(side, (best := found.ranked(side)[0]).waveform, best.origin)
    if not (point.loop.linear or found.settings.economises) and point.loop.compiled:
        runs += [_changed_at_random(found, spec, target, runs) for target in steered.runs if target]
    ranges = ranges_with_runs(point, 0 * found.deviation, runs, closely=spec.averaged)

    def score(target: int, index: int) -> float:
        own = {name: ranges.statistics[name][:, index] for name in ("mean", "end")}
        return float(spec.scores(Ranges.about(point, found.deviation, own))[target])

    return ranges, {x: runs[max(range(len(runs)), key=partial(score, x))] for x in steered.runs}


def _changed_at_random(found: Incumbents, spec: Specification, target: int, runs: Sequence[Waveform]) -> Waveform:
    """Return a constraint's worst run. Near its limit, exact runs improve it if the approximation misjudges it."""
    point, still = found.point, Waveform.steps(np.array([0, found.until]), found.point.disturbances[None])

    def exactly(waveform: Waveform) -> Statistics:
        grid = waveform.split(instants_for_means(point, waveform.times)) if len(spec.averaged) else waveform
        return time_statistics(replay(point, grid, WORKING), waveform.times)

    score = RunScore(point, spec, target, Ranges.about(point, found.deviation), exactly(still))
    margin = -score.of(score.usual)

    def value(waveform: Waveform) -> float:
        return score.of(exactly(waveform)) + margin

    best = max(runs, key=value)
    reached, promised = value(best), score.of(statistics_of(point, best)) + margin
    if not (found.settings.followed * margin < reached < margin and abs(promised - reached) > RESOLUTION * margin):
        return best
    return mutate_whole_run(found, best, value, margin, np.random.default_rng(0))


def _whole_run_profiles(point: OperatingPoint, steered: Record, spec: Specification, duration: float) -> list[Waveform]:
    """Return the true loop's critical profiles of each end value and mean, and of the scores that combine several."""
    rows = spec.rows_read("end", "mean")
    read = np.concatenate([np.isin(rows, spec.rows_read(name)) for name in ("end", "mean")])
    sums = list(np.eye(len(read))[read])
    for target, waveform in steered.runs.items() if len(sums) > 1 else ():
        statistics = statistics_of(point, waveform)
        slopes = RunScore(point, spec, target, steered.ranges, statistics).slopes(statistics)
        blend = np.append(slopes["end"][rows], slopes["mean"][rows])
        sums += [blend] * bool(np.count_nonzero(blend) > 1)
    exact = Incumbents(point, rows, np.zeros((2, len(rows))), exact=True, until=duration)
    return [x.until(duration) for _, x in exact_profiles(exact, duration, all_sides(len(sums)), np.array(sums))]


def _follow_in_time(found: Incumbents, sides: Sequence[Side]) -> list[Waveform]:
    """In a finite run, try the true critical profiles of plug flow and of the first thresholds. Return the latter."""
    passing = []
    if signals := hidden_signals(found):
        aims = [(HIGH, row) for row in range(min(len(signals[1]), found.settings.peaks))]
        passing = [profile.until(found.until) for _, profile in exact_profiles(signals[0], found.until, aims)]
    for waveform in passing:
        found.run(waveform, PASSING)
    echoes.run_plug_flow(found, sides)
    return passing


def _confirmed(found: Incumbents, failure: Failure, waveform: Waveform) -> Failure:
    """Return a failure of the approximate loop as the true one shows it."""
    if failure.level is not None:  # the test of stability was exact
        return found.failure(UnsettledError(failure.message, waveform, failure.level))
    found.run(waveform.until(min(waveform.duration + excitations.memory(found.point), found.until)), "breakdown")
    if not failure.conclusive or "does not settle" in failure.message:
        return failure
    message = f"with the dead time approximated, {failure.message} With the true one it does not: raise its order."
    return Failure(message, waveform, conclusive=False)
