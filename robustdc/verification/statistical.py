"""Verify a design of a random problem on independent draws that no search has seen."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from robustdc._values import Array, open_range
from robustdc.errors import OperatingError
from robustdc.evaluation import monte_carlo as draws
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import CONFIDENCE
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Limit
from robustdc.evaluation.statistics import Population, share_interval
from robustdc.model.uncertain import coverage_of, draw_count
from robustdc.results import Coverage
from robustdc.simulation.extremes import SIGNS
from robustdc.simulation.settling import check_stable
from robustdc.verification.dead_time import needs_runs_for_stability
from robustdc.verification.evidence import Evidence, Record
from robustdc.worst_case.candidate import Candidate, Failure, peak_of
from robustdc.worst_case.cuts import DrawsCut

_DECIDING_RUNS = 12


def verify_on_draws(compiled: CompiledProblem, design: Mapping[str, float], seed: int) -> Evidence:
    """Run the problem's number of draws. They depend on the design, so a design that was backed off meets new ones.

    A limit is broken if its whole confidence interval misses, and in doubt unless the whole interval meets it.
    """
    count, spec = draw_count(compiled.problem.chance), compiled.spec
    draws.check_count(compiled, count, "the draws of Chance")
    rng = np.random.default_rng([seed, *np.array([1.0, *design.values()], dtype=float).view(np.uint32).tolist()])
    records, failures, broken, notes, coverage, aims, tried = {}, [], {}, [], [], {}, Counter[str]()
    deciding: dict[Scenario, dict[int, DrawsCut]] = {}
    for scenario in compiled.uncertainty.initial():
        try:
            point = compiled.operating_point(design, scenario)
        except OperatingError as error:
            failures.append((scenario, Failure.of(error)))
            continue
        values = draws.values_of(compiled, rng.random((count, len(compiled.structure.distributions))))
        sample = draws.run_draws(compiled, [(design, scenario, values, point.state, count)], close=True)[0]
        if isinstance(sample, OperatingError):
            failures.append((scenario, Failure.of(sample)))
            continue
        tried["fresh random runs"] += count
        failures += _unstable_in_runs(compiled, design, scenario, values)
        populations = sample.populations(compiled)
        if sample.failures:
            message = f"the loop does not work in {len(sample.failures)} of {count} runs; first, {sample.failures[0]}"
            notes.append(f"Counted against every limit and left out of the cost: {message}")
            if len(sample.failures) == count or not spec.limits:
                failures.append((scenario, Failure(message)))
                continue
        aims[scenario], places = np.full(len(spec.limits), -np.inf), draws.places(compiled)
        for index, limit, asked in _demands(compiled):
            found, holds, fails, aim = _judge(compiled, scenario, limit, asked, populations[places[index]])
            looser = SIGNS[limit.side] * (limit.bound - spec.limits[index].bound)
            aims[scenario][index] = max(aims[scenario][index], aim - looser)
            coverage.append(found)
            if fails:
                broken[index] = scenario, _reason(found, "is broken")
            elif not holds:
                doubt = _reason(found, "is neither shown to hold nor to be broken")
                failures.append(
                    (scenario, Failure(f"{doubt} Back off further, or give Chance more draws.", None, False))
                )
        deciding[scenario] = _deciding(compiled, values, populations, aims[scenario])
        reach = draws.statistics(compiled, populations)
        reach = np.where(np.isfinite(reach), reach, [x.levels[np.isfinite(x.levels)].max() for x in populations])
        ranges = draws.as_ranges(compiled, point.parameters, point.nominal, reach, sample.cost())
        records[scenario] = _with_witnesses(compiled, design, scenario, values, populations, Record(ranges, {}))
    notes.append(f"Limits are on {compiled.problem.chance}; `worst found` is that statistic on the fresh draws.")
    return Evidence(records, failures, broken, tried, notes, coverage, aims, deciding)


def _unstable_in_runs(
    compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, values: Array
) -> list[tuple[Scenario, Failure]]:
    """Test a sampled loop with dead time at the nominal and the extreme draws. All of them would be too dear."""
    if not (compiled.loop.delayed and needs_runs_for_stability(compiled)):
        return []
    extremes = values[np.union1d(values.argmin(axis=0), values.argmax(axis=0))]
    for own in (scenario, *(draws.drawn_scenario(compiled, scenario, draw) for draw in extremes)):
        try:
            point = compiled.operating_point(design, own)
        except OperatingError:  # the draws have counted it
            continue
        try:
            check_stable(point)
        except OperatingError as error:
            message = f"in a draw{compiled.uncertainty.describe(own)}, {error} The share of such draws is unknown."
            return [(scenario, Failure.of(error) if own is scenario else Failure(message, conclusive=False))]
    return []


def _demands(compiled: CompiledProblem) -> Iterator[tuple[int, Limit, float]]:
    """Yield each limit with its index and its coverage.

    An element with a limit of its own, at a lower coverage, must still meet its array's limit at the array's coverage.
    """
    given, chance = compiled.problem.limits, compiled.problem.chance
    for index, limit in enumerate(compiled.spec.limits):
        yield index, limit, (asked := coverage_of(chance, limit.name))
        array = limit.name.partition("[")[0]
        if limit.column is not None and limit.name in given and array in given and asked < coverage_of(chance, array):
            own, shared = (open_range(given[x], f'the limit on "{x}"')[limit.side] for x in (limit.name, array))
            if np.isfinite(shared) and shared != own:
                yield index, dataclasses.replace(limit, bound=shared), coverage_of(chance, array)


def _judge(
    compiled: CompiledProblem, scenario: Scenario, limit: Limit, asked: float, population: Population
) -> tuple[Coverage, bool, bool, float]:
    """Return what the draws show for one limit, whether it holds, whether it fails, and the level for a back-off."""
    chance = compiled.problem.chance
    sign, count = SIGNS[limit.side], len(population.levels)
    bound = sign * limit.bound + 1e-10 * abs(limit.bound)
    share = "runs" if limit.column is None else chance.share
    if chance.sigmas:
        value, error = population.moments(chance.sigmas), population.moments_error(chance.sigmas)
        holds, fails, aim = value + error <= bound, value - error > bound, value + CONFIDENCE * error
        kind, asked, estimate = (
            f"mean {'+' if sign > 0 else '-'} {chance.sigmas:g} sd over {share}",
            limit.bound,
            sign * value,
        )
        interval = estimate - error, estimate + error
    else:
        beyond = population.beyond(bound)
        (least, most), tail = share_interval(beyond), 1 - asked
        holds, fails = most <= tail, least > tail
        kind, estimate, interval = f"share of {share}", 1 - float(beyond.mean()), (1 - most, 1 - least)
        widening = max(share_interval(population.beyond(population.quantile(tail)))[1] / tail, 1.0)
        # What is left of the tail beside the runs that were not drawn. Near the most draws, that is next to nothing.
        room = tail - share_interval(np.zeros(count))[1]
        aim = population.quantile(min(tail / widening**CONFIDENCE, room if room > 0 else tail))
    where = compiled.uncertainty.describe(scenario)
    # Far in a tail the level may be that of one rare run. A limit that is shown to hold must not move the design.
    aim = min(aim, sign * limit.bound) if holds else aim
    return Coverage(str(limit) + where, kind, asked, estimate, interval, count), holds, fails, aim


def _deciding(
    compiled: CompiledProblem, values: Array, populations: list[Population], aims: Array
) -> dict[int, DrawsCut]:
    """Return for each limit on a signal the few draws whose runs lie at the level that a back-off aims for."""
    cuts = {}
    for index, (limit, place) in enumerate(zip(compiled.spec.limits, draws.places(compiled), strict=True)):
        if limit.column is not None and np.isfinite(aims[index]) and not compiled.problem.chance.sigmas:
            runs, shares = populations[place].around(aims[index], _DECIDING_RUNS)
            if np.isfinite(shift := aims[index] - populations[place].read(runs, shares).mean()):
                cuts[index] = DrawsCut((limit.side, limit.column), values[runs], shares, float(shift))
    return cuts


def _reason(found: Coverage, outcome: str) -> str:
    return (
        f"{found.limit} {outcome}: on {found.draws} fresh draws the {found.statistic} is {found.estimate:.6g} "
        f"(95 % interval {found.interval[0]:.6g} to {found.interval[1]:.6g}) against {found.asked:.6g}."
    )


def _with_witnesses(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    scenario: Scenario,
    values: Array,
    populations: list[Population],
    record: Record,
) -> Record:
    """Return the record with the run that goes furthest for each side, among those in which the loop works."""
    columns, candidates, scenarios = len(compiled.spec.rows), dict[tuple[int, int], Candidate](), {}
    for place, population in enumerate(populations[: 2 * columns] if compiled.structure.moves else ()):
        side, draw = divmod(place, columns), values[np.argmax(np.nan_to_num(population.levels[:, 0], posinf=-np.inf))]
        scenarios[side] = draws.drawn_scenario(compiled, scenario, draw)
        try:
            point = compiled.operating_point(design, scenarios[side])
            run, waveform, _ = draws.drawn_run(compiled, point, draw, close=True)
        except OperatingError:  # found from another first guess in its batch; the verdict stands without the picture
            continue
        candidates[side] = peak_of(point, waveform, run, compiled.spec.rows[side[1]], side[0], "worst random run")
    return dataclasses.replace(record, candidates=candidates, scenarios=scenarios)
