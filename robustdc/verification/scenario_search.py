"""The jobs that a falsification gives to single scenarios."""

from __future__ import annotations

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.simulation.delay_loop import pade_error
from robustdc.simulation.extremes import SIGNS, Side
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.settling import check_both_sides
from robustdc.simulation.waveform import Waveform
from robustdc.verification.evidence import Record
from robustdc.worst_case import levels
from robustdc.worst_case.candidate import Candidate, Failure, UnsettledError
from robustdc.worst_case.chaos import without_wandering
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.linear import LinearWorstCase, mean_deviation, share_within
from robustdc.worst_case.local import LocalSearch
from robustdc.worst_case.mutation import mutate
from robustdc.worst_case.parameters import compass_search
from robustdc.worst_case.settings import SearchSettings
from robustdc.worst_case.thresholds import Thresholds

_FAR_OFF = 0.05  # radians


@dataclass(frozen=True, eq=False)
class Work:
    """What to do in one scenario, in this order."""

    #: The sides whose linear critical profiles are run, and other histories to run.
    critical: frozenset[Side] = frozenset()
    histories: Sequence[Waveform] = ()
    #: Whether to survey the held levels and step to the corners; and a further level to hold if it is unstable.
    steps: bool = False
    level: Array | None = None
    maximise: frozenset[Side] = frozenset()
    #: The ranges of the scenario that is worst so far, for each side that has to beat them.
    to_beat: Mapping[Side, Ranges] = field(default_factory=dict)
    #: Whether to look behind thresholds and kicks for a higher maximum; and along a beam too.
    scout: bool = False
    beam: bool = False
    #: The sides whose worst histories have their switches moved.
    retime: frozenset[Side] = frozenset()
    #: The sides whose worst histories get random changes.
    mutate: frozenset[Side] = frozenset()
    #: The kind of search that the histories come from.
    origin: str = "history from other parameter values"


def incumbents_at(compiled: CompiledProblem, point: OperatingPoint, *, exact: bool = False) -> Incumbents:
    """Return a search's record, with nothing in it yet."""
    margins, until = compiled.spec.margins(point.nominal), compiled.structure.duration or np.inf
    return Incumbents(point, compiled.spec.rows, margins, exact=exact, until=until)


def linear_ranges(compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario) -> Ranges:
    """Return the ranges of the linearised loop, for a screen."""
    point = compiled.operating_point(design, scenario)

    def deviations(rows: Array) -> Array:
        if not point.items:
            return np.zeros((2, len(rows)))
        duration = compiled.structure.duration
        return LinearWorstCase(point, rows).deviation * (share_within(point, rows, duration) if duration else 1.0)

    return _ranges(compiled, point, deviations)


def _ranges(compiled: CompiledProblem, point: OperatingPoint, deviations: Callable[[Array], Array]) -> Ranges:
    """Return the ranges from an estimate of the deviations of any signals.

    End values and means go to their extremes all together, and one at a time, since a difference would cancel.
    """
    spec, duration = compiled.spec, compiled.structure.duration
    statistics = dict.fromkeys(("mean", "end"), point.nominal) if duration else None
    if compiled.structure.finite_horizon and point.items and spec.run_reads:
        moves = np.zeros((2, 2, len(point.nominal)))  # side, statistic, signal
        if len(spec.averaged):
            moves[:, 0, spec.averaged] = mean_deviation(point, spec.averaged, duration)
        if len(ended := spec.rows_read("end")):
            moves[:, 1, ended] = deviations(ended)
        terms = np.flatnonzero(moves.any(axis=0))[: SearchSettings.thresholds]
        alone = (np.arange(moves[0].size) == terms[:, None]).reshape(-1, *moves[0].shape)
        runs = [point.nominal + SIGNS[side] * moves[side] * kept for side in (0, 1) for kept in (1, *alone)]
        statistics = dict(zip(("mean", "end"), np.transpose(runs, (1, 2, 0)), strict=True))
    return Ranges.about(point, deviations(spec.rows), statistics)


def echoes_ring(compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario) -> bool:
    """Say whether a mode of the plant rings at a frequency at which a dead time's approximation is far off."""
    delay_loop = compiled.operating_point(design, scenario).delay_loop
    ringing = delay_loop.poles.imag[delay_loop.poles.imag > -2 * delay_loop.poles.real]
    orders = np.array([delay.order for delay in compiled.problem.plant.delays.values()])
    return bool((pade_error(orders, 1.5 * np.outer(ringing, delay_loop.times)) > _FAR_OFF).any())


def resonant_ranges(compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario) -> Ranges:
    """Return how far sinusoids take the linearised loop with its true dead times, for a screen."""
    point, labels = compiled.operating_point(design, scenario), compiled.loop.equations.signals.labels
    halves = [(item.high - item.low) / 2 for item in point.items]

    def amplitudes(rows: Array) -> Array:
        return np.tile((point.delay_loop.gains([labels[row] for row in rows]) @ halves).max(axis=0), (2, 1))

    return _ranges(compiled, point, amplitudes)


def threshold_excess(compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario) -> Array:
    """Return how far the linearised loop passes each threshold, for a screen."""
    return Thresholds(compiled.operating_point(design, scenario)).excess


def steady_progress(compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario) -> Array:
    """Return how far the steady state has gone from the nominal one towards each threshold, for a screen."""
    nominal, point = (compiled.operating_point(design, x) for x in (compiled.uncertainty.nominal(), scenario))
    progress = compiled.loop.kinks.progress(nominal.state, nominal.disturbances, nominal.parameters, static=True)
    return progress[0](point.state, point.disturbances, point.parameters) if progress else np.zeros(0)


