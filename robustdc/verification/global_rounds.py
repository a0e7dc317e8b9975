"""The verification's global search: rounds until nothing higher turns up, then exact runs of what it found."""

from __future__ import annotations

import dataclasses
import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import RESOLUTION
from robustdc.evaluation.scenarios import Scenario
from robustdc.simulation.extremes import Side, all_sides
from robustdc.simulation.runs import DivergenceError
from robustdc.verification.evidence import Record
from robustdc.verification.scenario_search import incumbents_at, linear_ranges
from robustdc.worst_case.candidate import Candidate, Failure
from robustdc.worst_case.elite import EliteSet
from robustdc.worst_case.global_search import GlobalSearch, search_round
from robustdc.worst_case.horizon import lengthen
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.settings import SearchSettings, settings_for
from robustdc.worst_case.switching import SwitchingSequence
from robustdc.worst_case.switching_times import LocalMaximum, optimise_switching, waveform_of

_log = logging.getLogger(__name__)
_ORIGIN = "hunt through the reachable states"


def search_globally(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    records: Mapping[Scenario, Record],
    elites: Mapping[Scenario, EliteSet],
    seed: int,
) -> tuple[dict[Scenario, Record], Counter[str]]:
    """Return the records with what the search adds, and what it tried. Only exact runs count, never its estimates."""
    settings, results, tried = settings_for(compiled.loop), dict(records), Counter[str]()
    margins = {scenario: compiled.spec.margins(record.ranges.nominal) for scenario, record in records.items()}
    searches = {}
    for scenario, record in records.items():
        effort = margins[scenario].copy()
        for side in () if settings.economises else record.multimodal:  # they get the whole effort, however far inside
            effort[side] = min(effort[side], record.ranges.deviation[side])
            if (known := record.candidates.get(side)) and known.stand_in:
                effort[side] = min(effort[side], known.stand_in.deviation)
        searches[scenario] = GlobalSearch(
            design, scenario, None, effort, joined(compiled, elites.get(scenario), record)
        )
    expected = {
        s: np.minimum(x.ranges.deviation, linear_ranges(compiled, design, s).deviation) for s, x in records.items()
    }
    quiet = dict.fromkeys(searches, 0)
    for _ in range(settings.most_rounds):
        going = [searches[scenario] for scenario, count in quiet.items() if count < settings.quiet_rounds]
        for old, new in zip(going, search_round(compiled, going, settings.thorough, seed + 1), strict=True):
            tried[f"round of the {_ORIGIN}"] += 1
            if isinstance(new, Failure):
                return results | {old.scenario: _shown(compiled, old, results[old.scenario], new)}, tried
            new = _with_surprises(new, expected[new.scenario])
            risen = any(new.elite.highest(side) > (1 + RESOLUTION) * old.elite.highest(side) for side in new.tight)
            used = max((new.elite.highest(x) / y for x in new.tight if (y := margins[new.scenario][x])), default=0.0)
            calm = quiet[old.scenario] + 1 + (used > settings.broken)
            searches[old.scenario], quiet[old.scenario] = new, 0 if risen and used < settings.far_broken else calm
            _log.debug("Global search, round %d: %.4g of the margin is used.", new.elite.rounds, used)
    results, more = confirmed(compiled, results, searches.values())
    for scenario, record in results.items():
        failure = record.failure
        if quiet[scenario] < settings.quiet_rounds and not failure:
            message = f"the worst case was still rising after {settings.most_rounds} rounds of the global search."
            failure = Failure(message, None, False)
        elite, every = joined(compiled, searches[scenario].elite, record), frozenset(all_sides(len(compiled.spec.rows)))
        results[scenario] = dataclasses.replace(record, elite=elite, maximised=every, failure=failure)
    return results, tried + more


def confirmed(
    compiled: CompiledProblem, records: Mapping[Scenario, Record], searches: Iterable[GlobalSearch]
) -> tuple[dict[Scenario, Record], Counter[str]]:
    """Return the records after exact runs of the searches' maxima and ascents from them, and what that tried."""
    results, tried = dict(records), Counter[str]()
    jobs = [
        (x.design, x.scenario, side, _worst(records[x.scenario], side, maxima), side in x.tight)
        for x in searches
        for side, maxima in x.elite.maxima.items()
    ]
    jobs.sort(key=lambda job: not job[-1])  # the longest first
    for (_, scenario, *_), outcome in zip(jobs, compiled.map(_confirm, jobs), strict=True):
        found, more, failure = ({}, {}, Failure.of(outcome)) if isinstance(outcome, OperatingError) else outcome
        results[scenario] = results[scenario].with_candidates(found, failure)
        tried.update(more)
    return results, tried


