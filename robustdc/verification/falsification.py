"""Falsification: search the uncertain parameters and the disturbances in turn for a counterexample."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Mapping, Sequence

import numpy as np

from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import RESOLUTION
from robustdc.evaluation.scenarios import Scenario
from robustdc.model.structure import Kind
from robustdc.simulation.extremes import Side
from robustdc.simulation.waveform import Waveform
from robustdc.verification import screens
from robustdc.verification.contest import climb_inside, contest, runners_up, spread, undecided
from robustdc.verification.dead_time import needs_runs_for_stability, with_true_delays
from robustdc.verification.evidence import Evidence, broken_limits
from robustdc.verification.global_rounds import confirmed, joined, search_globally
from robustdc.verification.leads import follow_leads
from robustdc.verification.records import Records, SettledError
from robustdc.verification.scenario_search import Work
from robustdc.worst_case.candidate import Failure
from robustdc.worst_case.elite import EliteSet
from robustdc.worst_case.global_search import GlobalSearch
from robustdc.worst_case.mutation import doubt_about

_log = logging.getLogger(__name__)
_FEW = 4  # realisations: each of so few gets the beam too
_DEAR = "Runs of this model are dear, so fewer starts, cycles and thresholds were tried. Verify with several seeds."
_SLOW = (
    "Only a model that is traced and compiled throughout gets the whole search. In this one, a worst case that is "
    "behind a threshold or a counter, or just under a trip, is more easily missed."
)
_EARLIER = "counterexample to an earlier design"
_Sides = Mapping[Scenario, frozenset[Side]]
_Histories = Mapping[Scenario, Sequence[Waveform]]


def falsify(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    seed: int,
    hints: Mapping[Scenario, EliteSet | None],
    earlier: _Histories,
    *,
    provisional: bool,
) -> Evidence:
    """Look at many scenarios, then maximise the cost and each side in those that may be worst for it.

    The `earlier` histories are run too, so that a search which is partly random forgets no counterexample.
    A `provisional` design is repaired if it fails. Where runs are dear, its first violation ends the search.
    """
    found, elites = Records(compiled, design, seed), {s: elite for s, elite in hints.items() if elite}
    try:
        settled = 1.0 if provisional and found.settings.economises else found.settings.settled
        _Alternation(found, elites, settled).run(list(hints), earlier)
        screens.add_edges(found)
    except SettledError:
        if (evidence := _evidence(found)).broken:
            _log.info("A limit is broken, and a longer search cannot change the verdict.")
            return _with_elites(compiled, evidence, elites) if settled == 1 else evidence
        found.stop_beyond(np.inf)  # only the approximation of a dead time broke it
        _Alternation(found, elites, np.inf).run(list(hints), earlier)
        screens.add_edges(found)
    return _evidence(found)


def _with_elites(compiled: CompiledProblem, evidence: Evidence, elites: Mapping[Scenario, EliteSet]) -> Evidence:
    """Join the method's worst cases and what has beaten them, as the global search would have, for the repair."""
    records = {
        s: dataclasses.replace(x, elite=x.elite or joined(compiled, elites[s], x)) if s in elites else x
        for s, x in evidence.records.items()
    }
    return dataclasses.replace(evidence, records=records)


def _evidence(found: Records) -> Evidence:
    compiled, records, failures, tried = found.compiled, dict(found), found.failures, found.tried
    steered = compiled.structure.kind is Kind.BOUNDED and compiled.problem.disturbances
    if compiled.loop.delayed and (steered or needs_runs_for_stability(compiled)) and records:
        records, failures, more = with_true_delays(compiled, found.design, records, failures, found.edges)
        tried = tried + more
    notes: dict[str, str] = {}  # the first of each kind. They name their levels before the last comma
    for scenario, note in ((s, x) for s, record in found.items() for x in record.notes):
        notes.setdefault(note.rpartition(",")[2], f"{note[:-1]}{compiled.uncertainty.describe(scenario)}.")
    return Evidence(records, failures, broken_limits(compiled, records), tried, [*notes.values(), *_economies(found)])