def show_instability(compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario) -> Failure:
    """Return the failure of a loop whose nominal steady state is unstable, with a step that shows it."""
    found = incumbents_at(compiled, compiled.operating_point(design, scenario, unstable=True), exact=True)
    try:
        levels.hold_unstable(found, found.point)
    except UnsettledError as error:
        with contextlib.suppress(OperatingError):
            return found.failure(error)
    return Failure(found.point.instability)


def search_locally(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    scenario: Scenario,
    known: Record | None,
    work: Work,
    peaks: Sequence[Array],
    seed: int,
) -> tuple[Record, Counter[str]]:
    """Return the scenario's record after this work, and what was tried. `peaks` are levels to visit."""
    point = compiled.operating_point(design, scenario)
    record = known or Record(Ranges.about(point, np.zeros((2, len(compiled.spec.rows)))), {})
    search, failure, won = (
        LocalSearch(found := incumbents_at(compiled, point), seed, [*record.levels, work.level], peaks),
        None,
        set(),
    )
    for side, candidate in record.candidates.items():
        found.keep(side, candidate)
    chaotic: dict[Side, Candidate] = {}
    try:
        if point.loop.linear and point.loop.delayed and not (known or point.loop.cycle):  # its runs would not count
            ranges = linear_ranges(compiled, design, scenario)
            return dataclasses.replace(record, ranges=ranges), found.tried
        search.replay(sorted(work.critical))
        for waveform in work.histories:
            found.run(waveform, work.origin)
        if work.steps and not point.items:
            check_both_sides(point)
        if work.steps:
            search.step_to_corners()
            if points := search.survey.points:
                margins = np.array([levels.stability_margins(held) for held in points])
                least = margins.min(axis=0), np.array([points[index].disturbances for index in margins.argmin(axis=0)])
                record = dataclasses.replace(record, least_stable=least)
        if work.level is not None and (held := levels.continued(point, work.level)):
            record = dataclasses.replace(record, levels=(*record.levels, work.level))
            levels.try_held(found, levels.Survey([held], [], []))
        elif work.level is not None:  # the steady state is lost on the way there
            levels.hold(found, work.level)
        for side in sorted(work.maximise):
            # A constraint reads other things too, so it may be worst where this side is milder than elsewhere.
            alone = not any(side in limit.reads and limit.column is None for limit in compiled.spec.limits)
            search.maximise(side, to_beat := _to_beat(found, side, work.to_beat.get(side) if alone else None))
            won |= {side} if found.deviation[side] >= to_beat else set()
        for side in sorted(work.retime):
            search.retime(side)
        if work.scout:
            search.scout(beam=work.beam and not record.multimodal)
        for side in sorted(work.mutate & record.candidates.keys()):
            mutate(found, side, np.random.default_rng(seed))
        if work.maximise or work.scout:
            chaotic = _mend_wandering(found, record, seed)
    except OperatingError as error:
        failure = found.failure(error)
    return dataclasses.replace(
        record.with_candidates(found.candidates() | chaotic, failure),
        maximised=record.maximised | won,
        multimodal=record.multimodal.union(search.multimodal, chaotic),
        notes=(*record.notes, *found.notes),
    ), found.tried


def _mend_wandering(found: Incumbents, before: Record, seed: int) -> dict[Side, Candidate]:
    """Return what takes the place of each new worst history that does not repeat, on the sides that matter."""
    new = {
        s: x for s, x in found.candidates().items() if x is not before.candidates.get(s) and found.margins[s] < np.inf
    }
    mended = {side: without_wandering(found, side, x, np.random.default_rng(seed)) for side, x in new.items()}
    return {side: x for side, x in mended.items() if x is not new[side]}


def least_stable(
    compiled: CompiledProblem, design: Mapping[str, float], start: Scenario, level: Array, kind: int
) -> list[tuple[Scenario, Array]]:
    """Search parameters and held levels together for the least of one of `stability_margins`.

    The last place at which the search met no steady state, if any, is returned too.
    """
    point, count = compiled.operating_point(design, start), len(start.position)
    low, high = np.array([(item.low, item.high) for item in point.items]).T
    near, lost = levels.continued(point, level) or point, []

    def split(both: Scenario) -> tuple[Scenario, Array]:
        return Scenario(both.realisation, both.position[:count]), low + (high - low) * both.position[count:]

    def score(both: Scenario) -> float:
        scenario, level = split(both)
        held = levels.at_level(near, level, compiled.parameters(design, scenario))
        lost.extend([] if held else [both])
        if held and held.instability:  # a bounded oscillation is widest about where it grows fastest
            return max(held.linear.growth, 0.0)
        return -levels.stability_margins(held)[kind] if held else -np.inf

    shares = (level - low) / np.where(high > low, high - low, 1)
    first = Scenario(start.realisation, (*start.position, *shares.tolist()))
    least = compass_search(score, first, SearchSettings.simulated, finest=5e-3, tries=20)
    if score(least) > 0:  # that top may be narrow
        least = compass_search(score, least, SearchSettings.screened, finest=3e-4, tries=20, ends=False)
    return [split(both) for both in (least, *lost[-1:])]


def _to_beat(found: Incumbents, side: Side, other: Ranges | None) -> float:
    """Return the deviation from which a side matters beside another scenario's: by its level, or else by its size."""
    if other is None:
        return 0.0
    row, sign = found.aim(side)
    level = other.deviation[side] + sign * (other.nominal[row] - found.point.nominal[row])
    return float(max(level if found.margins[side] else min(level, other.deviation[side]), 0.0))