def _with_surprises(search: GlobalSearch, expected: Array) -> GlobalSearch:
    """Give the whole effort to each followed side that has gone far beyond what was expected of it."""
    effort = search.margins.copy()
    for side in search.elite.maxima:
        highest = search.elite.highest(side)
        if highest > max(SearchSettings.far_from_linear * expected[side], SearchSettings.followed * effort[side]):
            effort[side] = min(effort[side], highest)
    return dataclasses.replace(search, margins=effort)


def joined(compiled: CompiledProblem, elite: EliteSet | None, record: Record) -> EliteSet:
    """Return the elite set with the candidates that beat it, and marked as yet to be measured."""
    items, elite = list(compiled.problem.disturbances.values()), elite or EliteSet()
    higher = {
        side: [LocalMaximum(SwitchingSequence.of(candidate.waveform, items), candidate.deviation)]
        for side, candidate in ((side, x.stand_in or x) for side, x in record.candidates.items())
        if candidate.deviation > (1 + RESOLUTION) * elite.highest(side)
        and len(candidate.waveform.start) <= SearchSettings.longest_sequence
        and not candidate.cycle
    }
    return dataclasses.replace(elite.joined(higher), parameters=None)


def _worst(record: Record, side: Side, maxima: Sequence[LocalMaximum]) -> list[Candidate | SwitchingSequence]:
    """Return the worst history that is known, and then its rivals."""
    candidate, highest = record.candidates.get(side), maxima[0].deviation
    rivals = [x.sequence for x in maxima[1:] if x.deviation > SearchSettings.contender * highest]
    leads = candidate and candidate.deviation > highest and not candidate.stand_in
    return [*([candidate] if candidate and leads else []), maxima[0].sequence, *rivals]


def _confirm(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    scenario: Scenario,
    side: Side,
    known: Sequence[Candidate | SwitchingSequence],
    tight: bool,
) -> tuple[dict[Side, Candidate], Mapping[str, int], Failure | None]:
    found, failure, worst = incumbents_at(compiled, compiled.operating_point(design, scenario)), None, known[0]
    try:
        if isinstance(worst, Candidate):
            found.keep(side, worst)
        else:
            found.run(waveform_of(found.point, worst), _ORIGIN)
        if tight:
            found.refine(side, ascending=True)
            _polish(found, side, worst)
            _ascend_from_rivals(found, side, [x for x in known[1:] if isinstance(x, SwitchingSequence)])
            found.try_last_moves(side)
            if not found.settings.economises:
                lengthen(found, side)
    except OperatingError as error:
        failure = found.failure(error)
    return found.candidates(), found.tried, failure


def _ascend_from_rivals(found: Incumbents, side: Side, rivals: Sequence[SwitchingSequence]) -> None:
    """Near a limit, ascend from the lower maxima too. An ascent adds pulses, and may gain more than separates them."""
    before = found.deviation[side]
    for rival in rivals:
        if found.settings.contender * found.margins[side] < found.deviation[side] < found.margins[side]:
            found.ascend(side, found.with_lead_in(waveform_of(found.point, rival)), found.margins[side])
    if found.deviation[side] > before:
        found.refine(side)


def _polish(found: Incumbents, side: Side, worst: Candidate | SwitchingSequence) -> None:
    """Restart the retiming where a limit is all but met. On a ridge it settles early, and the last gains decide."""
    point, settings = found.point, found.settings
    if (
        settings.economises
        or not (1 - RESOLUTION / 2) * found.margins[side] < found.deviation[side] < found.margins[side]
    ):
        return
    if isinstance(worst, Candidate) and (worst.cycle or len(worst.waveform.start) > settings.longest_sequence):
        return
    sequence = SwitchingSequence.of(worst.waveform, point.items) if isinstance(worst, Candidate) else worst
    for _ in range(settings.quiet_rounds):
        sequence = optimise_switching(point, sequence, *found.aim(side), 2 * settings.thorough.new_runs).sequence
    found.refine_peak(side, waveform_of(point, sequence), _ORIGIN)


def _shown(compiled: CompiledProblem, search: GlobalSearch, record: Record, failure: Failure) -> Record:
    """Return the record with a failure that a rough run met, once a close run has shown it."""
    if failure.waveform is None:
        return record.with_candidates({}, failure)
    found = incumbents_at(compiled, compiled.operating_point(search.design, search.scenario))
    shown = found.failure(DivergenceError(failure.message, failure.waveform))
    return record.with_candidates(found.candidates(), shown)