def _economies(found: Records) -> list[str]:
    """Return a note if this model got less than the whole search."""
    loop = found.compiled.loop
    if found.compiled.structure.kind is not Kind.BOUNDED or loop.linear or not found.compiled.structure.moves:
        return []
    return [_DEAR] if found.settings.economises else [_SLOW] * (not (loop.exact and loop.compiled))


class _Alternation:
    """Raises `SettledError` once a side uses `settled` times its margin, if the disturbances act for ever."""

    def __init__(self, records: Records, elites: Mapping[Scenario, EliteSet], settled: float) -> None:
        self._records, self._elites, self._scouted = records, elites, set[tuple[Scenario, bool]]()
        self._near_thresholds: list[Scenario] = []
        self._undecided: list[Scenario] = []
        self._suspects: list[Scenario] = []
        self._evolved = self._climbed = False
        structure = records.compiled.structure
        #: Whether the disturbances act for ever, on a loop that its linearisation may misjudge.
        self._nonlinear = structure.moves and not (structure.duration or records.compiled.loop.linear)
        self._settled = settled if self._nonlinear else np.inf

    def run(self, first: list[Scenario], earlier: _Histories) -> None:
        self._alternate(first)
        if not self._records.failures:
            self._records.search({s: Work(histories=x, origin=_EARLIER) for s, x in earlier.items()})
        self._mutate()

    def _mutate(self) -> None:
        """Last, try random changes to each limit's worst history, where runs are cheap."""
        records, compiled, loop = self._records, self._records.compiled, self._records.compiled.loop
        cheap = not (loop.linear or records.settings.economises) and loop.compiled
        if not (cheap and compiled.structure.moves and compiled.structure.kind is Kind.BOUNDED):
            return
        before, mutated = dict(records), set()
        for target, limit in enumerate(compiled.spec.limits, start=1):
            if records.failures or not limit.reads or records.score(leader := records.leader(target, None), target) > 0:
                continue
            records.search({leader: Work(mutate=frozenset(x for x in limit.reads if (leader, x) not in mutated))})
            mutated |= {(leader, side) for side in limit.reads}
            old, excess = before[leader].ranges, records.score(leader, target)
            gain = excess - compiled.spec.scores(old)[target]
            margin = -compiled.spec.scores(dataclasses.replace(old, deviation=0 * old.deviation))[target]
            if gain > records.settings.doubtful * margin and excess < 0 < excess + gain:
                waveform = records[leader].candidates[min(limit.reads)].waveform
                records.failures.append((leader, doubt_about(limit, waveform)))

    def _alternate(self, first: list[Scenario]) -> None:
        records, suspects = self._records, screens.suspects(self._records)
        self._suspects = suspects
        if suspects and records.exact_screen:
            records.sample, first = [], []
        if self._nonlinear:
            self._near_thresholds = screens.nearest_to_thresholds(records)
            first = [*first, *screens.resonant(records, [records.compiled.uncertainty.nominal()])]
            first = [*first, *screens.steady_state_peaks(records), *self._near_thresholds]
        elif records.compiled.structure.finite_horizon or not records.compiled.structure.moves:
            self._near_thresholds = screens.nearest_to_thresholds(records)
            first = [*first, *self._near_thresholds]
        records.search(dict.fromkeys([*first, *records.sample, *suspects], records.first_look))
        if self._settled == 1:
            self._confirm_elites()
        doubtful, first_looks = screens.closest_to_instability(records), dict(records)
        for done in range(records.settings.alternations):
            worst, before = records.worst_scenarios(), dict(records)
            searched = self._maximise(worst)
            records.stop_beyond(self._settled)
            if done and not searched and not self._search_globally(worst):
                _log.info("The worst cases held after %d alternations over %d scenarios.", done, len(records))
                return
            if not done and self._nonlinear and records.compiled.uncertainty.dimension:
                contest(records, self._near_thresholds, [*doubtful, *first], first_looks)
                self._undecided = undecided(records)
            elif not done and records.compiled.structure.finite_horizon:
                self._maximise(runners_up(records, self._near_thresholds))
                if not records.settings.economises:
                    climb_inside(records)
            spread(records, before)
        self._last_round()

    def _confirm_elites(self) -> None:
        """Begin where a violation is likeliest: with the worst cases that the design was made for."""
        records, spec = self._records, self._records.compiled.spec
        known = {s: elite for s, elite in self._elites.items() if not records.failures}
        searches = [
            GlobalSearch(records.design, s, None, spec.margins(records[s].ranges.nominal), known[s]) for s in known
        ]
        found, tried = confirmed(records.compiled, {s: records[s] for s in known}, searches)
        records.tried += tried
        for scenario, record in found.items():
            records.keep(scenario, record)
        records.stop_beyond(self._settled if known else np.inf)

    def _last_round(self) -> None:
        """Search once more where the worst cases have moved to. If that still gains, the search has not converged."""
        records = self._records
        if records.failures:
            return
        before = [records[records.leader(*pair)].ranges for pair in records.targets()]
        self._maximise(worst := records.worst_scenarios())
        self._search_globally(worst)
        spec = records.compiled.spec
        for (target, realisation), old in zip(records.targets(), before, strict=True):
            leader, size = records.leader(target, realisation), spec.scales(old)[target - 1] if target else 0.0
            if target and records.score(leader, target) > max(spec.scores(old)[target] + RESOLUTION * size, -size / 2):
                message = (
                    f"the worst case for {spec.limits[target - 1]} was still moving with the parameters after "
                    f"{records.settings.alternations} alternations. Verify parts of their intervals one by one."
                )
                records.failures.append((leader, Failure(message, conclusive=False)))

    def _maximise(self, worst: _Sides) -> bool:
        """Search those of these sides that have not been maximised. Say whether there were any."""
        jobs = {scenario: sides - self._records[scenario].maximised for scenario, sides in worst.items()}
        self._records.search({scenario: Work(maximise=sides) for scenario, sides in jobs.items() if sides})
        return any(jobs.values())

    def _scout(self) -> bool:
        """Look for hidden maxima where the limits are nearest, and where thresholds are. Say if a leader changed."""
        records, limits = self._records, range(1, 1 + len(self._records.compiled.spec.limits))
        leaders = [records.leader(target, None) for target in limits]
        others = [records.leader(*pair) for pair in records.targets() if pair[0]] if not records.failures else []
        if records.compiled.loop.kinks.arguments and not records.settings.economises:
            others += self._suspects  # a trip may be why one of them does not lead
            others += records.compiled.uncertainty.initial() if records.compiled.loop.kinks.windows else []
        most = records.settings.contenders if records.settings.economises else None
        others = list(dict.fromkeys([*self._near_thresholds, *others]))[:most]
        may_bend = records.compiled.loop.kinks.arguments or not records.compiled.loop.affine_in_disturbances
        work = dict.fromkeys(others if may_bend else (), Work(scout=True))
        if records.compiled.loop.kinks.arguments and 1 < len(records.compiled.uncertainty.weights) <= _FEW:
            leaders_of_each = [records.leader(*pair) for pair in records.targets() if pair[0] and not records.failures]
            work |= dict.fromkeys(leaders_of_each, Work(scout=True, beam=True))
        work |= dict.fromkeys(leaders, Work(scout=True, beam=True))
        fresh = {s: x for s, x in work.items() if (s, x.beam) not in self._scouted and not records.failures}
        self._scouted.update((s, beam) for s, x in fresh.items() for beam in (False, x.beam))
        records.search(fresh)
        return not records.failures and leaders != [records.leader(target, None) for target in limits]

    def _search_globally(self, scenarios: _Sides) -> bool:
        """Search globally in each of these scenarios that shows signs of many local maxima. Say whether any did."""
        records = self._records
        changed = self._nonlinear and bool(scenarios) and self._scout()
        if scenarios and not self._evolved:
            self._evolved, changed = True, follow_leads(records) or changed
        open_ones = {
            s: records[s] for s in (*scenarios, *self._undecided) if not records.failures and not records[s].elite
        }
        open_ones = {s: record for s, record in open_ones.items() if record.multimodal or s in self._elites}
        found, tried = search_globally(records.compiled, records.design, open_ones, self._elites, records.seed)
        records.tried += tried
        for scenario, record in found.items():
            records.keep(scenario, record)
        if self._undecided and open_ones and not self._climbed:
            self._climbed = True
            climb_inside(records)
        return changed or bool(open_ones)
